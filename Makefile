PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# More jobs than cores, as many tests wait for a timeout or a watchdog.
JOBS ?= 6

.PHONY: demo test test-main test-campaigns-1 test-campaigns-2 lint install reference clean

demo: install
	$(BIN)/fieldbridge demo

# The tests start the command some hundred times, so Python must be allowed to keep its compiled files.
PYTEST := PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q

# The fault campaigns hold the bridge to its promised times, so they run apart from the tests that load the computer.
# The two groups take about the same time, and run side by side. A third would leave no core free.
CAMPAIGNS_1 := $(addprefix tests/faults/,test_processes.py test_planted.py)
CAMPAIGNS_2 := $(addprefix tests/faults/,test_devices_and_clients.py failover/test_failover.py test_server_relapses.py)

test: install
	$(MAKE) --no-print-directory -j 2 lint test-main
	$(MAKE) --no-print-directory -j 2 --output-sync test-campaigns-1 test-campaigns-2

# xdist's own order would leave the few long tests to the end. tests/conftest.py starts them early.
test-main: install
	$(PYTEST) -n $(JOBS) --dist loadfile --no-loadscope-reorder $(addprefix --ignore=,$(CAMPAIGNS_1) $(CAMPAIGNS_2))

test-campaigns-1: install
	$(PYTEST) $(CAMPAIGNS_1)

test-campaigns-2: install
	$(PYTEST) $(CAMPAIGNS_2)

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
