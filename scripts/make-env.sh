#!/bin/sh
# Build an environment: make-env.sh [default | openmpi | oldest] [FOLDER]
#   default  On the first DOLFINx to be had: the active one, conda-forge's, or a third party's wheel.
#            PYTHON=/path/to/python picks the interpreter, and so rules out conda-forge's.
#   openmpi  On conda-forge's DOLFINx with Open MPI.
#   oldest   On the DOLFINx of PYTHON, with each dependency at its lower bound in pyproject.toml.
set -eu
cd "$(dirname "$0")/.."
kind=${1:-default}
venv=${2:-.venv}
case "$venv" in /*) ;; *) venv="$PWD/$venv" ;; esac

fail() {
    printf 'make env: %s\n' "$@" >&2
    exit 1
}

is_pinned_platform() {
    [ "$(uname -sm)" = "Linux x86_64" ]
}

is_recent() {
    "$1" -c 'import sys, venv, ensurepip; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

# Prints the scalar type and the version of an interpreter's DOLFINx, or nothing.
dolfinx_of() {
    "$1" 2>/dev/null <<'PY' || true
from mpi4py import MPI
import dolfinx, numpy
print(numpy.dtype(dolfinx.default_scalar_type), dolfinx.__version__)
PY
}

# The interpreters on PATH, less those of the environment that is about to be replaced.
on_path() {
    printf '%s\n' "$PATH" | tr ':' '\n' | while read -r folder; do
        [ "$folder" -ef "$venv/bin" ] && continue
        for name in "$@"; do
            if [ -x "$folder/$name" ]; then printf '%s\n' "$folder/$name"; fi
        done
    done
}

candidates() {
    if [ -n "${PYTHON:-}" ]; then
        printf '%s\n' "$PYTHON"
        return
    fi
    on_path python3 python python3.12 python3.13 python3.14
    root=$(pyenv root 2>/dev/null || printf '%s' "${PYENV_ROOT:-$HOME/.pyenv}")
    printf '%s\n' "$root"/versions/3.*/bin/python
    uv python find --no-project --system '>=3.12' 2>/dev/null || true
}

# Takes the interpreter, and an option for its venv module.
venv_on() {
    echo "Building $venv on the DOLFINx of $1"
    "$1" -m venv ${2:-} "$venv"
    # --system-site-packages would miss a DOLFINx that is in a virtual environment itself, as it is
    # in the official containers.
    site=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    "$1" >"$site/dolfinx-environment.pth" <<'PY'
import pathlib, sys
print("import site;", *(f"site.addsitedir({path!r});" for path in sys.path if path))
# PyPI's mpi4py looks for PyPI's MPI library under the running prefix alone.
for library in pathlib.Path(sys.prefix).glob("lib/libmpi.so.12"):
    print(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(library)!r})")
PY
    if [ -x "$(dirname "$1")/mpiexec" ]; then
        printf '#!/bin/sh\nexec "%s/mpiexec" "$@"\n' "$(dirname "$1")" >"$venv/bin/mpiexec"
        chmod +x "$venv/bin/mpiexec"
    fi
}

install_pinned() {
    "$venv/bin/python" -m pip install --quiet --no-deps --no-compile \
        --requirement "$1" --requirement requirements/adjoint.txt
    "$venv/bin/python" -m pip install --quiet --no-deps --no-build-isolation --editable .
    # Compiling only what gets imported takes seconds, where compiling every wheel takes minutes.
    "$venv/bin/python" -c 'import hdsa_dolfinx, matplotlib.pyplot, pyvista.plotting' 2>/dev/null || true
}

build_on() {
    venv_on "$1" --clear
    "$1" -c 'import numpy; print(f"numpy=={numpy.__version__}")' >"$venv/keep.txt"
    "$venv/bin/python" -m pip install --quiet --constraint "$venv/keep.txt" --editable '.[explore,dev]'
    "$venv/bin/python" -m pip install --quiet --no-deps --requirement requirements/adjoint.txt
}

# Takes the MPI library, as a conda specification.
install_conda_forge() {
    is_pinned_platform && command -v micromamba >/dev/null || return 1
    echo "Installing DOLFINx from conda-forge, with $1"
    rm -rf "$venv"
    micromamba create --yes --quiet --prefix "$venv/conda-forge" \
        --override-channels --channel conda-forge --file requirements/conda-forge.txt "$1"
}

build_on_conda_forge() {
    venv_on "$venv/conda-forge/bin/python"
    grep -Ev '^(dolfinx-solver-real|fenics-.*|mpi4py|mpich|numpy|scipy)==' requirements/wheels.txt \
        >"$venv/pinned.txt"
    install_pinned "$venv/pinned.txt"
}

build_from_wheels() {
    is_pinned_platform ||
        fail "There is no DOLFINx wheel for $(uname -sm), and no real-scalar DOLFINx is active." \
            "Activate one (containers/ has a conda environment and a Dockerfile), and run make again."
    python=$(candidates | while read -r each; do is_recent "$each" && echo "$each" && break; done) || true
    [ -n "$python" ] ||
        fail "Found no Python 3.12 or newer, with venv, on PATH or through pyenv or uv." \
            "Install one ('uv python install 3.12'), or name one: make env PYTHON=/path/to/python"
    echo "Building $venv from pinned wheels, with $python"
    "$python" -m venv --clear "$venv"
    install_pinned requirements/wheels.txt
}

build_oldest() {
    venv_on "$PYTHON" --clear
    "$PYTHON" >"$venv/oldest.txt" <<'PY'
import pathlib, tomllib
project = tomllib.loads(pathlib.Path("pyproject.toml").read_text("utf-8"))["project"]
for wanted in project["dependencies"] + project["optional-dependencies"]["explore"]:
    print(wanted.replace(">=", "=="))
PY
    "$venv/bin/python" -m pip install --quiet --no-compile --requirement "$venv/oldest.txt"
    # JupyterLab looks for the widgets' front end under this prefix alone.
    "$venv/bin/python" -m pip install --quiet --no-deps --ignore-installed jupyterlab_widgets
    "$venv/bin/python" -m pip install --quiet --no-deps --editable .
}

build_default() {
    active=$(command -v "${PYTHON:-$(on_path python3 python | head -n 1)}" || true)
    found=$(if [ -n "$active" ]; then dolfinx_of "$active"; fi)
    case "$found" in
    "")
        if [ -z "${PYTHON:-}" ] && install_conda_forge mpich=5.0; then
            build_on_conda_forge
        else
            build_from_wheels
        fi
        ;;
    "float64 0.11"*)
        is_recent "$active" || fail "The active DOLFINx needs to be on Python 3.12 or newer, with venv."
        build_on "$active"
        ;;
    *)
        fail "The active DOLFINx is '$found', but hdsa_dolfinx needs 0.11 with float64 scalars." \
            "Switch to such a build (in the containers: source dolfinx-real-mode), or deactivate it."
        ;;
    esac
}

command -v "${CC:-cc}" >/dev/null ||
    fail "DOLFINx compiles forms as it runs, so it needs a C compiler. Install gcc or clang."
[ -z "$(ls -A "$venv" 2>/dev/null)" ] || [ -e "$venv/pyvenv.cfg" ] || [ -d "$venv/conda-forge" ] ||
    fail "$venv holds something other than an environment. Name a new folder."
case "$kind" in
default) build_default ;;
oldest) build_oldest ;;
openmpi)
    install_conda_forge openmpi=5 ||
        fail "The Open MPI stack needs Linux x86-64, and a micromamba that can reach conda-forge."
    build_on_conda_forge
    ;;
*) fail "There is no environment '$kind'." ;;
esac
"$venv/bin/hdsa" info
