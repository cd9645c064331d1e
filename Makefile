PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench chaos partition generated tools

demo: .venv/installed
	$(BIN)/rowcast demo

test: .venv/installed-dev
	@$(BIN)/python -m compileall -q rowcast relay applier outbox
	$(BIN)/pytest -n auto --maxprocesses 4 $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict

bench: .venv/installed-dev
	$(BIN)/python -m bench $(ARGS)

# The long form of the chaos test.
chaos: .venv/installed-dev
	ROWCAST_CHAOS_FAULTS=200 $(BIN)/pytest -s --timeout 1800 tests/test_chaos.py -k survives $(ARGS)

# Needs root. It runs in network namespaces of its own, and leaves the machine's network alone.
partition: .venv/installed-dev
	ROWCAST_TEST_PARTITION=1 unshare --net $(BIN)/pytest -s tests/test_partition.py

# The files that are written from the code: sql/schema.sql and docs/transforms.md.
generated: .venv/installed-dev
	$(BIN)/python -m tests.support.generated

# PouchDB Server, for the tests against a real source. In memory it needs no compiled add-on.
tools: .tools/node_modules/.bin/pouchdb-server

.tools/node_modules/.bin/pouchdb-server:
	npm install --prefix .tools --no-package-lock --ignore-scripts --no-audit --no-fund pouchdb-server@4.2.0

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ .venv/installed
