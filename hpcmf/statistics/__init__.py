"""Mergeable moments, covariances, rates, estimates and intervals. No I/O and no MPI.

Numbers such as (D3) are equations of docs/derivations.md. A constant called tuned has no theory for its exact
value: it was chosen on the `TUNING` problems of `drivers/exact_problems.py`.
Papers are cited as in `allocation`.
"""
