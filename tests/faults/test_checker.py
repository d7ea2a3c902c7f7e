"""The checker's edges, on records that are made up."""

import pytest

from tests.faults.bridge_clock import BridgeClock
from tests.faults.checker import Checker
from tests.faults.record import GONE, GOOD, LONGEST_STEP, Clock, Episode, Record, Sight, Take, Write
from tests.faults.subjects import BY_NAME, BYSTANDER, PROMISED

NAME = BYSTANDER.name


def rules(record, slack=0.0):
    record.audit = [
        {"kind": "write", "subject": f"{NAME}.output", "who": "opcua:x", "result": write.result}
        | {"ok": write.result == GOOD, "value": str(write.value)}
        for write in record.writes
    ]
    return [breach.rule for breach in Checker(record, [BYSTANDER], slack).breaches()]


def seen(value, asked, answered=None, *episodes):
    """The input is 1000 until 10 s, and 1007 from then on."""
    record = Record(
        episodes=list(episodes), sights=[Sight(asked, answered or asked, "opcua", NAME, "input", GOOD, value)]
    )
    record.hold(NAME, "input", 1000, 0, 0)
    record.hold(NAME, "input", 1007, 10, 10)
    return record


def test_a_value_may_be_as_old_as_promised_and_no_older():
    assert rules(seen(1000, 10 + PROMISED - 0.01)) == []
    assert rules(seen(1000, 10 + PROMISED + 0.01)) == ["stale value"]
    assert rules(seen(1000, 10 + PROMISED + 0.01), slack=1) == []
    assert rules(seen(1007, 9)) == rules(seen(1001, 9)) == ["wrong value"]


def test_a_value_that_is_still_right_is_stale_once_its_device_is_silent():
    silence = Episode("silent", (NAME,), 2, 8)
    assert rules(seen(1000, 2 + PROMISED - 0.01, None, silence)) == []
    assert rules(seen(1000, 2 + PROMISED + 0.01, None, silence)) == ["stale value"]


@pytest.mark.parametrize(
    ("device", "status", "at", "expected"),
    [
        ("rtu", "BadNoCommunication", 14.9, []),
        ("rtu", "BadNoCommunication", 15.1, ["Bad without a fault"]),
        ("rtu", "BadDeviceFailure", 6, ["Bad without a fault"]),
        ("tcp", "BadNoCommunication", 6, ["Bad without a fault"]),
        ("rtu", GOOD, 6, ["stale value"]),
    ],
)
def test_a_device_that_repeats_its_reads_may_be_overdue_after_a_fault_but_not_stale(device, status, at, expected):
    record = Record(
        episodes=[Episode("late", (device,), 2, 3, 5)], sights=[Sight(at, at, "opcua", device, "input", status, 300)]
    )
    record.hold(device, "input", 300, 0, 0)
    record.hold(device, "input", 301, 3, 3)
    assert [breach.rule for breach in Checker(record, [BY_NAME[device]]).breaches()] == expected


def test_an_answer_from_a_process_that_was_stopped_is_judged_when_it_was_given():
    assert rules(seen(1000, 10.5, 14)) == []
    assert rules(seen(1000, 10.5, 14, Episode("stop main", (NAME,), 10.2, 14))) == ["stale value"]


@pytest.mark.parametrize(
    ("result", "takes", "expected"),
    [
        (GOOD, [1.5], []),
        (GOOD, [1.5, 1.9], []),
        (GOOD, [], ["good, but not taken"]),
        (GOOD, [2.1], ["good, but not taken"]),
        (GOOD, [1.5, 9], ["energised again"]),
        (GOOD, [0.5, 1.5], ["moved by itself"]),
        ("BadTimeout", [], []),
        ("BadTimeout", [1.5], []),
        ("BadTimeout", [2.5], ["applied late"]),
        ("BadNoCommunication", [1.5], ["refused, yet sent"]),
        (GONE, [5], []),
        (GONE, [9], ["applied late"]),
    ],
)
def test_a_write_is_taken_between_its_request_and_its_answer_or_never(result, takes, expected):
    record = Record(
        writes=[Write(NAME, "opcua", 5.0, 1, 2, result)], takes=[Take(at, NAME, "REAL3", 5.0) for at in takes]
    )
    assert rules(record) == expected


def test_writes_of_one_request_keep_their_order():
    writes = [Write(NAME, "opcua", value, 1, 2, GOOD) for value in (5.0, 6.0)]
    takes = [Take(1.2, NAME, "REAL3", 6.0), Take(1.4, NAME, "REAL3", 5.0)]
    assert rules(Record(writes=writes, takes=takes)) == ["out of order"]


def test_an_audit_line_with_raw_registers_counts_only_for_its_own_write():
    line = {"kind": "write", "subject": "unit 7 register 8", "who": "modbus:x", "ok": False}
    record = Record(
        writes=[Write(NAME, "modbus", 4.375, 1, 2, "0B"), Write(NAME, "modbus", 6.5, 3, 4, "0B")],
        listings=[(0, {f"{NAME}.output": (7, 8, "float64")})],
        audit=[line | {"value": "0x401a000000000000"}, line | {"subject": "other.DINT7", "value": "0x00000001"}],
    )
    assert [(one.rule, one.at) for one in Checker(record, [BYSTANDER]).breaches()] == [("not logged", 2)]


def test_bad_needs_a_fault_of_that_device_or_a_standstill_of_its_simulator():
    sights = [Sight(at, at, "modbus", NAME, "input", "0B") for at in (5, 6, 7.5)]
    assert rules(Record(sights=sights)) == rules(Record(sights=sights), slack=1) == ["Bad without a fault"]
    assert rules(Record(sights=sights[:2]), slack=1) == []
    assert rules(Record(sights=sights, episodes=[Episode("silent", ("another",), 4)])) == ["Bad without a fault"]
    assert rules(Record(sights=sights, episodes=[Episode("silent", (NAME,), 4)])) == []
    assert rules(Record(sights=sights, standstills=[4.9])) == []


def test_the_clock_leaves_out_a_standstill():
    clock = Clock(iter([100, 100.05, 103, 103.05]).__next__)
    assert [clock(), clock(), clock()] == pytest.approx([0.05, 0.05 + LONGEST_STEP, 0.1 + LONGEST_STEP])
    assert [clock.at(100.02), clock.at(102), clock.at(103.05)] == pytest.approx(
        [0.02, 0.05 + LONGEST_STEP, 0.1 + LONGEST_STEP]
    )


def test_timestamps_keep_their_meaning_when_the_computers_own_clock_is_corrected():
    state = {"real": 100, "lead": 5000}
    clock = Clock(lambda: state["real"])
    bridge = BridgeClock(clock, lambda: state["real"], lambda: state["lead"])

    def run(seconds):
        for _ in range(seconds * 20):
            state["real"] += 0.05
            clock()
            bridge.follow()

    run(10)
    state["lead"] += 11
    run(10)
    bridge.step(-30)
    run(10)
    assert bridge.moments(5100.5) == pytest.approx([0.5])
    assert bridge.moments(5126) == pytest.approx([15])
    assert bridge.moments(5105) == pytest.approx([5, 24])
    assert bridge.moments(5115) == bridge.moments(5140) == ()


def test_a_standstill_of_the_worker_adds_to_the_age_only_until_it_must_be_noticed():
    stop = Episode("stop worker", (NAME,), 10.8, 15)
    assert rules(seen(1000, 10.8 + PROMISED - 0.01, None, stop)) == []
    assert rules(seen(1000, 10.8 + PROMISED + 0.01, None, stop)) == ["stale value"]
    assert rules(seen(1000, 15.1, None, stop)) == ["stale value"]
