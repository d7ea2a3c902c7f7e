"""The points of one PiC, from what its mapping declares."""

import re
from collections.abc import Iterator

from bridge.errors import BadAddress
from bridge.points import Point
from bridge.values import DataType
from southbound.comm900.areas import (
    BIT_STRINGS,
    MAX_ELEMENTS,
    SPELLINGS,
    STRING_HEADER,
    TYPES,
    UNCONFIRMED,
    Place,
)
from southbound.comm900.codec import Area
from southbound.comm900.settings import MemorySettings


def element_size(memory: MemorySettings, area: Area) -> int:
    if area is Area.STRING:
        return STRING_HEADER + memory.string_length
    return 1 if area.is_custom else TYPES[area].size


def points(memory: MemorySettings, station: str = "") -> list[Point]:
    """On a network, each address starts with its `station`."""
    found = []
    for area, count in sorted(memory.arrays.items()):
        if area not in memory.custom:
            found += [point for index in range(count) for point in _element(memory, area, index, station)]
    for area, members in sorted(memory.custom.items()):
        offset = 0
        for field, member in members.items():
            for name in member.names(field):
                found += _typed(f"{area.name}.{name}", member.type, Place(area, offset, member.width, 1), station)
                offset += member.width
    return found or list(_element(memory, Area.BOOL, 0, station))  # every PiC has at least two


def locate(memory: MemorySettings, address: str, station: str = "") -> Point:
    """`address` is without its station."""
    match = re.fullmatch(r"([A-Z_]+)(\d{1,9})(\.RAW)?", address.upper())
    area = SPELLINGS.get(match[1]) if match else None
    if not match or area is None or (match[3] and area is not Area.STRING):
        raise BadAddress
    if area not in memory.arrays and (memory.arrays or memory.custom):
        raise BadAddress(f"{address} needs the size of {area.name} under `arrays`.")
    index, count = int(match[2]), memory.arrays.get(area, MAX_ELEMENTS)
    if index >= count:
        raise BadAddress(f"{area.name}{index} is past the end of {area.name}, which has {count} elements.")
    return list(_element(memory, area, index, station))[bool(match[3])]


def _element(memory: MemorySettings, area: Area, index: int, station: str) -> Iterator[Point]:
    size = element_size(memory, area)
    place = Place(area, index * size, size, size)
    if area.is_custom:
        return _typed(f"{area.name}.byte{index}", Area.USINT, place, station)
    return _typed(f"{area.name}{index}", area, place, station)


def _typed(address: str, kind: Area, place: Place, station: str) -> Iterator[Point]:
    address = f"{station}.{address}" if station else address
    text = kind is Area.STRING
    yield Point(
        address,
        TYPES[kind],
        writable=True,
        station=station,
        description=UNCONFIRMED.get(kind, ""),
        length=place.size - STRING_HEADER if text else 0,
        bits=kind in BIT_STRINGS,
        ref=place,
    )
    if text:
        about = "The string's bytes as the PiC holds them, its two length bytes first"
        yield Point(
            f"{address}.raw",
            DataType.BYTES,
            True,
            station=station,
            description=about,
            length=place.size,
            ref=place,
        )
