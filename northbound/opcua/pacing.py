"""Keeps long work from holding the event loop."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from typing import Generic, Self, TypeVar

T = TypeVar("T")

SLICE = 0.005
PART = 25


class Pacer:
    """A pacer gives everything else a turn after each few milliseconds of one piece of work."""

    __slots__ = ("_until",)

    def __init__(self) -> None:
        self._until = time.monotonic() + SLICE

    async def pause_if_due(self) -> None:
        if time.monotonic() > self._until:
            await asyncio.sleep(0)
            self._until = time.monotonic() + SLICE


class _Paced(Pacer, Generic[T]):
    """Not a generator, so that a loop can be left early with nothing to close."""

    __slots__ = ("_items",)

    def __init__(self, items: Iterator[T]) -> None:
        super().__init__()
        self._items = items

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        await self.pause_if_due()
        for item in self._items:
            return item
        raise StopAsyncIteration


def paced(items: Iterable[T]) -> AsyncIterator[T]:
    """The items, with a turn for everything else after each few milliseconds."""
    return _Paced(iter(items))


def paced_parts(items: Sequence[T]) -> AsyncIterator[Sequence[T]]:
    """The same a few at a time, for items that mostly take no longer than pacing them would."""
    return paced(items[first : first + PART] for first in range(0, len(items), PART))
