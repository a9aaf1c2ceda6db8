#!/bin/bash
# Run a script on a cluster, in the Apptainer image if IMAGE names one:
#
#   IMAGE=hdsa.sif sbatch containers/job.slurm my_study.py --my-option
#SBATCH --job-name=hdsa
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
set -euo pipefail

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# Rank 0 compiles each form and the others load it, so every node must see the cache.
export XDG_CACHE_HOME="${XDG_CACHE_HOME:-${SCRATCH:-$HOME}/.cache}"
mkdir -p "$XDG_CACHE_HOME"

container=()
if [ -n "${IMAGE:-}" ]; then
    container=(apptainer exec --bind "$XDG_CACHE_HOME" "$IMAGE")
fi

# MPICH speaks PMI-2; an Open MPI build wants SLURM_MPI_TYPE=pmix. With `-m mpi4py`, an exception
# on one rank ends the whole job.
srun --mpi="${SLURM_MPI_TYPE:-pmi2}" --kill-on-bad-exit "${container[@]}" python3 -m mpi4py "$@"
