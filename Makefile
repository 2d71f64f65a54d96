PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
# Only the modules that are used get compiled, at their first import, which must then keep them.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint federation examples stan

demo: .venv/core
	$(BIN)/flagtorch demo demo

test: lint
	OMP_NUM_THREADS=1 JAX_DISABLE_MOST_OPTIMIZATIONS=1 $(BIN)/pytest --numprocesses 3 --dist worksteal

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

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

.venv/dev: .venv/core
	$(PIP) --editable ".[dev,arviz,dask,embeddings,federation,formats,numpyro,pymc]"
	touch $@

.venv/stan: .venv/core
	$(PIP) --editable ".[numpyro,pymc,stan]"
	touch $@

.venv/federation: .venv/core
	$(PIP) --editable ".[federation]"
	touch $@
