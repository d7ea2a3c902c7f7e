"""A lock that serves the most urgent task first.

The rules:
- A cycle goes before everything.
- Otherwise the most urgent goes first, and among equals the one that has waited longest.
- No kind of work starves: once passed over for its `_PATIENCE`, it gets one turn.

The core sets the urgency of each task, so a driver only writes `async with self.wire:`.
"""

import asyncio
import time
from collections import deque
from contextvars import ContextVar
from enum import IntEnum


class Urgency(IntEnum):
    """The urgency of a task decides its place in the queue of a `PriorityLock`. The lowest goes first."""

    CYCLE = 0
    WRITE = 1
    RETRY = 2
    SCAN = 3
    SPARE = 4


urgency: ContextVar[Urgency] = ContextVar("urgency", default=Urgency.SCAN)

_PATIENCE = {Urgency.WRITE: 0.5, Urgency.RETRY: 0.5, Urgency.SCAN: 0.5, Urgency.SPARE: 2.0}


class PriorityLock:
    """A priority lock lets one task at a time use a wire, the most urgent first."""

    def __init__(self) -> None:
        self._held = False
        self._waiting: dict[Urgency, deque[asyncio.Future[None]]] = {level: deque() for level in Urgency}
        self._passed_over: dict[Urgency, float] = {}
        self._queued = 0
        """The places in all queues together."""

    async def __aenter__(self) -> None:
        if not self._held and not self._queued:
            self._held = True
            return
        turn = asyncio.get_running_loop().create_future()
        queue = self._waiting[urgency.get()]
        queue.append(turn)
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
            asyncio.get_running_loop().call_soon(self._grant)

    def _grant(self) -> None:
        for queue in self._waiting.values():
            while queue and queue[0].cancelled():
                queue.popleft()
                self._queued -= 1
        levels = [level for level, queue in self._waiting.items() if queue]
        if self._held or not levels:
            return
        now = time.monotonic()
        since = self._passed_over = {level: self._passed_over.get(level, now) for level in levels[1:]}
        chosen = levels[0]
        if chosen is not Urgency.CYCLE:
            chosen = next((level for level in since if now - since[level] > _PATIENCE[level]), chosen)
        since.pop(chosen, None)
        self._held = True
        self._queued -= 1
        self._waiting[chosen].popleft().set_result(None)
