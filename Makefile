PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-quick lint bench chaos partition generated tools

demo: $(VENV)/installed
	$(BIN)/rowcast demo

# The tests often wait for a server, so four at a time pay off even on two cores.
test: $(VENV)/installed-dev
	@$(BIN)/python -m compileall -q rowcast relay applier outbox
	$(BIN)/pytest -n 4 --dist loadgroup $(ARGS)

# The tests that need no database server, and a few of the whole pipeline.
test-quick:
	$(MAKE) --no-print-directory test ARGS='-m quick $(ARGS)'

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports --no-cache --no-logo

bench: $(VENV)/installed-dev
	$(BIN)/python -m bench $(ARGS)

# The long form of the chaos test: 400 faults in each of the three layouts.
# They take turns, since side by side on two cores MariaDB's falls too far behind its source.
chaos: $(VENV)/installed-dev
	ROWCAST_CHAOS_ROUNDS=10 $(BIN)/pytest -n 0 -rP tests/system/test_chaos.py -k survives $(ARGS)

# Needs root. It runs in network namespaces of its own, and leaves the machine's network alone.
partition: $(VENV)/installed-dev
	ROWCAST_TEST_PARTITION=1 unshare --net $(BIN)/pytest -s tests/system/test_partition.py

# The files that are written from the code: sql/schema.sql, schemas/, docs/transforms.md and docs/commands.md.
generated: $(VENV)/installed-dev
	$(BIN)/python -m tests.support.generated

tools: .tools/installed
ifeq ($(shell uname -sm),Linux x86_64)
tools: .tools/mysql
endif

# PouchDB Server as a real source. In memory it needs no compiled add-on.
.tools/installed: Makefile
	npm install --prefix .tools --no-package-lock --ignore-scripts --no-audit --no-fund pouchdb-server@4.2.0
	touch $@

# MySQL as a real target. Debian has only MariaDB.
.tools/mysql:
	@command -v micromamba >/dev/null || { echo "MySQL comes from conda-forge. Install micromamba first." >&2; exit 1; }
	micromamba create --yes --quiet --prefix $(CURDIR)/$@ --channel conda-forge mysql=5.7

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/installed
