PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: run test test-install lint generated constraints

run: .venv/.run  ## Start the archive. Pass flags as ARGS="--http-port 8042".
	@exec $(BIN)/filmroom serve $(ARGS)

test: .venv/.dev
	$(BIN)/pytest $(ARGS)

test-install: .venv/.dev  ## Install a wheel and a git URL into fresh environments, and serve.
	$(BIN)/pytest -m install

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports
	$(BIN)/filmroom openapi | diff -u openapi/openapi.json -
	$(BIN)/python docs/settings.py | diff -u docs/settings.md -

generated: .venv/.run  ## Rewrite the files that lint compares with the code.
	$(BIN)/filmroom openapi > openapi/openapi.json
	$(BIN)/python docs/settings.py > docs/settings.md

constraints: .venv/.dev  ## Pin the versions that .venv holds.
	$(BIN)/pip freeze --exclude-editable > constraints.txt

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	@touch $@ .venv/.run
