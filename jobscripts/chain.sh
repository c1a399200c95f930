#!/bin/bash
# A campaign longer than any job: this one requeues itself until the work is done. With hpcmf on PATH:
#
#   sbatch chain.sh campaign.toml runs/campaign
#
# `hpcmf submit` writes a fuller script, which also outlives killed or hanging ranks.
#SBATCH --job-name=hpcmf
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=128
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

# Load modules and activate the Python environment here.

campaign=${1:?give a campaign file}
directory=${2:?give a directory for the results}
work_time=${3:-23h45m}  # a little below --time
mpi=pmi2                # for MPICH and Intel MPI; pmix for Open MPI

stored() {
    hpcmf status "$directory" --json 2>/dev/null |
        python3 -c 'import json; print(json.load(open(0))["progress"])' 2>/dev/null || echo 0
}

stored_before=$(stored)
srun --mpi=$mpi hpcmf run "$campaign" --dir "$directory" --max-time "$work_time"
status=$?

# 0 is complete, 75 stopped and resumable, and anything else a failure.
[ $status = 75 ] || exit $status
if [ "$(stored)" -le "$stored_before" ]; then
    echo "This job stored nothing new, so no other follows." >&2
    exit 1
fi
scontrol requeue "$SLURM_JOB_ID"
