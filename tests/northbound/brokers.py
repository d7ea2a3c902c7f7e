"""A bad link in front of a broker, and a server that publishes tags which a test sets by hand."""

import asyncio
import contextlib
import time
from types import SimpleNamespace

import yaml

from bridge.live_tags import LiveTags
from bridge.mapping.loader import load
from bridge.points import Point
from bridge.runtime.store import TagStore
from bridge.state import State
from bridge.tags import TagSpec
from bridge.values import DataType, Quality

_UNSUPPORTED_VERSION = bytes.fromhex("20020001")


def access_rules(folder, *rules):
    """The options for a mosquitto that gives the user `edge` these rights, and anonymous clients all."""
    lines = ["topic readwrite #", "user edge", *(f"topic {rule}" for rule in rules)]
    (folder / "acl").write_text("\n".join(lines) + "\n")
    return f"allow_anonymous true\nacl_file {folder / 'acl'}"


class BadLink:
    """Passes TCP on to a broker. What it has not passed on when it breaks is lost, as in a modem's buffer."""

    def __init__(self, broker, *, rate=None, breaks_after=None, version_5="passes"):
        self.rate = rate
        """Bytes a second, each way."""
        self.breaks_after = breaks_after
        """Bytes to the broker on one connection."""
        self.connections = 0
        self._version_5 = version_5
        self._broker = broker
        self._tasks = set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1")
        self.url = f"mqtt://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _serve(self, reader, writer):
        self._tasks.add(asyncio.current_task())
        with contextlib.ExitStack() as stack, contextlib.suppress(OSError, EOFError, asyncio.CancelledError):
            stack.callback(writer.close)
            start = await reader.readuntil(b"MQTT") + await reader.readexactly(1)
            if start[-1] == 5 and self._version_5 != "passes":
                writer.write(_UNSUPPORTED_VERSION if self._version_5 == "is refused" else b"")
                return
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._broker.port)
            stack.callback(far_writer.close)
            self.connections += 1
            far_writer.write(start)
            ways = [self._carry(reader, far_writer, self.breaks_after), self._carry(far_reader, writer, None)]
            tasks = [asyncio.create_task(way) for way in ways]
            for task in tasks:
                stack.callback(task.cancel)
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)

    async def _carry(self, reader, writer, limit):
        carried = 0
        with contextlib.suppress(OSError):
            while data := await reader.read(self.rate // 20 if self.rate else 4096):
                carried += len(data)
                if limit and carried > limit:
                    return
                if self.rate:
                    await asyncio.sleep(len(data) / self.rate)
                writer.write(data)


class HandFed:
    """One server without a bridge around it. `devices` has the names of each device's tags, which start at 0."""

    def __init__(self, folder, section, devices, *, simulated=False, redundancy=None, **keys):
        path = folder / f"{section}.yaml"
        path.write_text(yaml.safe_dump({"version": 1, section: {"min_free": "0", "replay_delay": "0", **keys}}))
        mapping = load(path)
        self.store = TagStore()
        self.devices = {name: SimpleNamespace(online={"": True}) for name in devices}
        for device, names in devices.items():
            specs = [
                TagSpec(name, Point(name, DataType.INT32), DataType.INT32, status=name.startswith("_status."))
                for name in names
            ]
            self.store.define(device, specs)
        self.store.update(list(self.store), [0] * len(self.store), Quality.GOOD, time.time() - 3600)
        view = SimpleNamespace(
            tags=LiveTags(self.store),
            devices=self.devices,
            mapping=mapping,
            state=State(folder / "state"),
            simulated=simulated,
            redundancy=redundancy,
        )
        self.server = mapping.plugins[section].build(mapping.sections[section], view)

    async def __aenter__(self):
        await self.server.start()
        return self

    async def __aexit__(self, *_):
        await self.server.stop()

    def set(self, name, *values, quality=Quality.GOOD, age=0):
        for value in values:
            self.store.update([self.store.tags[name]], [value], quality, time.time() - age)

    def count(self, name):
        return self.server.counters()[name]
