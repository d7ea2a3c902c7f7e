"""Whether a device and each of its stations can be used, and what the main process is told of that.

A station is *down*, then *open* (its blocks are read), then *online* (one of them was answered).
The device itself is the station with the empty name.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass, field
from typing import TypeVar

import structlog

from bridge.backoff import Backoff
from bridge.errors import DeviceError, NoAnswer, Refused, Unreachable
from bridge.priority_lock import Urgency, urgency
from bridge.settings import DeviceSettings
from bridge.trace import Tracer
from bridge.values import Rejected
from bridge.worker.fence import fence
from bridge.worker.messages import Health, Trouble

T = TypeVar("T")

MAX_FAULTS = 4096
"""Faults remembered for one device, so that each is logged only when it starts and ends."""


class DriverFault(Refused):
    """The driver raised something unexpected. A read counts as refused; a write may have been taken."""


@dataclass
class Station:
    """The state of one station: whether it is open and online, and if not, why."""

    open: bool = False
    online: bool | None = None
    reason: str = ""
    lost: asyncio.Event = field(default_factory=asyncio.Event)
    backoff: Backoff = field(default_factory=Backoff)


class DeviceHealth:
    """The device health tracks a device's stations and faults, and retries the driver's calls."""

    def __init__(
        self, run: int, name: str, settings: DeviceSettings, send: Callable[[object], None], trace: Tracer | None = None
    ) -> None:
        self._trace = trace or Tracer()
        self._run = run
        self._settings = settings
        self._send = send
        self._log = structlog.get_logger(device=name)
        self._faults: dict[str, str] = {}
        self.stations = {"": Station()}
        self.counts: Counter[str] = Counter()
        self.last_answer = self.last_miss = 0.0
        self.disturbed: dict[str, float] = {}
        """When each station last left a try unanswered, was lost, or came back."""
        self.on_lost: Callable[[str], None] = lambda station: None

    @property
    def retries(self) -> int:
        return self._settings.retries

    def is_open(self, station: str) -> bool:
        stations = self.stations
        return stations[""].open and station in stations and stations[station].open

    def any_open(self, stations: Iterable[str]) -> bool:
        for station in stations:  # noqa: SIM110 - this runs for every read, and `any` takes twice as long
            if self.is_open(station):
                return True
        return False

    def why_offline(self, station: str) -> str | None:
        """None if the station can take a write."""
        for name in ("", station):
            state = self.stations.get(name)
            if state is None or not state.online:
                return (state and state.reason) or f"{name or 'the device'} has not answered yet"
        return None

    def answered(self, station: str) -> None:
        for name in ("", station):
            state = self.stations[name]
            if not state.online:
                if state.online is False:
                    self.disturbed[name] = time.monotonic()
                state.online, state.reason = True, ""
                state.backoff.reset()
                self._send(Health(self._run, name, True, ""))

    def lose(self, station: str, reason: str) -> None:
        """With the device go all its stations."""
        if station not in self.stations:
            return
        self.disturbed[station] = time.monotonic()
        for name in [station] if station else self.stations:
            state = self.stations[name]
            news = state.online is not False or (name == station and reason != state.reason)
            state.open, state.online, state.reason = False, False, reason
            state.lost.set()
            self.on_lost(name)
            if news and name == station:
                self._trace.note(f"{name or 'the device'} is offline: {reason}")
            if news:
                self._send(Health(self._run, name, False, reason if name == station else ""))

    def retell(self) -> None:
        for name, state in self.stations.items():
            if state.online is not None:
                self._send(Health(self._run, name, state.online, state.reason))

    def report(self, topic: str, fault: str | None) -> None:
        if fault == self._faults.get(topic):
            return
        if fault is None:
            self._log.info("fault ended", fault=self._faults.pop(topic))
        elif topic in self._faults or len(self._faults) < MAX_FAULTS:
            self._faults[topic] = fault
            self._log.warning(fault)
            self._send(Trouble(self._run, fault))

    def has_fault(self, topic: str) -> bool:
        return topic in self._faults

    async def attempt(self, call: Callable[[], Awaitable[T]], *, repeat: bool = True, used: int = 0) -> T:
        """Make one call of the driver, with its retries. A fault of any kind leaves as a `DeviceError`.

        `used` is the number of tries that another call has just spent without an answer.
        """
        failed_tries, usual = used, None
        try:
            while True:
                fence.check()
                try:
                    result = await call()
                except Rejected:
                    raise
                except Exception as error:
                    fault = self._note_failure(error)
                    if not isinstance(fault, NoAnswer):
                        raise fault from fault.__cause__
                    failed_tries += 1
                    tries = self._settings.retries + 1 if repeat else 1
                    if failed_tries >= tries:
                        raise fault.after(tries, self._settings.timeout) from None
                    if usual is None:
                        usual = urgency.get()
                    urgency.set(min(usual, Urgency.RETRY))
                else:
                    self.last_answer = time.monotonic()
                    return result
        finally:
            if usual is not None:
                urgency.set(usual)

    def _note_failure(self, error: Exception) -> DeviceError:
        """Count what the driver has just raised, and return it as a `DeviceError`."""
        fault = _as_device_error(error)
        self.counts["errors"] += 1
        if isinstance(error, Refused):
            self.last_answer = time.monotonic()
        elif isinstance(fault, NoAnswer):
            self.last_miss = self.disturbed[fault.station] = time.monotonic()
            self._trace.try_failed(fault.what)
        elif isinstance(fault, DriverFault) and self._faults.get("driver") != str(fault):
            self._faults["driver"] = str(fault)
            self._log.exception("the driver failed")
        return fault


def _as_device_error(error: Exception) -> DeviceError:
    if isinstance(error, DeviceError):
        return error
    fault: DeviceError
    if isinstance(error, TimeoutError):  # a driver that limits a wait with `asyncio.timeout` has got no answer
        fault = NoAnswer("no answer", "Check the device and its cable.")
    elif isinstance(error, OSError):
        fault = Unreachable(f"the connection failed: {error.strerror or repr(error)}.")
    else:
        fault = DriverFault(f"the driver failed: {error!r:.200}")
    fault.__cause__ = error
    return fault
