"""Master, workers and the in-process runner. The only importer of mpi4py."""
