"""Running a campaign as a chain of SLURM jobs."""
