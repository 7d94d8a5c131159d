PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-quick test-notebooks test-newest lint docs

demo: $(VENV)/.package
	$(BIN)/imisjax demo

test: lint docs
	$(BIN)/pytest -n 2 --dist loadfile --ignore tests/test_notebooks.py

QUICK := $(filter-out tests/long/ tests/stored/,$(wildcard tests/[a-z]*/))
test-quick: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile $(QUICK)

test-notebooks: $(VENV)/.dev
	$(BIN)/pytest -n 2 tests/test_notebooks.py

# The newest Python brings the newest JAX and ArviZ. These long tests lean on them most.
LEANING := $(patsubst %,tests/long/test_%.py,after_the_fit checkpoints engines models state_space)
test-newest:
	@newest=$$($(PYTHON) .ci/newest_python.py); \
	if [ -z "$$newest" ]; then echo "No newer Python here."; exit; fi; \
	$(MAKE) lint PYTHON="$$newest" VENV=.venv-newest && \
	.venv-newest/bin/pytest -n 2 --dist loadfile $(LEANING) $(QUICK)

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
