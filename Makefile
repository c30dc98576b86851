PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
GPU_VENV ?= .venv-gpu
PYTEST = -m pytest -n auto --maxprocesses 4 $(PYTEST_FLAGS)
FIRST_TIER = $(PYTEST) -m 'not slow' --dist loadfile
SHAPE_TESTS = tests/shape_checks.py tests/fit/test_fit.py tests/studies/test_report.py \
	tests/problems/test_dispatch_network.py \
	tests/host/test_lone_python_run.py::test_a_callback_is_served_while_the_run_goes_on

.PHONY: demo test test-all test-shapes test-python test-jax test-gpu test-slurm lint gpu-counts gpu-bench

demo: $(VENV)/.has-jecga
	$(BIN)/jecga run cec2005/f9 --dim 10 --runs 25

# The first tier: under ten minutes on two cores, with the compiler options that users get.
test: $(VENV)/.has-test
	$(BIN)/python $(FIRST_TIER)

test-all: test
	$(BIN)/python $(PYTEST) -m slow --dist worksteal

# Shape annotations, checked by jaxtyping's hook while every algorithm is traced and some tests run.
test-shapes: $(VENV)/.has-test
	$(BIN)/python $(FIRST_TIER) --jaxtyping-packages=jecga,shape_checker.checked $(SHAPE_TESTS)

# What only Python 3.14 does: make test-python PYTHON=python3.14 VENV=.venv-3.14
test-python: $(VENV)/.has-jecga
	$(BIN)/python -m pip install --quiet pytest
	$(BIN)/python -m pytest $(PYTEST_FLAGS) tests/test_python_3_14.py

# The first tier on the oldest JAX that we allow, on the newest, and without JAX's internals.
test-jax: $(VENV)/.has-test
	tests/with_jax.sh $(VENV)-oldest oldest $(FIRST_TIER)
	tests/with_jax.sh $(VENV)-newest newest $(FIRST_TIER)
	JECGA_JAX_INTERNALS=0 $(BIN)/python $(FIRST_TIER)

# The batch tests with their runs on a GPU, by the JAX that is installed already.
# Those that need a package which is not installed are skipped.
test-gpu:
	JAX_PLATFORMS=cuda,cpu XLA_PYTHON_CLIENT_PREALLOCATE=false PYTHONPATH="$(CURDIR):$(CURDIR)/tests:$$PYTHONPATH" \
	$(PYTHON) -m pytest -p skip_missing -rfEs --continue-on-collection-errors tests/batch tests/host/test_*python_run*.py tests/store tests/ask_tell tests/fit \
	$$($(PYTHON) -c "import xdist" 2>/dev/null && echo --numprocesses auto --maxprocesses 16)

# Needs srun and sbatch, and takes eight minutes.
test-slurm: $(VENV)/.has-test
	$(BIN)/python -m pytest tests/cluster/slurm_checks.py

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Compiles for an H100, and needs no GPU. CASES="sod auto/1000" picks some.
gpu-counts: $(GPU_VENV)/.has-compiler
	$(GPU_VENV)/bin/python experiments/gpu/counts.py $(CASES)

# With the JAX that is installed already, since that is the one that knows the GPU.
gpu-bench:
	@if $(PYTHON) -c "import jax" 2>/dev/null; then $(PYTHON) experiments/gpu/bench.py; \
	else $(MAKE) $(VENV)/.has-jecga && $(BIN)/python experiments/gpu/bench.py; fi

$(GPU_VENV)/.has-compiler: pyproject.toml experiments/gpu/environment.sh
	PYTHON=$(PYTHON) experiments/gpu/environment.sh $(GPU_VENV)
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-jecga: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
