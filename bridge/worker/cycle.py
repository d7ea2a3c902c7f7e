"""Runs the cycles of a driver that has a `cycle_period`."""

import asyncio
import time
from typing import Any

from bridge.driver import Driver
from bridge.errors import DeviceError, Unreachable
from bridge.priority_lock import Urgency, urgency
from bridge.worker.beats import beat_number, repeat
from bridge.worker.fence import fence
from bridge.worker.health import DeviceHealth


async def run_cycles(driver: Driver[Any], health: DeviceHealth, period: float) -> None:
    """Until the device is lost. Of the beats that a slow cycle has missed, one is made up for."""
    device = health.stations[""]

    def quick_cycle() -> bool:
        fence.check()
        if not (device.open and driver.quick_cycle()):
            return False
        health.last_answer = time.monotonic()
        return True

    urgency.set(Urgency.CYCLE)
    served = beat_number(period)
    while device.open:
        try:
            await health.attempt(driver.cycle)
        except DeviceError as error:
            health.lose(error.station if isinstance(error, Unreachable) else "", str(error))
        if (latest := beat_number(period)) > served:
            served = latest
            await asyncio.sleep(0)
        else:
            served = await repeat(quick_cycle, period, after=served)
