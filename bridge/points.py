"""What a driver offers: points, actions and streams."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from bridge.mapping.compact import compact
from bridge.mapping.size import count_point
from bridge.values import DataType

Span = tuple[float, float]


class Kind(StrEnum):
    """What a point is for. It decides how often the point is read, and who may write it."""

    PROCESS = "process"
    """Read at every scan; an operator may write it."""
    PARAMETER = "parameter"
    """Read slowly, in spare time; an engineer may write it."""
    CALIBRATION = "calibration"
    """A parameter that belongs to one physical board, and is never restored to another."""
    IDENTITY = "identity"
    """A parameter that tells one physical board from another, such as a serial number."""


@compact("address", "description", "ref")
@dataclass(frozen=True, slots=True)
class Point:
    """A point is one value that a device holds, as its driver describes it."""

    address: str
    """Dotted, as users type it: `DINT5`, `di0.b1.ai3`. Unique in its device whatever the letter case."""
    type: DataType
    writable: bool = False
    """The device can take a write. Whether clients may send one is for the mapping to say."""
    kind: Kind = Kind.PROCESS
    station: str = ""
    """The station, board, channel or module that can fail on its own; empty for the device itself."""
    unit: str = ""
    range: Span | None = None
    """The span that a display should show."""
    limits: Span | None = None
    """What a write must lie within. Default: `range`."""
    description: str = ""
    texts: Mapping[int, str] | None = field(default=None, hash=False)
    """The states of an enumeration. A write must be one of them."""
    length: int = 0
    """The most characters or bytes in a STRING or BYTES value."""
    bits: bool = False
    """Each bit of this integer gets a tag of its own, `ADDRESS.N`."""
    repeatable: bool = field(default=True, compare=False)
    """False where a second write does something more (a trigger): such a write is never retried.

    The point that a write gets also has False if the tag's `repeat` is false. The driver then sends it only once."""
    stored: bool = False
    """A setting that the device keeps, which `backup` saves and `restore` writes."""
    lane: str | None = None
    """The core makes one call at a time in each lane, and runs lanes side by side. Default: the station."""
    write_lane: str | None = None
    """The lane of a write that takes long, so that reads go on meanwhile. Default: `lane`."""
    ref: Any = field(default=None, compare=False)
    """The driver's own note of where the value is."""
    revision: int = 0
    """0 for the points of a driver's first release. Each release that adds points gives them the next number.

    Modbus places such points after all others and apart from them, so that they move no other address."""

    def __post_init__(self) -> None:
        count_point()


@dataclass(frozen=True, slots=True)
class Argument:
    """An argument is one input or output of an action."""

    name: str
    type: DataType
    description: str = ""
    limits: Span | None = None


@dataclass(frozen=True, slots=True)
class Action:
    """A typed call. It is never retried."""

    address: str
    inputs: tuple[Argument, ...] = ()
    outputs: tuple[Argument, ...] = ()
    station: str = ""
    description: str = ""
    harmless: bool = False
    """It changes nothing, so it can be called although `writable` does not match it."""
    lane: str | None = None
    """Default: it takes its place among the writes. A slow action names a lane, so as to hold up nothing."""
    ref: Any = field(default=None, compare=False)
    changes: str = ""
    """The address of a point whose value it changes, or `*` for any point of its station.

    `check` warns if it gets round that point's `limits` or `access: r`."""


@dataclass(frozen=True, slots=True)
class Stream:
    """A byte pipe through the device. Sending on it needs `writable` to match it."""

    address: str
    station: str = ""
    description: str = ""
    lane: str | None = None
    """As for a point."""
    ref: Any = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class Offer:
    """An offer lists all that a driver can reach in one device."""

    points: Sequence[Point]
    """List first, for the device and each station, a cheap point that is always there: where the mapping
    asks for no process value, the core polls that one to know that the device still answers."""
    actions: Sequence[Action] = ()
    streams: Sequence[Stream] = ()
    stations: Sequence[str] = ()
    """Stations that have no points yet. Those that points name need not be listed."""
    complete: bool = True
    """False while the device has yet to say what it holds: an unknown address is then no mistake."""


def lane_of(item: Point | Action | Stream) -> str:
    return item.station if item.lane is None else item.lane
