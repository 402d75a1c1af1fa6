# Every target installs what it needs into .venv first.
# By default python3, or else another Python on PATH that the dependencies have wheels for.
PYTHON ?= $$(python3 tools/supported_python.py --search || echo false)
BIN := .venv/bin
# The service is several processes, and each would compile every module again.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --prefer-binary --constraint .venv/pins.txt

.PHONY: run test test-slow test-bounds test-browser test-faults test-erp test-sources test-deployment test-upgrade test-client lint constraints

run: .venv/installed  ## Serve the demo twin. Pass flags as in: make run ARGS="--port 8080"
	$(BIN)/ordertwin serve --demo $(ARGS)

test: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m "not slow" $(ARGS)

test-slow: .venv/installed-dev  ## The tutorial, the demo from start to crash, and every public log
	$(BIN)/python -m pytest -m slow $(ARGS)

test-bounds: .venv/installed-dev  ## The kernel's tests again, with every array index checked
	NUMBA_BOUNDSCHECK=1 $(BIN)/python -m pytest tests/simulation tests/analysis/sampling/test_alternatives.py -m "not slow" $(ARGS)

test-browser: .venv/installed-dev  ## The console, in the chromium that is on PATH
	$(BIN)/python -m pytest tests/browser $(ARGS)

test-faults: .venv/installed-dev  ## Kill each part of the service once, then fuzz every route
	$(BIN)/python -m benchmarks.faults --kills 4
	$(BIN)/python -m benchmarks.fuzzing --examples 3

test-erp: .venv/installed-dev  ## Against a real Tryton, which the first run installs into .ordertwin
	$(BIN)/python -m pytest tests/tryton $(ARGS)

test-sources: .venv/installed-sources  ## Against MariaDB, SFTP, S3, and an OData server that npm installs into .ordertwin
	$(BIN)/python -m pytest tests/sources $(ARGS)

test-deployment: .venv/installed-dev  ## Whole services: behind PgBouncer, and across a restart
	$(BIN)/python -m pytest tests/deployment $(ARGS)

test-upgrade: .venv/installed-dev  ## Open what each release stored; the first run installs them into .ordertwin
	$(BIN)/python -m pytest tests/upgrade $(ARGS)

test-client: .venv/installed-dev .ordertwin/generator/installed  ## Walk the tutorial with a generated client
	PATH="$$PATH:$(CURDIR)/.ordertwin/generator/bin" $(BIN)/python -m pytest tests/client $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

constraints:  ## Pin the newest versions that resolve, in a clean environment
	rm -rf build/pins && $(PYTHON) -m venv build/pins
	build/pins/bin/pip install --quiet --editable '.[dev,test-sources]'
	build/pins/bin/pip freeze --exclude-editable > constraints.txt

# In an environment of its own, so that what it requires never bears on our pins.
.ordertwin/generator/installed: Makefile | $(BIN)/pip
	$(BIN)/python -m venv $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check openapi-python-client==0.29.1
	@touch $@

$(BIN)/pip:
	@python="$(PYTHON)" && $$python tools/supported_python.py && $$python -m venv .venv

.venv/pins.txt: constraints.txt | $(BIN)/pip
	@$(BIN)/python tools/supported_python.py --pins constraints.txt > $@.draft && mv $@.draft $@

.venv/installed: pyproject.toml .venv/pins.txt
	@echo "Installing into .venv; the first time takes a minute or two."
	$(INSTALL) --editable .
	@touch $@

.venv/installed-dev: pyproject.toml .venv/pins.txt
	@echo "Installing into .venv; the first time takes a minute or two."
	$(INSTALL) --editable '.[dev]'
	@touch $@ .venv/installed

.venv/installed-sources: .venv/installed-dev
	$(INSTALL) --editable '.[dev,test-sources]'
	@touch $@
