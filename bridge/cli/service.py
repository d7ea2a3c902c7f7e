"""The bridge as a service: signals, the control socket, simulators and what systemd wants to hear."""

import asyncio
import contextlib
import gc
import os
import resource
import signal
import socket
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import structlog

from bridge.cli.known_bridges import known_bridges, note_run, same_path
from bridge.control.server import ControlServer
from bridge.errors import UserError
from bridge.mapping.loader import load
from bridge.mapping.model import Overrides
from bridge.runtime import logs
from bridge.runtime.core import Bridge
from bridge.runtime.reloader import Reloader
from bridge.storage.folder import State, advice_on_owner
from bridge.worker import memory

COLLECTOR_THRESHOLDS = 10_000, 5, 20
"""With Python's own, subscribing to 100,000 tags brings several full collections, and each stops all servers."""
SWITCH_INTERVAL = 0.001
"""While a thread reads a large mapping, the loop waits this long after each system call. Python's own is 5 ms."""
POLL = 1.0
TIDY_PERIOD = 10.0
MOST_FILES_NAMED = 10
DESCRIPTORS = 8192
"""Room for every server at its limit of connections. The usual soft limit of 1,024 has none."""
log = structlog.get_logger()


def notify(message: str) -> None:
    """Tell systemd, if it is listening."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link, contextlib.suppress(OSError):
            link.setblocking(False)
            link.sendto(message.encode(), f"\0{address[1:]}" if address[0] == "@" else address)


def _raise_descriptor_limit() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, DESCRIPTORS)), hard))


class Service:
    """The service runs a bridge until a signal stops it."""

    def __init__(
        self,
        path: Path,
        state: State,
        *,
        simulate: bool = False,
        watch: bool = False,
        allow_remote_broker: bool = False,
    ) -> None:
        self._path = path
        self._state = state
        self._simulate = simulate
        self._allow_remote_broker = allow_remote_broker
        self._reloader = Reloader(path, watch=watch)
        self._overrides: Overrides | None = None
        self._stopping = asyncio.Event()

    async def run(self, on_ready: Callable[[Bridge], None] = lambda bridge: None) -> None:
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGHUP, self._reloader.request)
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self._stop)
        _raise_descriptor_limit()
        gc.set_threshold(*COLLECTOR_THRESHOLDS)
        sys.setswitchinterval(SWITCH_INTERVAL)
        async with contextlib.AsyncExitStack() as stack:
            stack.callback(self._reloader.close)
            content = await self._reloader.first_content()
            if self._simulate:
                from bridge.simulation.process import SimulatorProcess

                load(self._path, source=content)  # its mistakes are reported here, with their exit status
                log.warning("simulation: every value is made up, and no equipment is touched")
                simulators = SimulatorProcess()
                stack.push_async_callback(simulators.stop)
                self._overrides = await simulators.start(self._path)
            with memory.building():
                mapping = load(self._path, self._state, self._overrides, content)
            bridge = Bridge(
                mapping,
                self._state,
                simulated=self._simulate,
                allow_remote_broker=self._allow_remote_broker,
            )
            del mapping  # a reload must be able to free it
            for warning in bridge.mapping.warnings:
                log.warning(str(warning))
            control = ControlServer(bridge, self._reloader)
            stack.push_async_callback(bridge.stop)
            stack.push_async_callback(control.stop)
            await self._check_state_folder()
            try:
                await bridge.start()
            except UserError as error:
                logs.keep_failure(self._state.folder, str(error))
                raise
            logs.keep_in(self._state.folder)
            await memory.give_back()
            await asyncio.to_thread(note_run, self._state, self._path, self._simulate)
            await control.start()
            log.info(
                "running",
                devices=len(bridge.devices),
                tags=len(bridge.store),
                state=str(self._state.folder),
                mapping=str(self._path.absolute()),
                sha256=bridge.mapping.sha256,
                simulated=self._simulate,
            )
            notify("READY=1")
            on_ready(bridge)
            await self._attend(bridge)
            notify("STOPPING=1")
        log.info("stopped")

    async def _check_state_folder(self) -> None:
        bridges = await asyncio.to_thread(known_bridges)
        alike = [other for other in bridges if other.simulated == self._simulate and other.has_run(self._path)]
        if alike and not any(same_path(other.folder, self._state.folder) for other in alike):
            log.warning(
                "this mapping has run with another state folder, whose users and Modbus addresses may differ",
                state=str(self._state.folder),
                before=", ".join(str(other.folder) for other in alike),
            )
        for path in (await asyncio.to_thread(self._state.locked_out_of))[:MOST_FILES_NAMED]:
            log.warning("the bridge cannot change a file in its state folder", reason=advice_on_owner(path))

    async def _attend(self, bridge: Bridge) -> None:
        reloading = asyncio.create_task(self._reloader.run(bridge, partial(self._reload, bridge)))
        tidied_at = time.monotonic()
        try:
            while not self._stopping.is_set():
                if reason := bridge.contention.reason_to_stop:
                    logs.keep_failure(self._state.folder, reason)
                    raise UserError(reason)
                if not bridge.stuck:
                    notify("WATCHDOG=1")
                if time.monotonic() - tidied_at > TIDY_PERIOD:
                    await memory.tidy()
                    tidied_at = time.monotonic()
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._stopping.wait(), POLL)
        finally:
            self._reloader.stop()
            await reloading

    async def _reload(self, bridge: Bridge, who: str, content: bytes | None) -> None:
        notify(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")
        try:
            await bridge.reload(who, self._overrides, content)
        finally:
            notify("READY=1")
        await memory.give_back()

    def _stop(self) -> None:
        self._stopping.set()
        self._reloader.stop()
