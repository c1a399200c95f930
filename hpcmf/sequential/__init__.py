"""Multi-fidelity Gaussian processes and MR-SUR sequential design (Stroh et al. 2022)."""
