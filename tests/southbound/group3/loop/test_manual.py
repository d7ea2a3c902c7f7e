"""The manual's worked examples, and each layout at literal offsets, since driver and simulator share one table."""

import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bridge.errors import Refused
from bridge.values import DataType
from southbound.group3.common.parameters import Role
from southbound.group3.loop import codec, layouts
from southbound.group3.loop.codec import BoardType, Feature, LoopStatus, Mode, Unescaper, segments
from southbound.group3.loop.parameters import PROCESSOR, TABLES
from southbound.group3.loop.tool_codec import decode_value, encode_value
from tests.southbound.group3.loop.rig import TEN, board


async def test_one_di_with_a_c_and_a_d_board(make_rig):
    boards = [board("C", 1, range=TEN), board("D", 2, range=TEN)]
    rig = await make_rig(boards=boards, parameters=False, simulation={"firmware": "5.0d"})
    assert rig.memory(0x00, 4) == "00 00 01 02"
    assert rig.memory(0x15, 7) == "00 00 00 35 2E 30 64"
    assert rig.memory(0x20, 16) == "00 01 03 00 30 00 00 00 00 02 04 00 42 00 00 00"


async def test_machine_a_of_two_that_exchange_data(make_rig):
    link = {"send": {"id": ["0x22", "0x22"], "length": 512}, "receive": {"id": ["0x33", "0x33"], "length": 256}}
    rig = await make_rig(mode=4, links={"b": link}, start=False)
    rig.simulator.switch_station("b", False)
    await rig.open()
    assert rig.memory(0x00, 4) == "00 04 01 02"
    assert rig.memory(0x20, 16) == "22 22 00 00 30 00 00 02 33 33 01 00 30 02 00 01"


async def test_the_serial_set_up(make_rig):
    rig = await make_rig(mode=1)
    assert rig.memory(0x00, 4) == "00 01 01 00"
    assert rig.memory(0x20, 16) == "3C 07 02 02 0A 00 01 00 00 00 00 00 00 00 00 00"
    assert rig.memory(0x30, 5) == "01 00 00 00 00"


async def test_send_flags_run_1_0_3_2_5_4_and_wrap(make_rig):
    dualport = (await make_rig(boards=[board("B")], start=False)).simulator.processor.dualport
    dualport.cells[100], seen = 1, [1]
    for _ in range(128):
        for step in dualport.begin, dualport.end:
            step(100)
            seen.append(dualport.cells[100])
    assert seen[:6] == [1, 0, 3, 2, 5, 4]
    assert seen[-3:] == [255, 254, 1]


@pytest.mark.parametrize(
    ("entry", "channel", "value", "counts"),
    [
        (board("J", range=TEN), "ao0", 7.5, 24000),
        (board("D", range=TEN), "ao0", -4.0, -3200),
        (board("D", range=TEN), "ao0", 5.0, 4000),
        (board("D", range=[0, 10]), "ao0", 10.0, 16000),
        (board("CNA", range={"ao0": [4, 20], "ai?": TEN}), "ao0", 12.0, 32000),
    ],
)
async def test_output_counts(make_rig, entry, channel, value, counts):
    rig = await make_rig(boards=[entry], parameters=False)
    await rig.write(f"di0.b1.{channel}", value)
    assert rig.memory(0x28 + 2, 2) == struct.pack("<h", counts).hex(" ").upper()


@pytest.mark.parametrize(("span", "unit", "counts", "value"), [([0, 50], "mV", 24000, 18.75), (TEN, "V", -24000, -7.5)])
async def test_input_counts(make_rig, span, unit, counts, value):
    rig = await make_rig(boards=[board("C", range=span, unit=unit)], parameters=False)
    rig.simulator.set("di0.b1.ai2", value)
    await rig.shows("di0.b1.ai2", value)
    assert rig.memory(0x28 + 6, 2) == struct.pack("<h", counts).hex(" ").upper()
    assert (rig.point("di0.b1.ai2").unit, rig.point("di0.b1.ai2").range) == (unit, tuple(span))


def test_sizes_are_the_manuals():
    sizes = {kind.name: layout.size for kind, layout in layouts.LAYOUTS.items()}
    assert sizes == {
        "A": 12,
        "B": 11,
        "C": 18,
        "D": 19,
        "E": 15,
        "F": 64,
        "G": 64,
        "H": 10,
        "J": 7,
        "K": 64,
        "TOOL": 20,
        "CNA": 14,
    }
    assert layouts.WIDE_ENCODERS.size == 18
    assert layouts.meter_layout((4, 9, 2)).size == 6 + 16 * 3


@pytest.mark.parametrize(
    ("entry", "values", "expected"),
    [
        (
            board("A", range=TEN, on_timeout={"do1": "zero"}),
            {"ao0": 5.0, "do7": True, "ai0": 10.0, "ai1": -10.0, "di0": True},
            "A0 0F 80 00 7D 00 83 81 01 FD",
        ),
        (
            board("B", on_timeout={"do23": "zero"}),
            {"do0": True, "do17": True, "di9": True},
            "01 00 02 01 02 02 FF FF 7F",
        ),
        (board("J", range=TEN, on_timeout={"ao0": "zero"}), {"ao1": 10.0}, "00 00 00 7D 02"),
        (
            board("E", on_timeout={"motor3": "zero"}),
            {"motor1.control": 2, "motor1.speed": 200, "motor1.acceleration": 9},
            "00 00 00 02 C8 09 00 00 00 00 00 00 07",
        ),
        (board("H"), {"encoder1": -2, "encoder3": 258}, "00 00 FE FF 00 00 02 01"),
        (board("H", bits=32), {"encoder1": -2, "encoder3": 65536}, "00 00 00 00 FE FF FF FF 00 00 00 00 00 00 01 00"),
        (
            board("CNA", range=TEN, on_timeout={"ao0": "zero"}),
            {"ao0": 5.0, "do2": True, "pid.hold": True, "ai0": 10.0, "ai1": -10.0, "di7": True},
            "80 3E 04 02 00 7D 00 83 80 00 00 FF",
        ),
    ],
)
async def test_layouts(make_rig, entry, values, expected):
    rig = await make_rig(boards=[entry], parameters=False)
    for name, value in values.items():
        address = f"di0.b1.{name}"
        await rig.write(address, value) if rig.point(address).writable else rig.simulator.set(address, value)
        await rig.shows(address, value)
    assert rig.memory(0x28 + 2, len(expected.split())) == expected
    assert rig.cells[0x26] == (entry.get("bits") == 32)


async def test_layout_of_a_stepper(make_rig):
    rig = await make_rig(boards=[board("G")], parameters=False)
    rig.simulator.set("di0.b1.motor1.position", 0x01020304)
    rig.simulator.set("di0.b1.motor1.analog", 0x55)
    rig.simulator.set("di0.b1.di6", False)
    for name, value in {"continuous": True, "half_step": True, "control": 3, "target": -2, "rate": 0x1234}.items():
        await rig.write(f"di0.b1.motor1.{name}", value)
    await rig.write("di0.b1.motor1.acceleration", 7)
    start = 0x28 + 2 + 15
    assert rig.memory(start, 1) == "07"
    assert rig.cells[start + 1] & 1
    assert rig.memory(start + 2, 13) == "03 FE FF FF FF 34 12 07 04 03 02 01 55"
    assert rig.memory(0x28 + 62, 2) == "BF 00"


async def test_layout_of_a_teslameter_port(make_rig):
    ports = {1: {"teslameters": {3: {}, 17: {"range": 2, "triggered": True, "no_temperature": True}}}}
    rig = await make_rig(boards=[board("F", 2, di=5, ports=ports)], parameters=False)
    rig.simulator.set("di5.b2.port1.dtm3.field", 1.0)
    rig.simulator.set("di5.b2.port1.dtm3.temperature", -2.0)
    await rig.shows("di5.b2.port1.dtm3.temperature", -2.0)
    assert rig.memory(0x20, 8) == "05 02 06 00 28 00 00 00"
    assert rig.memory(0x28 + 2, 6) == "01 01 00 03 43 FF"
    assert rig.memory(0x28 + 9, 12) == "00 00 00 80 3F 00 00 00 C0 00 00 00"
    assert rig.memory(0x28 + 21, 3) == "11 56 02"
    assert rig.memory(0x28 + 35, 3) == "04 00 FF"


async def test_layouts_of_the_parameter_tool_and_a_serial_port(make_rig):
    rig = await make_rig(boards=[board("F", 3, di=2, ports=[0])])
    assert rig.memory(0x28, 8) == "FE 00 0D 00 70 00 00 00"
    await rig.write("di2.b0.param.16", 0x1234)
    assert rig.memory(0x70 + 2, 10) == "00 01 00 02 00 10 00 04 34 12"
    await rig.driver.send(rig.stream("di2.b3.port0"), b"AB\n")
    await rig.rounds()
    assert rig.memory(0x30 + 4, 4) == "00 41 42 0A"
    assert rig.memory(0x30 + 34, 4) == "03 41 42 0A"


def test_appendix_a_ends_where_the_manual_does():
    last = {kind.name: table.last for kind, table in TABLES.items()}
    assert last == {
        "A": 54,
        "B": 28,
        "C": 114,
        "D": 99,
        "E": 16,
        "F": 39,
        "G": 38,
        "H": 10,
        "J": 33,
        "K": 100,
        "CNA": 74,
    }
    assert sorted(PROCESSOR) == [0, 1, 3, 4, 6, 7, 11, 12, 13, 15, 16, 17, 18, 19, 20, 21]
    for table in TABLES.values():
        assert len({row.name for row in table.values()}) == len(table)


@pytest.mark.parametrize(
    ("kind", "number", "name", "type_"),
    [
        ("A", 21, "ao0_full_scale", "float32"),
        ("A", 31, "ai0_r1_zero", "int16"),
        ("A", 48, "ao0_r1_scale", "float32"),
        ("B", 28, "do16_hold", "uint8"),
        ("C", 19, "ai0_range", "uint8"),
        ("C", 49, "ai6_window", "int16"),
        ("C", 104, "ai6_r3_scale", "float32"),
        ("D", 35, "ao_hold", "uint8"),
        ("D", 48, "ao1_r3_zero", "int16"),
        ("F", 29, "port1_baud", "uint8"),
        ("G", 22, "motor1_upper_limit", "uint8"),
        ("K", 51, "device3_address", "uint8"),
    ],
)
def test_appendix_a_rows(kind, number, name, type_):
    row = TABLES[BoardType[kind]][number]
    assert (row.name, row.type) == (name, type_)


def test_appendix_a_marks_as_many_rows_secure_and_read_only():
    def marks(kind):
        roles = [row.role for row in TABLES[BoardType[kind]].values()]
        return roles.count(Role.CALIBRATION), roles.count(Role.FACT) + roles.count(Role.SERIAL)

    # The listing marks six of the first eleven read-only. The serial number is the seventh here.
    assert [marks(kind) for kind in "ABCDJ"] == [(24, 10), (0, 7), (64, 15), (64, 15), (16, 9)]


def test_versions():
    assert codec.decode_version(bytes.fromhex("352E3064")) == "5.0d"
    assert [codec.decode_version(data) for data in (b"\xff" * 4, bytes(4), b"5,0d")] == [None] * 3
    assert not Feature.STATUS_BYTES.within("4.3 ")
    assert Feature.STATUS_BYTES.within("4.3a")
    assert not Feature.WIDE_ENCODERS.within("5.0g")


def test_loop_status():
    assert LoopStatus.decode(Mode.LOOP, 0x53) == (True, 3)
    assert LoopStatus.decode(Mode.LOOP, 0x60) == (True, None)
    assert LoopStatus.decode(Mode.SERIAL, 0x10) == (True, None)


def test_k_board_escapes():
    assert segments(b"\x00\x03\n\r\\A", escaped=True) == [rb"\0\c\n\r\\A"]
    assert segments(b"x" * 28 + b"\n", escaped=True) == [b"x" * 28, rb"\n"]
    assert [len(piece) for piece in segments(bytes(60))] == [29, 29, 2]
    assert Unescaper().feed(rb"\q") == rb"\q"


@given(st.binary(max_size=100) | st.text("\\n\n0\0", max_size=60).map(str.encode), st.integers(1, 29))
def test_escapes_survive_any_cut(data, size):
    wire, unescaper = b"".join(segments(data, escaped=True)), Unescaper()
    assert not set(wire) & {0, 3, 10, 13}
    assert b"".join(unescaper.feed(wire[n : n + size]) for n in range(0, len(wire), size)) == data


def test_parameter_values_ignore_junk():
    assert decode_value(b"\x09\x045.0dJUNK!") == (DataType.STRING, "5.0d")
    assert decode_value(b"\x03\x00\x83" + b"junkjunk") == (DataType.INT16, -32000)
    assert encode_value(DataType.FLOAT32, 1.0)[:5] == b"\x07\x00\x00\x80\x3f"
    with pytest.raises(Refused, match="does not fit"):
        encode_value(DataType.UINT16, -1)


@given(st.integers(0, 11), st.binary(min_size=9, max_size=11))
def test_any_answer_is_a_value_or_a_clear_error(code, data):
    try:
        kind, value = decode_value(bytes([code]) + data)
    except Refused as error:
        assert "board" in str(error)
    else:
        assert isinstance(value, str) == (kind is DataType.STRING)
