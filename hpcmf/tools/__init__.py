"""The commands that examine a problem or a stored campaign, and add no samples."""
