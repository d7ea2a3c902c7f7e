"""A tag: a point, or one bit of it, under the name and the rules that the mapping gives it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from time import monotonic
from typing import Self

from pydantic import model_validator

from bridge.mapping.compact import compact
from bridge.mapping.limits import in_raw_units, twelve_digits
from bridge.points import Action, Kind, Point, Span, Stream
from bridge.settings import Keyword, Settings
from bridge.values import BAD, DataType, Quality, Rejected, Value, Verdict, coerce, single

STATUS = "_status"
STATUS_POINTS = (
    Point("online", DataType.BOOL, description="The device answers"),
    Point("last_error", DataType.STRING, length=240, description="The latest fault, in words"),
    Point("scan_time", DataType.FLOAT64, unit="ms", description="The time to read all process values once"),
    Point("reads", DataType.UINT64, description="Block reads that succeeded"),
    Point("writes", DataType.UINT64, description="Writes and actions that the device took"),
    Point("errors", DataType.UINT64, description="Tries that failed"),
    Point("overruns", DataType.UINT64, description="Reads that came a whole scan late"),
    Point("refused", DataType.UINT64, description="Writes and actions turned away by a full or slow queue"),
)
COUNTERS = ("reads", "writes", "errors", "overruns", "refused")
"""The status points that count something."""


class Curve(Keyword):
    """The shape of a scale between its two points."""

    LINEAR = "linear"
    SQRT = "sqrt"


class Clamp(Keyword):
    """The ends of a scale at which a reading stops: the lower of `to`, the higher, or both."""

    NONE = "none"
    LOW = "low"
    HIGH = "high"
    BOTH = "both"


_ROUNDING = 1e-7
"""The share of a scale by which a 32-bit float may miss one of its ends."""


class Scale(Settings):
    """A straight line or a square root through two points, used both ways."""

    raw: tuple[float, float]
    """Two values as the device holds them."""
    to: tuple[float, float]
    """The same two as clients see them."""
    curve: Curve = Curve.LINEAR
    """`sqrt` is for a flow that is measured as a pressure difference. The root starts at the first point."""
    clamp: Clamp = Clamp.NONE
    """A reading beyond this end of `to` is shown as that end. A write is never clamped."""

    @model_validator(mode="after")
    def _has_width(self) -> Self:
        if self.raw[0] == self.raw[1] or self.to[0] == self.to[1]:
            raise ValueError("the two ends of a scale must differ.")
        return self

    @property
    def span(self) -> Span:
        return min(self.to), max(self.to)

    @property
    def reach(self) -> Span:
        """The values that can be shown as Good. A clamp ends them, and so do both ends of a square root."""
        low, high = self.span
        if self.curve is Curve.LINEAR and self.clamp not in (Clamp.LOW, Clamp.BOTH):
            low = -math.inf
        if self.curve is Curve.LINEAR and self.clamp not in (Clamp.HIGH, Clamp.BOTH):
            high = math.inf
        return low, high

    def forward(self, raw: float) -> float:
        """The value that clients see. Before the start of a square root it is the start: see `quality_of`."""
        if self.curve is Curve.SQRT:
            value = self.to[0] + math.sqrt(max(self._share(raw), 0.0)) * (self.to[1] - self.to[0])
        else:
            value = self.to[0] + (raw - self.raw[0]) * (self.to[1] - self.to[0]) / (self.raw[1] - self.raw[0])
        if self.clamp is Clamp.NONE:
            return value
        if self.clamp is not Clamp.HIGH:
            value = max(value, min(self.to))
        if self.clamp is not Clamp.LOW:
            value = min(value, max(self.to))
        return value

    def quality_of(self, raw: float) -> Quality:
        """A square root has no value before its start, and is Uncertain past its end, unless that end is clamped."""
        if self.curve is Curve.LINEAR:
            return Quality.GOOD
        share = self._share(raw)
        if not math.isfinite(share) or (share < -_ROUNDING and not self._clamps(self.to[0])):
            return Quality.OUT_OF_RANGE
        if share > 1 + _ROUNDING and not self._clamps(self.to[1]):
            return Quality.OVER_RANGE
        return Quality.GOOD

    def _share(self, raw: float) -> float:
        return (raw - self.raw[0]) / (self.raw[1] - self.raw[0])

    def _clamps(self, end: float) -> bool:
        side = Clamp.LOW if end == min(self.to) else Clamp.HIGH
        return self.clamp in (side, Clamp.BOTH)

    def backward(self, value: float) -> float:
        if self.curve is Curve.SQRT:
            root = (value - self.to[0]) / (self.to[1] - self.to[0])
            # The sign is kept: a plain square would turn a value before the start into one inside the scale.
            return self.raw[0] + root * abs(root) * (self.raw[1] - self.raw[0])
        return self.raw[0] + (value - self.to[0]) * (self.raw[1] - self.raw[0]) / (self.to[1] - self.to[0])


@compact("name", "point", "type", "description")
@dataclass(slots=True)
class TagSpec:
    """A tag spec holds all about a tag but its value. It never changes: a tag that is redefined is replaced."""

    name: str
    """Within its device: `feed_length`, `DINT5`, `_status.online`."""
    point: Point
    type: DataType
    """As clients see it: BOOL for a bit, FLOAT64 when scaled."""
    writable: bool = False
    bit: int | None = None
    scale: Scale | None = None
    limits: Span | None = None
    """The mapping's limits. The point's own hold as well."""
    range: Span | None = None
    unit: str = ""
    description: str = ""
    scan: float | None = None
    deadband: float = 0.0
    listed: bool = False
    """It has an entry under `tags`."""
    status: bool = False
    """The bridge itself supplies it: `_status.*` and each station's `online`."""
    resolved: bool = True
    """False while the device has not confirmed the address. The tag is Bad, and its type a guess."""
    repeat: bool | None = None
    """The mapping's `repeat`, if it gives one."""
    invert: bool = False
    """Clients see and write the opposite of the device's bool or bit."""
    states: Mapping[int, str] | None = None
    """The mapping's names for the values that clients see. A write must be one of them."""

    @property
    def address(self) -> str:
        return self.point.address if self.bit is None else f"{self.point.address}.{self.bit}"

    @property
    def texts(self) -> Mapping[int, str] | None:
        """The names of the tag's values: the mapping's, or else the point's."""
        if self.states:
            return self.states
        if self.bit is not None or self.scale or self.invert:
            return None
        return self.point.texts

    @property
    def states_text(self) -> str:
        """The mapping's states on one line, as in a tag list: `0=Stopped; 1=Running`."""
        return "; ".join(f"{number}={text}" for number, text in (self.states or {}).items())

    @property
    def is_parameter(self) -> bool:
        """Writing it takes an engineer."""
        return self.point.kind is not Kind.PROCESS

    @property
    def may_repeat(self) -> bool:
        """Whether a write that gets no answer is sent again. A bool or a bit is often a command, so by default not."""
        if self.repeat is None:
            return self.point.repeatable and self.type is not DataType.BOOL
        return self.point.repeatable and self.repeat

    def require_writable(self) -> None:
        if not self.writable:
            raise Rejected(Verdict.NOT_WRITABLE, "the tag is read-only")

    def to_raw(self, value: object) -> Value:
        """Check a client's value and turn it into the device's, or raise `Rejected`."""
        self.require_writable()
        checked = coerce(self.type, value)
        _hold_to_states(checked, self.states)
        if self.invert:
            checked = not checked
        if self.bit is not None:
            return checked
        point = self.point
        if isinstance(checked, str | bytes):
            if point.length and len(checked) > point.length:
                raise Rejected(Verdict.OUT_OF_RANGE, f"the value is longer than {point.length}")
            return checked
        _hold_within(checked, self.limits, self.type)
        if self.scale:
            raw = coerce(DataType.FLOAT64, self.scale.backward(checked))
            assert isinstance(raw, float)
            checked = coerce(point.type, self._whole_step(raw) if point.type.is_integer else twelve_digits(raw))
            assert isinstance(checked, int | float)
        _hold_within(checked, point.limits or point.range, point.type)
        _hold_to_states(checked, point.texts)
        return checked

    def _whole_step(self, raw: float) -> int:
        """The nearest whole number that is within the limits: rounding must not carry a value past them."""
        assert self.scale
        low, high = in_raw_units(self.limits, self.scale.backward)
        for step in (round(raw), math.floor(raw), math.ceil(raw)):
            if low <= twelve_digits(step) <= high:
                return step
        raise Rejected(Verdict.OUT_OF_RANGE, "the device has no step within the limits")


def _hold_to_states(value: Value, states: Mapping[int, str] | None) -> None:
    if states and value not in states:
        known = ", ".join(f"{number} ({text})" for number, text in states.items())
        raise Rejected(Verdict.OUT_OF_RANGE, f"{value!r:.60} is none of {known}")


def _hold_within(value: float, limits: Span | None, kind: DataType) -> None:
    if limits is None or limits[0] <= value <= limits[1]:
        return
    # A client can only send the 32-bit float nearest to a limit such as 0.1.
    if kind is not DataType.FLOAT32 or value not in (single(limits[0]), single(limits[1])):
        raise Rejected(Verdict.OUT_OF_RANGE, f"{value:.12g} is outside {limits[0]:.12g} to {limits[1]:.12g}")


class Freshness:
    """How long the tags of one device may be believed. The core moves `until` at each heartbeat of their worker."""

    __slots__ = ("paused", "shown_bad", "until")

    def __init__(self) -> None:
        self.until = math.inf
        self.paused = False
        """While listeners are told what a read brought, they see it as it was read."""
        self.shown_bad: set[Tag] = set()
        """Tags that a server has looked at after `until`."""


_ALWAYS_FRESH = Freshness()
_WAITING = Quality.WAITING  # looking up an enumeration's member is slow


class Tag:
    """A tag holds the one copy of a value. Only the store changes it."""

    __slots__ = ("_freshness", "_quality", "device", "name", "server_time", "source_time", "spec", "value")

    def __init__(self, device: str, spec: TagSpec, now: float = 0.0, freshness: Freshness = _ALWAYS_FRESH) -> None:
        self._freshness = freshness
        self.device = device
        self.name = f"{device}.{spec.name}"
        self.spec = spec
        self.value: Value | None = None
        """The last value that was not Bad, or None if there has been none. It always fits `spec.type`."""
        self._quality = _WAITING if spec.resolved else Quality.CONFIGURATION_ERROR
        self.source_time = 0.0
        """The Unix time of the read that brought `value`; 0 before the first."""
        self.server_time = now
        """The Unix time of the last change of value or quality."""

    @property
    def quality(self) -> Quality:
        """Bad as soon as the tag's worker is overdue, even if the core has not had its turn to notice."""
        freshness = self._freshness
        if self._quality < BAD and monotonic() > freshness.until and not freshness.paused:
            freshness.shown_bad.add(self)
            return Quality.NO_COMMUNICATION
        return self._quality

    @quality.setter
    def quality(self, quality: Quality) -> None:
        self._quality = quality

    def __repr__(self) -> str:
        return f"<Tag {self.name} = {self.value!r}, {self.quality.label}>"


@dataclass(frozen=True, slots=True)
class ActionSpec:
    """An action spec is an action, and whether the mapping allows clients to call it."""

    action: Action
    allowed: bool

    def check(self, arguments: Sequence[object]) -> list[Value]:
        """Return the arguments in their declared types, or raise `Rejected`."""
        inputs = self.action.inputs
        if not self.allowed:
            raise Rejected(Verdict.NOT_WRITABLE, f"the mapping's `writable` does not match {self.action.address}")
        if len(arguments) != len(inputs):
            names = ", ".join(argument.name for argument in inputs) or "no arguments"
            raise Rejected(Verdict.TYPE_MISMATCH, f"{self.action.address} takes {names}")
        checked = [coerce(declared.type, given) for declared, given in zip(inputs, arguments, strict=True)]
        for declared, value in zip(inputs, checked, strict=True):
            if isinstance(value, int | float):
                _hold_within(value, declared.limits, declared.type)
        return checked


@dataclass(frozen=True, slots=True)
class StreamSpec:
    """A stream spec is a stream, and whether the mapping allows clients to send on it."""

    stream: Stream
    allowed: bool
