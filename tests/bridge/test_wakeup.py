import asyncio
import math

import pytest

from bridge.wakeup import Wakeup, until_next


@pytest.mark.parametrize(("now", "pause"), [(7.01, 0.09), (7.09, 0.01), (7.0995, 0.101)])
def test_a_pause_ends_on_a_multiple_and_a_timer_that_fires_early_brings_no_second_beat(monkeypatch, now, pause):
    with monkeypatch.context() as patch:
        patch.setattr("time.monotonic", lambda: now)
        found = until_next(0.1)
    assert found == pytest.approx(pause)


async def test_a_sleep_ends_when_its_time_is_up_or_it_is_woken_meanwhile():
    wakeup = Wakeup()
    await wakeup.wait(0.001)
    wakeup.wake()  # nobody sleeps
    sleeper = asyncio.create_task(wakeup.wait(math.inf))
    await asyncio.sleep(0.01)
    assert not sleeper.done()
    wakeup.wake()
    await asyncio.wait_for(sleeper, 10)
