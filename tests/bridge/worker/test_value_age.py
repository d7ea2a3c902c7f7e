"""How old a Good value can get. The real poller runs on a simulated clock, so the machine's load plays no part."""

import asyncio
import itertools
import selectors
import time
import types

import pytest

from bridge.driver import Block, Driver
from bridge.errors import NoAnswer
from bridge.late_replies import GuardedRead, guarded_read
from bridge.mapping.config import DeviceConfig
from bridge.points import Offer, Point
from bridge.priority_lock import Urgency, urgency
from bridge.settings import DeviceSettings
from bridge.values import DataType, Quality
from bridge.worker.messages import Changes
from bridge.worker.poller import Poller

SETTINGS = DeviceSettings(scan=0.1, timeout=0.4, retries=1)
PROMISED = 1.9
NAMES = ("input", "output", "third")


class SkippingSelector(selectors.DefaultSelector):
    """Moves its clock on in place of waiting."""

    now = 1000.0

    def select(self, timeout=None):
        self.now += timeout + 1e-6
        return super().select(0)


class Line(Driver[DeviceSettings]):
    """One lane of three blocks, with an allowance as large as that of the guide's gauge."""

    Settings = DeviceSettings
    takes, losses, allowance = 0.05, 0, 7.2
    settles, repeats = 0.0, 0

    @classmethod
    def offer(cls, settings, known):
        return Offer([Point(name, DataType.UINT32) for name in NAMES])

    async def open(self):
        self.count = itertools.count()

    async def close(self):
        pass

    def plan(self, points):
        return [Block([point], allowance=self.allowance) for point in points]

    async def read(self, block):
        if self.losses:
            self.losses -= 1
            await asyncio.sleep(self.settings.timeout)
            raise NoAnswer("no answer", "")
        await asyncio.sleep(self.takes)
        if self.settles:
            guarded_read.set(GuardedRead(time.monotonic(), self.repeats, 0.05))
            await asyncio.sleep(self.settles)
        return [next(self.count)]


class Bench:
    def __init__(self):
        config, room = DeviceConfig("d", "line", Line, SETTINGS), asyncio.Event()
        room.set()
        self.good_since, self.turned_bad, self.oldest = {}, set(), 0.0
        self.poller = Poller(1, config, {}, types.SimpleNamespace(send=self._hear, room=room))
        self.line, self.scanner = self.poller._driver, self.poller._scanner
        self._config = config

    def _hear(self, message):
        if isinstance(message, Changes):
            for name in (self._names[number] for number in message.numbers):
                self._note_ages()
                if message.quality == Quality.GOOD:
                    self.good_since[name] = time.monotonic()
                else:
                    self.good_since.pop(name, None)
                    self.turned_bad.add(name)

    def _note_ages(self):
        self.oldest = max([self.oldest, *(time.monotonic() - since for since in self.good_since.values())])

    async def run(self, story):
        layout, schedule, numbering = self.poller.prepare(self._config, {})
        self._names = {source.sinks[0].number: address for address, source in schedule.sources.items()}
        self.poller.adopt(1, self._config, layout, schedule, numbering)
        task = asyncio.create_task(self.poller.run())
        await story
        self._note_ages()
        assert self.good_since.keys() == set(NAMES)
        task.cancel()
        await asyncio.wait([task])

    async def write(self, seconds):
        """What a write does to the scanner: it holds the lane, and asks for its point to be read back."""
        async with self.scanner.lanes[""].lock:
            await asyncio.sleep(seconds)
            self.scanner.read_back("output", None)


@pytest.fixture
def bench(monkeypatch):
    selector, bench = SkippingSelector(), Bench()
    monkeypatch.setattr(time, "monotonic", lambda: selector.now)

    def play(story):
        loop = asyncio.SelectorEventLoop(selector)
        try:
            loop.run_until_complete(bench.run(story))
        finally:
            loop.close()

    bench.play, bench.clock = play, selector
    return bench


def test_steady_writes_do_not_starve_the_other_blocks(bench):
    async def story():
        await asyncio.sleep(2)
        for _ in range(50):
            await bench.write(0.2)

    bench.play(story())
    assert bench.oldest < PROMISED
    assert not bench.turned_bad


@pytest.mark.parametrize("read_time", [0.005, 0.05, 0.4])
@pytest.mark.parametrize("write_time", [0.005, 0.2])
def test_a_flood_of_urgent_writes_turns_no_value_bad(bench, read_time, write_time):
    async def story():
        await asyncio.sleep(5)
        urgency.set(Urgency.WRITE)
        began = time.monotonic()
        for _ in range(round(5 / write_time)):
            await bench.write(write_time)
        assert time.monotonic() - began < 15, "the writes keep their share too"

    bench.line.takes, bench.line.allowance = read_time, 0
    bench.play(story())
    assert not bench.turned_bad


@pytest.mark.parametrize("takes", [0.9, 3.0])
def test_reads_that_are_slow_after_a_lost_reply_earn_no_time(bench, takes):
    async def story():
        await asyncio.sleep(2)
        bench.line.losses, bench.line.takes = 1, takes
        await asyncio.sleep(7)
        bench.line.takes = 0.05
        await asyncio.sleep(5)

    bench.play(story())
    assert bench.oldest < PROMISED
    assert bench.turned_bad == set(NAMES)


@pytest.mark.parametrize("cause", ["slow spell", "reconnection", "standstill", "slow spell, then a loss"])
def test_a_quick_line_earns_no_time_by_reads_that_were_slow(bench, cause):
    async def story():
        await asyncio.sleep(2)
        if cause == "reconnection":
            bench.poller.station_lost("", "the port has gone")
        if cause == "standstill":
            while not bench.scanner.under_way:
                await asyncio.sleep(0.01)
            bench.clock.now += 1.0
            await asyncio.sleep(0.11)
        else:
            bench.line.takes = 0.45
            await asyncio.sleep(4)
        bench.line.losses = int(cause.endswith("loss"))
        await asyncio.sleep(0.9 * bench.line.losses)
        bench.line.takes = 0.05
        await bench.write(5)
        await asyncio.sleep(1)

    bench.line.allowance = 0.4
    bench.play(story())
    assert bench.oldest < PROMISED + (cause == "standstill")


def test_the_time_that_a_reply_was_held_back_counts_as_age(bench):
    async def story():
        await asyncio.sleep(2)
        bench.line.settles = 0.4
        await asyncio.sleep(2)
        bench.oldest = 0.0
        await bench.write(5)
        bench.line.settles = 0
        await asyncio.sleep(1)

    bench.line.allowance = 0.4
    bench.play(story())
    assert bench.oldest + 0.4 < PROMISED


@pytest.mark.parametrize("repeats", [0, 1])
def test_reads_that_are_held_back_from_the_start_earn_no_time(bench, repeats):
    async def story():
        await asyncio.sleep(4)
        await bench.write(5)
        await asyncio.sleep(1.3)

    bench.line.takes, bench.line.settles, bench.line.repeats = 0, 0.4, repeats
    bench.line.allowance = 0.4
    bench.play(story())
    assert bench.oldest + 0.4 < PROMISED


def test_a_line_that_becomes_slow_for_good_is_good_again(bench):
    async def story():
        await asyncio.sleep(2)
        bench.line.takes = 1.0
        await asyncio.sleep(60)
        assert bench.turned_bad
        bench.turned_bad.clear()
        await asyncio.sleep(30)

    bench.line.allowance = 0
    bench.play(story())
    assert not bench.turned_bad


def test_values_turn_bad_behind_a_request_that_holds_their_lane(bench):
    async def story():
        await asyncio.sleep(2)
        await bench.write(5)
        await asyncio.sleep(1)

    bench.play(story())
    assert bench.oldest < PROMISED
    assert bench.turned_bad == set(NAMES)


def test_a_standstill_of_the_worker_earns_only_its_own_length(bench):
    async def story():
        await asyncio.sleep(2)
        write = asyncio.create_task(bench.write(6))
        for _ in range(3):
            await asyncio.sleep(1.1)
            bench.clock.now += 0.55
        await write
        await asyncio.sleep(1)

    bench.play(story())
    assert bench.oldest < PROMISED + 0.55


@pytest.mark.parametrize(("allowance", "times"), [(0, [1.0, 1.3, 0.9]), (7.2, [0.7, 4.0, 0.7, 2.1])])
def test_a_healthy_slow_line_stays_good(bench, allowance, times):
    async def story():
        for bench.line.takes in times * 3:
            await asyncio.sleep(7)
            await bench.write(0.7)

    bench.line.allowance, bench.line.takes = allowance, times[0]
    bench.play(story())
    assert bench.oldest > PROMISED
    assert not bench.turned_bad
