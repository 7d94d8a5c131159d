PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-quick test-notebooks test-newest lint docs

demo: $(VENV)/.package
	$(BIN)/imisjax demo

# These lean most on other libraries. `test-newest` runs them, and `test` does not.
LEANING := $(patsubst %,tests/long/test_%.py,engines devices cuda executors)
PYTEST := pytest -n 2 --dist loadfile

test: lint docs
	$(BIN)/$(PYTEST) $(addprefix --ignore ,$(LEANING) tests/test_notebooks.py)

QUICK := $(filter-out tests/long/ tests/stored/,$(wildcard tests/[a-z]*/))
test-quick: $(VENV)/.dev
	$(BIN)/$(PYTEST) $(QUICK)

test-notebooks: $(VENV)/.dev
	$(BIN)/pytest -n 2 tests/test_notebooks.py

# The newest Python brings the newest JAX and ArviZ.
test-newest:
	$(MAKE) .venv-newest/.dev PYTHON="$$($(PYTHON) .ci/newest_python.py)" VENV=.venv-newest
	.venv-newest/bin/$(PYTEST) $(LEANING) tests/long/test_after_the_fit.py $(QUICK)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict --quiet

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.package
