PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: run test test-slow soak bench lint generated constraints

run: .venv/.run  ## Start the archive. Pass flags as ARGS="--http-port 8042".
	@exec $(BIN)/filmroom serve $(ARGS)

test: .venv/.dev
	$(PYTEST) $(ARGS)

test-slow: .venv/.dev  ## Crashes, backups, fresh installs and others that start many processes.
	$(PYTEST) -m 'slow and not long' $(ARGS)

soak: .venv/.dev  ## A hundred crashes, and long runs of the fuzzers.
	$(PYTEST) -m long --timeout 0 $(ARGS)

bench: .venv/.dev  ## Measure beside Orthanc. ARGS=--help lists the choices.
	@$(BIN)/python -m compileall -q app bridge migrations
	@$(BIN)/python -m benchmarks $(ARGS)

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
