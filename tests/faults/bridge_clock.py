"""Turns the bridge's timestamps into times of the campaign's clock."""

import time
from dataclasses import dataclass

NEAR = 0.2
"""How far a timestamp may lie outside the time in which the clock is known to have had a setting."""
SMALLEST_STEP = 0.005


def wall_minus_monotonic():
    while True:
        before, wall, after = time.monotonic(), time.time(), time.monotonic()
        if after - before < 0.001:
            return wall - before


@dataclass(slots=True)
class Setting:
    """The bridge's clock was `lead` ahead of the monotonic clock, at most from `since` to `until` on that clock."""

    lead: float
    since: float
    until: float


class BridgeClock:
    """The bridge's clock steps when the campaign says so, and when the computer's own clock is corrected."""

    def __init__(self, now, real=time.monotonic, lead=wall_minus_monotonic):
        self._now, self._real, self._lead = now, real, lead
        self._offset = 0
        began = real()
        self._settings = [Setting(lead(), began, began)]

    def step(self, offset):
        """The bridge's clock is now this far ahead of the computer's."""
        self._offset = offset
        self.follow()

    def follow(self):
        """Call this often, so that the moment of a correction is known."""
        latest, lead = self._settings[-1], self._lead() + self._offset
        looked, latest.until = latest.until, self._real()
        if abs(lead - latest.lead) > SMALLEST_STEP:
            self._settings.append(Setting(lead, looked, latest.until))

    def moments(self, stamp):
        """The times at which the bridge's clock has shown `stamp`, by the campaign's clock."""
        self.follow()
        self._now()  # a standstill must be known before times are converted
        return tuple(
            self._now.at(stamp - one.lead)
            for one in self._settings
            if one.since - NEAR < stamp - one.lead < one.until + NEAR
        )
