"""Holds what Sparkplug, plain MQTT and history delivered against what the devices held. No I/O."""

import bisect
import itertools
import math
from collections import defaultdict

from tests.faults.record import GOOD, Breach, Sight
from tests.faults.served import (
    BIRTH,
    BROKERS,
    DENYING,
    DERIVED_FACTOR,
    HISTORY,
    SLOW,
    SPARKPLUG,
    STALLED,
    STORED,
    value_key,
)

SAME_TIME = 0.002
"""Messages have times in milliseconds."""
RESTAMPED = 20.0
"""A birth, and a present value after a gap, have the time of sending. The same value comes again only after 44 s."""
JITTER = 2.0
"""History moves a sample that is up to this much behind its tag's last one."""
REPEATED = 50.0
"""The longest stretch that the clock repeats after a step, but for the steps of 400 days."""
UNSAVED = 0.6
"""What a kill or a failing disk may cost: changes are written every 0.25 s, and a write takes time."""
ON_ITS_WAY = 0.3
"""What the bridge's connection, the broker and the subscriber add to a value's age."""
YOUNG = 1.0
"""A change that the checker has passed as an OPC UA client saw it needs no second look until it is this old."""
LONGEST_BIRTHS = 6.0
"""No data may go out until all births have, and each waits for the broker's answer."""
STEP = 0.4
CATCHING_UP = 1.0
"""How long after the last stored change the present values may follow."""


def was_delivered(served, route, change):
    same_value = served.by_value.get((route, value_key(change.name, change.value)), ())
    return any(_stands_for(one, change) for one in reversed(same_value))


def _stands_for(one, change):
    """Whether a delivery that has a change's value is that change."""
    if abs(one.stamp - change.stamp) < SAME_TIME:
        return True
    if one.route == HISTORY:
        return 0 < one.stamp - change.stamp < JITTER
    is_restamped = one.route == SPARKPLUG and one.kind != STORED
    return is_restamped and any(-SAME_TIME < moment - change.at < RESTAMPED for moment in one.moments)


class Times:
    """Stretches of time, for quick look-ups."""

    def __init__(self, stretches):
        stretches = sorted(stretches)
        self._begins = [begin for begin, _ in stretches]
        self._ends = list(itertools.accumulate((end for _, end in stretches), max))

    def touch(self, begin, end):
        place = bisect.bisect(self._begins, end)
        return bool(place) and self._ends[place - 1] >= begin


class DeliveryRules:
    def __init__(self, record, slack, check_values):
        """`check_values` gives the breaches of promise 1 among sights."""
        self._record, self._served, self._slack, self._check_values = record, record.served, slack, check_values
        self._denials = self._times_of(DENYING)
        self._held_back = self._times_of(DENYING, "full disk")
        self._delays = self._times_of(SLOW, STALLED, DENYING)
        self._births = Times((begin, min(end + YOUNG, begin + LONGEST_BIRTHS)) for begin, end in self._served.births)
        self._replays = {route: self._times_of_replay(route) for route in self._served.in_order}
        self._changes = defaultdict(list)
        for change in self._served.changes.values():
            self._changes[value_key(change.name, change.value)].append(change)
        self._tracks = defaultdict(list)
        """By route and tag: each delivery, and the change that it is, if a client saw that one."""
        for one in self._served.deliveries:
            self._tracks[one.route, one.name].append((one, self._change_of(one)))

    def breaches(self):
        for (route, name), track in self._tracks.items():
            if route == HISTORY:
                samples = self._without_restated(track)
                yield from self._false_values(samples)
                yield from self._stale_history(samples)
            else:
                yield from self._false_values(track)
                yield from self._stale_live_values(route, track)
                yield from self._disorder(route, name, track)
        for route in (*BROKERS, HISTORY):
            yield from self._losses(route)
        for at, why in self._served.disorders:
            if not self._denials.touch(at, at):
                yield Breach(2, "Sparkplug sequence", "", at, why)

    def _times_of(self, *faults):
        return Times((one.begin, one.recovered) for one in self._record.episodes if one.fault in faults)

    def _times_of_replay(self, route):
        stored = (one for one in self._served.deliveries if one.route == route and one.kind == STORED)
        return Times((one.arrived - CATCHING_UP, one.arrived + CATCHING_UP) for one in stored)

    def _change_of(self, one):
        if one.value is not None:
            for change in self._changes.get(value_key(one.name, one.value), ()):
                if abs(one.stamp - change.stamp) < SAME_TIME:
                    return change
        return None

    def _shown_at(self, one, asked, answered):
        """The breach, if any, in showing this value as Good at that time."""
        device, tag = one.name.split(".")
        value = one.value
        if device == "derived":
            device, tag, value = tag, "input", value / DERIVED_FACTOR
        sight = Sight(asked, answered, "subscription", device, tag, GOOD, value)
        for breach in self._check_values([sight]):
            detail = breach.detail.replace("subscription", f"{one.route} ({one.kind} {one.name})")
            return breach._replace(rule=f"{one.route}: {breach.rule}", detail=detail)
        return None

    def _true_moments(self, one, change):
        if change:
            return [change.at]
        return [moment for moment in one.moments if not self._shown_at(one, moment, moment + ON_ITS_WAY)]

    def _false_values(self, track):
        """Each Good value was the device's at the time that it bears."""
        for one, change in track:
            if one.value is not None and not self._true_moments(one, change):
                detail = f"{one.name} = {one.value} ({one.kind}) at {one.moments}"
                yield Breach(1, f"{one.route}: false value", one.name.split(".")[0], one.arrived, detail)

    def _without_restated(self, track):
        """History ends a stretch that the clock has repeated with the present value, 1 µs after its last sample."""
        steps, kept = self._times_of("clock step"), track[:1]
        for (before, _), (one, change) in itertools.pairwise(track):
            follows = not change and 0 <= one.stamp - before.stamp < 1e-5
            if not (follows and one.value and any(steps.touch(at, at + REPEATED) for at in one.moments)):
                kept.append((one, change))
        return kept

    def _stale_history(self, track):
        """A sample holds until the next."""
        starts = [
            (moment, one)
            for one, change in track
            for moment in (one.moments if one.value is None else self._true_moments(one, change))
        ]
        starts.sort(key=lambda start: start[0])
        for (begin, one), (end, _) in itertools.pairwise(starts):
            if one.value is not None:
                yield from self._first_stale(one, _steps(begin + YOUNG, end), 0)

    def _stale_live_values(self, route, track):
        """A subscriber shows a live value from its arrival until the next, or until a death."""
        live = [(one, change) for one, change in track if one.kind != STORED]
        for (one, change), (following, _) in itertools.pairwise(live):
            if one.value is None:
                continue
            moments = [one.arrived, *_steps(one.arrived, following.arrived)]
            if route in self._served.in_order:
                moments = [one.arrived] + [at for at in moments[1:] if not self._replays[route].touch(at, at)]
            if route == SPARKPLUG:
                moments = [at for at in moments if not self._births.touch(at, at)]
            young_until = change.at + YOUNG if change else -math.inf
            moments = [at for at in moments if at > young_until and not self._delays.touch(at, at)]
            yield from self._first_stale(one, moments, ON_ITS_WAY)

    def _first_stale(self, one, moments, delay):
        found = (self._shown_at(one, moment - delay, moment + ON_ITS_WAY) for moment in moments)
        return itertools.islice(filter(None, found), 1)

    def _disorder(self, route, name, track):
        """Live values never go back. Stored changes come oldest first, and with `in_order` ahead of live ones."""
        seen, newest_live, newest = set(), -math.inf, -math.inf
        for one, change in track:
            if not change or one.kind == BIRTH:  # a birth has the present value, whatever is still stored
                same_value = self._changes.get(value_key(name, one.value), ()) if one.value is not None else ()
                seen.update(other for other in same_value if _stands_for(one, other))
                continue
            if one.kind == STORED:
                late = change.at < newest and change not in seen and not self._held_back.touch(change.at, one.arrived)
            else:
                late, newest_live = change.at < newest_live, max(newest_live, change.at)
            if late:
                detail = f"{name} = {one.value} of {change.at:.2f} ({one.kind}) came after a later value"
                yield Breach(2, f"{route}: out of order", name.split(".")[0], one.arrived, detail)
            if change not in seen and (one.kind == STORED or route in self._served.in_order):
                newest = max(newest, change.at)
            seen.add(change)

    def _losses(self, route):
        """One breach for each run of changes that were lost."""
        excused = Times(self._excused(gap, route) for gap in self._served.gaps if route in gap.routes)
        lost = [
            change
            for change in self._served.changes.values()
            if (route != HISTORY or change.name.endswith(".input"))
            and not was_delivered(self._served, route, change)
            and not excused.touch(change.at, change.at)
        ]
        runs = []
        for change in sorted(lost, key=lambda change: change.at):
            if not runs or change.at > runs[-1][-1].at + 2:
                runs.append([])
            runs[-1].append(change)
        for run in runs:
            first = run[0]
            detail = f"{len(run)} changes up to {run[-1].at:.2f}, the first {first.name} = {first.value}"
            yield Breach(2, f"{route}: lost", first.name.split(".")[0], first.at, detail)

    def _excused(self, gap, route):
        """A kill also costs the live changes that a slow or denying broker had not accepted yet."""
        begin = gap.begin
        if gap.killed and route in BROKERS:
            for one in self._record.episodes:
                if one.fault in (SLOW, STALLED, DENYING) and one.covers(gap.begin - UNSAVED, gap.begin):
                    begin = min(begin, one.begin)
        return begin - UNSAVED - self._slack, gap.end


def _steps(begin, end):
    """Moments after `begin`, the last of which is `end`."""
    return [end - STEP * count for count in reversed(range(math.ceil((end - begin) / STEP)))]
