PYTHON ?= python3
SCRIPTS := $(if $(filter Windows_NT,$(OS)),Scripts,bin)
BIN := .venv/$(SCRIPTS)
EXTRAS := arviz,dask,embeddings,federation,formats,numpyro,pymc
PYTEST := pytest --numprocesses 3 --dist worksteal
QUICKLY := OMP_NUM_THREADS=1 JAX_DISABLE_MOST_OPTIMIZATIONS=1
PIP := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
# Only the modules that are used get compiled, at their first import, which must then keep them.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-oldest test-newest docs manual lint federation examples stan

demo: .venv/core
	$(BIN)/flagtorch demo demo

test: lint docs
	$(QUICKLY) $(BIN)/$(PYTEST) -m "not slow"

test-slow: .venv/dev
	$(QUICKLY) $(BIN)/$(PYTEST) -m slow

# Each downloads gigabytes. uv finds or fetches a Python, unless pyenv has it.
python = $(lastword $(1) $(wildcard $(HOME)/.pyenv/versions/$(1).*/bin/python))
OLDEST_PYTHON ?= $(call python,3.11)
NEWEST_PYTHON ?= $(call python,3.13)

test-oldest: .venv/uv
	$(BIN)/uv venv --clear --python $(OLDEST_PYTHON) .venv/oldest
	$(BIN)/python tests/floors.py > .venv/oldest/floors.txt
	$(BIN)/uv pip install --python .venv/oldest --editable ".[test,$(EXTRAS)]" --constraint .venv/oldest/floors.txt
	$(QUICKLY) .venv/oldest/$(SCRIPTS)/$(PYTEST)

# Without a floor, uv takes an old Numba for the sake of a newer NumPy, under which it cannot run.
test-newest: .venv/uv
	$(BIN)/uv venv --clear --python $(NEWEST_PYTHON) .venv/newest
	$(BIN)/uv pip install --python .venv/newest --editable ".[test,$(EXTRAS)]" "arviz>=1" "numba>=0.63"
	$(QUICKLY) .venv/newest/$(SCRIPTS)/$(PYTEST)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

docs: .venv/dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

manual: .venv/dev
	OMP_NUM_THREADS=1 $(BIN)/$(PYTEST) tests/manual/every_block.py

federation: .venv/federation
	$(BIN)/flagtorch study demo "$$(mkdir -p results && mktemp -d results/federation-XXXX)"

examples: .venv/stan
	for example in examples/*.py; do echo "$$example"; $(BIN)/python "$$example" || exit; done

# Needs a C++ compiler, and R with brms.
stan: .venv/stan
	$(BIN)/python -m experiments.exported --quick --out "$$(mkdir -p results && mktemp -d results/stan-XXXX)"

.venv/core: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) --editable .
	touch $@

.venv/uv:
	$(PYTHON) -m venv .venv
	$(PIP) uv
	touch $@

.venv/dev: .venv/core
	$(PIP) --editable ".[dev,$(EXTRAS)]"
	touch $@

.venv/stan: .venv/core
	$(PIP) --editable ".[numpyro,pymc,stan]"
	touch $@

.venv/federation: .venv/core
	$(PIP) --editable ".[federation]"
	touch $@
