# Every target builds .venv first, so each works on a fresh machine.

READY := .venv/.ready
RUN := PATH="$(CURDIR)/.venv/bin:$$PATH"
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
# The wheels are installed without bytecode, so Python has to cache what it imports.
unexport PYTHONDONTWRITEBYTECODE
# Waiting ranks must give way when there are more ranks than cores (MPICH, then Open MPI).
demo test: export MPIR_CVAR_CH4_PROGRESS_THROTTLE := 1
demo test: export MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT := 300
demo test: export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe
demo test: export OMPI_MCA_rmaps_base_oversubscribe := 1
# Ends a deadlock that pytest's own time-out cannot see, such as one at exit.
test: export MPIEXEC_TIMEOUT := 2400

.PHONY: env demo test lint docs bench lock

env: $(READY)

$(READY): pyproject.toml $(wildcard requirements/*.txt) scripts/make-env.sh
	@PYTHON="$(PYTHON)" sh scripts/make-env.sh
	@touch $@

demo: $(READY)
	$(RUN) mpiexec -n 2 hdsa demo steady-2d --out results/steady-2d

test: $(READY)
	$(RUN) python -m pytest -q -rs
	$(RUN) mpiexec -n 3 python -m mpi4py -m pytest -q -x -p no:cacheprovider

lint: $(READY)
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	$(RUN) lint-imports --no-cache --no-logo

docs: $(READY)
	$(RUN) mkdocs build --strict

bench: $(READY)
	$(RUN) python benchmarks/run.py
	$(RUN) python benchmarks/fields.py

# Pin the newest versions that pyproject.toml allows. Needs uv.
lock:
	uv pip compile --quiet pyproject.toml --extra wheels --extra explore --extra dev \
		--python-version 3.12 --python-platform x86_64-manylinux_2_34 --no-annotate \
		--custom-compile-command "make lock" --output-file requirements/wheels.txt
