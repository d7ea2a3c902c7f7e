"""Beats at the multiples of a period, so that the devices of a worker wake it together. No I/O."""

import math

TICK = 0.1
"""The period of a worker's housekeeping."""


def on_tick(now: float, period: float) -> float:
    """When to repeat something that has first been done now. A long period is cut short once, to end on a tick."""
    if period < 2 * TICK:
        return now + period
    return math.floor((now + period) / TICK) * TICK


class PeriodicTimer:
    """A periodic timer gives the pause until the next multiple of its period."""

    def __init__(self, period: float) -> None:
        self._period = period
        self._beat: int | None = None

    def next_beat(self, now: float) -> int:
        """The number of the next beat. Of those that were missed, only one is made up for."""
        past = math.floor(now / self._period)
        self._beat = past + 1 if self._beat is None else max(self._beat + 1, past)
        return self._beat

    def pause(self, now: float) -> float:
        """The time until the next beat."""
        return max(self.next_beat(now) * self._period - now, 0.0)
