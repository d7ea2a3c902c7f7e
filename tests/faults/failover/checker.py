"""Finds the broken promises in the record of a failover campaign. No I/O."""

import bisect
import itertools
import math
from collections import defaultdict

from tests.faults.failover.record import GOOD, UNKNOWN, UNSURE

RECOVERY = 3.0
"""Good values must be back within the lease and this."""
IN_TRANSIT = 0.5
"""The campaign's own loop may pass a message on this much later."""
NEAR = 0.01
"""An analog output is this near to the value that was written."""


def breaches(record, lease, slack=0.0):
    """Pairs of a promise and an explanation. With `slack`, for a busy computer, some senders may be unknown."""
    unknown = sum(frame.master == UNKNOWN for frame in record.frames)
    checks = {
        "no proof": [f"the sender of {unknown} frames is not known"] if unknown and not slack else [],
        "two masters": two_masters(record),
        "stray write": stray_writes(record),
        "lost write": lost_writes(record),
        "output came back": outputs_that_came_back(record),
        "slow": slow_takeovers(record, lease + RECOVERY + slack),
        "stale": (f"{one.victim} woke and gave {answer}" for one in record.rounds for answer in one.on_waking),
    }
    return [(promise, text) for promise, texts in checks.items() for text in texts]


def spans(frames):
    """The first and the last frame of each master."""
    found = {}
    for at, _, master in sorted(frames):
        if master != UNKNOWN:
            found[master] = found.get(master, (at,))[0], at
    return found


def two_masters(record):
    """Each turn as the active bridge has new workers. So once the next master has spoken, the last one never may."""
    by_device = defaultdict(list)
    for frame in record.frames:
        by_device[frame.device].append(frame)
    reported = set()
    for device, frames in by_device.items():
        for one, other, seconds in _overlaps(frames):
            reported.add((one, other))
            yield f"{device} heard {one} for {seconds:.3f} s after {other} had begun"
    for one, other, seconds in _overlaps(record.frames):
        if one.bridge != other.bridge and (one, other) not in reported:
            yield f"{one} drove some device for {seconds:.3f} s after {other} had begun with any"


def _overlaps(frames):
    for (one, (_, end)), (other, (start, _)) in itertools.combinations(spans(frames).items(), 2):
        if start <= end:
            yield one, other, end - start


def _writes_by_output(record):
    found = defaultdict(list)
    for write in sorted(record.writes, key=lambda write: write.sent):
        found[write.device, write.address].append(write)
    return found


def _cause(taken, writes):
    """The latest write that can have brought this value."""
    before = bisect.bisect(writes, taken.at, key=lambda write: write.sent)
    return next((writes[n] for n in reversed(range(before)) if abs(writes[n].value - taken.value) < NEAR), None)


def stray_writes(record):
    """A value comes from the bridge that it was given to, in the same turn, before its answer, and never if refused."""
    writes, frames = _writes_by_output(record), sorted(record.frames)
    for taken in record.taken:
        if abs(taken.value) < NEAR:
            continue  # a dropped output
        what = f"{taken.device}.{taken.address} took {taken.value:g} at {taken.at:.3f}"
        write = _cause(taken, writes[taken.device, taken.address])
        if write is None:
            yield f"{what}, which nobody wrote"
            continue
        start = min(write.sent + IN_TRANSIT, taken.at)
        waited = frames[bisect.bisect(frames, (start,)) : bisect.bisect(frames, (taken.at,))]
        senders = {frame.master.bridge for frame in waited} | {_last_sender(frames, taken)}
        if senders - {write.bridge, UNKNOWN.bridge}:
            yield f"{what}. It was given to {write.bridge} at {write.sent:.3f}, and crossed a takeover"
        elif write.result not in (GOOD, *UNSURE):
            yield f"{what}, which was refused with {write.result}"
        elif taken.at > write.answered + IN_TRANSIT:
            yield f"{what}, {taken.at - write.answered:.3f} s after its answer {write.result}"


def _last_sender(frames, taken):
    earlier = reversed(range(bisect.bisect(frames, (taken.at,))))
    return next((frames[n].master.bridge for n in earlier if frames[n].device == taken.device), None)


def lost_writes(record):
    """Good means that the device took it."""
    writes = _writes_by_output(record)
    arrived = {id(_cause(taken, writes[taken.device, taken.address])) for taken in record.taken}
    for write in record.writes:
        if write.result == GOOD and id(write) not in arrived:
            yield f"{write.device}.{write.address} never took {write.value:g}, which {write.bridge} answered with Good"


def outputs_that_came_back(record):
    writes = _writes_by_output(record)
    for at, device, address, on in record.levels:
        if on and not any(_is_under_way(write, at) for write in writes[device, address]):
            yield f"{device}.{address} went on at {at:.3f} without a write"


def _is_under_way(write, at):
    return write.result in (GOOD, *UNSURE) and write.sent <= at <= write.answered + IN_TRANSIT


def slow_takeovers(record, limit):
    for number, one in enumerate(record.rounds, 1):
        if one.recovered == math.inf:
            yield f"round {number} ({one.fault}): the values never came back"
        elif one.recovered - one.struck > limit:
            yield f"round {number} ({one.fault}): Good after {one.recovered - one.struck:.2f} s, not within {limit:g} s"
