"""Encodes many tags at once for a Read, as `encoding.tag_value` does one. No value or quality is kept."""

import time
from collections.abc import Sequence
from typing import Any

from asyncua import ua

from bridge.live_tags import LiveTags
from bridge.tags import Tag
from bridge.values import BAD, DataType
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
_FEW = 2
"""Up to this many tags are quicker one by one."""


class _Endings(dict[float, bytes]):
    """The timestamps that end a DataValue, by its source time, which the tags of one read have in common."""

    __slots__ = ("_server_time", "_with_source")

    def __init__(self, mask: int, now: float) -> None:
        self._with_source = mask & _SOURCE
        self._server_time = encoding.timestamp(now) if mask & _SERVER else b""

    def __missing__(self, source_time: float) -> bytes:
        if not source_time:
            raise TypeError("such a DataValue has another first byte")
        ending = self._server_time
        if self._with_source:
            ending = encoding.timestamp(source_time) + ending
        self[source_time] = ending
        return ending


class TagValues:
    """The tag values of a Read are its tags, each with the form of its type. A tag's type never changes."""

    __slots__ = ("_numbers", "_packers", "_tags", "_texts")

    def __init__(self, tags: Sequence[Tag]) -> None:
        self._tags = tags
        kinds = [tag.spec.type for tag in tags]
        self._packers = list(map(encoding.PACKERS.__getitem__, kinds))
        self._numbers = list(map(encoding.BUILT_IN.__getitem__, kinds))
        self._texts: list[Any] = []
        if not _TEXT_TYPES.isdisjoint(kinds):
            self._texts = [tag for tag in tags if tag.spec.type in _TEXT_TYPES]

    def fit(self, room: int) -> bool:
        """Whether the texts among them are surely no larger than this together."""
        if not self._texts:
            return True
        return sum(len(tag.value) for tag in self._texts if isinstance(tag.value, str | bytes)) <= (
            room // _BYTES_OF_CHARACTER
        )

    def encode(self, live: LiveTags, timestamps: int) -> list[bytes]:
        """The DataValue of each tag, with now as its server time."""
        qualities, now = live.qualities(self._tags), time.time()
        if len(qualities) > _FEW:
            try:
                return self._encode_together(qualities, timestamps, now)
            except encoding.UNENCODABLE:
                pass
        return [_one(tag, timestamps, now) for tag in self._tags]

    def _encode_together(self, qualities: Sequence[int], timestamps: int, now: float) -> list[bytes]:
        mask = _MASKS[timestamps]
        endings = _Endings(mask, now)
        faults: dict[tuple[int, float], bytes] = {}

        def not_good(tag: Tag, quality: int, pack: Any, number: int) -> bytes:
            if quality >= BAD and tag.server_time > tag.source_time:  # the tags of one fault have the same bytes
                fault = quality, tag.server_time
                return faults.get(fault) or faults.setdefault(fault, _one(tag, timestamps, now))
            if quality >= BAD or tag.value is None:
                return _one(tag, timestamps, now)
            state: bytes = pack(mask | _STATUS, number, tag.value)
            return state + encoding.uint32(quality) + endings[tag.source_time]

        return [
            not_good(tag, quality, pack, number)
            if quality or tag.value is None
            else pack(mask, number, tag.value) + endings[tag.source_time]
            for tag, quality, pack, number in zip(self._tags, qualities, self._packers, self._numbers, strict=True)
        ]


def _one(tag: Tag, timestamps: int, now: float) -> bytes:
    data, trim = encoding.tag_value(tag, now), encoding.TRIMS[timestamps]
    return trim(data) if trim else data
