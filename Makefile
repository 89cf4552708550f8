PYTHON ?= python3
BIN := .venv/bin
# scikit-learn ships two photos, so the demo downloads no data.
PHOTOS = $(shell $(BIN)/python -c "import sklearn.datasets.images as p; print(p.__path__[0])")

KERNEL := setup.py $(wildcard lot/reductions/native/*.[ch])
# A file stays on one worker, which shares its fixtures. conftest.py gives the files' order.
PYTEST := $(BIN)/python -m pytest -q --numprocesses 2 --dist loadfile

.PHONY: demo test test-slow test-all test-cellrank lint docs

demo: .venv/.installed
	$(BIN)/python -m lot.cli fit --config configs/colour_transfer.yaml \
		--source "$(PHOTOS)/china.jpg" --target "$(PHOTOS)/flower.jpg"

test: .venv/.installed-dev
	$(PYTEST) -m "not slow"

test-slow: .venv/.installed-dev
	$(PYTEST) -m slow

test-all: .venv/.installed-dev
	$(PYTEST)

# CellRank pins older releases of packages that the other tools need, so it has a folder of its own.
test-cellrank: .venv/.installed-dev .venv/cellrank
	PYTHONPATH=.venv/cellrank $(BIN)/python -c "import cellrank"
	PYTHONPATH=.venv/cellrank NUMBA_DISABLE_JIT=1 $(BIN)/python -m pytest -q tests/io/test_cellrank.py

.venv/cellrank: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --target $@ "cellrank>=2.0.7"

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

docs: .venv/.installed-dev
	$(BIN)/mkdocs build

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml $(KERNEL) | $(BIN)/python
	$(BIN)/python -m pip install --editable ".[demo]"
	touch $@

.venv/.installed-dev: pyproject.toml $(KERNEL) | $(BIN)/python
	$(BIN)/python -m pip install --editable ".[dev]"
	touch $@ .venv/.installed
