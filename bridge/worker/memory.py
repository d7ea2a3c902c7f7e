"""Keeps Python's handling of memory from holding a worker's loop for longer than a hardware watchdog allows."""

import asyncio
import contextlib
import gc
from collections.abc import Iterator

MAX_COLLECTED = 20_000
"""Objects that a full collection may have to look at, which takes a few milliseconds."""
_FREED_AT_ONCE = 2000


@contextlib.contextmanager
def building() -> Iterator[None]:
    """Around making objects that last. If there are many by then, the collector never looks at them.

    Only then: it also loses sight of all else that is alive, such as each open connection, and never frees its cycles.
    """
    gc.disable()
    try:
        yield
    finally:
        if gc.get_count()[0] > MAX_COLLECTED or len(gc.get_objects()) > MAX_COLLECTED:
            gc.freeze()
        gc.enable()


async def free(remains: list[object]) -> None:
    """Bit by bit, with the loop running in between."""
    while remains:
        await asyncio.sleep(0)
        del remains[-_FREED_AT_ONCE:]
