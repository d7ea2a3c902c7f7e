"""One timer for all of a worker's periodic steps that have the same period. No task runs for a step."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import NamedTuple

from bridge.wakeup import delay_until
from bridge.worker.periodic_timer import PeriodicTimer


class _Member(NamedTuple):
    step: Callable[[], bool]
    after: int
    ended: asyncio.Future[int]


class _Beat:
    """A beat calls the steps of its members at each multiple of its period, for as long as it has any."""

    def __init__(self, loop: asyncio.AbstractEventLoop, period: float) -> None:
        self.members: list[_Member] = []
        self._loop, self._period = loop, period
        self._timer = PeriodicTimer(period)
        self._set_timer()

    def stop(self) -> None:
        self._handle.cancel()

    def _set_timer(self) -> None:
        self._number = self._timer.next_beat(time.monotonic())
        self._handle = self._loop.call_later(delay_until(self._number * self._period), self._run)

    def _run(self) -> None:
        for step, after, ended in self.members:
            if self._number > after and not ended.done():
                try:
                    if not step():
                        ended.set_result(self._number)
                except StopIteration as error:  # a future does not take this one
                    ended.set_exception(RuntimeError(f"a periodic step raised {error!r}"))
                except Exception as error:
                    ended.set_exception(error)
        self._set_timer()


_beats: dict[tuple[asyncio.AbstractEventLoop, float], _Beat] = {}


def beat_number(period: float) -> int:
    """The number of the latest multiple of `period`."""
    return math.floor(time.monotonic() / period)


async def repeat(step: Callable[[], bool], period: float, after: int = -1) -> int:
    """Call `step` at each beat with a number above `after`, until it returns False. Returns that beat's number."""
    loop = asyncio.get_running_loop()
    if (loop, period) not in _beats:
        _beats[loop, period] = _Beat(loop, period)
    beat, member = _beats[loop, period], _Member(step, after, loop.create_future())
    beat.members.append(member)
    try:
        return await member.ended
    finally:
        beat.members.remove(member)
        if not beat.members:
            _beats.pop((loop, period)).stop()
