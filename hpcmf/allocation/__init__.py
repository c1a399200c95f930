"""How many samples of which groups of models to take. No I/O and no MPI.

`solve` turns an `Ensemble` and a `Request` into a `Specification`, asks a method in `methods/` for a `Plan`,
and returns it with its weights as an `Allocation`. Equations are cited by their numbers in:

Croci 2023: Croci, Willcox and Wright, Multi-output multilevel best linear unbiased estimators via
    semidefinite programming, preprint of January 2023.
Peherstorfer 2016: Peherstorfer, Willcox and Gunzburger, Optimal model management for multifidelity Monte
    Carlo estimation.
Peherstorfer 2018: Peherstorfer, Gunzburger and Willcox, Convergence analysis of multifidelity Monte Carlo
    estimation.
Gruber 2022: Gruber, Gunzburger, Ju and Wang, A multifidelity Monte Carlo method for realistic computational
    budgets.
"""
