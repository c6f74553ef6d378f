PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: run demo test test-ohif test-slow soak bench lint generated constraints seaweedfs

run: .venv/.run  ## Start the archive. Pass flags as ARGS="--http-port 8042".
	@exec $(BIN)/filmroom serve $(ARGS)

demo: .venv/.run  ## The same with sample studies, in a data folder of its own.
	@$(BIN)/filmroom import --samples --data demo-data
	@exec $(BIN)/filmroom serve --data demo-data $(ARGS)

test: .venv/.dev .venv/client-generator/.installed
	$(PYTEST) $(ARGS)

test-slow: .venv/.dev  ## Crashes, backups, fresh installs and others that start many processes.
	$(PYTEST) -m 'slow and not long' $(ARGS)

test-ohif: .venv/.dev .venv/ohif  ## The stock OHIF viewer, in Chromium. It needs npm.
	FILMROOM_TEST_OHIF=.venv/ohif/package/dist $(BIN)/pytest -m long tests/system/test_ohif.py $(ARGS)

soak: .venv/.dev  ## Hundreds of crashes, and long runs of the recovery model and the fuzzers.
	$(PYTEST) -m long --ignore tests/system/test_ohif.py --timeout 0 $(ARGS)

bench: .venv/.dev  ## Measure beside Orthanc. ARGS=--help lists the choices.
	@$(BIN)/python -m compileall -q app bridge migrations
	@$(BIN)/python -m benchmarks $(ARGS)

lint: .venv/.dev node_modules
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports
	npm run --silent lint
	$(BIN)/filmroom openapi | diff -u openapi/openapi.json -
	$(BIN)/python scripts/settings_page.py | diff -u docs/settings.md -
	$(BIN)/python scripts/conformance_statement.py | diff -u docs/conformance.md -

generated: .venv/.run  ## Rewrite the files that lint compares with the code.
	$(BIN)/filmroom openapi > openapi/openapi.json
	$(BIN)/python scripts/settings_page.py > docs/settings.md
	$(BIN)/python scripts/conformance_statement.py > docs/conformance.md

constraints: .venv/.dev  ## Pin the versions that .venv holds.
	$(BIN)/pip freeze --exclude-editable > constraints.txt

seaweedfs: .venv/seaweedfs/bin/weed  ## The S3 server for tests and benchmarks. It needs micromamba.

.venv/seaweedfs/bin/weed: | $(BIN)/python
	micromamba create --quiet --yes --prefix "$(CURDIR)/.venv/seaweedfs" --override-channels --channel conda-forge seaweedfs=4.18

node_modules: package.json package-lock.json
	npm ci --silent --ignore-scripts
	@touch $@

# It needs older versions of httpx and Typer than Filmroom does, so it has an environment of its own.
.venv/client-generator/.installed: | $(BIN)/python
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check openapi-python-client==0.29.1
	@touch $@

.venv/ohif: | $(BIN)/python
	mkdir -p $@.new && cd $@.new && tar -xzf "$$(npm pack --silent @ohif/app@3.12.10)"
	mv $@.new $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	@touch $@ .venv/.run
