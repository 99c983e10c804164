PYTHON ?= python3
VENV ?= .venv
SITE ?= site
MORE ?=
CPU_CUDA ?=
BIN := $(VENV)/bin

.PHONY: install demo test test-more test-all test-cuda lint docs bench papers

demo: $(VENV)/.demo
	scene="$$($(BIN)/python examples/sample_data.py pines)" && \
	$(BIN)/tensorsketch compress "$$scene" -o $(VENV)/pines.npz --tol 0.05 --force && echo && \
	$(BIN)/tensorsketch pack "$$scene" -o $(VENV)/pines.zarr --max-error 50 --force

install: $(VENV)/.dev $(VENV)/.demo $(VENV)/.docs

test: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --dist loadgroup -m "not slow and not more" $(ARGS)

test-more: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --dist loadgroup -m "more and not slow" $(ARGS)

test-all: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --dist loadgroup $(ARGS)

# With CPU_CUDA, the real CuPy runs over the emulated driver in that folder, and not on a GPU.
ON_CUPY := $(if $(CPU_CUDA),PYTHONPATH=$(CPU_CUDA) $(BIN)/python -m cpu_cuda,$(BIN)/python)
test-cuda: $(VENV)/.dev
	$(ON_CUPY) -m tensorsketch devices --check --device cuda
	$(ON_CUPY) -m pytest -q --device cuda -m "on_device and not slow" $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Warnings are errors, so a broken link fails the build.
docs: $(VENV)/.docs
	$(BIN)/sphinx-build -q -W --keep-going -E -c docs . $(SITE)
	cp $(SITE)/README.html $(SITE)/index.html

bench: $(VENV)/.dev
	$(BIN)/python -m bench $(ARGS)

papers: $(VENV)/.dev
	$(BIN)/python -m bench.papers $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# TensorLy is installed only for the scene that it ships.
$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e . tensorly
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[dev]" $(MORE)
	touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[docs,sklearn]"
	touch $@
