PYTHON ?= python3
BIN := .venv/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --dist worksteal

.PHONY: demo test soak ready-to-test lint bench

demo: .venv/.base
	$(BIN)/qkdpost demo

test: ready-to-test
	$(PYTEST)

soak: ready-to-test
	QKDPOST_SOAK=1 $(PYTEST) -m soak --timeout 1800

# The tests start hundreds of processes, which must not each compile the source.
ready-to-test: .venv/.test
	@$(MAKE) --no-print-directory .venv/.peers || echo "The peers did not install here, so comparisons with them will skip."
	@$(BIN)/python -m compileall -q qkdpost simulators services tests/support

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.bench
	$(BIN)/python benchmarks/run.py $(ONLY)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "qkdpost needs Python 3.11 or newer: try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	@touch $@

# One stamp for each extra of pyproject.toml.
.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@ .venv/.base
