"""A worker process: it runs the pollers that the main process asks for, for as long as that is alive."""

import asyncio
import pickle
import signal
import socket
import sys
import time
from typing import Any

import structlog
import uvloop

from bridge.mapping.config import DeviceConfig
from bridge.values import Outcome, Verdict
from bridge.wakeup import Wakeup, delay_until
from bridge.worker import memory
from bridge.worker import messages as m
from bridge.worker.channel import MessagePipe
from bridge.worker.fence import Deadline, fence
from bridge.worker.periodic_timer import PeriodicTimer
from bridge.worker.poller import Poller
from bridge.worker.priority import FAST_CYCLE, Priority

DEAD_MAN = 30
"""Seconds after which the kernel ends a worker whose loop is stuck, in case no main process is left to."""


class Worker:
    """A worker runs pollers as the main process asks, and exchanges heartbeats with it."""

    def __init__(self, link: socket.socket, deadline: Deadline | None = None) -> None:
        """With a `deadline`, no device is opened before `Release`."""
        self._loop = asyncio.get_running_loop()
        self._channel = MessagePipe(link, self._handle, lambda: self._end(clean=False))
        self._pollers: dict[int, tuple[Poller, asyncio.Task[None]]] = {}
        self._orders: asyncio.Queue[m.Configure | m.Release | m.Stop] = asyncio.Queue()
        self._deadline = deadline
        self._released = asyncio.Event()
        self._exchange_times: dict[int, dict[str, float]] = {}
        if deadline is None:
            self._released.set()
        self._traced: set[int] = set()
        self._priority = Priority()
        self._heard = time.monotonic()
        self._wakeup = Wakeup()
        self._ended: asyncio.Future[bool] = self._loop.create_future()

    async def run(self) -> None:
        structlog.configure(processors=[structlog.processors.format_exc_info, self._forward])
        self._loop.add_signal_handler(signal.SIGTERM, self._end, True)
        orders = asyncio.create_task(self._carry_out_orders())
        timer = PeriodicTimer(m.BEAT_PERIOD)
        while not self._ended.done():
            if orders.done():
                orders.result()
            self._beat()
            cycles = (poller.cycle_period for poller, _ in self._pollers.values())
            is_fast = any(cycle and cycle <= FAST_CYCLE for cycle in cycles)
            self._priority.review(wanted=is_fast and self._released.is_set())
            if not self._ended.done():
                now = time.monotonic()
                await self._wakeup.wait(delay_until(now + timer.pause(now)))
        orders.cancel()
        await asyncio.gather(*(self._stop(run, self._ended.result()) for run in list(self._pollers)))
        self._priority.review(wanted=False)  # while Python exits, nothing handles the signal for a long burst
        self._channel.close()

    def _beat(self) -> None:
        fence.check()
        signal.alarm(DEAD_MAN)
        if time.monotonic() - self._heard > m.HANG_LIMIT:
            self._channel.drain()
            if time.monotonic() - self._heard > m.HANG_LIMIT:
                self._end(clean=False)
                return
        self._channel.send(m.Beat(time.monotonic()))

    def _end(self, clean: bool) -> None:
        if not self._ended.done():
            self._ended.set_result(clean)
            self._wakeup.wake()

    def _handle(self, message: object) -> None:
        match message:
            case m.Beat(at):
                self._heard = at
            case m.Request(run, ticket):
                if run in self._pollers:
                    self._pollers[run][0].jobs.submit(message)
                else:
                    outcome = Outcome(Verdict.NO_COMMUNICATION, "the device has not answered yet")
                    self._channel.send(m.Reply(run, ticket, outcome))
            case m.Configure() | m.Release() | m.Stop():
                self._orders.put_nowait(message)
            case m.Watch(run, tracing):
                if tracing:
                    self._traced.add(run)
                else:
                    self._traced.discard(run)
                if run in self._pollers:
                    self._pollers[run][0].watch(tracing)
            case m.Resync():
                self._channel.send(m.Resynced())
                for poller, _ in self._pollers.values():
                    poller.resync()
            case m.Quit():
                self._end(clean=True)

    async def _carry_out_orders(self) -> None:
        """One order at a time, so that a port is closed before its next user opens it."""
        while True:
            order = await self._orders.get()
            if isinstance(order, m.Stop):
                await self._stop(order.run, clean=True)
                self._channel.send(m.Stopped(order.run))
                continue
            if isinstance(order, m.Release):
                assert self._deadline
                fence.arm(self._deadline)
                self._exchange_times |= order.exchange_times
                self._released.set()
                continue
            try:
                await self._configure(order)
            except Exception as error:
                structlog.get_logger().exception("a driver could not be started")
                self._channel.send(m.Health(order.run, "", False, f"the driver could not be started: {error!r:.200}"))

    async def _configure(self, order: m.Configure) -> None:
        known = None
        if not self._released.is_set() and order.run in self._pollers:
            await self._stop_poller(order.run, clean=False)  # its driver was made for what was known then
        with memory.building():
            config: DeviceConfig = await asyncio.to_thread(pickle.loads, order.config)
        running = self._pollers.get(order.run)
        poller = running[0] if running else Poller(order.run, config, order.known, self._channel)
        with memory.building():
            while known is not poller.known:  # the driver may discover more meanwhile
                known = poller.known
                prepared = await asyncio.to_thread(poller.prepare, config, known)
        remains = poller.belongings()
        poller.adopt(order.revision, config, *prepared)
        if not running:
            self._exchange_times[order.run] = order.exchange_times
            poller.watch(order.run in self._traced)
            self._pollers[order.run] = poller, asyncio.create_task(self._poll(order.run, poller))
        await memory.free(remains)
        await memory.give_back()

    async def _poll(self, run: int, poller: Poller) -> None:
        await self._released.wait()
        poller.restore_exchanges(self._exchange_times[run])
        await poller.run()

    async def _stop(self, run: int, clean: bool) -> None:
        self._traced.discard(run)
        await self._stop_poller(run, clean)
        self._exchange_times.pop(run, None)

    async def _stop_poller(self, run: int, clean: bool) -> None:
        if run in self._pollers:
            poller, task = self._pollers[run]
            if not task.cancelling():
                poller.park = clean
                task.cancel()
            await asyncio.wait([task])
            self._pollers.pop(run, None)
            remains = poller.belongings()
            poller.abandon()
            await memory.free(remains)

    def _forward(self, _logger: object, level: str, fields: Any) -> Any:
        """Logs go through the main process, as a write to a full pipe would stop the polling."""
        plain = {key: v if isinstance(v, int | float | None) else str(v) for key, v in fields.items()}
        self._loop.call_soon_threadsafe(self._channel.send, m.Log(level, plain))
        raise structlog.DropEvent


async def _work(descriptor: int, deadline: Deadline | None) -> None:
    await Worker(socket.socket(fileno=descriptor), deadline).run()


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    sys.setswitchinterval(0.001)  # a thread that lays out tags must not delay a cycle
    deadline = Deadline(int(sys.argv[3])) if len(sys.argv) > 3 else None
    uvloop.run(_work(int(sys.argv[1]), deadline))
