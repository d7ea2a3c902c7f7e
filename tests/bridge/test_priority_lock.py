import asyncio
import time
from types import SimpleNamespace

import pytest

from bridge import priority_lock as module
from bridge.priority_lock import PriorityLock, Urgency, scan_due, urgency


async def take(lock, level, order, name, times=1, each=lambda: None):
    urgency.set(level)
    for _ in range(times):
        async with lock:
            order.append(name)
            each()
            await asyncio.sleep(0)


async def test_the_most_urgent_goes_first_and_equals_keep_their_order():
    lock, order = PriorityLock(), []
    async with lock:
        levels = [Urgency.SPARE, Urgency.SCAN, Urgency.WRITE, Urgency.SCAN, Urgency.CYCLE, Urgency.WRITE]
        tasks = [asyncio.create_task(take(lock, level, order, n)) for n, level in enumerate(levels)]
        await asyncio.sleep(0)
    await asyncio.gather(*tasks)
    assert order == [4, 2, 5, 1, 3, 0]


@pytest.mark.parametrize(
    ("scans", "read_time", "due_in", "expected"),
    [(3, 0.01, 0, "wwwwssswwwwww"), (6, 0.2, 0, "wwwwssswwwssswww"), (2, 0, 60, "wwwwswwwswww")],
)
async def test_a_flood_of_writes_leaves_scans_a_limited_share(monkeypatch, scans, read_time, due_in, expected):
    clock = SimpleNamespace(now=time.monotonic())
    monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: clock.now))
    lock, order = PriorityLock(), []

    scan_due.set(clock.now + due_in)

    def pass_time():
        clock.now += 0.2 if order[-1] == "w" else read_time

    await asyncio.gather(
        take(lock, Urgency.WRITE, order, "w", 10, pass_time), take(lock, Urgency.SCAN, order, "s", scans, pass_time)
    )
    assert "".join(order) == expected


async def test_a_cancelled_waiter_does_not_keep_the_turn():
    lock, order = PriorityLock(), []
    for steps in range(3):  # before, as and after it is granted
        async with lock:
            doomed = asyncio.create_task(take(lock, Urgency.WRITE, [], "doomed"))
            other = asyncio.create_task(take(lock, Urgency.SCAN, order, steps))
            await asyncio.sleep(0)
        for _ in range(steps):
            await asyncio.sleep(0)
        doomed.cancel()
        await asyncio.wait_for(other, 10)
    assert order == [0, 1, 2]
