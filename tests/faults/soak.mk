MINUTES ?= 30
SEED ?= 1

.PHONY: soak soak-planted

soak: install
	$(BIN)/python -m tests.faults.soak --minutes $(MINUTES) --seed $(SEED)

soak-planted: install
	$(BIN)/python -m tests.faults.relapses --minutes $(MINUTES) --seed $(SEED)
