"""The scheduler is a stand-in, as the tests may lack the right to real-time priority."""

import os
import resource
import signal
import time

import pytest

from bridge.worker.priority import Priority


class System:
    def __init__(self, monkeypatch):
        self.now = self.used = 0.0
        self.raised = False
        self.permits = True
        self.handlers = {}
        monkeypatch.setattr(time, "monotonic", lambda: self.now)
        monkeypatch.setattr(time, "thread_time", lambda: self.used)
        monkeypatch.setattr(os, "sched_setscheduler", self._schedule)
        monkeypatch.setattr(resource, "setrlimit", lambda *_: None)
        monkeypatch.setattr(signal, "signal", self.handlers.__setitem__)
        self.priority = Priority()

    def _schedule(self, _pid, policy, _parameter):
        if not self.permits:
            raise PermissionError
        assert policy & os.SCHED_RESET_ON_FORK, "other threads must not inherit it"
        self.raised = policy & ~os.SCHED_RESET_ON_FORK == os.SCHED_RR

    def after(self, seconds, share, wanted=True):
        self.now += seconds
        self.used += seconds * share
        self.priority.review(wanted)
        return self.raised


@pytest.fixture
def system():
    with pytest.MonkeyPatch.context() as monkeypatch:
        yield System(monkeypatch)


def test_only_a_loop_that_wants_it_and_is_not_busy_has_it(system):
    assert [system.after(1, share) for share in (0.1, 0.6, 0.9, 0.4)] == [True, False, False, True]
    assert not system.after(0.1, 0.1, wanted=False)


def test_a_loop_that_never_pauses_loses_it_without_a_review(system):
    assert system.after(0.1, 0.1)
    system.handlers[signal.SIGXCPU](signal.SIGXCPU, None)
    assert not system.raised
    assert [system.after(0.5, 0.1), system.after(0.5, 0.1)] == [False, True]


def test_a_refusal_is_no_fault(system):
    system.permits = False
    assert not system.after(1, 0.1)
