"""A bridge with a Modbus server, and a client that sends exactly the bytes that it is given."""

import asyncio
import contextlib
import struct

from tests.plant import PATIENCE, free_port, until


def frame(pdu, unit=1, transaction=7):
    pdu = bytes.fromhex(pdu) if isinstance(pdu, str) else pdu
    return struct.pack(">HHHB", transaction, 0, len(pdu) + 1, unit) + pdu


def read_pdu(address, quantity=1, function=3):
    return struct.pack(">BHH", function, address, quantity)


def write_pdu(address, data):
    data = bytes.fromhex(data) if isinstance(data, str) else data
    return struct.pack(">BHHB", 16, address, len(data) // 2, len(data)) + data


class Wire:
    def __init__(self, reader, writer):
        self.reader = reader
        self.writer = writer
        self.send = writer.write

    async def receive(self):
        """The transaction, the unit and the PDU in hexadecimal."""
        async with asyncio.timeout(PATIENCE):
            transaction, protocol, length, unit = struct.unpack(">HHHB", await self.reader.readexactly(7))
            assert protocol == 0
            return transaction, unit, (await self.reader.readexactly(length - 1)).hex(" ")

    async def ask(self, pdu, unit=1):
        self.send(frame(pdu, unit))
        transaction, answered, reply = await self.receive()
        assert (transaction, answered) == (7, unit)
        return reply

    async def read(self, address, quantity=1, function=3, unit=1):
        """The data in hexadecimal, or the exception code as a number."""
        reply = await self.ask(read_pdu(address, quantity, function), unit)
        return int(reply[3:], 16) if reply[0] == "8" else reply[6:]

    async def reads(self, expected, *arguments, **options):
        async def so():
            seen[:] = [await self.read(*arguments, **options)]
            return seen == [expected]

        seen = []
        await until(so, lambda: f"{arguments} reads {expected}, but {seen}")

    async def is_closed(self):
        with contextlib.suppress(ConnectionError):
            return await asyncio.wait_for(self.reader.read(1), PATIENCE) == b""
        return True


@contextlib.asynccontextmanager
async def connect(plant, source="127.0.0.1"):
    reader, writer = await asyncio.open_connection("127.0.0.1", port_of(plant), local_addr=(source, 0))
    try:
        yield Wire(reader, writer)
    finally:
        writer.close()
        with contextlib.suppress(ConnectionError):
            await writer.wait_closed()


def port_of(plant):
    return plant.mapping["modbus"]["listen"]


def section(**keys):
    return {"listen": free_port(), "allow_write": ["127.0.0.1"], **keys}


def pic(**keys):
    return {"driver": "comm900", "port": "/dev/null", "scan": "50ms", "timeout": "5s", **keys}


def counters(plant):
    return plant.bridge.servers["modbus"].counters()


def place(plant, name):
    """The unit and address at which a tag is served, once it is."""

    def described():
        columns = plant.bridge.servers["modbus"].describe(plant.tag(name))
        return columns and (int(columns["modbus_unit"]), int(columns["modbus_address"]))

    return until(described)
