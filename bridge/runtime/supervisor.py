"""Keeps one worker process running, and believes it only while it is heard from.

The rules:
- A worker that has not been heard for its devices' shortest patience is *stalled*: their tags turn Bad and
  new requests are refused. When it speaks again it must read everything anew.
- One that is silent for `HANG_LIMIT` is killed. Its requests are failed only once it is dead, so none is sent later.
- A dead worker is started again, with capped back-off.
- In a redundant bridge a worker prepares its devices, and opens them only when it is *released*. It is never held
  again: `stand_by` ends it, and the next one waits.
"""

import asyncio
import contextlib
import logging
import math
import socket
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import structlog

from bridge.backoff import Backoff
from bridge.last_exchange import uptime
from bridge.runtime.device import Device
from bridge.wakeup import until_next
from bridge.worker import messages as m
from bridge.worker.channel import MessagePipe
from bridge.worker.fence import Deadline

START_LIMIT = 60.0
STOP_LIMIT = 8.0
STALL_GRACE = 0.7
STEADY = 30.0
"""A worker that has run this long is restarted without delay."""
log = structlog.get_logger()


@dataclass
class Permit:
    """The permit says whether the workers of a redundant bridge may open their devices, and until when."""

    deadline: Deadline
    review: Callable[[], None]
    """Withdraws the permit now, if the lease has ended."""
    granted: bool = False


class Supervisor:
    """A supervisor starts one worker process, watches its heartbeat, and restarts it."""

    def __init__(self, name: str, permit: Permit | None = None) -> None:
        self.name = name
        self.devices: dict[int, Device] = {}
        """By run."""
        self.restarts = 0
        self.pid: int | None = None
        self._channel: MessagePipe | None = None
        self._heard: float | None = None
        self._patience = math.inf
        """The shortest among the devices, when the worker was last heard or a device was added."""
        self._stalled = False
        self._stopping: dict[int, asyncio.Event] = {}
        self._quitting = asyncio.Event()
        self._permit = permit
        self._released = False
        self._retired: asyncio.Future[None] | None = None
        """Set while a released worker is being ended, and done once it has."""
        self._kill: Callable[[], None] = lambda: None
        self._task = asyncio.create_task(self._keep())

    @property
    def fresh_until(self) -> float:
        if self._heard is None or self._stalled or not self.devices:
            return math.inf
        return self._heard + min(self._patience + STALL_GRACE, m.HANG_LIMIT)

    def add(self, device: Device) -> None:
        self.devices[device.run] = device
        device.expect_answers()
        self._renew_deadline()
        if self._channel:
            device.connect(self._send)
            if self._stalled:
                self._suspend(device)

    async def remove(self, device: Device, reason: str) -> None:
        """Returns when the device is closed."""
        device.losses.pause()
        if self._channel:
            run = device.run
            stopped = self._stopping[run] = asyncio.Event()
            self._send(m.Stop(run))
            await device.withdraw(reason)
            await stopped.wait()
            del self._stopping[run]
        del self.devices[device.run]
        device.disconnect(reason)

    async def stop(self) -> None:
        for device in self.devices.values():
            device.losses.pause()
        self._quitting.set()
        self._send(m.Quit())
        await self._task

    def release(self) -> None:
        """The permit has been granted."""
        if self._channel and not self._released:
            self._released = True
            self._send(m.Release({run: device.exchange_times for run, device in self.devices.items()}))
            self._renew_deadline()

    def stand_by(self, in_order: bool) -> asyncio.Future[None] | None:
        """The permit has been withdrawn. The result, if there is one, is done once the process has ended."""
        if not self._released:
            return None
        self._retired = self._retired or asyncio.get_running_loop().create_future()
        if in_order:
            self._send(m.Quit())
        else:
            self._kill()
        return self._retired

    @property
    def _is_ending(self) -> bool:
        return self._quitting.is_set() or self._retired is not None

    def hear(self) -> None:
        """Handle what the worker has sent, now."""
        if self._channel:
            self._channel.drain()

    def check(self) -> None:
        """Turn the tags Bad if the worker is overdue."""
        if self._channel and time.monotonic() > self.fresh_until:
            if self._permit:
                self._permit.review()  # the lease may have ended too, and then no device is at fault
            self._channel.drain()
            if time.monotonic() > self.fresh_until:
                self._stalled = True
                for device in self.devices.values():
                    self._suspend(device)
                self._send(m.Resync())

    def _renew_deadline(self) -> None:
        self._patience = min([device.config.settings.patience for device in self.devices.values()], default=math.inf)
        deadline = self.fresh_until
        if self._permit and self._permit.granted:
            deadline = min(deadline, time.monotonic() + self._permit.deadline.at - uptime())
        for device in self.devices.values():
            device.believe_until(deadline)

    def _suspend(self, device: Device) -> None:
        device.suspend(f"the worker process `{self.name}` does not respond.")

    def _send(self, message: object) -> None:
        if self._channel:
            self._channel.send(message, now=True)

    async def _keep(self) -> None:
        backoff = Backoff()
        while not self._quitting.is_set():
            began = time.monotonic()
            try:
                reason = f"the worker process `{self.name}` {await self._live()}."
            except OSError as error:
                reason = f"the worker process `{self.name}` cannot be started: {error.strerror}."
            retired, self._retired, self._released = self._retired, None, False
            self._lost("this bridge is no longer the active one." if retired else reason)
            if retired and not retired.done():
                retired.set_result(None)
            if self._quitting.is_set():
                break
            if retired:
                continue
            self.restarts += 1
            log.error(reason, restarts=self.restarts)
            if time.monotonic() - began > STEADY:
                backoff.reset()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._quitting.wait(), backoff.next())

    async def _live(self) -> str:
        """One life of the process. Returns how it ended."""
        ours, theirs = socket.socketpair()
        ended = asyncio.Event()
        channel = MessagePipe(ours, self._handle, lambda: self._closed(ended))
        descriptors = [theirs.fileno(), *([self._permit.deadline.descriptor] if self._permit else [])]
        try:
            with theirs:
                # -P: a folder named `bridge` in the working directory must not be imported.
                process = await asyncio.create_subprocess_exec(
                    *(sys.executable, "-P", "-m", "bridge.worker", str(descriptors[0]), self.name),
                    *map(str, descriptors[1:]),
                    stdin=asyncio.subprocess.DEVNULL,
                    pass_fds=descriptors,
                    start_new_session=True,
                )
        except OSError:
            channel.close()
            raise

        def kill() -> None:
            with contextlib.suppress(ProcessLookupError):
                process.kill()

        self._channel, self.pid, self._kill = channel, process.pid, kill
        try:
            if self._permit and self._permit.granted:
                self.release()
            for device in self.devices.values():
                device.connect(self._send)
            hung = await self._watch(channel, ended)
        finally:
            self._channel = None
            channel.close()
            kill()
            await process.wait()
        return "hung, and was killed" if hung else f"ended with status {process.returncode}"

    async def _watch(self, channel: MessagePipe, ended: asyncio.Event) -> bool:
        began, quit_by = time.monotonic(), math.inf
        while not ended.is_set():
            now = time.monotonic()
            self._send(m.Beat(now))
            self.check()
            if self._is_ending and quit_by == math.inf:
                quit_by = now + STOP_LIMIT
                self._send(m.Quit())
            if now > min(quit_by, self._give_up_at(began)):
                channel.drain()
                # A worker that is quitting no longer beats.
                if now > (quit_by if self._is_ending else self._give_up_at(began)):
                    return True
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(until_next(m.BEAT_PERIOD)):
                    await ended.wait()
        return False

    def _give_up_at(self, began: float) -> float:
        return began + START_LIMIT if self._heard is None else self._heard + m.HANG_LIMIT

    def _closed(self, ended: asyncio.Event) -> None:
        ended.set()
        if self._permit:
            self._permit.review()  # a worker that its fence has ended is no fault of its devices
        if not self._is_ending:
            for device in self.devices.values():
                device.suspend(f"the worker process `{self.name}` has ended.")

    def _lost(self, reason: str) -> None:
        self._heard, self._stalled, self.pid = None, False, None
        for device in self.devices.values():
            device.disconnect("" if self._quitting.is_set() else reason)
        self.devices = {device.run: device for device in self.devices.values()}
        for stopped in self._stopping.values():
            stopped.set()

    def _handle(self, message: Any) -> None:
        if type(message) is m.Changes:  # nearly all are, and `match` is slow
            if device := self.devices.get(message.run):
                device.handle(message)
            return
        match message:
            case m.Beat(at):
                self._heard = at
                self._renew_deadline()
            case m.Resynced():
                self._stalled = False
                for run, device in self.devices.items():
                    if run not in self._stopping:
                        device.resume()
                self._renew_deadline()
            case m.Log(level, fields):
                log.log(
                    logging.getLevelNamesMapping().get(level.upper(), logging.ERROR),
                    fields.pop("event"),
                    **fields,
                )
            case m.Stopped(run):
                self._stopping[run].set()
            case _ if message.run in self.devices:
                self.devices[message.run].handle(message)
