# make bench, or make bench ROWS="changes modbus". It needs node, gcc and libmodbus-dev: see docs/performance.md.
ROWS ?=

.PHONY: bench

bench: install tests/interop/node_modules
	$(BIN)/python -m tests.benchmarks $(ROWS)

tests/interop/node_modules:
	npm ci --prefix tests/interop --no-audit --no-fund --loglevel error
