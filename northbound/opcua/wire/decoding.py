"""Decodes requests with asyncua's codec, within limits. Only this and `chunks` reach into asyncua's private parts.

That codec believes declared lengths: a negative one makes it read backwards, and five bytes can declare an array of
two thousand million nulls. It also decodes a whole request in one go. Here it gets one operation at a time, from a
buffer that counts.
"""

import dataclasses
import functools
import struct
import typing
from collections.abc import Callable
from typing import Any

from asyncua import ua
from asyncua.ua import ua_binary

from northbound.opcua import limits
from northbound.opcua.pacing import paced
from northbound.opcua.status import Fault, Status

_ARRAY, _MATRIX, _TYPE = 0x80, 0x40, 0x3F


class Reader:
    """A reader stands in for asyncua's Buffer, and counts what is taken from it."""

    __slots__ = ("_root", "_spare", "data", "end", "fields", "place")

    def __init__(self, data: bytes, start: int = 0, end: int | None = None, root: "Reader | None" = None) -> None:
        self.data, self.place, self.end = data, start, len(data) if end is None else end
        self._root = root
        self._spare = limits.MAX_FIELDS_OF_REQUEST
        self.fields = 0
        """How many more reads the value that is being taken may make."""

    def __len__(self) -> int:
        return self.end - self.place

    def read(self, size: int) -> bytes:
        start = self.place
        self.place = end = start + size
        if size < 0 or end > self.end:
            raise Fault(Status.BadDecodingError)
        root = self if self._root is None else self._root
        root.fields -= 1
        if root.fields < 0:
            raise Fault(Status.BadEncodingLimitsExceeded)
        return self.data[start:end]

    skip = read

    def peek(self, size: int) -> bytes:
        """Up to `size` bytes, which are not taken."""
        return self.data[self.place : min(self.place + size, self.end)]

    def advance(self, size: int) -> None:
        """Past bytes that `peek` gave."""
        self.place += size

    def copy(self, size: int) -> "Reader":
        root = self if self._root is None else self._root
        return Reader(self.data, self.place, min(self.place + size, self.end), root)

    def take_numbers(self, count: int) -> list[int]:
        """That many of UInt32."""
        if 4 * count > len(self):
            raise Fault(Status.BadDecodingError)
        start, self.place = self.place, self.place + 4 * count
        return list(struct.unpack_from(f"<{count}I", self.data, start))

    def take(self, kind: Any) -> Any:
        """One value of one of asyncua's types."""
        self._spare += self.fields
        self.fields = min(limits.MAX_FIELDS, self._spare)
        self._spare -= self.fields
        try:
            return _decoder(kind)(self)
        except (ua.UaError, ValueError, TypeError, OverflowError, RecursionError, struct.error) as error:
            raise Fault(Status.BadDecodingError) from error


async def decode(kind: type, reader: Reader, most: int) -> Any:
    """What follows the header of a request, with `Parameters` unwrapped. No list in it may be longer than `most`."""
    fields = {}
    for name, hint, is_list in _layout(kind):
        if name == "Parameters":
            return await decode(hint, reader, most)
        if is_list:
            count = reader.take(ua.Int32)
            if count > most:
                raise Fault(Status.BadTooManyOperations)
            if hint is ua.UInt32:  # the numbers of monitored items come by the thousand
                fields[name] = reader.take_numbers(max(count, 0))
            else:
                fields[name] = [reader.take(hint) async for _ in paced(range(count))]
        else:
            fields[name] = reader.take(hint)
    return kind(**fields)


@functools.cache
def _layout(kind: type) -> list[tuple[str, Any, bool]]:
    hints = ua_binary.get_safe_type_hints(kind, {"ua": ua})
    layout = []
    for field in dataclasses.fields(kind):
        if field.name not in ("TypeId", "RequestHeader"):
            hint = hints[field.name]
            is_list = typing.get_origin(hint) is list
            layout.append((field.name, typing.get_args(hint)[0] if is_list else hint, is_list))
    return layout


@functools.cache
def _decoder(kind: Any) -> Callable[[Reader], Any]:
    decoder: Callable[[Reader], Any] = ua_binary._create_type_deserializer(kind, type(None))
    return decoder


def _variant(data: Any) -> ua.Variant:
    """A matrix stays flat, as nothing here takes one."""
    if not isinstance(data, Reader):
        return _stock_variant(data)
    (first,) = data.read(1)
    kind = ua.datatype_to_varianttype(first & _TYPE)
    if not first & _ARRAY:
        return ua.Variant(ua_binary.unpack_uatype(kind, data), kind, is_array=False)
    if kind == ua.VariantType.Null:
        raise Fault(Status.BadDecodingError)
    values = ua_binary.unpack_uatype_array(kind, data) or []
    if first & _MATRIX:
        ua_binary.unpack_uatype_array(ua.VariantType.Int32, data)
    return ua.Variant(values, kind, [len(values)], is_array=True)


def _enumeration(kind: Any) -> Callable[[Any], Any]:
    """A number that an enumeration lacks is left for the service, which has a status code for it."""
    stock: Callable[[Any], Any] = _stock_enumeration(kind)
    if kind not in (ua.TimestampsToReturn, ua.BrowseDirection, ua.MonitoringMode, ua.DataChangeTrigger):
        return stock
    return lambda data: ua_binary.Primitives.Int32.unpack(data) if isinstance(data, Reader) else stock(data)


# Both act on a Reader only, so an asyncua client in the same process is as it was.
_stock_variant, ua_binary.variant_from_binary = ua_binary.variant_from_binary, _variant
_stock_enumeration, ua_binary.create_enum_deserializer = ua_binary.create_enum_deserializer, _enumeration
for _cached in (
    ua_binary._create_uatype_deserializer,
    ua_binary._create_uatype_array_deserializer,
    ua_binary._create_list_deserializer,
    ua_binary._create_type_deserializer,
    ua_binary._create_dataclass_deserializer,
):
    _cached.cache_clear()
