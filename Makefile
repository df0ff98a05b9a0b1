PYTHON ?= python3
BIN := .venv/bin
PYTEST := pytest -q -n auto --maxprocesses 4

.PHONY: demo test test-long reproduce docs gallery oldest lint benchmark

demo: .venv/installed
	$(BIN)/geoassim demo -o output

test: .venv/installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/$(PYTEST) -m "not long and not slow"

test-long: .venv/installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/$(PYTEST) -m "long and not slow"

reproduce: .venv/installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/$(PYTEST) -m slow

docs: .venv/installed-docs
	rm -rf site docs/api
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going docs site

gallery: .venv/installed
	$(BIN)/python docs/pictures.py

oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	sed -n 's/.*"\([A-Za-z][A-Za-z0-9-]*\)[^">]*>=\([0-9.]*\)".*/\1==\2/p' pyproject.toml > .venv-oldest/bounds.txt
	.venv-oldest/bin/pip install --quiet --constraint .venv-oldest/bounds.txt --editable '.[dev,xls]'
	OPENBLAS_NUM_THREADS=1 .venv-oldest/bin/$(PYTEST) -m "not slow"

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

.venv/installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@ .venv/installed
