"""Multi-fidelity Gaussian processes on arrays of sites: section 2 of Stroh et al. 2022."""
