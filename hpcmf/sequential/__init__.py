"""Gaussian-process models and sequential design by MR-SUR (Stroh et al. 2022).

A *site* is a row of scaled inputs followed by a fidelity parameter δ, which is smaller for finer levels.
"""
