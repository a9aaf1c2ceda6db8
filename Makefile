# Every target builds its environment first, so each works on a fresh machine.

READY := .venv/.ready
run_in = PATH="$(abspath $(1))/bin:$$PATH" PYTHONPATH="$(CURDIR)$${PYTHONPATH:+:$$PYTHONPATH}"
RUN := PATH="$(CURDIR)/.venv/bin:$$PATH"
ON_1_RANK = python -m pytest -q -n $(WORKERS) --dist worksteal
ON_3_RANKS := mpiexec -n 3 python -m mpi4py -m pytest -q -x -p no:cacheprovider
TARGETS_WITH_MPI := demo test test-slow test-openmpi test-oldest
# Where the two other stacks are built, and what pytest is given.
OPENMPI ?= .venv-openmpi
OLDEST ?= .venv-oldest
TESTS ?=
# Set it to nothing, and `make test` skips no slow test, and runs on 3 ranks all that can.
BRIEF ?= --brief
# The processes that share the one-rank tests.
WORKERS ?= 2
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
# The wheels are installed without bytecode, so Python has to cache what it imports.
unexport PYTHONDONTWRITEBYTECODE
# Waiting ranks must give way when there are more ranks than cores (MPICH, then Open MPI).
$(TARGETS_WITH_MPI): export MPIR_CVAR_CH4_PROGRESS_THROTTLE := 1
$(TARGETS_WITH_MPI): export MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT := 300
$(TARGETS_WITH_MPI): export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe
$(TARGETS_WITH_MPI): export OMPI_MCA_rmaps_base_oversubscribe := 1
$(TARGETS_WITH_MPI): export OMPI_MCA_threads_pthreads_yield_strategy := nanosleep
# Ends a deadlock that pytest's own time-out cannot see, such as one at exit.
test test-openmpi: export MPIEXEC_TIMEOUT := 3300
# One node needs no network, and a container may have none.
test-openmpi: export OMPI_MCA_btl := self,sm
# Open MPI refuses to start as root, which is the user in most containers.
test-openmpi: export OMPI_ALLOW_RUN_AS_ROOT := 1
test-openmpi: export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1

QUICK_TESTS := tests/test_package.py tests/linalg tests/spaces tests/prior/test_response.py \
	tests/problems/test_steady.py tests/posterior/test_brute_force.py \
	tests/posterior/test_correction.py::test_two_runs_find_the_missing_terms_and_the_true_optimum

.PHONY: env demo test test-slow quick test-openmpi test-oldest lint docs bench lock

env: $(READY)

$(READY): pyproject.toml $(wildcard requirements/*.txt) scripts/make-env.sh
	@PYTHON="$(PYTHON)" sh scripts/make-env.sh
	@touch $@

demo: $(READY)
	$(RUN) mpiexec -n 2 hdsa run demos/through_files.py --runs 4 --out results/demo

test: $(READY)
	$(RUN) $(ON_1_RANK) $(BRIEF) -rs $(TESTS)
	$(RUN) $(ON_3_RANKS) $(BRIEF) $(TESTS)

# What `make test` skips on one rank, with a private Slurm if this machine can start one.
test-slow: $(READY)
	$(RUN) scripts/with-slurm.sh python -m pytest -q -rs -m slow $(TESTS)

# The tests of the core, on one rank, for use while working.
quick: $(READY)
	$(RUN) $(ON_1_RANK) -x $(QUICK_TESTS)

# The parallel tests on conda-forge's Open MPI, which most clusters have. Needs micromamba.
test-openmpi: $(OPENMPI)/.ready
	$(call run_in,$(OPENMPI)) $(ON_3_RANKS) $(TESTS)

# The one-rank tests with each dependency at its lower bound.
test-oldest: $(OLDEST)/.ready
	$(call run_in,$(OLDEST)) $(ON_1_RANK) -rs $(TESTS)

$(OPENMPI)/.ready: $(wildcard requirements/*.txt) scripts/make-env.sh
	@sh scripts/make-env.sh openmpi "$(OPENMPI)"
	@touch $@

$(OLDEST)/.ready: $(READY)
	@PYTHON="$(abspath $(dir $(READY)))/bin/python" sh scripts/make-env.sh oldest "$(OLDEST)"
	@touch $@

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
	$(RUN) python benchmarks/answers

# Pin the newest versions that pyproject.toml allows. Needs uv.
lock:
	uv pip compile --quiet pyproject.toml --extra wheels --extra explore --extra dev \
		--python-version 3.12 --python-platform x86_64-manylinux_2_34 --no-annotate \
		--custom-compile-command "make lock" --output-file requirements/wheels.txt
