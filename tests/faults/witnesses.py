"""The well-behaved clients, asyncua's and pymodbus's. They read, subscribe and write, and note all that they see."""

import asyncio
import contextlib
import itertools
import math

from asyncua import Client, ua
from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException

from tests.faults.record import GONE, GOOD, Sight, Write
from tests.faults.site import USER
from tests.northbound.opcua.client import PASSWORD, node
from tests.plant import PATIENCE

READ_PERIOD = 0.2
MODBUS_PERIOD = 0.2
WRITE_PAUSE = (0.2, 0.9)
NEVER = -math.inf
"""The time of a timestamp that the bridge's clock has not shown."""
TAGS = ("input", "output")
LOST = (OSError, ua.UaError, ModbusException)
"""What the clients raise when the bridge goes away."""


def opcua_client(site, user=USER, timeout=PATIENCE):
    client = Client(f"opc.tcp://127.0.0.1:{site.ports['opcua']}", timeout=timeout, watchdog_intervall=3600)
    if user:
        client.set_user(user)
        client.set_password(PASSWORD)
    return client


def write_value(name, value):
    return ua.WriteValue(NodeId=ua.NodeId(name, 2), AttributeId=ua.AttributeIds.Value, Value=ua.DataValue(value))


@contextlib.asynccontextmanager
async def connected(client):
    try:
        await client.connect()
        yield client
    finally:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(client.disconnect(), 5)
        client.disconnect_socket()


class ModbusClient:
    """Keeps to the addresses that were listed at the start, as an HMI would."""

    def __init__(self, site, source="127.0.0.1"):
        self._addresses = site.record.listings[0][1]
        self._client = AsyncModbusTcpClient(
            "127.0.0.1",
            port=site.ports["modbus"],
            source_address=(source, 0),
            timeout=PATIENCE,
            retries=0,
            reconnect_delay=0,
        )

    async def __aenter__(self):
        if not await self._client.connect():
            raise ConnectionError("Modbus does not listen")
        return self

    async def __aexit__(self, *_):
        self._client.close()

    def _place(self, name):
        unit, address, kind = self._addresses[name]
        return unit, address, self._client.DATATYPE[kind.upper()]

    async def read(self, name):
        unit, address, kind = self._place(name)
        answer = await self._client.read_holding_registers(address, count=kind.value[1], device_id=unit)
        value = None if answer.isError() else self._client.convert_from_registers(answer.registers, kind)
        return _status(answer), value

    async def read_block(self, unit, address, count):
        answer = await self._client.read_holding_registers(address, count=count, device_id=unit)
        return _status(answer), answer.registers

    async def write(self, name, value):
        unit, address, kind = self._place(name)
        registers = self._client.convert_to_registers(value, kind)
        return _status(await self._client.write_registers(address, registers, device_id=unit))


def _status(answer):
    return f"{answer.exception_code:02X}" if answer.isError() else GOOD


class Witnesses:
    def __init__(self, site, random):
        self._site, self._record, self._random = site, site.record, random
        self._counts = {subject.name: itertools.count() for subject in site.subjects}
        self._task = None
        self.opcua = None
        self.latest = {}
        """The last sight, by device, tag and way."""

    def start(self):
        listed = self._record.listings[0][1]
        unknown = [subject.name for subject in self._site.subjects if f"{subject.name}.output" not in listed]
        assert not unknown, f"{unknown} were not discovered in time. Is the machine overloaded?"
        self._task = asyncio.create_task(self._attend())

    async def stop(self):
        if task := self._task:
            self._task = None  # each loop looks at this too, as both libraries can swallow a cancellation
            while not task.done():
                task.cancel()
                await asyncio.wait([task], timeout=6)
            if not task.cancelled():
                task.result()

    def good_since(self, device, moment):
        sights = [self.latest.get((device, tag, via)) for tag in TAGS for via in ("opcua", "modbus", "subscription")]
        return all(sight and sight.status == GOOD and sight.asked > moment for sight in sights)

    def next_value(self, subject):
        return subject.output.rung(next(self._counts[subject.name]))

    async def _attend(self):
        while self._task:
            try:
                async with connected(opcua_client(self._site)) as self.opcua, asyncio.TaskGroup() as group:
                    group.create_task(self._read_opcua())
                    group.create_task(self._read_modbus())
                    if servers := self._site.servers:
                        group.create_task(servers.control_room.watch(self.opcua, lambda: self._task))
                    for subject in self._site.subjects:
                        group.create_task(self._write(subject))
            except* LOST as errors:
                now = self._site.now()
                for subject in self._site.subjects * bool(self._task):
                    self._note(Sight(now, now, "opcua", subject.name, "input", f"{GONE} ({errors.exceptions[0]!r})"))
            await asyncio.sleep(0.1)

    def _note(self, sight):
        self._record.sights.append(sight)
        self.latest[sight.device, sight.tag, sight.via] = sight

    def _saw(self, asked, via, name, data):
        site, stamps = self._site, ()
        if data.SourceTimestamp:
            stamps = site.clock.moments(data.SourceTimestamp.timestamp()) or (NEVER,)
            if site.servers and data.StatusCode.is_good():
                site.servers.note_change(name, data.Value.Value, data.SourceTimestamp.timestamp())
        self._note(Sight(asked, site.now(), via, *name.split("."), data.StatusCode.name, data.Value.Value, stamps))

    async def _read_opcua(self):
        client, site, shown = self.opcua, self._site, {}
        names = [f"{subject.name}.{tag}" for subject in site.subjects for tag in TAGS]
        nodes = [node(client, name) for name in names]

        class Screen:
            def datachange_notification(_, changed, _value, data):
                name = changed.nodeid.Identifier
                shown[name] = data.monitored_item.Value
                self._saw(site.now(), "subscription", name, shown[name])

        subscription = await client.create_subscription(50, Screen())
        await subscription.subscribe_data_change(nodes, queuesize=20, sampling_interval=0)
        for turn in itertools.takewhile(lambda _: self._task, itertools.count()):
            asked = site.now()
            for name, data in zip(names, await client.read_attributes(nodes), strict=True):
                self._saw(asked, "opcua", name, data)
            if turn % 2:  # what a subscriber was last told is what it goes on showing
                for name, data in shown.items():
                    self._saw(asked, "subscription", name, data)
            await asyncio.sleep(READ_PERIOD)

    async def _read_modbus(self):
        async with ModbusClient(self._site) as client:
            while self._task:
                for subject, tag in itertools.product(self._site.subjects, TAGS):
                    asked = self._site.now()
                    status, value = await client.read(f"{subject.name}.{tag}")
                    self._note(Sight(asked, self._site.now(), "modbus", subject.name, tag, status, value))
                await asyncio.sleep(MODBUS_PERIOD)

    async def _write(self, subject):
        """One request at a time for each device, so that the order of its writes is known."""
        name, random, last = f"{subject.name}.output", self._random(f"writes to {subject.name}"), None

        async def by_opcua(*values):
            wanted = ua.WriteParameters([write_value(name, value) for value in values])
            return [status.name for status in await self.opcua.uaclient.write(wanted)]

        async def by_modbus(value):
            return [await modbus.write(name, value)]

        async def by_action(value):
            method = ua.NodeId(f"{subject.name}.{subject.nudge}", 2)
            owner = ua.NodeId(method.Identifier.rpartition(".")[0], 2)
            change = ua.Variant(value - last.value)
            (result,) = await self.opcua.uaclient.call([ua.CallMethodRequest(owner, method, [change])])
            return [result.StatusCode.name]

        async with ModbusClient(self._site) as modbus:
            while self._task:
                await asyncio.sleep(random.uniform(*WRITE_PAUSE))
                via, count = random.choice([("opcua", 1), ("opcua", 3), ("modbus", 1), ("modbus", 1)])
                values = [self.next_value(subject) for _ in range(count)]
                forbidden, nudges = random.random() < 0.05, random.random() < 0.5
                if forbidden:
                    values = [-value for value in values]
                elif nudges and subject.nudge and last and last.result == GOOD and last.via != "action":
                    via, values = "action", values[:1]
                send = {"opcua": by_opcua, "modbus": by_modbus, "action": by_action}[via]
                *_, last = await self.write(subject, via, values, send, forbidden)

    async def write(self, subject, via, values, send, forbidden):
        writes = [Write(subject.name, via, value, self._site.now(), forbidden=forbidden) for value in values]
        self._record.writes += writes
        try:
            for write, result in zip(writes, await send(*values), strict=True):
                write.result = result
        finally:
            for write in writes:
                write.ended = self._site.now()
        return writes
