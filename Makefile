PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint validate benchmark

run: .venv/run.stamp
	@mkdir -p results
	$(BIN)/mpsltpq run examples/ring64.toml -o results/ring64.nc --overwrite
	$(BIN)/mpsltpq plot results/ring64.nc

test: .venv/test.stamp
	$(BIN)/pytest -q -n 2 --dist loadfile

lint: .venv/lint.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

validate: .venv/run.stamp
	$(BIN)/mpsltpq validate

benchmark: .venv/benchmark.stamp
	$(BIN)/python -m benchmarks.step
	$(BIN)/python -m benchmarks.scaling

.venv/run.stamp: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "mpsltpq needs Python 3.11 or newer. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e .
	@touch $@

.venv/%.stamp: .venv/run.stamp
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e '.[$*]'
	@touch $@
