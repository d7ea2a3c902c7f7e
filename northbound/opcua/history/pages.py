"""Cuts the answers of a history read into pages."""

import functools
import itertools
import struct
import time
from bisect import bisect_right
from collections.abc import Callable
from typing import NamedTuple

from bridge.history import SECOND, Track
from bridge.values import DataType, Value
from northbound.opcua import limits
from northbound.opcua.history.raw import Progress, RawRead, Read
from northbound.opcua.wire import encoding
from northbound.opcua.wire.encoding import UNIX_EPOCH, Has

_RAW_AT_ONCE = 250


class Cursor(NamedTuple):
    """A cursor is what a continuation point stands for: a read, and how far it has come."""

    name: str
    read: Read
    per_page: int = limits.MAX_HISTORY_VALUES
    progress: Progress = Progress()


class Page(NamedTuple):
    """A page holds the encoded values of one node in one response."""

    values: list[bytes]
    rest: Cursor | None


def read_page(track: Track, cursor: Cursor, sharers: int, room: int, stamps: tuple[bool, bool]) -> Page:
    """At least one value, so that every page gets on."""
    most = min(cursor.per_page, limits.MAX_HISTORY_VALUES_IN_ALL // sharers)
    deadline = time.monotonic() + limits.HISTORY_PAGE_SECONDS / sharers
    values: list[bytes] = []
    last = None
    encode, answers = encoder(stamps), cursor.read.answers(track, cursor.progress, most + 1)
    at_once = _RAW_AT_ONCE if isinstance(cursor.read, RawRead) else 1  # any other answer may take long to find
    while part := list(itertools.islice(answers, min(at_once, most - len(values)) or 1)):
        encoded = list(itertools.starmap(encode, part))
        sizes = list(itertools.accumulate(map(len, encoded)))
        count = bisect_right(sizes, room)
        if not values:
            count = max(count, 1)
        elif len(values) >= most or time.monotonic() > deadline:
            count = 0
        if count:
            values += encoded[:count]
            room, last = room - sizes[count - 1], part[count - 1].micros
        if count < len(part):
            return Page(values, cursor._replace(progress=Progress(cursor.progress.done + len(values), last)))
    return Page(values, None)


def encode_any(micros: int, status: int, value: Value | None, kind: DataType, stamps: tuple[bool, bool]) -> bytes:
    """A DataValue. `stamps` says whether it has its time as the source's, and as the server's."""
    moment = micros / SECOND or 1e-9  # to `data_value`, 0 means none
    variant = b"" if value is None else encoding.variant(kind, value)
    return encoding.data_value(variant, status, moment if stamps[0] else 0.0, moment if stamps[1] else 0.0)


@functools.cache
def encoder(stamps: tuple[bool, bool]) -> Callable[[int, int, Value | None, DataType], bytes]:
    """The same as `encode_any`, with a Good number or bool packed in one step."""
    mask, twice = int(Has.VALUE | Has.SOURCE_TIME * stamps[0] | Has.SERVER_TIME * stamps[1]), all(stamps)
    forms = {
        kind: (struct.Struct(f"<BB{kind.code}{'qq' if twice else 'q'}").pack, encoding.BUILT_IN[kind])
        for kind in DataType
        if kind.is_number or kind is DataType.BOOL
    }

    def encode(micros: int, status: int, value: Value | None, kind: DataType) -> bytes:
        if status or value is None or kind not in forms:
            return encode_any(micros, status, value, kind, stamps)
        pack, number = forms[kind]
        ticks = micros * 10 + UNIX_EPOCH
        return pack(mask, number, value, ticks, ticks) if twice else pack(mask, number, value, ticks)

    return encode
