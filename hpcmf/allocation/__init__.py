"""How many samples of which groups of models to take. No I/O and no MPI."""
