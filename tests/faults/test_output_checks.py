"""The edges of the checks on outputs and verdicts, on records that are made up."""

import pytest

from tests.faults import fault_names as names
from tests.faults.checker import Checker
from tests.faults.record import GOOD, Episode, Reading, Record, Sight, Take, Write
from tests.faults.subjects import BY_NAME


def rules(name, takes, *faults, result=GOOD, slack=0.0, **more):
    """A write of 5 from 1 s to 2 s, and faults from 0 s to 20 s."""
    subject = BY_NAME[name]
    record = Record(
        writes=[Write(name, "opcua", 5.0, 1, 2, result)],
        takes=[Take(at, name, subject.output.address, value) for at, value in takes.items()],
        episodes=[Episode(fault, (name,), 0, 20, 21) for fault in faults],
        **more,
    )
    return [breach.rule for breach in Checker(record, [subject], slack).output_breaches()]


@pytest.mark.parametrize(
    ("name", "reasons", "no_reasons"),
    [
        ("pic", [names.RESET], ["silent", "kill main"]),
        ("moore", [], [names.RESET, names.REPLACED]),
        ("lbp", ["silent", "kill worker"], ["stop main", names.LOST_REPLIES, names.DAMAGED_REQUESTS]),
        ("loop_hold", [names.POWER_CUT], [names.FIBRE_CUT, "restart"]),
        ("dna_hold", [names.RESET], [names.OUTAGE, "kill worker"]),
    ],
)
def test_an_output_drops_only_for_a_reason_that_its_device_has(name, reasons, no_reasons):
    takes = {1.5: 5.0, 10: 0}
    assert rules(name, takes) == rules(name, takes, *no_reasons) == ["dropped unasked"]
    for fault in reasons:
        assert rules(name, takes, fault) == []
        assert rules(name, {1.5: 5.0, 22: 0}, fault) == ["dropped unasked"]
        assert rules(name, takes | {12: 5.0}, fault) == ["energised again"]


def test_a_loop_may_get_its_old_outputs_only_after_an_outage_that_no_worker_could_see():
    def after(name, absence, begin, end):
        record = Record(
            writes=[Write(name, "opcua", 5.0, 1, 2, GOOD)],
            takes=[Take(at, name, BY_NAME[name].output.address, value) for at, value in ((1.5, 5), (7, 0), (8, 5))],
            episodes=[Episode(names.OUTAGE, (name,), 5, 8, 9), Episode(absence, (name,), begin, end, end + 1)],
        )
        return [breach.rule for breach in Checker(record, [BY_NAME[name]]).output_breaches()]

    assert after("loop", "kill main", 5.3, 9) == after("loop", "hang worker", 4.5, 9) == []
    assert after("loop", "kill main", 6.5, 9) == after("loop", "kill worker", 5.3, 5.8) == ["energised again"]
    assert after("loop", "stop main", 5.3, 9) == after("lbp", "kill main", 5.3, 9) == ["energised again"]


def test_a_busy_machine_excuses_one_bite_and_only_of_a_watchdog():
    assert rules("lbp", {1.5: 5.0, 10: 0}, slack=1) == rules("lbp", {1.5: 5.0, 10: 0}, standstills=[9.9]) == []
    assert rules("lbp", {1.2: 5.0, 1.4: 0, 1.6: 5.0, 10: 0}, slack=1) == ["dropped unasked"]
    assert rules("pic", {1.5: 5.0, 10: 0}, slack=1, standstills=[9.9]) == ["dropped unasked"]


def test_a_switch_excuses_only_while_it_is_on():
    zeros, present = (Reading(5, "dna_hold", {"assembly": value}) for value in ("zeros", "present"))
    assert rules("dna_hold", {1.5: 5.0, 10: 0}, "silent", readings=[zeros]) == []
    assert rules("dna_hold", {1.5: 5.0, 10: 0}, "silent", readings=[zeros, present]) == ["dropped unasked"]


def test_a_fault_counts_until_its_device_is_seen_good_if_another_takes_over_the_wait():
    def after(*faults, good_at=1.8):
        record = Record(
            writes=[Write("dna", "opcua", 5.0, 1, 2, GOOD)],
            takes=[Take(1.5, "dna", "mac5.ao", 5.0), Take(10, "dna", "mac5.ao", 0)],
            sights=[Sight(good_at, good_at, "opcua", "dna", "input", GOOD)],
            episodes=[Episode(fault, ("dna",), *times) for fault, *times in faults],
        )
        return [breach.rule for breach in Checker(record, [BY_NAME["dna"]]).output_breaches()]

    silence, stop = ("silent", 3, 7, 7.05), ("stop main", 6.5, 11, 12)
    assert after(silence, stop) == []
    assert after(silence) == after(stop) == after(silence, ("stop main", 8, 11, 12)) == ["dropped unasked"]
    assert after(silence, stop, good_at=9) == ["dropped unasked"]
    assert after(silence, ("stop main", 6.5, 8, 8.5), (names.SIDE_WRITES, 8.2, 11, 12)) == []
    assert after(silence, ("stop main", 6.5, 8, 8.5), (names.SIDE_WRITES, 9, 11, 12)) == ["dropped unasked"]


def test_a_loop_gets_the_old_value_with_its_first_whole_message_after_a_failed_write():
    def after(takes, fault="flip", begin=3.2, result="BadTimeout", name="loop_hold"):
        subject = BY_NAME[name]
        writes = [Write(name, "opcua", 4.0, 0, 1, GOOD), Write(name, "opcua", 5.0, 1, 2, GOOD)]
        record = Record(
            writes=[*writes, Write(name, "opcua", 6.0, 3, 4, result)],
            takes=[
                Take(at, name, subject.output.address, value)
                for at, value in ({0.5: 4.0, 1.5: 5.0, 3.1: 6.0} | takes).items()
            ],
            episodes=[Episode(fault, (name,), begin, 10, 15)],
        )
        return [breach.rule for breach in Checker(record, [subject]).output_breaches()]

    assert after({10.1: 5.0}) == after({10.1: 0}) == []
    assert after({11: 5.0}) == after({10.1: 4.0}) == after({8: 0, 10.1: 5.0}) == ["energised again"]
    assert after({12: 0}) == ["dropped unasked"]
    for other in {"fault": "stop main"}, {"begin": 5}, {"result": GOOD}, {"name": "pic"}:
        assert after({10.1: 5.0}, **other) == ["energised again"]


@pytest.mark.parametrize("result", ["BadDeviceFailure", "BadConfigurationError", "04", "BadInvalidArgument"])
def test_every_refusal_means_that_the_device_took_nothing(result):
    assert rules("moore", {}, result=result) == []
    assert rules("moore", {1.5: 5.0}, result=result) == ["refused, yet sent"]


def test_no_write_reaches_the_channels_that_a_loop_has_left():
    assert rules("moore", {1.5: 5.0}, names.LOOPS_MOVED) == ["went astray"]
