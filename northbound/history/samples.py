"""One recorded change, and how its value is kept in SQLite."""

import math
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from bridge.values import BAD, DataType, Quality, Value

SECOND = 1_000_000
"""Recorded times are whole microseconds since 1970, which a `datetime` holds exactly."""
EARLIEST, LATEST = -(2**62), 2**62
NOT_RECORDED = Quality.OUT_OF_SERVICE
"""The quality that starts a gap: the bridge was down, the disk was full, or the tag was taken away."""

# The file's own numbers: add to the end only.
TYPES = (
    DataType.FLOAT64,
    DataType.FLOAT32,
    DataType.BOOL,
    DataType.INT8,
    DataType.UINT8,
    DataType.INT16,
    DataType.UINT16,
    DataType.INT32,
    DataType.UINT32,
    DataType.INT64,
    DataType.UINT64,
    DataType.STRING,
    DataType.BYTES,
)
TYPE_NUMBERS = {kind: number for number, kind in enumerate(TYPES)}
QUALITIES = {int(quality): quality for quality in Quality}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Sample(NamedTuple):
    micros: int
    quality: Quality
    value: Value | None
    """None when Bad."""
    type: DataType = DataType.FLOAT64
    """The tag's type at the time."""

    @property
    def time(self) -> float:
        return self.micros / SECOND


def to_micros(moment: datetime) -> int:
    return (moment - _EPOCH) // timedelta(microseconds=1)


def to_datetime(micros: int) -> datetime:
    return _EPOCH + timedelta(microseconds=micros)


def encodable(text: str) -> str:
    """UTF-8 has no place for half a surrogate pair."""
    return text if text.isascii() else text.encode(errors="replace").decode()


def pack(kind: DataType, value: Any) -> Value:
    """SQLite's integers are signed. It also stores NaN as NULL, which `unpack` undoes."""
    if kind is DataType.UINT64 and value >= 2**63:
        value -= 2**64
    elif kind is DataType.STRING:
        value = encodable(value)
    packed: Value = value
    return packed


def unpack(micros: int, quality: int, number: int, value: Any) -> Sample:
    kind = TYPES[number]
    if quality >= BAD:
        value = None
    elif value is None:
        value = math.nan
    elif kind is DataType.BOOL:
        value = bool(value)
    elif kind is DataType.UINT64:
        value %= 2**64
    return Sample(micros, QUALITIES[quality], value, kind)
