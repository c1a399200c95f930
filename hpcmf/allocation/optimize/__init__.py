"""The best counts for a `Program`: real ones with a lower bound, then whole ones."""
