MINUTES ?= 30
SEED ?= 1
TAKEOVERS ?= 100
LEASE ?= 2
FAILOVER = $(BIN)/python -m tests.faults.failover.soak --takeovers $(TAKEOVERS) --lease $(LEASE) --seed $(SEED)

.PHONY: soak soak-failover soak-planted

soak: install
	$(BIN)/python -m tests.faults.soak --minutes $(MINUTES) --seed $(SEED)
	$(FAILOVER)

soak-failover: install
	$(FAILOVER)

soak-planted: install
	$(BIN)/python -m tests.faults.relapses --minutes $(MINUTES) --seed $(SEED)
	$(BIN)/python -m tests.faults.server_relapses
