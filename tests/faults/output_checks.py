"""Holds a record against the rule that no output is switched off without a reason. No I/O."""

import bisect
import math
from collections import defaultdict

from tests.faults import fault_names as names
from tests.faults.record import GOOD, Breach
from tests.faults.subjects import PATIENCE, PROMISED, SCAN, SETTLING

HARMLESS = frozenset({"stop main", names.SIDE_WRITES})
"""Faults that may turn tags Bad, while the worker goes on feeding every watchdog."""
WITHOUT_WORKER = frozenset(
    {"kill worker", "hang worker", "stop worker", "kill main", "hang main", "restart", "damaged state"}
)
FORGIVEN_EVERY = 60.0
"""With slack, a worker may have stood still unseen. So a watchdog may bite once in this time."""


def dropped_outputs(record, subjects, slack):
    """A breach for each output that went to zero without a reason. No client of the campaign writes a zero."""
    values, forgiven = defaultdict(float), {}
    for take in record.takes:
        subject = subjects.get(take.device)
        if subject is None or take.address != subject.output.address:
            continue
        before, values[take.device] = values[take.device], take.value
        if take.value or not before or _has_reason(record, subject, take.at, before):
            continue
        if slack and subject.watchdog and take.at - forgiven.get(take.device, -FORGIVEN_EVERY) >= FORGIVEN_EVERY:
            forgiven[take.device] = take.at
            continue
        yield Breach(3, "dropped unasked", take.device, take.at, f"{take.address} fell from {before} to 0")


def _has_reason(record, subject, at, before):
    faults = {one.fault for one in record.episodes if subject.name in one.devices and one.covers(at, at)}
    return _is_reason(record, subject, at, before, faults) or _is_reason(
        record, subject, at, before, faults | _unfinished_faults(record, subject.name, at)
    )


def _unfinished_faults(record, device, at):
    """The faults that have ended, but from which the device has not been seen to recover.

    The campaign stops waiting for a recovery when another fault takes over. The first may still cost a reconnection.
    """
    seen = (one.asked for one in record.sights if one.device == device and one.status == GOOD and one.answered < at)
    last_good = max(seen, default=-math.inf)
    own = [one for one in record.episodes if device in one.devices]
    return {
        one.fault
        for one in own
        if one.recovered < at and last_good <= one.end + SETTLING and _disturbed_until(own, one.recovered) >= at
    }


def _disturbed_until(episodes, since):
    """The end of the unbroken run of faults, each taking over from another, that was on at `since`."""
    for one in sorted(episodes, key=lambda one: one.begin):
        if one.begin <= since:
            since = max(since, one.recovered)
    return since


def _is_reason(record, subject, at, before, faults):
    if faults & subject.dropped_by or (subject.watchdog and at >= record.ended):
        return True
    if subject.watchdog or zeroes_at_reconnection(record, subject.name, at):
        place = bisect.bisect(record.standstills, at)
        if faults - HARMLESS - names.SINGLE_MESSAGES or (place and at - record.standstills[place - 1] < PROMISED):
            return True
    return any(
        write.device == subject.name
        and subject.output.same(write.value, before)
        and write.sent <= at <= max(write.ended, out_of_reach_until(record, subject, write)) + PATIENCE
        and may_undo(record, subject, write)
        for write in record.writes
    )


def may_undo(record, subject, write):
    """Whether the old value may follow this write, because the device could not say that it had arrived."""
    if zeroes_at_reconnection(record, subject.name, write.sent):
        return True  # also between two tries
    return subject.undoes and write.result != GOOD


def out_of_reach_until(record, subject, write):
    """The end of the fault that cut a write short. A Group3 board may get the old value only then."""
    ends = (
        one.end
        for one in record.episodes
        if subject.name in one.devices and one.fault in names.LOST_MESSAGES
        if one.begin <= write.ended and write.sent <= one.end
    )
    return max(ends, default=-math.inf) if subject.undoes else -math.inf


def ends_unseen_outage(record, subject, at):
    """A Loop Controller sends its memory again when its loop comes back, and only a running worker can zero that."""
    if not subject.undoes:
        return False
    own = [one for one in record.episodes if subject.name in one.devices]
    return any(
        absence.begin < outage.begin + PATIENCE and absence.covers(at, at)
        for outage in own
        if outage.fault in names.LOST_MESSAGES and outage.end <= at <= outage.end + SCAN
        for absence in own
        if absence.fault in WITHOUT_WORKER
    )


def zeroes_at_reconnection(record, device, at):
    """A DNA whose output assembly shows nothing cannot tell a new connection what it holds."""
    return record.switches(device, at).get("assembly") == "zeros"


def stray_writes(record, subjects):
    """A breach for each write that reached the place of a loop which had moved away."""
    for episode in record.episodes:
        if episode.fault != names.LOOPS_MOVED:
            continue
        for take in record.takes:
            # A write that has just been checked against the directory cannot be called back.
            is_meanwhile = take.device in episode.devices and episode.begin + PATIENCE < take.at < episode.end
            if is_meanwhile and take.address == subjects[take.device].output.address:
                yield Breach(2, "went astray", take.device, take.at, f"another loop's setpoint became {take.value}")
