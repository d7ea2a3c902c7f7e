"""Turns what a driver read into changes of tags: bits, scaling, deadband and quality."""

import math
import operator
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from bridge.driver import Reading, Result
from bridge.points import Point
from bridge.tags import Curve, Scale, TagSpec
from bridge.values import BAD, FLOAT32_MAX, INTEGER_BOUNDS, DataType, Quality, Value
from bridge.worker.messages import Changes

_GOOD = Quality.GOOD
UNREAD: Any = object()
LOST = Reading(None, Quality.NO_COMMUNICATION)


def _converter(kind: DataType) -> Callable[[Any], Value | None]:
    """Gives a driver's value as `kind`, or None if it does not fit: no server should meet such a value."""
    if kind.is_integer:
        low, high = INTEGER_BOUNDS[kind]
        return lambda value: int(value) if isinstance(value, int) and low <= value <= high else None
    if kind is DataType.FLOAT64:
        return lambda value: float(value) if isinstance(value, (float, int)) else None
    if kind is DataType.FLOAT32:
        return lambda value: (
            float(value) if isinstance(value, (float, int)) and not FLOAT32_MAX < abs(value) < 1e309 else None
        )
    if kind is DataType.BOOL:
        return lambda value: bool(value) if value in (0, 1) else None
    expected = str if kind is DataType.STRING else bytes
    return lambda value: value if isinstance(value, expected) else None


_CONVERTERS = {kind: _converter(kind) for kind in DataType}
_EXACT_TYPES: dict[DataType, tuple[type | None, float, float]] = {
    **dict.fromkeys(DataType, (None, 0, 0)),
    **{kind: (int, *bounds) for kind, bounds in INTEGER_BOUNDS.items()},
    DataType.BOOL: (bool, 0, 1),
    DataType.FLOAT32: (float, -FLOAT32_MAX, FLOAT32_MAX),
    DataType.FLOAT64: (float, -math.inf, math.inf),
}
"""A value of this very type and within these bounds needs no conversion."""


@dataclass(frozen=True, slots=True)
class _Rule:
    """A rule says which results of a source pass as they are, and how the others are converted."""

    plain: Any
    """The Python type that needs no conversion, if a single tag shows the value as it is."""
    low: float
    high: float
    to_type: Callable[[Any], Value | None]


_PLAIN_RULES = {kind: _Rule(*_EXACT_TYPES[kind], _CONVERTERS[kind]) for kind in DataType}
_CONVERTING_RULES = {kind: _Rule(None, 0, 0, _CONVERTERS[kind]) for kind in DataType}


def _bit(number: int) -> Callable[[Any], Any]:
    return lambda word: word >> number & 1 == 1


def _inverted_bit(number: int) -> Callable[[Any], Any]:
    return lambda word: word >> number & 1 == 0


_BITS = [_bit(number) for number in range(64)]
_INVERTED_BITS = [_inverted_bit(number) for number in range(64)]


def _through_root(scale: Scale, raw: float) -> float | Reading:
    """A `Reading` if the raw value is outside the scale."""
    value, quality = scale.forward(raw), scale.quality_of(raw)
    return value if quality is _GOOD else Reading(value, quality)


class Sink:
    """A sink is one tag, and what the main process was last told of it."""

    __slots__ = ("convert", "deadband", "number", "quality", "value")

    def __init__(self, number: int, spec: TagSpec | None = None) -> None:
        """Without `spec`, the tag shows the value as it is."""
        self.number = number
        self.convert: Callable[[Any], Any] | None = None
        self.deadband = 0.0
        self.quality: Quality | None = None
        self.value: Any = None
        if spec is None:
            return
        if spec.bit is not None:
            self.convert = _INVERTED_BITS[spec.bit] if spec.invert else _BITS[spec.bit]
        elif spec.invert:
            self.convert = operator.not_
        elif spec.scale and spec.scale.curve is Curve.SQRT:
            self.convert = partial(_through_root, spec.scale)
        elif spec.scale:
            self.convert = spec.scale.forward
        self.deadband = spec.deadband


class Source:
    """A source is one point that is polled, and the tags that show it."""

    __slots__ = ("_sinks", "entry_key", "number", "point", "result", "rule")

    def __init__(self, point: Point, number: int = -1) -> None:
        """`number` is given for a tag that shows the value as it is. Most points have only such a tag."""
        self.point = point
        self._sinks: tuple[Sink, ...] = ()
        self.result: Any = UNREAD
        """The last result. While it is `UNREAD` or `LOST`, what the sinks remember does not count."""
        self.rule = (_CONVERTING_RULES if number < 0 else _PLAIN_RULES)[point.type]
        self.number = number
        """The number of its first tag. While the result is plain, the tag's sink is not kept up to date."""
        self.entry_key = -1
        """Names the block that reads it. A reference would make a cycle, which is never freed once it is frozen."""

    @property
    def sinks(self) -> tuple[Sink, ...]:
        """That of a plain tag is made only when it is needed."""
        if not self._sinks and self.number >= 0:
            self._sinks = (Sink(self.number),)
        return self._sinks

    def add(self, sink: Sink) -> None:
        others = self.sinks
        self.rule = (_CONVERTING_RULES if others or sink.convert or sink.deadband else _PLAIN_RULES)[self.point.type]
        self._sinks = (*others, sink)
        if not others:
            self.number = sink.number


_Groups = defaultdict[Quality, tuple[list[int], list[Any]]]
"""For each quality, the numbers of the tags that changed and their new values."""


def detect(run: int, sources: Iterable[Source], results: Sequence[Result]) -> tuple[list[Changes], list[Source]]:
    """The changes that one read makes, and the sources whose values did not fit their type.

    This runs for every value of every scan. The steps for a plain value stay in the first loop, as calls are slow.
    """
    numbers, values, others = [], [], []
    result: Any
    for source, result in zip(sources, results, strict=True):
        if result == source.result:
            continue
        rule = source.rule
        if type(result) is rule.plain and rule.low <= result <= rule.high:
            source.result = result
            numbers.append(source.number)
            values.append(result)
        else:
            others.append((source, result))
    if not others:
        return [Changes(run, time.time(), _GOOD, numbers, values)] if numbers else [], []
    groups: _Groups = defaultdict(lambda: ([], []), {_GOOD: (numbers, values)})
    wrong_type = _detect_others(others, groups)
    return _as_messages(run, groups), wrong_type


def _detect_others(news: Iterable[tuple[Source, Any]], groups: _Groups) -> list[Source]:
    """For new results that need converting, or are not Good. Returns the sources whose values did not fit."""
    wrong_type = []
    value: Any
    for source, result in news:
        before, source.result = source.result, result
        sinks = source._sinks or source.sinks
        rule = source.rule
        if type(before) is rule.plain and rule.low <= before <= rule.high:
            sinks[0].quality, sinks[0].value = _GOOD, before
        value, quality = result if isinstance(result, Reading) else (result, _GOOD)
        if quality < BAD and (value := rule.to_type(value)) is None:
            quality = Quality.DEVICE_FAILURE
            wrong_type.append(source)
        numbers, values = groups[quality]
        reported = before is not UNREAD and before is not LOST
        if quality >= BAD:
            _turn_bad(sinks, quality, reported, numbers)
            continue
        for sink in sinks:
            shown = sink.convert(value) if sink.convert else value
            if type(shown) is Reading:
                _show_outside_scale(sink, shown.value, max(quality, shown.quality), reported, groups)
                continue
            if reported and sink.quality is quality:
                last = sink.value
                if shown == last or (shown != shown and last != last):  # NaN differs from itself
                    continue
                if sink.deadband and abs(shown - last) <= sink.deadband:
                    continue
            sink.quality, sink.value = quality, shown
            numbers.append(sink.number)
            values.append(shown)
    return wrong_type


def _show_outside_scale(sink: Sink, shown: Any, quality: Quality, reported: bool, groups: _Groups) -> None:
    """This tag alone has a worse quality than its point."""
    numbers, values = groups[quality]
    if quality >= BAD:
        _turn_bad([sink], quality, reported, numbers)
    elif not reported or sink.quality is not quality or abs(shown - sink.value) > sink.deadband:
        sink.quality, sink.value = quality, shown
        numbers.append(sink.number)
        values.append(shown)


def _turn_bad(sinks: Iterable[Sink], quality: Quality, reported: bool, numbers: list[int]) -> None:
    for sink in sinks:
        if not reported or sink.quality is not quality:
            sink.quality = quality
            numbers.append(sink.number)


def _as_messages(run: int, groups: _Groups) -> list[Changes]:
    now = time.time()
    messages = [Changes(run, now, quality, *group) for quality, group in groups.items() if group[0]]
    if len(messages) > 1:
        messages[:-1] = [message._replace(more=True) for message in messages[:-1]]
    return messages
