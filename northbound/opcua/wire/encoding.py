"""OPC UA Binary (Part 6) for what is sent often. Responses are joined from these bytes."""

import math
import struct
import time
from collections.abc import Callable, Iterable, Sequence
from enum import IntEnum, IntFlag
from typing import Any

from asyncua import ua
from asyncua.ua import ua_binary

from bridge.tags import Tag
from bridge.values import BAD, DataType, Quality, Value
from northbound.opcua.namespace import NAMESPACE

Key = int | str
"""A NodeId: a number in namespace 0, or a string in the tags' namespace."""

BUILT_IN = {
    DataType.BOOL: 1,
    DataType.INT8: 2,
    DataType.UINT8: 3,
    DataType.INT16: 4,
    DataType.UINT16: 5,
    DataType.INT32: 6,
    DataType.UINT32: 7,
    DataType.INT64: 8,
    DataType.UINT64: 9,
    DataType.FLOAT32: 10,
    DataType.FLOAT64: 11,
    DataType.STRING: 12,
    DataType.BYTES: 15,
}
"""Each type's number in a Variant, which is also the NodeId of its DataType."""


class Has(IntFlag):
    """The flags in the first byte of a DataValue. Its fields follow in this order."""

    VALUE = 1
    STATUS = 2
    SOURCE_TIME = 4
    SERVER_TIME = 8


class Mark(IntEnum):
    """A mark is one of the info bits of a status code."""

    OVERFLOW = 0x0480
    SEMANTICS_CHANGED = 0x4000


# Plain numbers: arithmetic on flags is too slow for each value.
_VALUE, _STATUS, _SOURCE, _SERVER = map(int, Has)
GOOD_VALUE = _VALUE | _SOURCE | _SERVER
UNIX_EPOCH = 116_444_736_000_000_000
_BYTE = [bytes([number]) for number in range(256)]

uint32 = struct.Struct("<I").pack
int32 = struct.Struct("<i").pack
double = struct.Struct("<d").pack
_int64 = struct.Struct("<q").pack
NULL = int32(-1)
EMPTY = int32(0)
NO_EXTENSION = b"\0\0\0"


def struct_(value: Any) -> bytes:
    """Any structure of asyncua's."""
    return bytes(ua_binary.struct_to_binary(value))


def boolean(value: bool) -> bytes:
    return _BYTE[value]


def byte_string(data: bytes | None) -> bytes:
    return NULL if data is None else int32(len(data)) + data


def string(text: str) -> bytes:
    return byte_string(text.encode(errors="replace"))


def localized(text: str) -> bytes:
    return b"\2" + string(text)


def timestamp(unix: float) -> bytes:
    return _int64(round(unix * 1e6) * 10 + UNIX_EPOCH)


def node_id(key: Key) -> bytes:
    if isinstance(key, str):
        return struct.pack("<BH", 3, NAMESPACE) + string(key)
    return struct.pack("<BBH", 1, 0, key) if key > 255 else bytes([0, key])


def any_node_id(node: ua.NodeId) -> bytes:
    return bytes(ua_binary.nodeid_to_binary(node))


def key_of(node: ua.NodeId) -> Key | None:
    """None for a NodeId that no node here can have."""
    identifier, namespace = node.Identifier, node.NamespaceIndex
    if (namespace == NAMESPACE and isinstance(identifier, str)) or (namespace == 0 and isinstance(identifier, int)):
        key: Key = identifier
        return key
    return None


def as_node_id(key: Key) -> ua.NodeId:
    return ua.NodeId(key, NAMESPACE if isinstance(key, str) else 0)


def array(elements: Sequence[bytes]) -> bytes:
    return int32(len(elements)) + b"".join(elements)


def results(elements: Sequence[bytes]) -> bytes:
    """How most responses end: one result for each operation, and no diagnostics."""
    return array(elements) + EMPTY


def numbers(values: Iterable[int]) -> bytes:
    return array([uint32(value) for value in values])


def statuses(codes: Iterable[int]) -> bytes:
    return numbers(codes) + EMPTY


def extension(encoding_id: int, body: bytes) -> bytes:
    return node_id(encoding_id) + b"\1" + byte_string(body)


_RESPONSE_HEADER = struct.Struct("<BBHqII8x").pack


def response_header(kind: int, handle: int, status: int = 0) -> bytes:
    """The type's NodeId in four bytes, then the header. It ends in zeros: no diagnostics, and no extension."""
    return _RESPONSE_HEADER(1, 0, kind, time.time_ns() // 1000 * 10 + UNIX_EPOCH, handle, status)


def _packer(kind: DataType) -> Callable[[int, int, Any], bytes]:
    if kind is DataType.STRING:
        return lambda first, number, text: bytes([first, number]) + string(text)
    if kind is DataType.BYTES:
        return lambda first, number, data: bytes([first, number]) + byte_string(data)
    return struct.Struct(f"<BB{kind.code}").pack


PACKERS = {kind: _packer(kind) for kind in DataType}
"""From a DataValue's first byte, the type's number and the value: the DataValue up to its status."""
UNENCODABLE = (struct.error, OverflowError, TypeError, AttributeError)


def variant(kind: DataType, value: Value) -> bytes:
    return PACKERS[kind](0, BUILT_IN[kind], value)[1:]


_NUMBERS = {BUILT_IN[kind]: struct.Struct(f"<x{kind.code}").unpack for kind in DataType if kind.is_number}


def number(value: bytes) -> float:
    """What an encoded Variant holds; NaN if that is not a number."""
    return _NUMBERS[value[0]](value)[0] if value and value[0] in _NUMBERS else math.nan


_HEADS = {BUILT_IN[kind]: struct.Struct(f"<xx{kind.code}").unpack_from for kind in DataType if kind.is_number}


def step(old: bytes, new: bytes) -> float:
    """How far apart two DataValues are, if both are Good numbers; else NaN."""
    if old[0] == new[0] == GOOD_VALUE and old[1] == new[1] and (take := _HEADS.get(new[1])):
        distance: float = abs(take(new)[0] - take(old)[0])
        return distance
    return math.nan


def any_variant(value: ua.Variant) -> bytes:
    return bytes(ua_binary.variant_to_binary(value))


def data_value(value: bytes, status: int = 0, source_time: float = 0.0, server_time: float = 0.0) -> bytes:
    """`value` is an encoded Variant. What is empty or zero is left out."""
    mask = _VALUE if value else 0
    if status:
        mask |= _STATUS
        value += uint32(status)
    if source_time:
        mask |= _SOURCE
        value += timestamp(source_time)
    if server_time:
        mask |= _SERVER
        value += timestamp(server_time)
    return _BYTE[mask] + value


def tag_value(tag: Tag, server_time: float) -> bytes:
    """Part 4, 7.11.3: the source time of a Bad value is when the fault was recognised."""
    quality = tag.quality
    if quality >= BAD or tag.value is None:
        # An overdue tag is Bad before the store has stamped it, and must not get the time of its last good value.
        recognised = tag.server_time if tag.server_time > tag.source_time else time.time()
        return data_value(b"", quality, recognised, server_time)
    try:
        if not quality and tag.source_time and server_time:
            kind = tag.spec.type
            return (
                PACKERS[kind](GOOD_VALUE, BUILT_IN[kind], tag.value)
                + timestamp(tag.source_time)
                + timestamp(server_time)
            )
        return data_value(variant(tag.spec.type, tag.value), quality, tag.source_time, server_time)
    except UNENCODABLE:
        return data_value(b"", Quality.OUT_OF_RANGE, tag.source_time, server_time)


def bad_value(status: int) -> bytes:
    """The Value attribute of a fault that is recognised now."""
    now = time.time()
    return data_value(b"", status, now, now)


def split(data: bytes) -> tuple[bytes, int, bytes]:
    """An encoded DataValue's Variant, status and timestamps."""
    mask = data[0]
    end = len(data) - (8 if mask & _SOURCE else 0) - (8 if mask & _SERVER else 0)
    if mask & _STATUS:
        return data[1 : end - 4], int.from_bytes(data[end - 4 : end], "little"), data[end:]
    return data[1:end], 0, data[end:]


def without_times(data: bytes) -> bytes:
    mask = data[0]
    return data[: len(data) - (8 if mask & _SOURCE else 0) - (8 if mask & _SERVER else 0)]


def replace(data: bytes, value: bytes, status: int) -> bytes:
    """The DataValue with the same timestamps, and another Variant and status."""
    mask = data[0] & (_SOURCE | _SERVER) | (_VALUE if value else 0) | (_STATUS if status else 0)
    return _BYTE[mask] + value + (uint32(status) if status else b"") + split(data)[2]


def marked(data: bytes, marks: int) -> bytes:
    value, status, _ = split(data)
    return replace(data, value, status | marks)


def _without_server_time(data: bytes) -> bytes:
    return _BYTE[data[0] ^ _SERVER] + data[1:-8] if data[0] & _SERVER else data


def _without_source_time(data: bytes) -> bytes:
    mask = data[0]
    if not mask & _SOURCE:
        return data
    return _BYTE[mask ^ _SOURCE] + (data[1:-16] + data[-8:] if mask & _SERVER else data[1:-8])


TRIMS: dict[int, Callable[[bytes], bytes] | None] = {
    ua.TimestampsToReturn.Source: _without_server_time,
    ua.TimestampsToReturn.Server: _without_source_time,
    ua.TimestampsToReturn.Both: None,
    ua.TimestampsToReturn.Neither: lambda data: _without_source_time(_without_server_time(data)),
}
"""What leaves a DataValue with only the timestamps that the client asked for."""


def trim_all(trim: Callable[[bytes], bytes], values: Iterable[bytes]) -> list[bytes]:
    """One of `TRIMS` for many DataValues. The one that clients ask for most is written out, as a call is slow."""
    if trim is not _without_server_time:
        return list(map(trim, values))
    first = _BYTE[GOOD_VALUE ^ _SERVER]
    return [first + data[1:-8] if data[0] == GOOD_VALUE else trim(data) for data in values]
