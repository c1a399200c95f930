"""Cheap models made from an expensive one: data fits, and the bases of projection models."""
