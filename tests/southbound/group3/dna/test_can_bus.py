import asyncio
import sys
import time

import can
import pytest

from bridge.errors import InUse, Unreachable
from southbound.transports.can_bus import CanBus, CanSettings, Frame
from tests.plant import until


@pytest.fixture
async def connect():
    buses = []

    async def connect(**keys):
        heard = []
        buses.append(bus := CanBus(CanSettings(**keys), heard.append, heard.append))
        await bus.open()
        return bus, heard

    yield connect
    for bus in buses:
        await bus.close()


async def test_an_interface_without_a_descriptor_and_what_is_passed_over(connect, monkeypatch):
    monkeypatch.setenv("CAN_CONFIG", '{"receive_own_messages": true, "can_filters": [{"can_id": 1, "can_mask": 2047}]}')
    bus, heard = await connect(interface="virtual", channel="bench")
    with can.Bus("bench", "virtual", ignore_config=True) as peer:
        peer.send(can.Message(arbitration_id=0x3C5, data=b"\1", is_extended_id=True))
        peer.send(can.Message(arbitration_id=0x3C5, is_remote_frame=True, is_extended_id=False))
        peer.send(can.Message(arbitration_id=0x3C5, data=b"\2", is_extended_id=False))
        assert await until(lambda: heard) == [Frame(0x3C5, b"\2")]
        bus.send(Frame(0x42D, b"late"), time.monotonic())
        bus.send(Frame(0x42D, b"good"), time.monotonic() + 60)
        message = await until(lambda: peer.recv(0))
    assert (message.arbitration_id, message.data, message.is_extended_id) == (0x42D, b"good", False)


async def test_slcan_over_a_socket_until_it_closes(connect):
    lines = []

    async def adapter(reader, writer):
        while not lines or not lines[-1].startswith(b"t"):
            lines.append(await reader.readuntil(b"\r"))
        writer.write(b"z\rt3C526655\r")
        await until(lambda: heard)
        writer.close()

    async with await asyncio.start_server(adapter, "127.0.0.1", 0) as server:
        channel = f"socket://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        bus, heard = await connect(interface="slcan", channel=channel, bitrate=250000)
        bus.send(Frame(0x42D, b"\x80\x3e"), time.monotonic() + 60)
        await until(lambda: len(heard) == 2)
    assert b"S5\r" in lines
    assert lines[-1] == b"t42D2803E\r"
    assert heard[0] == Frame(0x3C5, b"\x66\x55")
    assert heard[1].startswith(f"{channel} has gone")
    with pytest.raises(Unreachable, match="has gone"):
        bus.send(Frame(0x42D), time.monotonic() + 60)


async def test_socketcans_bus_off_frame_and_full_queue(connect, monkeypatch):
    """With a virtual bus in the place of the kernel's."""
    virtual, refusals = can.Bus, [can.CanOperationError("No buffer space available", 105)] * 2

    def open_virtual(channel, interface, **options):
        bus = virtual(channel, "virtual", **options)
        send = bus.send

        def reluctantly(*arguments):
            if refusals:
                raise refusals.pop()
            send(*arguments)

        bus.send = reluctantly
        return bus

    monkeypatch.setattr(can, "Bus", open_virtual)
    bus, heard = await connect(interface="socketcan", channel="bench0")
    with virtual("bench0", "virtual", ignore_config=True) as peer:
        bus.send(Frame(0x42D), time.monotonic() + 60)
        assert (await until(lambda: peer.recv(0))).arbitration_id == 0x42D
        for cause in (0x04, 0x40):
            peer.send(can.Message(arbitration_id=cause, is_error_frame=True, is_extended_id=False))
        (reason,) = await until(lambda: heard)
    assert reason.startswith("bench0 is bus-off")


async def test_why_a_bus_cannot_be_opened(connect, make_bench, tmp_path, monkeypatch):
    with pytest.raises(Unreachable, match="Did you mean socketcan"):
        await connect(interface="socketcn", channel="bench0")
    with pytest.raises(Unreachable, match="there is no such port"):
        await connect(interface="slcan", channel=str(tmp_path / "absent"))
    bench = await make_bench()
    with pytest.raises(InUse, match="another bridge or program is using it"):
        await connect(**bench.keys["can"])
    assert await bench.read("param.7") == 233
    await bench.driver.close()
    monkeypatch.setitem(sys.modules, "can", None)
    with pytest.raises(Unreachable, match="needs the extra `can`"):
        await connect(interface="virtual", channel="bench")
