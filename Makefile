PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-notebooks test-newest lint docs

demo: $(VENV)/.package
	$(BIN)/imisjax demo

test: lint docs
	$(BIN)/pytest -n 2 --dist loadfile --ignore tests/test_notebooks.py

test-notebooks: $(VENV)/.dev
	$(BIN)/pytest -n 2 tests/test_notebooks.py

# The newest Python brings the newest JAX and ArviZ. These files test little of either.
STEADY := as_authored.py as_meant.py black_box.py kernels.py nonmem.py solver_check.py tables.py
test-newest:
	@newest=$$($(PYTHON) .ci/newest_python.py); \
	if [ -z "$$newest" ]; then echo "No newer Python here."; exit; fi; \
	$(MAKE) lint PYTHON="$$newest" VENV=.venv-newest && \
	.venv-newest/bin/pytest -n 2 --dist loadfile -m "not once" $(addprefix --ignore=tests/test_,$(STEADY))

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
