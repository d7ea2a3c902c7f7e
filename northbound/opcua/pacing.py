"""Keeps long work from holding the event loop."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from typing import Generic, Self, TypeVar

T = TypeVar("T")

SLICE = 0.005
PART = 25


class _Paced(Generic[T]):
    """Not a generator, so that a loop can be left early with nothing to close."""

    __slots__ = ("_items", "_until")

    def __init__(self, items: Iterator[T]) -> None:
        self._items = items
        self._until = time.monotonic() + SLICE

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        if time.monotonic() > self._until:
            await asyncio.sleep(0)
            self._until = time.monotonic() + SLICE
        for item in self._items:
            return item
        raise StopAsyncIteration


def paced(items: Iterable[T]) -> AsyncIterator[T]:
    """The items, with a turn for everything else after each few milliseconds."""
    return _Paced(iter(items))


def paced_parts(items: Sequence[T]) -> AsyncIterator[Sequence[T]]:
    """The same a few at a time, for items that mostly take no longer than pacing them would."""
    return paced(items[first : first + PART] for first in range(0, len(items), PART))
