"""Scheduling tasks, and carrying them out on MPI workers or in process."""
