"""The edges of the checks on outputs and verdicts, on records that are made up."""

import pytest

from tests.faults import fault_names as names
from tests.faults.checker import Checker
from tests.faults.record import GOOD, Episode, Reading, Record, Take, Write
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


def test_a_busy_machine_excuses_one_bite_and_only_of_a_watchdog():
    assert rules("lbp", {1.5: 5.0, 10: 0}, slack=1) == rules("lbp", {1.5: 5.0, 10: 0}, standstills=[9.9]) == []
    assert rules("lbp", {1.2: 5.0, 1.4: 0, 1.6: 5.0, 10: 0}, slack=1) == ["dropped unasked"]
    assert rules("pic", {1.5: 5.0, 10: 0}, slack=1, standstills=[9.9]) == ["dropped unasked"]


def test_a_switch_excuses_only_while_it_is_on():
    zeros, present = (Reading(5, "dna_hold", {"assembly": value}) for value in ("zeros", "present"))
    assert rules("dna_hold", {1.5: 5.0, 10: 0}, "silent", readings=[zeros]) == []
    assert rules("dna_hold", {1.5: 5.0, 10: 0}, "silent", readings=[zeros, present]) == ["dropped unasked"]


@pytest.mark.parametrize("result", ["BadDeviceFailure", "BadConfigurationError", "04", "BadInvalidArgument"])
def test_every_refusal_means_that_the_device_took_nothing(result):
    assert rules("moore", {}, result=result) == []
    assert rules("moore", {1.5: 5.0}, result=result) == ["refused, yet sent"]


def test_no_write_reaches_the_channels_that_a_loop_has_left():
    assert rules("moore", {1.5: 5.0}, names.LOOPS_MOVED) == ["went astray"]
