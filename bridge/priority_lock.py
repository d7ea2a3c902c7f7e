"""A lock that serves the most urgent task first.

The rules:
- A cycle goes before everything.
- Otherwise the most urgent goes first, and among equals the one that has waited longest.
- No kind of work starves: once passed over for its `_PATIENCE`, it gets one turn.
- Scans that writes have passed over get a *share*: all that were due by then go first, for `_SHARE` at most. With one
  turn each time, a flood of writes would make the values of a device with a few blocks overdue.

The core sets the urgency of each task, so a driver only writes `async with self.wire:`.
"""

import asyncio
import math
import time
from collections import deque
from contextvars import ContextVar
from enum import IntEnum
from typing import NamedTuple


class Urgency(IntEnum):
    """The urgency of a task decides its place in the queue of a `PriorityLock`. The lowest goes first."""

    CYCLE = 0
    WRITE = 1
    RETRY = 2
    SCAN = 3
    SPARE = 4


urgency: ContextVar[Urgency] = ContextVar("urgency", default=Urgency.SCAN)
scan_due: ContextVar[float] = ContextVar("scan_due", default=math.inf)
"""When the task's read was due, by the monotonic clock. The core sets it."""

_PATIENCE = {Urgency.WRITE: 0.5, Urgency.RETRY: 0.5, Urgency.SCAN: 0.5, Urgency.SPARE: 2.0}
_SHARE = 0.5


class _Waiter(NamedTuple):
    turn: asyncio.Future[None]
    due: float


class PriorityLock:
    """A priority lock lets one task at a time use a wire, the most urgent first."""

    def __init__(self) -> None:
        self._held = False
        self._waiting: dict[Urgency, deque[_Waiter]] = {level: deque() for level in Urgency}
        self._passed_over: dict[Urgency, float] = {}
        self._share_began: float | None = None
        self._queued = 0
        """The places in all queues together."""

    @property
    def is_free(self) -> bool:
        """Whether no task holds the lock or waits for it."""
        return not self._held and not self._queued

    async def __aenter__(self) -> None:
        if not self._held and not self._queued:
            self._held = True
            return
        turn = asyncio.get_running_loop().create_future()
        queue = self._waiting[urgency.get()]
        queue.append(_Waiter(turn, scan_due.get()))
        self._queued += 1
        try:
            await turn
        except asyncio.CancelledError:
            if not turn.cancelled():
                self._release()
            raise

    async def __aexit__(self, *_: object) -> None:
        self._release()

    def _release(self) -> None:
        self._held = False
        if self._queued:
            # Not at once: the task that leaves may ask again, and be the most urgent.
            loop = asyncio.get_running_loop()
            if self._share_began is None:
                loop.call_soon(self._grant)
            else:
                loop.call_soon(loop.call_soon, self._grant)  # a scan lets the loop run once between two reads
        else:
            self._share_began = None

    def _grant(self) -> None:
        for queue in self._waiting.values():
            while queue and queue[0].turn.cancelled():
                queue.popleft()
                self._queued -= 1
        levels = [level for level, queue in self._waiting.items() if queue]
        if self._held or not levels:
            return
        chosen = self._choose(levels)
        self._held = True
        self._queued -= 1
        self._waiting[chosen].popleft().turn.set_result(None)

    def _choose(self, levels: list[Urgency]) -> Urgency:
        """Which of the waiting levels, most urgent first, has the next turn."""
        now = time.monotonic()
        since = self._passed_over = {level: self._passed_over.get(level, now) for level in levels[1:]}
        if (began := self._share_began) is not None:
            is_wanted = any(waiter.due < began for waiter in self._waiting[Urgency.SCAN])
            if not is_wanted or now - began > _SHARE:
                self._share_began = None
        chosen = levels[0]
        if chosen is not Urgency.CYCLE:
            chosen = next((level for level in since if now - since[level] > _PATIENCE[level]), chosen)
        if self._share_began is None:
            if chosen is Urgency.SCAN and levels[0] is Urgency.WRITE:
                self._share_began = now
        elif chosen is Urgency.WRITE:
            chosen = levels[1]  # a retry or a scan
        since.pop(chosen, None)
        return chosen
