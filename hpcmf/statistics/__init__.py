"""Mergeable moments, covariances, rates, estimates and intervals. No I/O and no MPI."""
