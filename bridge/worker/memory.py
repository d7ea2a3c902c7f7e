"""Frees a process's memory without holding its loop for longer than a hardware watchdog or a client allows."""

import asyncio
import contextlib
import ctypes
import gc
from collections.abc import Iterator

MAX_COLLECTED = 20_000
"""Objects that a full collection may have to look at, which takes a few milliseconds."""
MAX_TIDIED = 100_000
"""The same for the main process, which may pause for some tens of milliseconds."""
_FREED_AT_ONCE = 2000


@contextlib.contextmanager
def building() -> Iterator[None]:
    """Around making objects that last. If there are many by then, the collector never looks at them.

    Only then: it also loses sight of all else that is alive, such as each open connection, and never frees its cycles.
    """
    _collect_if_quick(MAX_COLLECTED)  # garbage that is frozen would stay for ever
    gc.disable()
    try:
        yield
    finally:
        if gc.get_count()[0] > MAX_COLLECTED or _count_objects() > MAX_COLLECTED:
            gc.freeze()
        gc.enable()


async def free(remains: list[object]) -> None:
    """Bit by bit, with the loop running in between."""
    while remains:
        await asyncio.sleep(0)
        del remains[-_FREED_AT_ONCE:]


async def tidy() -> None:
    """Call this now and then in the main process. It frees what closed sessions and past bursts have left.

    By itself, Python looks at old objects only after a million new ones, which can take days. And glibc keeps freed
    memory that lies between blocks in use, so that the process would stay as large as its worst moment.
    """
    _collect_if_quick(MAX_TIDIED)
    await give_back()


async def give_back() -> None:
    """Return to the system the memory that glibc has kept."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        await asyncio.to_thread(trim, 0)


def _collect_if_quick(most_objects: int) -> None:
    if _count_objects() <= most_objects:
        gc.collect()


def _count_objects() -> int:
    """Those that are not frozen. All happens in one call, so that no other thread runs while the lists exist.

    A thread that was building a tuple would fail with SystemError, as a list holds a second reference to that tuple.
    """
    return sum(map(len, map(gc.get_objects, range(3))))
