"""Sleeps that cost little CPU. In an idle bridge, waking up takes longer than the work that follows."""

import asyncio
import math
import time

_EARLY = 0.002
"""The loop's timers count whole milliseconds, so a sleep can end this much too soon."""


def until_next(period: float) -> float:
    """Seconds until the clock's next multiple of `period`. Periodic tasks that sleep this long wake up together."""
    return delay_until((math.floor((time.monotonic() + _EARLY) / period) + 1) * period)


def delay_until(at: float) -> float:
    """The sleep that ends in the millisecond of `at`. Sleeps to the same time then share one wake-up.

    The loop rounds both its clock and a delay to milliseconds, so `at - now` would end in one of two.
    """
    if at == math.inf:
        return at
    return max(round(at * 1000) - math.floor(time.monotonic() * 1000), 0) / 1000


class Wakeup:
    """A wakeup lets one task at a time sleep until it is woken, or until a time has passed.

    It costs less than an `asyncio.Event` with a timeout.
    It remembers nothing: a `wake` while no task sleeps has no effect. So check your condition just before `wait`.
    """

    def __init__(self) -> None:
        self._sleeper: asyncio.Future[None] | None = None

    async def wait(self, seconds: float) -> None:
        """`seconds` may be infinite. The loop may round it to whole milliseconds, up or down."""
        loop = asyncio.get_running_loop()
        sleeper = self._sleeper = loop.create_future()
        timer = loop.call_later(seconds, self.wake) if seconds < math.inf else None
        try:
            await sleeper
        finally:
            if timer:
                timer.cancel()

    def wake(self) -> None:
        sleeper, self._sleeper = self._sleeper, None
        if sleeper and not sleeper.done():
            sleeper.set_result(None)
