"""Keeps the time of the last confirmed exchange with each station in the state folder. See `bridge.last_exchange`.

A time that is lost or too old is safe: the device then counts as having dropped its outputs. A time that is too
new is not. So the file holds only under the clock that wrote it, and has a checksum. It need not outlive a power cut,
so it is overwritten in place and never flushed: an SD card sees a write only when the kernel chooses.
"""

import json
import os
import zlib
from concurrent.futures import Executor, Future
from pathlib import Path

import structlog

from bridge.errors import UserError
from bridge.last_exchange import uptime
from bridge.mapping.config import DeviceConfig
from bridge.storage.folder import State, share_owner

FILE = "exchanges.json"
VERSION = 1
KEEP = 24 * 3600.0
"""Seconds after which a time is left out. No watchdog is that slow."""
BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
CLOCK_OFFSETS = Path("/proc/self/timens_offsets")
log = structlog.get_logger()

Times = dict[str, dict[str, float]]
"""By connection, then by station."""


class ExchangeTimes:
    """The exchange times of all devices, as their workers have reported them."""

    def __init__(self, state: State, disk: Executor) -> None:
        self._state = state
        self._disk = disk
        self._clock = _clock_name()
        self._times: Times = {}
        self._saved: Times = {}
        self._saving: Future[None] | None = None
        self._failing = False

    def load(self) -> None:
        """Blocks on the disk. A file that cannot be used leaves every time unknown."""
        try:
            document = self._state.load(FILE, VERSION)
        except UserError as error:
            log.warning("the times of the last exchanges are lost", reason=str(error))
            return
        if not document or not self._clock or document.get("clock") != self._clock:
            return
        if document.get("checksum") != _checksum(document.get("times")):
            log.warning("the times of the last exchanges are lost", reason=f"{FILE} is damaged.")
            return
        self._times = _recent(document["times"])

    def of(self, config: DeviceConfig) -> dict[str, float]:
        """A device's times, by station. The caller updates them in place.

        They belong to the port or card, so they follow a device that is renamed, but not one that is moved.
        """
        claims = sorted(config.driver.claims(config.settings).values())
        return self._times.setdefault(" ".join([config.driver_name, *(claims or [config.name])]), {})

    def recent(self) -> Times:
        return _recent(self._times)

    def replace(self, times: Times) -> None:
        """Another bridge has driven the devices, so only what it has reported holds."""
        for connection in self._times.keys() | times.keys():
            own = self._times.setdefault(connection, {})
            own.clear()
            own.update(times.get(connection, {}))

    def save_soon(self) -> None:
        """Hand what has changed to the disk's thread, unless that is still busy with the last change."""
        if self._saving is None or self._saving.done():
            self.save()

    def save(self) -> None:
        times = _recent(self._times)
        if times != self._saved:
            self._saved = times
            self._saving = self._disk.submit(self._write, times)

    def _write(self, times: Times) -> None:
        document = {"version": VERSION, "clock": self._clock, "times": times, "checksum": _checksum(times)}
        path = self._state.folder / FILE
        try:
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o600)
            try:
                size = os.fstat(descriptor).st_size
                if not size:
                    share_owner(path)
                os.write(descriptor, json.dumps(document).encode().ljust(size))
            finally:
                os.close(descriptor)
        except OSError as error:
            if not self._failing:
                log.error("cannot save the times of the last exchanges", reason=error.strerror)
            self._failing = True
        else:
            self._failing = False


def _recent(times: Times) -> Times:
    now = uptime()
    recent: Times = {}
    for connection, stations in times.items():
        if kept := {station: at for station, at in stations.items() if now - KEEP < at <= now}:
            recent[connection] = kept
    return recent


def _checksum(times: object) -> int:
    return zlib.crc32(json.dumps(times).encode())


def _clock_name() -> str:
    """Differs for each start of each computer, and for a container with a clock of its own. Empty if unknown."""
    try:
        words = [BOOT_ID.read_text().strip()]
        if CLOCK_OFFSETS.exists():
            words += CLOCK_OFFSETS.read_text().split()
    except OSError:
        return ""
    return " ".join(words)
