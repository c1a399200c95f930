#!/bin/bash
# A campaign on one node, in one job. With hpcmf on PATH:
#
#   sbatch one-node.sh campaign.toml
#
# If time runs out first, the job ends with status 75. Submit it again to resume.
#SBATCH --job-name=hpcmf
#SBATCH --nodes=1
#SBATCH --ntasks=32
#SBATCH --time=4:00:00

# Load modules and activate the Python environment here.

# hpcmf starts mpiexec itself, with one more rank for the master. The master mostly sleeps.
# Keep --max-time a little below --time.
hpcmf run "${1:?give a campaign file}" --workers "$SLURM_NTASKS" --max-time 3h50m
