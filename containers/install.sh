#!/bin/sh
# Install into the active DOLFINx environment, and put the demos in a folder as notebooks.
set -eu
source=$(cd "$(dirname "$0")/.." && pwd)
demos=${1:?Usage: install.sh FOLDER_FOR_THE_DEMOS}

# Without the `wheels` extra, pip brings no second PETSc or MPI.
python3 -m pip install --no-cache-dir "$source[explore]" jupytext scikit-fem h5py sympy
python3 -m pip install --no-cache-dir --no-deps --requirement "$source/requirements/adjoint.txt"

mkdir -p "$demos"
cp -R "$source"/demos/. "$demos"
grep -rl --include='*.py' '^# %%' "$demos" | while read -r script; do
    python3 -m jupytext --quiet --to ipynb --set-kernel python3 "$script"
done
