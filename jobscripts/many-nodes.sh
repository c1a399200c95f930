#!/bin/bash
# A campaign on many nodes, in one job. With hpcmf on PATH, on a file system that all nodes share:
#
#   sbatch many-nodes.sh campaign.toml
#
# If time runs out first, the job ends with status 75. Submit it again, on any number of nodes, to resume.
#SBATCH --job-name=hpcmf
#SBATCH --nodes=8
#SBATCH --ntasks-per-node=128
#SBATCH --time=12:00:00

# Load modules and activate the Python environment here.

set -e
campaign=${1:?give a campaign file}
mpi=pmi2  # for MPICH and Intel MPI; pmix for Open MPI. `srun --mpi=list` shows what the site has.

# A broken node or model ends the job here. Keep --max-time below --time by more than the check takes.
srun --mpi=$mpi hpcmf check "$campaign"
srun --mpi=$mpi hpcmf run "$campaign" --max-time 11h30m
