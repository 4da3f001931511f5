PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests import a small part of what is installed, so that part is compiled on first use.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: eval test lint paper bench check-gpu docs

eval: $(VENV)/.base
	$(BIN)/python -m fewshot.eval $(ARGS)

test: lint docs
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

paper: $(VENV)/.base
	$(BIN)/python -m benchmarks.paper $(ARGS)

bench: $(VENV)/.peers
	$(BIN)/python -m benchmarks.speed $(ARGS)

# This installs nothing, so that it works offline. Without a venv it uses the Python at hand.
check-gpu:
	$(or $(wildcard $(BIN)/python),$(PYTHON)) -m benchmarks.gpu $(ARGS)

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --no-compile -e ".[dev]"
	touch $@

$(VENV)/.peers: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e ".[dev,peers]" pytorch-lightning
# torchgmm asks for anndata, which it never imports and which would downgrade pandas.
	$(BIN)/python -m pip install --no-deps torchgmm
	touch $@
