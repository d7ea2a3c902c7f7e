"""A PiC on a slow line, whose tags are moved, retyped, scaled and removed by reloads while writes wait for it."""

import asyncio
import itertools
import struct
from typing import NamedTuple

from asyncua import ua

from bridge.simulation.simulator import Fault
from tests.faults.record import GOOD
from tests.faults.served import Burst, QueuedWrite
from tests.faults.witnesses import ModbusClient, connected, opcua_client, write_value
from tests.northbound.opcua.client import node

NAME = "mover"
UNIT, TARGET_REGISTER, WORD_REGISTER = 200, 100, 110
BY_OPCUA, BY_MODBUS = 80, 30
"""The writes of a burst. The first is more than the server passes on at once, and together they outlast a reload."""
LIMIT = 100
"""Of the alarms on `acknowledged` and `ignored`."""
NEIGHBOURS = {"left": "INT1", "middle": "INT2", "right": "INT3"}


class Meaning(NamedTuple):
    """What the tag `target` stands for."""

    address: str
    factor: int = 1
    """Counts of the device for each unit of the tag."""

    @property
    def is_float(self):
        return self.factor != 1 or self.address.startswith("REAL")

    def entry(self):
        modbus = {"register": TARGET_REGISTER, "type": "float32" if self.is_float else "int32"}
        entry = {"address": self.address, "access": "rw", "modbus": modbus}
        if self.factor != 1:
            entry["scale"] = {"raw": [0, 100_000 * self.factor], "to": [0, 100_000]}
        return entry


EDITS = {
    "move": lambda old: old._replace(address=old.address[:-1] + {"1": "2", "2": "1"}[old.address[-1]]),
    "retype": lambda old: old._replace(address={"DINT": "REAL", "REAL": "DINT"}[old.address[:-1]] + old.address[-1]),
    "scale": lambda old: old._replace(factor={1: 4, 4: 1}[old.factor]),
    "remove": lambda _old: None,
}


class Mover:
    def __init__(self, site):
        self._site = site
        self._meaning, self._word = Meaning("DINT1"), "WORD1"
        self.edits_in_turn = itertools.cycle(EDITS)
        self._values = itertools.cycle(range(1, 30_000))

    def entry(self):
        return {
            "driver": "comm900",
            "port": "/dev/ttyUSB8",
            "baud": 19200,
            "scan": "300ms",
            "timeout": "1s",
            "modbus_unit": UNIT,
            "expose": "listed",
            "arrays": {"DINT": 6, "REAL": 4, "WORD": 4, "INT": 4},
            "simulation": {"pace": True},
            "tags": self._tags(self._meaning),
        }

    @property
    def simulator(self):
        return self._site.plant.simulators[NAME]

    def set_inputs(self):
        for address in ("DINT4", "DINT5", *NEIGHBOURS.values()):
            self.simulator.set(address, 2 * LIMIT)

    async def fall_silent(self, until):
        await self.simulator.switch(Fault.SILENT, True)
        await until
        await self.simulator.switch(Fault.SILENT, False)

    async def reload_under_writes(self, edit, *, restart=False):
        """With `restart`, the reload also changes a key that the driver sees."""
        site, old = self._site, self._meaning
        new = EDITS[edit](old)
        async with connected(opcua_client(site)) as client:
            await self._expect_shown(client, old)
            self.simulator.taken.clear()
            begun = asyncio.Event()
            async with asyncio.TaskGroup() as group:
                by_modbus = group.create_task(self._write_by_modbus(old, begun))
                await begun.wait()
                by_opcua = group.create_task(self._write_by_opcua(client, old))
                await client.get_node(ua.ObjectIds.Server_ServerStatus_State).read_value()  # answered in turn
                if edit == "move":
                    self._word = {"WORD1": "WORD2", "WORD2": "WORD1"}[self._word]
                await self._take(new, restart)
            takes = [(taken.address, taken.value) for taken in self.simulator.taken]
            site.record.served.bursts.append(Burst(site.now(), edit, by_opcua.result() + by_modbus.result(), takes))
            if new is None:
                await self._expect_retired()
                await self._take(old, False)
            await self._expect_shown(client, self._meaning)

    def _tags(self, meaning):
        tags = {
            "word": {"address": self._word, "access": "rw", "modbus": {"register": WORD_REGISTER}},
            "acknowledged": {"address": "DINT4", "alarms": {"high": LIMIT}},
            "ignored": {"address": "DINT5", "alarms": {"high": LIMIT}},
            **NEIGHBOURS,
        }
        if meaning:
            tags["target"] = meaning.entry()
        else:
            del tags["middle"]
        return tags

    async def _take(self, meaning, restart):
        device = self._site.plant.mapping["devices"][NAME]
        self._meaning, device["tags"] = meaning, self._tags(meaning)
        if restart:
            device["timeout"] = {"1s": "1100ms", "1100ms": "1s"}[device["timeout"]]
        await self._site.reload()

    async def _write_by_opcua(self, client, meaning):
        values = list(itertools.islice(self._values, BY_OPCUA))
        items = [write_value(f"{NAME}.target", float(value) if meaning.is_float else value) for value in values]
        results = await client.uaclient.write(ua.WriteParameters(items))
        return [
            QueuedWrite("opcua", meaning.address, value * meaning.factor, result.name)
            for value, result in zip(values, results, strict=True)
        ]

    async def _write_by_modbus(self, meaning, begun):
        """Writes and mask writes in one piece. The frames are literal, as pymodbus sends one request at a time."""
        writes, frames = [], b""
        for number, value in enumerate(itertools.islice(self._values, BY_MODBUS)):
            if number % 3 == 2:
                request = struct.pack(">BHHH", 22, WORD_REGISTER, 0, value)
                writes.append(("mask", self._word, value))
            else:
                request = struct.pack(">BHHB" + "if"[meaning.is_float], 16, TARGET_REGISTER, 2, 4, value)
                writes.append(("modbus", meaning.address, value * meaning.factor))
            frames += struct.pack(">HHHB", number, 0, len(request) + 1, UNIT) + request
        reader, writer = await asyncio.open_connection("127.0.0.1", self._site.ports["modbus"])
        try:
            writer.write(frames)
            answered = []
            for write in writes:
                *_, length = struct.unpack(">HHH", await reader.readexactly(6))
                _, function, code, *_ = await reader.readexactly(length)
                answered.append(QueuedWrite(*write, f"{code:02X}" if function & 0x80 else GOOD))
                begun.set()
            return answered
        finally:
            writer.close()

    async def _expect_shown(self, client, meaning):
        """The tag comes to show what its present address holds."""

        async def shown():
            data = await node(client, f"{NAME}.target").read_data_value(raise_on_bad_status=False)
            held = self.simulator.get(meaning.address) / meaning.factor
            return data.StatusCode.is_good() and abs(data.Value.Value - held) < 0.01

        await self._site.expect(1, "a redefined tag shows its new address", shown)

    async def _expect_retired(self):
        """A block with a removed tag in it is refused: a 0 there would pass for a value."""
        site = self._site
        unit, address, _ = site.record.listings[0][1][f"{NAME}.left"]

        async def neighbour_is_good():
            return (await modbus.read(f"{NAME}.left"))[0] == GOOD

        async with ModbusClient(site) as modbus:
            await site.expect(4, "a removed tag's neighbour is Good", neighbour_is_good)
            status, registers = await modbus.read_block(unit, address, len(NEIGHBOURS))
        if status == GOOD:
            site.breach(5, "removed tag is served", f"the block reads {registers}", NAME)
