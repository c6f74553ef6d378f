PYTHON ?= python3
BIN := .venv/bin
# One more than the cores, as tests wait for servers. tests/conftest.py puts the files in order.
TEST_PROCESSES ?= $(shell $(PYTHON) -c "import os; print(min(os.cpu_count() + 1, 4))")
IN_PARALLEL := --numprocesses $(TEST_PROCESSES) --dist loadfile --no-loadscope-reorder
PYTEST := $(BIN)/pytest $(IN_PARALLEL)
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt

LOWEST := .venv/lowest
LOWEST_TEST_TOOLS := dicomweb-client hypothesis openapi-spec-validator playwright pylibjpeg-openjpeg pytest pytest-timeout pytest-xdist
# Between them, these use every dependency.
LOWEST_TESTS := \
	tests/storage/test_bucket.py::test_verify_names_each_fault \
	tests/storage/test_bucket.py::test_a_large_instance_goes_in_parts_and_leaves_none_if_it_fails \
	tests/bridge/scp/test_storage.py::test_dcmtk_echoes_and_stores \
	tests/catalog/test_database.py::test_the_migrations_build_the_tables_that_the_code_declares \
	tests/cli/test_import.py \
	tests/imaging/test_transcode.py::test_a_cine_goes_to_mpeg_2_and_back \
	tests/imaging/test_transcode.py::test_other_encoders_files_decode_as_their_readers_have_them \
	tests/services/auth/test_tokens.py::test_an_issuers_tokens \
	tests/services/exchange/test_media.py \
	tests/services/ingestion/test_unpack.py::test_a_disc_is_stored_and_one_that_is_cut_short_fails \
	tests/services/monitoring/test_audit_and_metrics.py::test_metrics_add_up_across_workers \
	tests/web/api/test_management_api.py::test_a_bad_parameter_is_a_problem_that_names_it \
	tests/web/dicomweb/test_rendered.py \
	tests/web/dicomweb/test_retrieve.py::test_each_level_comes_in_order_as_parts_and_as_a_zip \
	tests/web/dicomweb/test_retrieve.py::test_metadata_is_validated_and_compressed \
	tests/web/dicomweb/test_search.py \
	tests/web/dicomweb/test_store.py::test_each_kind_of_body_is_stored \
	tests/web/dicomweb/test_store.py::test_xml_entities_are_refused \
	tests/web/dicomweb/test_wado_uri.py::test_anonymize \
	tests/web/test_application.py::test_the_specification_is_valid_and_its_page_needs_no_other_host

.PHONY: run demo test test-lowest test-ohif test-slow soak bench lint generated constraints seaweedfs

run: .venv/.run  ## Start the archive. Pass flags as ARGS="--http-port 8042".
	@exec $(BIN)/filmroom serve $(ARGS)

demo: .venv/.run  ## The same with sample studies, in a data folder of its own.
	@$(BIN)/filmroom import --samples --data demo-data
	@exec $(BIN)/filmroom serve --data demo-data $(ARGS)

test: .venv/.dev .venv/client-generator/.installed
	$(PYTEST) $(ARGS)

test-slow: .venv/.dev  ## Crashes, backups, fresh installs and others that start many processes.
	$(PYTEST) -m 'slow and not long' $(ARGS)

test-lowest: $(LOWEST)/.installed  ## A sample of the tests, with the lowest version of each dependency.
	$(LOWEST)/bin/pytest $(IN_PARALLEL) $(LOWEST_TESTS) $(ARGS)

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

# The versions are settled before the test tools are added, so that those cannot raise them.
$(LOWEST)/.installed: pyproject.toml Makefile | .venv/.dev
	rm -rf $(@D)
	$(BIN)/uv venv --quiet --python $(BIN)/python $(@D)
	$(BIN)/uv pip compile --quiet --python $(@D) --resolution lowest-direct --only-binary :all: \
		--extra postgres --extra s3 --extra video --output-file $(@D)/versions.txt pyproject.toml
	$(BIN)/uv pip install --quiet --python $(@D) --compile-bytecode \
		--requirement $(@D)/versions.txt --editable . $(LOWEST_TEST_TOOLS)
	ln -s ../seaweedfs $(@D)/seaweedfs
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
