PYTHON ?= python3
BIN := .venv/bin
PARALLEL := -n auto --dist worksteal
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest $(PARALLEL)
OLD := .venv-oldest
# The services without their long searches and the browser, and the library's use of pydantic and msgpack.
ON_OLDEST ?= tests/services tests/library/config tests/library/formats \
	--ignore tests/services/cli/test_audit.py --ignore tests/services/cli/test_optimize.py \
	--ignore tests/services/cli/test_simulate.py --ignore tests/services/cli/test_windows.py \
	--ignore tests/services/dashboard/test_browser.py -m "not hypothesis" \
	-k "not the_table_is_the_same and not many_clients and not gives_key_until and not (test_processes and not may_start_first)"

.PHONY: demo test oldest soak ready-to-test lint bench

demo: .venv/.base
	@if $(MAKE) --no-print-directory .venv/.keys; then $(BIN)/qkdpost demo --keys; else \
		echo "The extra 'keys' did not install here, so this demo stops at the lengths."; \
		$(BIN)/qkdpost demo; fi

test: ready-to-test
	$(PYTEST)

soak: ready-to-test
	QKDPOST_SOAK=1 $(PYTEST) -m soak --timeout 1800

oldest: export LD_LIBRARY_PATH := $(CURDIR)/$(OLD)/sqlite/lib$(LD_LIBRARY_PATH:%=:%)
oldest: $(OLD)/.ready
	@$(OLD)/bin/python -c 'import sqlite3, sys; sys.exit(sqlite3.sqlite_version != "3.34.0" and "this Python does not load the old SQLite")'
	@$(OLD)/bin/python -m compileall -q qkdpost simulators services tests/support
	OPENBLAS_NUM_THREADS=1 $(OLD)/bin/pytest $(PARALLEL) $(ON_OLDEST)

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

$(OLD)/.ready: pyproject.toml .ci/floors.py
	@command -v micromamba >/dev/null || { echo "make oldest needs micromamba, to install SQLite 3.34."; exit 1; }
	$(PYTHON) -m venv --clear $(OLD)
	$(OLD)/bin/python .ci/floors.py > $(OLD)/floors.txt
	$(OLD)/bin/pip install --quiet --constraint $(OLD)/floors.txt --editable '.[test]'
	micromamba create --quiet --yes --no-deps -p $(CURDIR)/$(OLD)/sqlite -c conda-forge sqlite=3.34.0
	@# Python may link to functions that came later. We call none, so let it bind them on first use.
	echo 'import os, sys; sys.setdlopenflags(os.RTLD_LAZY)' > $$(echo $(OLD)/lib/python*/site-packages)/lazy.pth
	@touch $@
