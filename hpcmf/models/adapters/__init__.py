"""Programs and servers as model functions."""
