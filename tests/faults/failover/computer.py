"""One of the two edge computers: its installed bridge, and asyncua's subscription to it."""

import asyncio
import contextlib
import signal
import time
from pathlib import Path

import psutil
import yaml
from asyncua import Client, ua

from bridge.control.client import ask_at_once
from bridge.errors import UserError
from tests.faults.failover.record import GOOD
from tests.plant import Running, fieldbridge, free_port

SILENCE = 1.0
"""The subscriber takes a server for dead when its clock has stood still for this long."""
LEVEL, CLOCK = ua.NodeId(ua.ObjectIds.Server_ServiceLevel), ua.NodeId(ua.ObjectIds.Server_ServerStatus_CurrentTime)
NO_ANSWER = (OSError, TimeoutError, ua.UaError)


def tag(device, name):
    return ua.NodeId(f"{device}.{name}", 2)


class Computer:
    def __init__(self, folder, name, mapping, route, env):
        self.name = name
        self.route = route
        self.running = self.client = None
        self.seen = {}
        """The latest DataValue of each node in the subscription."""
        self._folder = folder / name
        self._state = self._folder / "state"
        self._inputs = [tag(device, "input") for device in mapping["devices"]]
        self._env = env
        self._address = f"127.0.0.1:{free_port()}"
        self._heard_at = 0.0
        self._lives = 0
        self._started = []
        own = {
            "opcua": {"listen": self._address, "security": "none", "anonymous": "write"},
            "redundancy": mapping["redundancy"] | {"etcd": route.urls, "bridge": name},
        }
        self._folder.mkdir()
        (self._folder / "plant.yaml").write_text(yaml.safe_dump(mapping | own))

    async def start(self):
        self._lives += 1
        command = "run", self._folder / "plant.yaml", "--state", self._state
        self.running = await Running.start(self._folder / f"{self._lives}.log", *command, env=self._env)
        client = Client(f"opc.tcp://{self._address}", timeout=30, watchdog_intervall=3600)
        await client.connect()
        self.client = client
        subscription = await client.create_subscription(50, self)
        await subscription.subscribe_data_change([client.get_node(node) for node in (LEVEL, CLOCK, *self._inputs)])

    async def stop(self):
        """As a loss of power does, to all that was ever started here."""
        self.send(signal.SIGKILL, [*self.processes(), *self._started])
        await self.forget()

    async def forget(self):
        """Follows the end of the main process."""
        running, client, self.running, self.client, self.seen = self.running, self.client, None, None, {}
        if running:
            await running.process.wait()
        if client:
            with contextlib.suppress(*NO_ANSWER):
                await asyncio.wait_for(client.disconnect(), 2)
            client.disconnect_socket()

    def processes(self):
        """The main process, then its workers."""
        with contextlib.suppress(psutil.NoSuchProcess, OSError):
            if self.running and self.running.process.returncode is None:
                main = self.running.process.pid
                # psutil's `children` reads every process of the computer, which would hold up the simulators.
                workers = Path(f"/proc/{main}/task/{main}/children").read_text().split()
                found = [psutil.Process(int(pid)) for pid in (main, *workers)]
                self._started = [each for each in {*self._started, *found} if each.is_running()]
                return found
        return []

    def send(self, number, processes):
        for process in processes:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.send_signal(number)

    def owner_of(self, inode):
        """The process that has this socket open."""
        for process in reversed(self.processes()):
            with contextlib.suppress(OSError):
                for link in Path(f"/proc/{process.pid}/fd").iterdir():
                    with contextlib.suppress(OSError):
                        if str(link.readlink()) == f"socket:[{inode}]":
                            return process.pid
        return None

    async def ask(self, operation, **fields):
        return await ask_at_once(self._state, operation, **fields)

    async def command(self, *arguments):
        return await fieldbridge(*arguments, "--state", self._state)

    async def pair(self):
        """What `status` says of the pair."""
        with contextlib.suppress(UserError):
            return (await self.ask("status"))["redundancy"]
        return None

    def datachange_notification(self, node, _value, data):
        self.seen[node.nodeid] = data.monitored_item.Value
        self._heard_at = time.monotonic()

    @property
    def level(self):
        """The ServiceLevel, as the subscriber knows it."""
        if LEVEL not in self.seen or time.monotonic() > self._heard_at + SILENCE:
            return 0
        return self.seen[LEVEL].Value.Value

    def good_input(self, device):
        """None unless the subscriber has a Good value."""
        data = self.seen.get(tag(device, "input"))
        return data.Value.Value if data and data.StatusCode.name == GOOD else None

    async def write(self, node, value):
        """The name of the status. None if no answer came."""
        wanted = ua.WriteValue(node, ua.AttributeIds.Value, Value=ua.DataValue(ua.Variant(float(value))))
        with contextlib.suppress(*NO_ANSWER):
            if self.client:
                return (await self.client.uaclient.write(ua.WriteParameters([wanted])))[0].name
        return None

    async def claims(self):
        """Read now, and list all that only an active bridge may answer."""
        level, *values = await self.client.uaclient.read_attributes([LEVEL, *self._inputs], ua.AttributeIds.Value)
        found = [f"ServiceLevel {level.Value.Value}"] if level.Value.Value >= 100 else []
        good = [node for node, data in zip(self._inputs, values, strict=True) if data.StatusCode.is_good()]
        return found + [f"a Good {node.Identifier}" for node in good]
