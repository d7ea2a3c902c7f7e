"""Reads and writes a remote's parameters, in RAM or in EEPROM."""

import contextlib
from collections.abc import AsyncIterator, Iterator, Mapping

from bridge.errors import BadAddress, Refused
from bridge.values import Value
from southbound.mesa.codec import SIZES, Memory, Put, Transfer, put
from southbound.mesa.discovery import Ask
from southbound.mesa.fields import Field

EEPROM_TIME = 0.25
"""What a request may take while the EEPROM is selected. LinuxCNC allows 200 ms; the true time is not known."""


def _pieces(field: Field) -> Iterator[tuple[int, int]]:
    """The offset and size of each transfer."""
    offset, total = 0, -(-field.bits // 8)
    if field.item.address + total > 0x10000:
        raise BadAddress(f"{field.item.name} lies past the end of the remote's memory.")
    while offset < total:
        size = max(size for size in SIZES if size <= total - offset)
        yield offset, size
        offset += size


@contextlib.asynccontextmanager
async def _selected(ask: Ask, field: Field) -> AsyncIterator[None]:
    if not field.item.is_stored:
        yield
        return
    try:
        await ask(put(Put.MEMORY, Memory.EEPROM))
        yield
    finally:
        await ask(put(Put.MEMORY, Memory.RAM))


async def _fetch(ask: Ask, field: Field) -> int:
    pieces = [await ask(Transfer(size, field.item.address + offset)) for offset, size in _pieces(field)]
    return int.from_bytes(b"".join(pieces), "little")


async def read(ask: Ask, field: Field) -> Value | None:
    """None if the remote does not answer at the address that it gave itself."""
    async with _selected(ask, field):
        try:
            return field.decode(await _fetch(ask, field))
        except BadAddress:
            return None


async def read_all(ask: Ask, fields: Mapping[str, Field]) -> dict[str, Value | None]:
    return {name: await read(ask, field) for name, field in fields.items()}


async def write(ask: Ask, field: Field, value: Value) -> Value:
    """Returns the value as the remote holds it, and raises `Refused` if that is not what was sent."""
    wanted = field.encode(0, value)
    data = wanted.to_bytes(field.bits // 8, "little")
    async with _selected(ask, field):
        for offset, size in _pieces(field):
            await ask(Transfer(size, field.item.address + offset, data[offset : offset + size]))
        held = await _fetch(ask, field)
    if held != wanted:
        raise Refused(f"the remote did not keep the value: {field.item.name} reads {field.decode(held)!r}.")
    return field.decode(held)
