"""The edges of the checker's rules for the servers, on records that are made up."""

import pytest

from tests.faults.checker import Checker
from tests.faults.record import GOOD, Episode, Record
from tests.faults.served import (
    BIRTH,
    DENYING,
    HISTORY,
    LIVE,
    MQTT,
    SLOW,
    SPARKPLUG,
    STORED,
    Burst,
    Change,
    Delivery,
    Gap,
    Panel,
    QueuedWrite,
    Served,
    Shown,
)
from tests.faults.subjects import BYSTANDER

DEVICE, NAME = BYSTANDER.name, f"{BYSTANDER.name}.input"
VALUES = {10: 1000, 20: 1007, 30: 1014}
"""By the time from which the device holds them."""


def rules(*deliveries, episodes=(), gaps=(), changes=(), **more):
    served = Served(gaps=list(gaps), limits={DEVICE: 1003}, **more)
    record = Record(served=served, episodes=list(episodes))
    for at, value in VALUES.items():
        record.hold(DEVICE, "input", value, at, at)
    for at in changes:
        served.changes[at] = Change(NAME, VALUES[at], at, at)
    for one in deliveries:
        served.deliver(one)
    return [breach.rule for breach in Checker(record, [BYSTANDER]).breaches()]


def got(route, kind, value, at, arrived=None):
    return Delivery(route, kind, NAME, value, arrived or at, at, (at,))


def everywhere(at, arrived=None):
    return [got(route, STORED, VALUES[at], at, arrived) for route in (SPARKPLUG, MQTT, HISTORY)]


def test_a_value_must_have_been_true_at_its_time():
    assert rules(got(MQTT, STORED, 1000, 15, 40)) == []
    assert rules(got(MQTT, STORED, 1007, 15, 40)) == rules(got(MQTT, STORED, 1000, 25, 40)) == ["mqtt: false value"]


def test_an_old_value_may_not_come_as_live_unless_the_link_is_slow():
    late = got(MQTT, LIVE, 1000, 15, 25), got(MQTT, LIVE, None, 25.1)
    assert rules(*late) == ["mqtt: stale value"]
    assert rules(*late, episodes=[Episode(SLOW, (), 14, 26, 26)]) == []


@pytest.mark.parametrize(("route", "kind"), [(SPARKPLUG, LIVE), (HISTORY, STORED)])
def test_a_good_value_must_be_ended_in_time(route, kind):
    assert rules(got(route, kind, 1000, 10), got(route, kind, None, 21)) == []
    assert rules(got(route, kind, 1000, 10), got(route, kind, None, 23)) == [f"{route}: stale value"]


def test_a_change_may_be_lost_only_just_before_a_gap():
    assert rules(*everywhere(10), changes=[10]) == []
    assert rules(*everywhere(10)[1:], changes=[10]) == ["sparkplug: lost"]
    assert rules(*everywhere(10)[1:], changes=[10], gaps=[Gap((SPARKPLUG,), 10.3, 15, killed=True)]) == []
    assert rules(*everywhere(10)[1:], changes=[10], gaps=[Gap((SPARKPLUG,), 12, 15, killed=True)]) == [
        "sparkplug: lost"
    ]


def test_stored_changes_come_oldest_first_but_for_repeats_and_those_that_were_held():
    def brokers(at, arrived):
        return everywhere(at, arrived)[:2]

    gaps = [Gap((HISTORY,), 0)]
    assert rules(*brokers(10, 40), *brokers(20, 41), *brokers(10, 42), changes=[10, 20], gaps=gaps) == []
    swapped = *brokers(20, 40), *brokers(10, 41)
    assert rules(*swapped, changes=[10, 20], gaps=gaps) == ["sparkplug: out of order", "mqtt: out of order"]
    assert rules(*swapped, changes=[10, 20], gaps=gaps, episodes=[Episode(DENYING, (), 9, 12, 12)]) == []


def test_in_order_only_a_birth_may_come_ahead_of_stored_changes():
    def ahead(kind):
        sent = got(SPARKPLUG, kind, 1007, 20), got(SPARKPLUG, STORED, 1000, 10, 20.1)
        return rules(*sent, changes=[10, 20], gaps=[Gap((HISTORY, MQTT), 0)], in_order={SPARKPLUG})

    assert ahead(BIRTH) == []
    assert ahead(LIVE) == ["sparkplug: out of order"]


@pytest.mark.parametrize(
    ("source", "derived", "alarm", "expected"),
    [
        ((GOOD, 1007), (GOOD, 2014), (GOOD, True), []),
        (("BadNoCommunication", None), ("BadNoCommunication", None), ("Uncertain", True), []),
        (("BadNoCommunication", None), (GOOD, 2014), ("Uncertain", True), ["derived tag Good on a Bad input"]),
        ((GOOD, 1007), (GOOD, 2000), (GOOD, True), ["derived tag behind its input"]),
        ((GOOD, 1000), (GOOD, 2000), (GOOD, False), ["stale value"]),
        ((GOOD, 1007), (GOOD, 2014), (GOOD, False), ["alarm disagrees with its tag"]),
    ],
)
def test_derived_tags_and_alarms_follow_their_input(source, derived, alarm, expected):
    shown = map(Shown._make, [source, derived, alarm, (GOOD, True), (GOOD, False)])
    assert rules(panels=[Panel(25, 25, DEVICE, *shown, True)]) == expected


@pytest.mark.parametrize(
    ("result", "takes", "expected"),
    [
        (GOOD, [("DINT1", 5)], []),
        ("06", [], []),
        ("06", [("DINT1", 5)], ["refused, yet sent"]),
        ("0B", [("DINT2", 5)], ["write went astray"]),
        (GOOD, [("DINT1", 20)], ["write went astray", "good, but not taken"]),
    ],
)
def test_a_queued_write_keeps_its_address_and_its_meaning(result, takes, expected):
    assert rules(bursts=[Burst(1, "move", [QueuedWrite("modbus", "DINT1", 5, result)], takes)]) == expected
