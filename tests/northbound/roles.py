"""A bridge's place in a pair, which a test sets by hand. tests/faults/failover has the real thing."""

import time

from bridge.role import Partner, Role
from bridge.signals import Signal


class HandSetRole:
    """Setting `role` tells nobody, as when a frozen bridge has just woken. `become` also tells the servers."""

    group = "line1"
    reason = "the test says so"

    def __init__(self, name="edge-a", role=Role.STANDBY, partner=None):
        self.name, self.role, self.since = name, role, time.time()
        self.changed = Signal()
        self.announced = {}
        self.partner = partner
        self.differences = ()
        if partner:
            partner.partner = self

    @property
    def partners(self):
        other = self.partner
        return [Partner(other.name, other.role, other.announced, self.differences)] if other else []

    def announce(self, section, facts):
        self.announced[section] = facts

    def counters(self):
        return {"takeovers_total": 3}

    def become(self, role):
        self.role = role
        self.changed.emit()


def give_role(monkeypatch, role):
    """The servers of each embedded bridge see this role. The core does not, so its tags stay Good."""
    seen = property(lambda _view: role, lambda _view, _own: None)
    monkeypatch.setattr("bridge.runtime.core._View.redundancy", seen, raising=False)
    return role
