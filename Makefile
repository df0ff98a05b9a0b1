PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test reproduce oldest lint benchmark

demo: .venv/installed
	$(BIN)/geoassim demo -o output

test: .venv/installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 -m "not slow"

reproduce: .venv/installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 -m slow

oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	sed -n 's/.*"\([A-Za-z][A-Za-z0-9-]*\)[^">]*>=\([0-9.]*\)".*/\1==\2/p' pyproject.toml > .venv-oldest/bounds.txt
	.venv-oldest/bin/pip install --quiet --constraint .venv-oldest/bounds.txt --editable '.[dev,xls]'
	OPENBLAS_NUM_THREADS=1 .venv-oldest/bin/pytest -q -n auto --maxprocesses 4 -m "not slow"

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/installed-dev
	$(BIN)/python -m pip install --quiet --editable '.[peers]'
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.release
	$(BIN)/python -m benchmarks.terrain
	$(BIN)/python -m benchmarks.swath
	$(BIN)/python -m benchmarks.series
	$(BIN)/python -m benchmarks.cycling
	$(BIN)/python -m benchmarks.workers
	$(BIN)/python -m benchmarks.traffic
	$(BIN)/python -m benchmarks.reading
	$(BIN)/python -m benchmarks.propagation

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed
