PYTHON ?= python3
BIN := .venv/bin

.PHONY: run notebook test test-slow test-torch lint docs notebooks package lowest validate benchmark

run: .venv/run.stamp
	@mkdir -p results
	$(BIN)/mpsltpq run mpsltpq/examples/heat_step.toml -o results/heat_step.nc --overwrite
	$(BIN)/mpsltpq run mpsltpq/examples/heat_step_long.toml -o results/heat_step_long.nc --overwrite
	$(BIN)/mpsltpq plot results/heat_step.nc --overlay results/heat_step_long.nc -o results/heat_step.png

notebook: .venv/notebook.stamp
	$(BIN)/jupyter notebook examples

test: .venv/test.stamp
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

test-slow: .venv/test.stamp
	$(BIN)/pytest -q -n 2 -m slow

test-torch: .venv/test.stamp .venv/test-torch.stamp
	$(BIN)/pytest -q -n 2 tests/torch/test_backends.py

lint: .venv/lint.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/docs.stamp
	$(BIN)/mkdocs build --strict

notebooks: .venv/test.stamp
	$(BIN)/python -m validation.notebooks --quick

package: .venv/package.stamp
	PYTHON=$(BIN)/python .ci/installed

lowest: .venv/run.stamp
	PYTHON=$(BIN)/python .ci/lowest

validate: .venv/run.stamp
	$(BIN)/mpsltpq validate

benchmark: .venv/benchmark.stamp
	$(BIN)/python -m benchmarks

.venv/run.stamp: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "mpsltpq needs Python 3.11 or newer. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e .
	@touch $@

.venv/%.stamp: .venv/run.stamp
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e '.[$*]'
	@touch $@
