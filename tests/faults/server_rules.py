"""Holds derived tags, alarms and the writes that waited during a reload against the promises. No I/O."""

import itertools
import math
from collections import Counter

from tests.faults.delivery_rules import DeliveryRules
from tests.faults.record import GOOD, Breach, Sight
from tests.faults.served import DERIVED_FACTOR

MOVER = "mover"
NOT_SENT = {"BadNodeIdUnknown", "BadNotWritable", "BadTooManyOperations", "BadNoCommunication", "02", "03", "06"}
LOSS_ALARM_DELAY = 3.0
"""How long a loss alarm may disagree with its device."""


def server_breaches(record, slack, check_values):
    """`check_values` gives the breaches of promise 1 among sights."""
    if served := record.served:
        yield from DeliveryRules(record, slack, check_values).breaches()
        yield from _once_a_second(_derived_tags(served, check_values))
        yield from _once_a_second(_limit_alarms(served))
        yield from _once_a_second(_loss_alarms(served, slack))
        yield from _once_a_second(_kept_alarms(served))
        for burst in served.bursts:
            yield from itertools.islice(_queued_writes(burst), 3)


def server_report(served):
    yield f"Changes that each server had to deliver: {len(served.changes)}"
    for (route, kind), count in sorted(Counter((one.route, one.kind) for one in served.deliveries).items()):
        yield f"  {route:<12}{kind:<8}{count:>8} delivered"
    yield f"Looks at derived tags and alarms: {len(served.panels)}; at acknowledgements: {len(served.conditions)}"
    yield f"Reloads under queued writes: {len(served.bursts)}"
    results = Counter((write.via, write.result) for burst in served.bursts for write in burst.writes)
    for (via, result), count in sorted(results.items()):
        yield f"  {via:<8}{result:<24}{count:>6}"


def _once_a_second(breaches):
    """A breach that lasts is reported once."""
    last = {}
    for breach in breaches:
        if breach.at > last.get((breach.rule, breach.device), -math.inf) + 1:
            yield breach
        last[breach.rule, breach.device] = breach.at


def _derived_tags(served, check_values):
    for panel in served.panels:
        inputs_are_good = panel.input.status == GOOD and panel.other_input_is_good
        if panel.derived.status != GOOD:
            if inputs_are_good:
                yield Breach(4, "derived tag Bad on Good inputs", panel.device, panel.asked, str(panel))
        elif not inputs_are_good:
            yield Breach(1, "derived tag Good on a Bad input", panel.device, panel.asked, str(panel))
        elif not math.isclose(panel.derived.value, DERIVED_FACTOR * panel.input.value):
            yield Breach(1, "derived tag behind its input", panel.device, panel.asked, str(panel))
        else:
            value = panel.derived.value / DERIVED_FACTOR
            sight = Sight(panel.asked, panel.answered, "derived", panel.device, "input", GOOD, value)
            yield from check_values([sight])


def _limit_alarms(served):
    for panel in served.panels:
        if panel.input.status == GOOD:
            agrees = panel.alarm == (GOOD, panel.input.value > served.limits[panel.device])
        else:
            agrees = panel.alarm.status != GOOD or not panel.input.status.startswith("Bad")
        if not agrees:
            yield Breach(1, "alarm disagrees with its tag", panel.device, panel.asked, str(panel))


def _loss_alarms(served, slack):
    since, last = {}, {}
    for panel in served.panels:
        is_lost = panel.online.value is False and panel.input.status == "BadNoCommunication"
        disagrees = panel.input.status == GOOD if panel.loss_alarm.value else is_lost
        if not disagrees or panel.asked > last.get(panel.device, 0) + 1:
            since.pop(panel.device, None)
        elif panel.asked - since.setdefault(panel.device, panel.asked) > LOSS_ALARM_DELAY + slack:
            yield Breach(1, "loss alarm disagrees with its device", panel.device, panel.asked, str(panel))
        last[panel.device] = panel.asked


def _kept_alarms(served):
    for one in served.conditions:
        if one.found != one.expected:
            detail = f"{one.name} is {one.found}, not {one.expected}"
            yield Breach(2, "alarm changed by itself", MOVER, one.at, detail)


def _queued_writes(burst):
    """Each lands where it was meant to, with the value that it meant, or nowhere. No two of them are alike."""
    meant = {(write.address, write.raw): write for write in burst.writes}
    for take in burst.takes:
        if take not in meant:
            detail = f"after a reload ({burst.edit}), {take[0]} became {take[1]}, which no write meant"
            yield Breach(2, "write went astray", MOVER, burst.at, detail)
    taken = Counter(burst.takes)
    for place, write in meant.items():
        if write.result == GOOD and not taken[place]:
            yield Breach(2, "good, but not taken", MOVER, burst.at, f"{burst.edit}: {write}")
        elif write.result in NOT_SENT and taken[place]:
            yield Breach(2, "refused, yet sent", MOVER, burst.at, f"{burst.edit}: {write}")
