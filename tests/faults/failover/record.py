"""All that a failover campaign has seen. Times are `time.monotonic()`."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

GOOD = "Good"
UNSURE = ("BadTimeout", "no answer")
"""The results after which the device may or may not have the value."""


class Master(NamedTuple):
    """The process that owns the socket from which a frame came."""

    bridge: str
    pid: int

    def __str__(self):
        return f"{self.bridge} ({self.pid})"


UNKNOWN = Master("unknown", 0)
"""The campaign's loop was so late that the socket was closed before its owner was found."""


class Frame(NamedTuple):
    at: float
    """When the kernel received it."""
    device: str
    master: Master


@dataclass
class Write:
    device: str
    address: str
    value: float
    bridge: str
    sent: float
    answered: float = math.inf
    result: str = "no answer"


class Taken(NamedTuple):
    """A simulator has taken a value for an output."""

    at: float
    device: str
    address: str
    value: float


class Level(NamedTuple):
    """An output that is written only between faults was seen to go on or off."""

    at: float
    device: str
    address: str
    on: bool


@dataclass
class Round:
    fault: str
    victim: str
    struck: float
    successor: str = ""
    recovered: float = math.inf
    """When the subscriber had a new Good value of each device from the successor."""
    on_waking: list[str] = field(default_factory=list)
    """What a frozen bridge wrongly answered to a read that waited for it."""


@dataclass
class Record:
    frames: list[Frame] = field(default_factory=list)
    writes: list[Write] = field(default_factory=list)
    taken: list[Taken] = field(default_factory=list)
    levels: list[Level] = field(default_factory=list)
    rounds: list[Round] = field(default_factory=list)
