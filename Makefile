PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n 2 --dist loadfile

MARKED ?= slow

.PHONY: run test test-lowest reproduce lint docs bench

run: $(VENV)/.installed
	$(BIN)/lobster-jax run cra9

test: $(VENV)/.dev-installed
	$(PYTEST) -m "not slow" $(PYTEST_OPTIONS)

# Give it a VENV of its own. Old packages warn about their newer neighbours.
test-lowest: $(VENV)/.lowest-installed
	$(PYTEST) -W ignore -m lowest $$(grep -rl --include="*.py" mark.lowest tests)

reproduce: $(VENV)/.dev-installed
	$(PYTEST) -m "$(MARKED)" -k "$(ONLY)"

lint: $(VENV)/.dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs-installed
	$(BIN)/python docs/build.py

bench: $(VENV)/.installed
	status=0; for name in whole_jobs posteriors neighbours lobster laplace surveys many_effects mse scale reference_set advice risk sam size_structured; do \
	  $(BIN)/python benchmarks/$$name.py || status=1; done; exit $$status

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "lobster-jax needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev-installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed

$(VENV)/.docs-installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@ $(VENV)/.installed

$(VENV)/.lowest-installed: pyproject.toml | $(BIN)/python
	$(BIN)/python .ci/lowest.py > $(VENV)/lowest.txt
	$(BIN)/python -m pip install --quiet --editable . --requirement $(VENV)/lowest.txt hypothesis pytest pytest-xdist
	touch $@
