"""The exchange's default rules, through the guide's driver, against a gauge that misbehaves as each test says.

Strays are placed by what the gauge hears, not by the clock, so they come at the worst moment on any machine.
"""

import asyncio
import itertools
import socket
import time

import pytest

from bridge import late_replies
from bridge.driver import Host, patiently
from bridge.errors import NoAnswer, Refused, Unreachable
from bridge.mapping.validation import from_keys
from southbound.transports import serial_exchange
from southbound.transports.serial_exchange import Request, SerialExchange, text_line
from southbound.transports.serial_port import SerialSettings
from tests import guide
from tests.plant import until

GUIDE = guide.defined_in("gauge.py")
GaugeSimulator = guide.defined_in("gauge_simulator.py")["GaugeSimulator"]


class Bench:
    def __init__(self, folder):
        self.settings = from_keys(SerialSettings, {"port": str(folder / "port"), "timeout": "5s"})
        self.gauge = GaugeSimulator(self.settings, None, folder)
        self.driver = GUIDE["GaugeDriver"](self.settings, Host())
        self.pressure, self.limit = self.driver.offer(self.settings, {}).points
        self.send = self.gauge.send

    async def ask(self, name):
        """Without the driver's vote, which would hide a mistake of the exchange."""
        return float(await self.driver.line.ask(GUIDE["query"](name)))

    async def read(self, point):
        (block,) = self.driver.plan([point])
        return (await self.driver.read(block))[0]

    def next_replies(self, *replies):
        """In place of the true ones. None leaves one as it is."""
        left = list(replies)

        def send(reply):
            other = left.pop(0) if left else None
            self.send(reply if other is None else other)

        self.gauge.send = send

    def lag_behind(self, held):
        """From now on, each request brings the oldest reply that is still held back."""

        def send(reply):
            held.append(reply)
            self.send(held.pop(0))

        self.gauge.send = send

    async def time_out(self, call):
        vars(self.settings)["timeout"] = 0.05
        with pytest.raises(NoAnswer):
            await call
        vars(self.settings)["timeout"] = 5.0


@pytest.fixture
async def bench(tmp_path):
    bench = Bench(tmp_path)
    await bench.gauge.start()
    await bench.driver.open()
    bench.driver.line._owed.clear()  # as after some time
    yield bench
    await bench.driver.close()
    await bench.gauge.stop()


@pytest.mark.parametrize("reopen", [False, True])
@pytest.mark.parametrize("ending", ["timeout", "two timeouts", "cancel"])
async def test_a_late_reply_is_not_taken_however_late_it_is(bench, ending, reopen):
    held = []
    bench.gauge.send = held.append
    if ending == "cancel":
        asking = asyncio.create_task(bench.ask("P"))
        await until(lambda: held)
        asking.cancel()
        await asyncio.wait([asking])
    else:
        for count in range(1, 3 if ending == "two timeouts" else 2):
            await bench.time_out(bench.ask("P"))
            await until(lambda count=count: len(held) == count)
    bench.lag_behind(held)
    if reopen:
        await bench.driver.close()
        await bench.driver.open()
    assert [await bench.ask(name) for name in "LPL"] == [8.0, 1.0, 8.0]


async def test_a_copy_that_comes_only_after_the_next_request(bench):
    assert await bench.ask("P") == 1.0
    bench.lag_behind([b"1.0\n"])
    assert await bench.ask("L") == 8.0


async def test_a_stray_is_exposed_by_the_true_reply_after_it(bench, monkeypatch):
    monkeypatch.setattr(serial_exchange, "MIN_SETTLE", 0.4)

    def stray_first(reply):
        bench.send(b"7\n")
        asyncio.get_running_loop().call_later(0.005, bench.send, reply)

    bench.gauge.send = stray_first
    with pytest.raises(NoAnswer, match="more than one answer"):
        await bench.ask("P")


@pytest.mark.parametrize("reply", [b"1.0\n1.0\n", b"\xff\x00\n1.0\n", b"OK\n1.0\n", b"1.0\r\n"])
async def test_what_cannot_mislead_is_passed_over(bench, reply):
    bench.next_replies(reply)
    assert await bench.ask("P") == 1.0


@pytest.mark.parametrize("reply", [b"1.", b".0\n", b"\x931.0\n", b"1_0\n", b"nan\n", b"\n", b"1.01.0\n"])
async def test_a_damaged_reply_is_no_answer_and_the_next_is_good(bench, reply):
    bench.next_replies(reply)
    await bench.time_out(bench.ask("P"))
    assert await patiently(lambda: bench.ask("L"), 1) == 8.0


@pytest.mark.parametrize("reply", [b"71.0\n", b"0\n", b"9.0\n"])
async def test_a_number_that_was_damaged_into_another_is_outvoted(bench, reply):
    bench.next_replies(reply)
    assert await bench.read(bench.pressure) == 1.0


async def test_a_value_that_never_stands_still_is_served(bench):
    values = itertools.count(1)
    bench.gauge.send = lambda _: bench.send(b"%d\n" % next(values))
    assert await bench.read(bench.pressure) == 2.0


async def test_a_late_ok_does_not_answer_the_next_write(bench):
    held = []
    bench.gauge.send = held.append
    await bench.time_out(bench.driver.write(bench.limit, 6.0))
    await until(lambda: held)
    answer = bench.gauge.answer
    bench.gauge.answer = lambda request: "LOCKED" if "=" in request else answer(request)

    def late_ok_first(reply):
        bench.gauge.send = bench.send
        bench.send(held.pop())
        asyncio.get_running_loop().call_later(0.3, bench.send, reply)

    bench.gauge.send = late_ok_first
    with pytest.raises(Refused, match="locked"):
        await bench.driver.write(bench.limit, 7.0)


@pytest.mark.parametrize("reply", [b"OJ\n", b"xOK\n", b"K\n"])
async def test_a_damaged_ok_is_no_refusal(bench, reply):
    bench.next_replies(reply)
    await bench.driver.write(bench.limit, 6.0)
    assert [entry.value for entry in bench.gauge.taken] == [6.0]


async def test_the_age_of_a_value_counts_from_the_first_of_the_repeats(bench):
    bench.next_replies(b"")
    await bench.time_out(bench.ask("P"))
    began, heard = time.monotonic(), []
    bench.gauge.send = lambda reply: (heard.append(time.monotonic()), bench.send(reply))
    await bench.ask("L")
    assert len(heard) > 1
    asked, repeats, _ = late_replies.guarded_read.get()
    assert began <= asked <= heard[0]
    assert repeats == 1


async def test_a_reply_is_not_owed_for_ever(bench, monkeypatch):
    monkeypatch.setattr(late_replies, "RECOVERY_SECONDS", 0)
    monkeypatch.setattr(late_replies, "RECOVERY_TIMEOUTS", 0)
    bench.next_replies(b"1.")
    await bench.time_out(bench.ask("P"))
    await until(lambda: bench.driver.line.drop_unasked() == b"")
    replies = []
    bench.gauge.send = lambda reply: replies.append(reply) or bench.send(reply)
    assert await bench.ask("L") == 8.0
    assert replies == [b"8.0\n"]


async def test_a_protocols_own_way_to_resynchronise_runs_only_when_needed(bench):
    await bench.driver.close()
    calls = []

    async def resynchronise():
        calls.append("resynchronise")

    line = bench.driver.line = serial_exchange.SerialExchange(bench.settings, Host().trace, resynchronise=resynchronise)
    await line.open()
    assert [await bench.ask(name) for name in "PL"] == [1.0, 8.0]
    assert len(calls) == 1
    await bench.time_out(line.ask(Request(b"?\n", text_line("never"))))
    await bench.ask("P")
    assert len(calls) == 2


async def test_a_silent_station_does_not_slow_down_the_others(bench):
    def request(station):
        return Request(b"P?\n", GUIDE["NUMBER"], only_reads=True, station=station)

    bench.next_replies(b"")
    await bench.time_out(bench.driver.line.ask(request("a")))
    replies = []
    bench.gauge.send = lambda reply: (replies.append(reply), bench.send(reply))
    await bench.driver.line.ask(request("b"))
    assert len(replies) == 1
    await bench.driver.line.ask(request("a"))
    assert len(replies) == 3


async def test_what_the_network_has_held_back_is_not_delivered_after_the_timeout():
    """The peer does not read, so its window closes and the end of the request waits in our kernel."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
        keys = {"port": f"socket://127.0.0.1:{listener.getsockname()[1]}", "timeout": "50ms", "baud": 10_000_000}
        line = SerialExchange(from_keys(SerialSettings, keys), Host().trace)
        await line.open()
        try:
            with listener.accept()[0] as peer:
                with pytest.raises(NoAnswer):
                    await line.ask(Request(bytes(10_000) + b"L=5\n", GUIDE["WORD"]))
                peer.settimeout(20)
                received = b""
                with pytest.raises(ConnectionResetError):
                    while not received.endswith(b"L=5\n"):
                        received += peer.recv(65536)
            with pytest.raises(Unreachable, match="does not acknowledge"):
                await line.ask(GUIDE["query"]("P"))
        finally:
            await line.close()


async def test_one_standstill_does_not_lengthen_the_settling_time_of_later_requests(bench):
    """It would slow a scan so much that its values went stale. Only the exchange's own figure is looked at."""
    line = bench.driver.line
    await bench.ask("P")
    bench.gauge.send = lambda reply: (time.sleep(0.6), bench.send(reply))
    await bench.ask("P")
    slowest = line._usual_think_time()
    assert slowest > 0.5
    bench.gauge.send = bench.send
    await bench.ask("P")
    assert line._usual_think_time() < 0.8 * slowest


async def test_a_slow_reply_is_no_part_of_what_a_read_takes_at_least(bench):
    for _ in range(3):
        await bench.ask("P")
    bench.gauge.send = lambda reply: (time.sleep(0.4), bench.send(reply))
    late_replies.guarded_read.set(None)
    await bench.ask("P")
    assert 0 < late_replies.guarded_read.get().least < 0.8
