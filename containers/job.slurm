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

python=("${container[@]}" python3)

# Open MPI 5 speaks only PMIx, and MPICH speaks PMI-2. SLURM_MPI_TYPE overrides the choice.
vendor=$("${python[@]}" -c '
import mpi4py
mpi4py.rc.initialize = False
from mpi4py import MPI
print(MPI.get_vendor()[0])')
if [ "$vendor" = "Open MPI" ]; then protocol=pmix; else protocol=pmi2; fi
launch=(srun --mpi="${SLURM_MPI_TYPE:-$protocol}" --kill-on-bad-exit "${python[@]}")

# With the wrong protocol each task would be a job of one rank, and all would write one folder.
if ! "${launch[@]}" -c '
import os, sys
from mpi4py import MPI
sys.exit(MPI.COMM_WORLD.size != int(os.environ["SLURM_NTASKS"]))'; then
    echo "The tasks did not form one $vendor job. Set SLURM_MPI_TYPE from 'srun --mpi=list'." >&2
    exit 1
fi

"${launch[@]}" -m mpi4py "$@"
