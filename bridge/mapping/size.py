"""Stops a mapping that is too large before it has used up the memory. A few lines can declare millions of points."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")

SMALL = 5000


class TooLarge(Exception):
    """A device has more points or tags than the mapping has room for."""


@dataclass(slots=True)
class _Room:
    points: int
    tags: int


_room: ContextVar[_Room | None] = ContextVar("room", default=None)


@contextlib.contextmanager
def room_for(points: int, tags: int) -> Iterator[None]:
    """Within this block, making more raises `TooLarge`. No driver has to count for itself."""
    token = _room.set(_Room(points, tags))
    try:
        yield
    finally:
        _room.reset(token)


def if_small(make: Callable[[], T]) -> T | None:
    """What `make` gives, or None if it makes so many points or tags that it would hold up an event loop."""
    with contextlib.suppress(TooLarge), room_for(SMALL, SMALL):
        return make()
    return None


def count_point() -> None:
    if room := _room.get():
        room.points -= 1
        if room.points < 0:
            raise TooLarge


def expect_tags(count: int) -> None:
    if (room := _room.get()) and count > room.tags:
        raise TooLarge
