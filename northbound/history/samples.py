"""How the value of a sample is kept in SQLite."""

import math
from collections.abc import Iterable
from typing import Any

from bridge.history import Sample
from bridge.state import QUALITIES, TYPES
from bridge.text import encodable
from bridge.values import BAD, DataType, Quality, Value

_STORED_AS_IT_IS = {number: kind for number, kind in enumerate(TYPES) if kind not in (DataType.BOOL, DataType.UINT64)}


def pack(kind: DataType, value: Any) -> Value:
    """SQLite's integers are signed. It also stores NaN as NULL, which `unpack` undoes."""
    if kind is DataType.UINT64 and value >= 2**63:
        value -= 2**64
    elif kind is DataType.STRING:
        value = encodable(value)
    packed: Value = value
    return packed


def unpack_all(rows: Iterable[tuple[int, int, int, Any]]) -> list[Sample]:
    """`unpack` for each row. A Good value that is stored as it is needs no call."""
    make, good, plain = tuple.__new__, Quality.GOOD, _STORED_AS_IT_IS
    return [
        unpack(micros, quality, number, value)
        if quality or value is None or number not in plain
        else make(Sample, (micros, good, value, plain[number]))
        for micros, quality, number, value in rows
    ]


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
