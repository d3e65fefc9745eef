PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-backends lint benchmark

demo: $(VENV)/.has-plot
	$(BIN)/python examples/quickstart.py

test: $(VENV)/.has-test
	$(BIN)/python -m pytest

test-backends: $(VENV)/.has-test $(VENV)/.has-backends
	SKOT_ALL_BACKENDS=1 $(BIN)/python -m pytest tests/libraries

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(VENV)/.has-benchmark
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Installs skot with the extra that the stamp is named after.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
