"""The best counts for a `Program`: real ones with a lower bound, then whole ones.

The sizes of searches here trade work against the gap. Counts are checked and bounds are proved whatever
they are, so only their order of magnitude matters. "Seen" refers to the ensembles of
`drivers/random_ensembles.py`, seeds 1000 to 1079.
"""
