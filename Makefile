PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

# More workers than two cores have, since many tests spend their time waiting for real servers.
WORKERS ?= 4
# Each worker takes a run of neighbouring tests, so a module's fixtures are seldom made twice.
PARALLEL := --dist worksteal --numprocesses
NO_OWN_TARGET := not services and not deployment

# The tests start our commands many times, and each start would compile all of the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-system test-services test-deployment lint bench record-release

demo: $(VENV)/.product
	$(BIN)/bandmarket demo --market

test: $(VENV)/.dev
	$(BIN)/pytest -m 'not slow and not system and $(NO_OWN_TARGET)' $(PARALLEL) $(WORKERS) --quiet
	@echo 'Left for `make test-system`: long computations, and the tests of the kernel, browser, tutorials and install.'

# The system tests run on the real clock, so nothing may compete with them for the cores.
test-system: $(VENV)/.dev
	$(BIN)/pytest -m 'slow and not system and $(NO_OWN_TARGET)' $(PARALLEL) $(WORKERS) --quiet
	$(BIN)/pytest -m 'system and $(NO_OWN_TARGET)' --quiet

test-services: $(VENV)/.dev
	$(BIN)/pytest -m services --quiet

test-deployment: $(VENV)/.dev
	$(BIN)/pytest -m deployment --quiet

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks

record-release: $(VENV)/.dev
	$(BIN)/python -m tests.releases.record $(COMMIT)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	@touch $@ $(VENV)/.product
