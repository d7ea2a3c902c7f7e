PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# More jobs than cores, as many tests wait for a timeout or a watchdog.
JOBS ?= 6

.PHONY: demo test test-main lint install reference clean

demo: install
	$(BIN)/fieldbridge demo

# The tests start the command some hundred times, so Python must be allowed to keep its compiled files.
# xdist's own order would leave the few long tests to the end. tests/conftest.py starts them first.
PYTEST := PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q --dist loadfile --no-loadscope-reorder

# The fault campaigns hold the bridge to its promised times, so they run apart from the tests that load the computer.
# Their order balances two jobs: one gets the first and the third, and the other gets the rest.
CAMPAIGNS := $(addprefix tests/faults/, \
	test_processes.py test_devices_and_clients.py failover/test_failover.py test_planted.py test_server_relapses.py)

test: install
	$(MAKE) --no-print-directory -j 2 lint test-main
	$(PYTEST) -n 2 $(CAMPAIGNS)

test-main: install
	$(PYTEST) -n $(JOBS) $(addprefix --ignore=,$(CAMPAIGNS))

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

reference:
	$(PYTHON) tests/reference.py > docs/reference.md

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fieldbridge needs Python 3.11 or later: make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -c constraints.txt -e ".[can,sparkplug,dev]"
	touch $@

-include deploy/deploy.mk tests/faults/soak.mk tests/benchmarks/bench.mk

clean:
	rm -rf $(VENV) build dist tests/interop/node_modules
