PYTHON ?= python3
VENV ?= .venv
MORE ?=
BIN := $(VENV)/bin

.PHONY: demo test lint bench papers

demo: $(VENV)/.demo
	$(BIN)/tensorsketch compress "$$($(BIN)/python examples/sample_data.py pines)" \
		-o $(VENV)/pines.npz --tol 0.05 --force

test: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --dist loadgroup $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.dev
	$(BIN)/python -m bench $(ARGS)

papers: $(VENV)/.dev
	$(BIN)/python -m bench.papers $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# TensorLy is installed only for the scene that it ships.
$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e . tensorly
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]" $(MORE)
	touch $@
