"""Running any study: the one loop, the ranks that it runs on, resuming, and progress."""
