"""Reading the files people write and save."""
