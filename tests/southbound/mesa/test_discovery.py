"""Tables, packing, scaling and the points that come of them."""

import json
import math
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bridge.errors import BadAddress, Refused
from bridge.points import Kind
from bridge.values import DataType
from southbound.mesa.descriptors import Description, Identity, Item, ItemType
from southbound.mesa.discovery import discover
from southbound.mesa.fields import pack
from southbound.mesa.points import Source, remote_points
from southbound.mesa.simulator.models import MESA_7I83, MESA_7I90, STMBL
from tests.southbound.mesa.rig import BOTH, IN, OUT
from tests.southbound.mesa.test_codec import make_remote


async def walk(remote, room=96, ptoc=None):
    async def ask(request):
        if (reply := remote.answer(request)) is None:
            raise BadAddress(f"the remote ignores the request to {request}.")
        return reply

    model = remote.model
    return await discover(ask, Identity(model.name, 1, model.ptoc if ptoc is None else ptoc, model.gtoc), 0, room, room)


def described(*items, parameters=()):
    tables = (tuple(item.encode() for item in table) for table in (items, parameters))
    return Description(Identity("TEST", 1, 2, 4), 0, *tables)


def discovered(description):
    kinds = (Source.INPUT, Source.OUTPUT, Source.PARAMETER)
    return {point.address: point for point in remote_points(description) if point.ref.source in kinds}


async def test_a_7i83():
    points = discovered(await walk(make_remote(MESA_7I83)))
    assert list(points) == [
        *(f"analog{kind}{n}" for kind in ("out", "ena") for n in range(6)),
        "fieldvoltage",
        *(f"param.{name}" for name in ("swrevision", "hwrevision", "nvbaudrate", "nvunitnumber", "nvwatchdogtimeout")),
    ]
    output, voltage = points["analogout0"], points["fieldvoltage"]
    assert (output.type, output.unit, output.range, output.writable) == (DataType.FLOAT64, "Volts", (-10, 10), True)
    assert (voltage.range, voltage.writable) == ((0, 36.3), False)
    assert [name for name, point in points.items() if point.stored] == ["param.nvbaudrate", "param.nvwatchdogtimeout"]
    assert points["param.nvbaudrate"].texts[9] == "2500000 baud"
    assert points["param.nvunitnumber"].kind is Kind.IDENTITY
    assert not points["param.swrevision"].writable


async def test_a_7i90():
    description = await walk(make_remote(MESA_7I90))
    packing, points = pack(description), discovered(description)
    assert len(points) == 6 * 25
    assert (points["p2-out"].type, points["p2-out"].limits) == (DataType.UINT32, (0, 2**24 - 1))
    assert packing.outputs["p2-out-03"].encode(0, True) == 1 << 27
    assert packing.inputs["p3-in"].decode(0xABCDEF << 48) == 0xABCDEF
    assert description.software_modes == {0: "standard"}


async def test_an_stmbl_drive():
    description = await walk(make_remote(STMBL))
    assert Description.recall(json.loads(json.dumps(description.to_json(), allow_nan=False)), 0) == description
    assert Description.recall(description.to_json(), 1) is None
    packing, image = pack(description), 0
    for name, value in {"pos_cmd": 1.5, "vel_cmd": -2.0, "out": 0b1001, "enable": True, "index_enable": True}.items():
        image = packing.outputs[name].encode(image, value)
    assert image.to_bytes(9, "little") == struct.pack("<ffB", 1.5, -2.0, 0b11_1001)
    inputs = int.from_bytes(struct.pack("<ffbB", 0.25, 8.0, -64, 0b10_0110), "little")
    expected = {"pos_fb": 0.25, "vel_fb": 8.0, "current": -15.0, "in": 6, "fault": False, "index_enable": True}
    assert {name: packing.inputs[name].decode(inputs) for name in expected} == expected
    points = discovered(description)
    assert points["pos_cmd"].range is None
    assert points["index_enable"].writable and not points["index_enable.sent"].writable
    assert points["param.scale"].type is DataType.FLOAT32
    assert not [name for name in points if "padding" in name]


@pytest.mark.parametrize(("volts", "raw"), [(10, 4095), (5, 2047), (0, 0), (-5, -2048), (-10, -4096)])
def test_signed_scaling_is_not_the_manuals(volts, raw):
    field = pack(described(Item("a", 13, ItemType.SIGNED, OUT, -10, 10))).outputs["a"]
    assert field.encode(0, volts) == raw & 0x1FFF
    assert field.decode(raw & 0x1FFF) == raw * 10 / 4096


def test_unsigned_scaling():
    field = pack(described(Item("a", 16, ItemType.UNSIGNED, BOTH, 0, 36.3))).outputs["a"]
    assert field.decode(0xA880) == pytest.approx(23.9, abs=0.01)
    assert [field.encode(0, value) for value in (0, 18.15, 36.3)] == [0, 32767, 65535]
    with pytest.raises(ValueError, match="does not fit"):
        field.encode(0, 36.4)


def test_the_rarer_types_and_awkward_names():
    description = described(
        Item("Count", 4, ItemType.ENCODER_HIGH, IN),
        Item("Wide flag", 8, ItemType.BOOLEAN, BOTH),
        Item("Count", 8, ItemType.ENCODER_LOW, IN),
        Item("Display", 8, ItemType.STREAM, OUT),
        Item("online", 64, ItemType.FLOAT, OUT),
        Item("A.B", 72, ItemType.STREAM, IN),
        Item("a b", 8, 0x77, OUT),
        Item("", 8, ItemType.SIGNED, OUT, -math.inf, math.inf),
        parameters=[Item("NV", 32, ItemType.STORED_FLOAT, BOTH), Item("Display", 8, ItemType.STREAM, OUT)],
    )
    packing, points = pack(description), discovered(description)
    assert {name: (point.type, point.writable) for name, point in points.items()} == {
        "count": (DataType.INT64, False),
        "wide_flag": (DataType.BOOL, True),
        "wide_flag.sent": (DataType.BOOL, False),
        "display": (DataType.UINT8, True),
        "online_2": (DataType.FLOAT64, True),
        "a_b": (DataType.BYTES, False),
        "a_b_2": (DataType.UINT8, False),
        "item": (DataType.INT8, True),
        "param.nv": (DataType.FLOAT32, True),
    }
    assert packing.inputs["count"].decode(0x34_00_2) == 0x234
    assert packing.outputs["wide_flag"].encode(0, True) == 0xFF
    assert packing.inputs["wide_flag"].decode(0x40_0) is True


items = st.builds(
    Item,
    st.text("aA0-. ", max_size=4),
    st.integers(0, 100),
    st.sampled_from([*ItemType, 0xEE]),
    st.sampled_from([IN, OUT, BOTH]),
    st.floats(width=32),
    st.floats(width=32),
    st.just(""),
    st.integers(0, 2),
)


@given(st.lists(items, max_size=5), st.integers(0, 2**500))
def test_any_table_gives_distinct_points_and_a_write_touches_only_its_own_bits(table, image):
    description = described(*table, parameters=table)
    points, packing = remote_points(description), pack(description)
    assert len({point.address for point in points}) == len(points)
    for field in packing.inputs.values():
        assert field.decode(image) is not None
    for point in points:
        if point.ref.source is Source.OUTPUT and point.type.is_number:
            field = packing.outputs[point.ref.name]
            for value in point.limits or point.range or [1.5]:
                assert not (field.encode(image, value) ^ image) & ~((1 << field.bits) - 1 << field.offset)


def spoil(remote, address, data):
    remote.ram[address : address + len(data)] = data
    return remote


@pytest.mark.parametrize(
    ("address", "data", "complaint"),
    [
        (0x1002, b"\x80\x10", "loops back"),
        (0x1000, b"\x80\x10" * 300, "has not ended after 256 entries"),
        (0x1080, b"\xc0", "starts with C0"),
        (0x1083, b"\x33", "unknown direction 33"),
        (0x108E, b"x" * 100, "has not ended after 64 characters"),
        (0x1000, b"\x00\x70", "ignores the request"),
        (0x1081, b"\xff", "outputs take 326 bits"),
    ],
    ids=range(7),
)
async def test_faulty_tables_are_refused(address, data, complaint):
    with pytest.raises(Refused, match=f"7I83 .* tables are faulty: .*{complaint}"):
        await walk(spoil(make_remote(), address, data))


async def test_a_remote_without_tables_is_refused():
    with pytest.raises(Refused, match="does not describe its process data"):
        await walk(make_remote(), ptoc=0)
