"""Encodes many tags at once for a Read, as `encoding.tag_value` does one.

A list that is read again keeps its encoded values, and only those are encoded anew that the store has changed since.
Nothing that was kept is used while any worker is overdue, or once a change may have been missed.
Where most values change between Reads, none is kept, and the list is packed in one call.
"""

import struct
import time
from collections.abc import Callable, Sequence
from typing import Any

from asyncua import ua

from bridge.live_tags import LiveTags
from bridge.tags import Tag
from bridge.values import BAD, DataType
from northbound.opcua import limits
from northbound.opcua.wire import encoding
from northbound.opcua.wire.encoding import Has

_STATUS, _SOURCE, _SERVER = int(Has.STATUS), int(Has.SOURCE_TIME), int(Has.SERVER_TIME)
_MASKS = {
    ua.TimestampsToReturn.Source: int(Has.VALUE | Has.SOURCE_TIME),
    ua.TimestampsToReturn.Server: int(Has.VALUE | Has.SERVER_TIME),
    ua.TimestampsToReturn.Both: encoding.GOOD_VALUE,
    ua.TimestampsToReturn.Neither: int(Has.VALUE),
}
_TEXT_TYPES = frozenset({DataType.STRING, DataType.BYTES})
_BYTES_OF_CHARACTER = 4
_CHANGES_FOR_EACH = 4
"""Looking through more changes than this for each tag of a list takes longer than encoding the list."""


class RecentChanges:
    """The recent changes are the tags that the store has changed, in order. They are noted only while Reads ask."""

    def __init__(self, live: LiveTags) -> None:
        self.live = live
        self._tags: list[Tag] = []
        self._first = 0
        """The mark that goes with the first of them."""
        self._wanted = False

    def follow(self) -> Callable[[], None]:
        """Start, on the event loop. Returns the function that stops."""
        return self.live.follow(self, self._note, lambda *_: self._forget()).close

    def mark(self) -> int:
        """Stands for this moment."""
        self._wanted = True
        return self._first + len(self._tags)

    def since(self, mark: int, most: int) -> Sequence[Tag] | None:
        """None if they are more than `most`, or are not all known."""
        start = mark - self._first
        return self._tags[start:] if start >= 0 and len(self._tags) - start <= most else None

    def _note(self, tags: Sequence[Tag]) -> None:
        if self._wanted:
            self._tags += tags
            if len(self._tags) > limits.NOTED_CHANGES:
                self._forget()

    def _forget(self) -> None:
        self._first += len(self._tags) + 1
        self._tags, self._wanted = [], False


class TagValues:
    """The tag values of a Read are its tags, each with the form of its type. A tag's type never changes."""

    __slots__ = (
        "_kept",
        "_kept_for",
        "_layout",
        "_mark",
        "_most_changed",
        "_numbers",
        "_packers",
        "_places",
        "_texts",
        "_used",
        "tags",
    )

    def __init__(self, tags: Sequence[Tag]) -> None:
        self.tags = tags
        kinds = [tag.spec.type for tag in tags]
        self._packers = list(map(encoding.PACKERS.__getitem__, kinds))
        self._numbers = list(map(encoding.BUILT_IN.__getitem__, kinds))
        self._texts: list[Any] = []
        if not _TEXT_TYPES.isdisjoint(kinds):
            self._texts = [tag for tag in tags if tag.spec.type in _TEXT_TYPES]
        self._used = False
        self._places: dict[Tag, int] = {}
        self._kept: list[bytes] = []
        self._kept_for = -1
        """The TimestampsToReturn of the values that are kept."""
        self._mark = -1
        self._most_changed = False
        """The kept values were of no use to the last Read."""
        self._layout: _Layout | None = None

    def fit(self, room: int) -> bool:
        """Whether the texts among them are surely no larger than this together."""
        if not self._texts:
            return True
        characters = sum(len(tag.value) for tag in self._texts if isinstance(tag.value, str | bytes))
        return _BYTES_OF_CHARACTER * characters <= room

    def encode_changing(self, changes: RecentChanges, timestamps: int) -> bytes | None:
        """All the DataValues in one piece, if the tags are Good numbers of which most change between Reads."""
        if not self._most_changed or self._texts or changes.since(self._mark, len(self.tags) // 2) is not None:
            return None
        if any(changes.live.qualities(self.tags)):
            return None
        if self._layout is None or self._layout.timestamps != timestamps:
            self._layout = _Layout(self.tags, timestamps)
        self._kept, self._mark = [], changes.mark()
        return self._layout.pack()

    def encode(self, changes: RecentChanges, timestamps: int) -> tuple[Sequence[bytes], bytes]:
        """The DataValue of each tag up to its server time, and the server time that ends each: now, or nothing."""
        live, now = changes.live, time.time()
        server_time = encoding.timestamp(now) if _MASKS[timestamps] & _SERVER else b""
        may_keep, self._used = self._used and live.confirmed(), True
        mark = changes.mark() if may_keep else -1
        values, self._kept = self._kept, []
        changed = None
        if may_keep and values and timestamps == self._kept_for:
            changed = changes.since(self._mark, _CHANGES_FOR_EACH * len(values))
        encoder = _Encoder(live, timestamps, now)
        if changed is not None and self._update(values, changed, encoder):
            self._most_changed = False
        else:
            self._most_changed = bool(values)
            values = encoder.encode(self.tags, self._packers, self._numbers)
        # A worker may have become overdue meanwhile. Its tags are then Bad here, but the store has not changed them.
        if may_keep and encoder.lasting and self.fit(limits.KEPT_TEXT * len(values)) and live.confirmed():
            self._kept, self._kept_for, self._mark = values, timestamps, mark
        return values, server_time

    def _update(self, values: list[bytes], changed: Sequence[Tag], encoder: "_Encoder") -> bool:
        """Encode the changed ones anew. False, if it is better to encode all."""
        if not changed:
            return True
        if not self._places:
            self._places = {tag: place for place, tag in enumerate(self.tags)}
        tags = list(self._places.keys() & changed)
        if len(self._places) < len(values) or 2 * len(tags) > len(values):  # the first: a tag is listed twice
            return False
        places = [self._places[tag] for tag in tags]
        packers, numbers = [self._packers[at] for at in places], [self._numbers[at] for at in places]
        for place, data in zip(places, encoder.encode(tags, packers, numbers), strict=True):
            values[place] = data
        return True


class _SourceTimes(dict[float, bytes]):
    """Encoded source times, which the tags of one read have in common. Empty ones if none are wanted."""

    wanted = True
    ending = b""
    """What follows each."""

    def __missing__(self, source_time: float) -> bytes:
        if not source_time:
            raise TypeError("such a DataValue has another first byte")
        encoded = self[source_time] = (encoding.timestamp(source_time) if self.wanted else b"") + self.ending
        return encoded


class _Layout:
    """A layout packs the DataValues of Good tags, none of them a text, in one call."""

    def __init__(self, tags: Sequence[Tag], timestamps: int) -> None:
        self.timestamps = timestamps
        self._tags = tags
        self._mask = mask = _MASKS[timestamps]
        kinds = [tag.spec.type for tag in tags]
        times = 8 * (mask & (_SOURCE | _SERVER)).bit_count()
        self._pack = struct.Struct("<" + "".join([f"2s{kind.code}{times}s" for kind in kinds])).pack
        starts = {kind: bytes([mask, encoding.BUILT_IN[kind]]) for kind in set(kinds)}
        self._starts = list(map(starts.__getitem__, kinds))
        self._bools = [tag for tag, kind in zip(tags, kinds, strict=True) if kind is DataType.BOOL]

    def pack(self) -> bytes | None:
        """None if a tag has no value, no source time, or a value that does not fit."""
        if [tag for tag in self._bools if tag.value is None]:  # `struct` would make it False
            return None
        times = _SourceTimes()
        times.wanted = bool(self._mask & _SOURCE)
        times.ending = encoding.timestamp(time.time()) if self._mask & _SERVER else b""
        fields: list[Any] = [None] * (3 * len(self._tags))
        try:
            fields[0::3] = self._starts
            fields[1::3] = [tag.value for tag in self._tags]
            fields[2::3] = [times[tag.source_time] for tag in self._tags]
            return self._pack(*fields)
        except encoding.UNENCODABLE:
            return None


class _Encoder:
    """An encoder makes the DataValues of one Read, up to their server time."""

    def __init__(self, live: LiveTags, timestamps: int, now: float) -> None:
        self.lasting = True
        """None of them depends on when it was made."""
        self._live, self._timestamps, self._now = live, timestamps, now
        self._mask = _MASKS[timestamps]
        self._times = _SourceTimes()
        self._times.wanted = bool(self._mask & _SOURCE)
        self._faults: dict[tuple[int, float], bytes] = {}

    def encode(self, tags: Sequence[Tag], packers: Sequence[Any], numbers: Sequence[int]) -> list[bytes]:
        mask, times, not_good = self._mask, self._times, self._not_good
        try:
            return [
                not_good(tag, quality, pack, number)
                if quality or tag.value is None
                else pack(mask, number, tag.value) + times[tag.source_time]
                for tag, quality, pack, number in zip(tags, self._live.qualities(tags), packers, numbers, strict=True)
            ]
        except encoding.UNENCODABLE:
            self.lasting = False
            return [_one(tag, self._timestamps, self._now) for tag in tags]

    def _not_good(self, tag: Tag, quality: int, pack: Any, number: int) -> bytes:
        if quality < BAD and tag.value is not None:
            state: bytes = pack(self._mask | _STATUS, number, tag.value)
            return state + encoding.uint32(quality) + self._times[tag.source_time]
        if tag.server_time <= tag.source_time:  # its source time is now
            self.lasting = False
            return _one(tag, self._timestamps, self._now)
        fault = quality, tag.server_time
        return self._faults.get(fault) or self._faults.setdefault(fault, _one(tag, self._timestamps, self._now))


def _one(tag: Tag, timestamps: int, now: float) -> bytes:
    data, trim = encoding.tag_value(tag, now), encoding.TRIMS[timestamps]
    data = trim(data) if trim else data
    return data[:-8] if data[0] & _SERVER else data
