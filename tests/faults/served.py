"""What a campaign notes of the servers: brokers' subscribers, history, alarms, derived tags and queued writes."""

import math
import struct
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

SPARKPLUG, MQTT, HISTORY = "sparkplug", "mqtt", "history"
BROKERS = (SPARKPLUG, MQTT)
LIVE, BIRTH, STORED = "live", "birth", "stored"
SLOW, STALLED, DENYING = "broker slow", "broker stalled", "broker denies"
DERIVED_FACTOR = 2


def value_key(name, value):
    """Equal for a 32-bit float and its shortest decimal text."""
    return name, struct.pack("f", value)


class Change(NamedTuple):
    """A Good value that the bridge is known to have had, since an OPC UA client saw it."""

    name: str
    value: float
    stamp: float
    """Its source timestamp, by the bridge's clock."""
    at: float
    """The same by the campaign's clock."""


class Delivery(NamedTuple):
    """One value as a subscriber or a reader of history got it. A death is a live delivery without a value."""

    route: str
    kind: str
    name: str
    value: float | None
    """None unless it is Good."""
    arrived: float
    stamp: float = 0.0
    moments: tuple[float, ...] = ()
    """The times that `stamp` can mean. There are several after a step of the bridge's clock."""


@dataclass(slots=True)
class Gap:
    """A time in which some servers did not run, or could not write."""

    routes: tuple[str, ...]
    begin: float
    end: float = math.inf
    killed: bool = False


class Shown(NamedTuple):
    status: str
    value: object


class Panel(NamedTuple):
    """A device's input and what depends on it, in one OPC UA read during which the input did not change."""

    asked: float
    answered: float
    device: str
    input: Shown
    derived: Shown
    alarm: Shown
    online: Shown
    loss_alarm: Shown
    other_input_is_good: bool
    """Each derived tag also uses the bystander's input."""


class Condition(NamedTuple):
    """An alarm whose cause lasts, as a client read it and as it should have been."""

    at: float
    name: str
    found: tuple
    expected: tuple


class QueuedWrite(NamedTuple):
    """A write that had reached the bridge before a reload, and what it meant then."""

    via: str
    address: str
    raw: float
    result: str


class Burst(NamedTuple):
    at: float
    edit: str
    writes: list[QueuedWrite]
    takes: list[tuple[str, float]]


@dataclass
class Served:
    in_order: set[str] = field(default_factory=set)
    """The routes with `replay: in_order`."""
    limits: dict[str, float] = field(default_factory=dict)
    """By device, the high limit of the alarm on its input."""
    changes: dict[tuple, Change] = field(default_factory=dict)
    deliveries: list[Delivery] = field(default_factory=list)
    by_value: dict[tuple, list[Delivery]] = field(default_factory=lambda: defaultdict(list))
    """The Good deliveries, by route and `value_key`."""
    gaps: list[Gap] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list)
    conditions: list[Condition] = field(default_factory=list)
    bursts: list[Burst] = field(default_factory=list)
    births: list[tuple[float, float]] = field(default_factory=list)
    """From each NBIRTH to the first data after it."""
    disorders: list[tuple[float, str]] = field(default_factory=list)
    """Sparkplug messages that a host cannot place: a wrong seq, or data without a birth."""

    def deliver(self, delivery):
        self.deliveries.append(delivery)
        if delivery.value is not None:
            self.by_value[delivery.route, value_key(delivery.name, delivery.value)].append(delivery)
