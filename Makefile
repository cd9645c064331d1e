PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint schema tools

demo: .venv/installed
	$(BIN)/rowcast demo

test: .venv/installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict

schema: .venv/installed-dev
	$(BIN)/python -m tests.support.schema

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
