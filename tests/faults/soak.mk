MINUTES ?= 30
SEED ?= 1

.PHONY: soak

soak: install
	$(BIN)/python -m tests.faults.soak --minutes $(MINUTES) --seed $(SEED)
