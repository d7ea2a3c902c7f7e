"""Every function, against one bridge and a simulated PiC."""

import asyncio
import struct

import pytest
import pytest_asyncio
from pymodbus.client import AsyncModbusTcpClient

from bridge.events import EventKind
from bridge.values import Quality
from northbound.modbus import session
from tests.northbound.modbus.rig import connect, counters, frame, pic, port_of, read_pdu, section, write_pdu
from tests.plant import PATIENCE, Plant, until

pytestmark = pytest.mark.asyncio(loop_scope="module")


def rw(address, **modbus):
    return {"address": address, "access": "rw", "modbus": modbus}


TAGS = {
    "first": rw("WORD0", register=0),
    "second": rw("WORD1", register=1),
    "limited": {**rw("INT0", register=2), "limits": [0, 100]},
    "fixed": {"address": "INT1", "modbus": {"register": 3}},
    "count": rw("DINT0", register=10),
    "swapped": rw("WORD2", register=12, order="BADC"),
    "length": {**rw("DINT1", register=20, type="float32", order="CDAB"), "scale": {"raw": [0, 1000], "to": [0, 100]}},
    "tenths": rw("REAL0", register=22, type="int16", multiplier=10),
    "label": rw("STRING0", register=30),
    "flag": rw("BOOL10", register=40),
    "small": rw("SINT0", register=41),
    "slow": {**rw("INT2", register=50), "scan": "1h"},
    "across": rw("DINT2", register=1999),
    "beyond": rw("WORD3", register=2001),
    "last": rw("INT3", register=65535),
    **{f"coil{number}": rw(f"BOOL{number}", coil=19 + number) for number in range(10)},
}
ARRAYS = {"BOOL": 16, "WORD": 4, "INT": 4, "SINT": 2, "DINT": 4, "REAL": 2, "STRING": 2}


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def plant(tmp_path_factory):
    devices = {
        "cutter": pic(modbus_unit=1, arrays=ARRAYS, string_length=6, tags=TAGS),
        "winder": pic(port="/dev/zero", modbus_unit=9, arrays={"INT": 2}, tags={"INT0": {"modbus": {"register": 0}}}),
    }
    async with Plant(tmp_path_factory.mktemp("modbus"), {"modbus": section(), "devices": devices}) as plant:
        bridge = await plant.embed()
        await until(lambda: all(tag.quality is Quality.GOOD for tag in bridge.store))
        yield plant


@pytest_asyncio.fixture(loop_scope="module")
async def wire(plant):
    async with connect(plant) as wire:
        yield wire


@pytest.fixture
def cutter(plant):
    plant.simulators["cutter"].taken.clear()
    return plant.simulators["cutter"]


def taken(simulator):
    return [(write.address, write.value) for write in simulator.taken]


async def test_a_read_across_two_pages_of_the_image_follows_the_tags_on_both(wire, cutter):
    assert await wire.ask(write_pdu(1999, "0001 0002 0003")) == "10 07 cf 00 03"
    assert taken(cutter) == [("DINT2", 0x10002), ("WORD3", 3)]
    await wire.reads("00 00 00 01 00 02 00 03", 1998, 4)
    cutter.set("WORD3", 4)
    await wire.reads("00 00 00 01 00 02 00 04", 1998, 4)


async def test_both_read_functions_see_one_register_space_and_gaps_read_zero(wire, cutter):
    cutter.set("INT1", -2)
    cutter.set("DINT0", 0x01020304)
    for function in (3, 4):
        await wire.reads("ff fe" + " 00" * 12 + " 01 02 03 04", 3, 9, function)


async def test_coils_are_packed_as_in_the_specification(wire, cutter):
    assert await wire.ask("0f 0013 000a 02 cd01") == "0f 00 13 00 0a"
    assert [cutter.get(f"BOOL{number}") for number in range(10)] == [1, 0, 1, 1, 0, 0, 1, 1, 1, 0]
    assert await wire.ask("01 0013 000a") == "01 02 cd 01"
    assert await wire.ask("02 0012 0004") == "02 01 0a"
    assert await wire.ask("05 0014 ff00") == "05 00 14 ff 00"
    assert cutter.get("BOOL1") is True


@pytest.mark.parametrize(
    ("request_", "reply"),
    [
        ("03 0064 000a", "83 02"),  # only a gap
        ("01 0000 0010", "81 02"),  # coils that no tag has, beside some that do
        ("03 ffff 0002", "83 02"),  # past the end
        ("03 f000 0001", "83 02"),
        ("03 0000 0000", "83 03"),
        ("03 0000 007e", "83 03"),
        ("01 0000 07d1", "81 03"),
        ("03 0000", "83 03"),  # cut short
        ("03 0000 0001 00", "83 03"),
        ("05 0013 0001", "85 03"),
        ("06 0004 0001", "86 02"),  # a gap
        ("06 0003 0001", "86 02"),  # read-only
        ("06 000a 0001", "86 02"),  # the first half
        ("06 000b 0001", "86 02"),  # the second half
        ("06 0002 0065", "86 03"),  # outside the limits
        ("06 0028 0002", "86 03"),  # a bool
        ("06 0029 0080", "86 03"),  # an int8
        ("10 0000 0002 03 000100", "90 03"),
        ("10 ffff 0002 04 00010001", "90 02"),
        ("10 0014 0002 04 00007fc0", "90 03"),  # NaN
        ("10 0000 0003 06 0001 0002 0065", "90 03"),  # the third tag is outside its limits
        ("10 0000 0004 08 0001 0002 0065 0004", "90 02"),  # the fourth is read-only
        ("10 000b 0002 04 0001 0002", "90 02"),
        ("0f 0013 000b 02 ff07", "8f 02"),  # the last coil is a gap
        ("17 0064 0001 0000 0001 02 0063", "97 02"),  # its read has no address, so it must not write
        ("17 0000 0001 0002 0001 02 0065", "97 03"),
        ("16 0003 fffe 0001", "96 02"),
        ("16 000a fffe 0001", "96 02"),
        ("16 0016 fffe 0001", "96 02"),  # a scaled value has no bits of its own
        ("16 0002 ff00 00ff", "96 03"),  # the result is outside the limits
        ("16 0029 feff 0100", "96 03"),
        ("07", "87 01"),
        ("08 0000 a537", "88 01"),
        ("11", "91 01"),
        ("14 07 06 0004 0001 0002", "94 01"),
        ("15 09 06 0004 0007 0001 06af", "95 01"),
        ("18 04de", "98 01"),
        ("2b 0d 00", "ab 01"),
        ("2b 0e 05 00", "ab 03"),
        ("2b 0e 04 03", "ab 02"),
        ("83 02", "83 01"),
    ],
)
async def test_what_is_refused_gets_its_code_and_sends_nothing(wire, cutter, request_, reply):
    assert await wire.ask(request_) == reply
    assert await wire.ask("06 ffff 0005") == "06 ff ff 00 05"  # writes leave in order
    assert taken(cutter) == [("INT3", 5)]


async def test_several_tags_are_written_in_order(wire, cutter):
    assert await wire.ask(write_pdu(0, "000a 0102 0064")) == "10 00 00 00 03"
    assert taken(cutter) == [("WORD0", 10), ("WORD1", 258), ("INT0", 100)]


async def test_a_write_is_echoed_although_the_device_rounds_it(wire, cutter):
    assert await wire.ask(write_pdu(20, "28f6 422a")) == "10 00 14 00 02"  # 42.54
    assert cutter.get("DINT1") == 425
    assert await wire.read(20, 2) == "00 00 42 2a"  # 42.5


async def test_a_read_shows_the_write_before_it_without_waiting_for_a_scan(wire):
    for value in range(5):
        wire.send(frame(struct.pack(">BHH", 6, 50, value)) + frame(read_pdu(50)))
        assert (await wire.receive())[2] == f"06 00 32 00 0{value}"
        assert (await wire.receive())[2] == f"03 02 00 0{value}"


async def test_function_23_writes_and_then_reads(wire, cutter):
    assert await wire.ask("17 0031 0002 0032 0001 02 1234") == "17 04 00 00 12 34"
    assert taken(cutter) == [("INT2", 0x1234)]


async def test_function_22_follows_the_specification_on_the_value_that_the_device_has_now(wire, cutter):
    cutter.set("INT2", 0x12)  # no scan will see this
    assert await wire.ask("16 0032 00f2 0025") == "16 00 32 00 f2 00 25"
    assert cutter.get("INT2") == 0x17
    cutter.set("WORD2", 0)
    await wire.ask("16 000c fffe 0001")
    assert cutter.get("WORD2") == 0x0100
    await wire.ask("16 0028 fffe 0001")
    assert cutter.get("BOOL10") is True


async def test_function_22_from_many_clients_loses_no_bit(plant, cutter):
    async def set_bit(bit):
        async with connect(plant) as wire:
            assert (await wire.ask(struct.pack(">BHHH", 22, 1, 0xFFFF ^ 1 << bit, 1 << bit))).startswith("16")

    cutter.set("WORD1", 0)
    await asyncio.gather(*map(set_bit, range(16)))
    assert cutter.get("WORD1") == 0xFFFF


async def test_a_scaled_integer_that_does_not_fit_is_never_wrapped(plant, wire, cutter):
    await wire.ask("06 0016 ff85")
    assert cutter.get("REAL0") == pytest.approx(-12.3)
    cutter.set("REAL0", 3276.8)
    await wire.reads(0x0B, 22)
    assert counters(plant)["values_unfit_total"] == 1
    cutter.set("REAL0", 3276.7)
    await wire.reads("7f ff", 22)


async def test_text(wire, cutter):
    assert await wire.ask(write_pdu(30, b"20\xb0C\0\0")) == "10 00 1e 00 03"
    assert cutter.get("STRING0") == "20°C"
    cutter.set("STRING0", "abcde")
    await wire.reads(b"abcde\0".hex(" "), 30, 3)


async def test_a_value_never_tears(wire, cutter):
    seen = set()
    cutter.set("DINT0", 0)
    await wire.reads("00 00 00 00", 10, 2)
    while len(seen) < 4:
        cutter.set("DINT0", 0x01010101 * len(seen))
        seen.add(await wire.read(10, 2))
    assert seen == {" ".join([f"0{digit}"] * 4) for digit in range(4)}


async def test_units(plant, wire, cutter):
    cutter.set("WORD0", 11)
    plant.simulators["winder"].set("INT0", 99)
    for unit, data in [(1, "00 0b"), (9, "00 63"), (0, "00 0b"), (255, "00 0b"), (2, 0x0A)]:
        await wire.reads(data, 0, unit=unit)
    assert await wire.ask("06 0000 0001", unit=2) == "86 0a"
    assert await wire.ask("2b 0e 01 00", unit=2) == "ab 0a"


async def test_pipelined_requests_are_answered_in_order(wire, cutter, monkeypatch):
    monkeypatch.setattr(session, "QUEUE_WAIT", 600)
    requests = [struct.pack(">BHH", 6, 0, n) if n % 200 < 2 else read_pdu(0) for n in range(2000)]
    wire.send(b"".join(frame(pdu, transaction=n) for n, pdu in enumerate(requests)))
    for number, pdu in enumerate(requests):
        expected = pdu if pdu[0] == 6 else struct.pack(">BBH", 3, 2, number - number % 200 + 1)
        assert await wire.receive() == (number, 1, expected.hex(" "))
    assert cutter.get("WORD0") == 1801


@pytest.mark.parametrize("cut", [1, 7, 8, 9, 12, 20])
async def test_a_frame_may_be_cut_anywhere(plant, wire, cut):
    # The second cut leaves the server a piece of twelve bytes that looks like a read.
    stream = frame("07") + frame(read_pdu(65535)) + frame(b"\x41" + frame(read_pdu(0))) + frame(read_pdu(100))
    async with connect(plant) as other:
        for piece in (stream[:cut], stream[cut:28], stream[28:40], stream[40:]):
            wire.send(piece)
            await other.read(0)  # by now the server has seen the piece
    assert [(await wire.receive())[2][:5] for _ in range(4)] == ["87 01", "03 02", "c1 01", "83 02"]


@pytest.mark.parametrize("garbage", [b"GET / HTTP/1.1\r\n\r\n", bytes(7), bytes.fromhex("0001 0000 00ff 01")])
async def test_what_is_not_modbus_ends_the_connection_after_the_replies_that_are_due(plant, wire, garbage):
    before = counters(plant)["connections_malformed_total"]
    wire.send(frame("06 0000 0001") + garbage)
    assert (await wire.receive())[2] == "06 00 00 00 01"
    assert await wire.is_closed()
    assert counters(plant)["connections_malformed_total"] == before + 1


async def test_a_client_that_closes_its_half_still_gets_its_reply(wire):
    wire.send(frame("06 0000 0002"))
    wire.writer.write_eof()
    assert (await wire.receive())[2] == "06 00 00 00 02"
    assert await wire.is_closed()


async def test_only_allowed_addresses_write_and_each_attempt_is_recorded(plant, wire, cutter):
    async with connect(plant, "127.0.0.2") as stranger:
        for request in ["05 0013 ff00", "0f 0013 0001 01 01", "10 0000 0001 02 0001", "16 0000 0000 0001"]:
            assert await stranger.ask(request) == f"{int(request[:2], 16) | 0x80:x} 01"
        assert await stranger.ask("17 0000 0001 0000 0001 02 0001") == "97 01"
        assert await stranger.ask("06 0000 0001") == "86 01"
        assert isinstance(await stranger.read(0), str)
        clients = {c.address.partition(":")[0]: c.detail for c in plant.bridge.servers["modbus"].clients()}
        assert clients["127.0.0.2"] == "7 requests; read-only"
    await wire.ask("06 0000 0003")
    assert taken(cutter) == [("WORD0", 3)]
    assert [(e.subject, e.who, e.value, e.result) for e in plant.bridge.events.recent[EventKind.WRITE]][-2:] == [
        ("cutter.first", "modbus:127.0.0.2", "0x0001", "access denied"),
        ("cutter.first", "modbus:127.0.0.1", "3", "good"),
    ]


async def test_pymodbus_as_a_client(plant, cutter):
    async with AsyncModbusTcpClient("127.0.0.1", port=port_of(plant), timeout=PATIENCE) as client:
        words = client.convert_to_registers(12.5, client.DATATYPE.FLOAT32, word_order="little")
        assert not (await client.write_registers(20, words)).isError()
        assert cutter.get("DINT1") == 125
        assert (await client.read_input_registers(20, count=2)).registers == words
        basic = (await client.read_device_information(device_id=9)).information
        regular = (await client.read_device_information(read_code=2, object_id=5, device_id=9)).information
        one = (await client.read_device_information(read_code=4, object_id=6)).information
    assert (list(basic), basic[0], basic[1]) == ([0, 1, 2], b"fieldbridge", b"comm900")
    assert regular == {5: b"comm900", 6: b"winder"}
    assert one == {6: b"cutter"}
