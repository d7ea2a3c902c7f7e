"""What `check` says of a mapping, and how a card is set up, adopted and refused."""

import re

import pytest

from bridge.errors import NoAnswer, Refused, Unreachable, UserError
from bridge.simulation.simulator import Fault
from southbound.group3.loop.simulator.setups import BadSetup, load
from southbound.group3.loop.survey import survey
from tests.southbound.group3.loop.rig import TEN, board, settings

D = board("D", 2, range=TEN)
AREA = {"id": [1, 1]}


def full_loop(kind, dis):
    return [board(kind, number, di) for di in range(dis) for number in (1, 2, 3)]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"boards": full_loop("B", 16), "diagnostics": list(range(12))}, "61 definitions, and a card has 60"),
        ({"boards": full_loop("G", 10)}, "2231 bytes of dualport RAM, and the card has 2048"),
        ({"boards": full_loop("G", 5), "dualport": {"file": "f", "size": 1024}}, "the card has 1024"),
        ({}, "at least one entry under `boards`"),
        ({"mode": 2}, "2 is not one of 0, 1, 4, 7"),
        ({"mode": 1, "boards": [D]}, "`boards` is for mode 0 or 7"),
        ({"boards": [D, D]}, "di0.b2 is listed twice"),
        ({"boards": [D, board("CNA")]}, "holds no other boards"),
        ({"boards": [board("CNA", 2)]}, "always board 1"),
        ({"boards": [board("C", range=[1, 5])]}, "a range is bipolar as [-10, 10]"),
        ({"boards": [board("C", range={"ai8": TEN})]}, "ai8 is none of ai0,"),
        ({"boards": [board("C")], "parameters": False}, "di0.b1 needs a `range`"),
        ({"boards": [board("B", range=TEN)]}, "this B board has no channel"),
        ({"boards": [board("G", on_timeout="zero")]}, "on_timeout: this G board has no"),
        ({"boards": [board("A", inputs=[8])]}, "no digital channel 8"),
        ({"boards": [board("C", bits=32)]}, "`bits` is for boards of type H"),
        ({"boards": [board("F", ports={0: {"teslameters": list(range(9))}})]}, "at most 8 teslameters"),
        ({"boards": [D], "host_timeout": "26s"}, "at most 25.5"),
        ({"mode": 1, "teslameters": [32]}, "at most 31"),
        ({"mode": 1, "teslameters": [0], "serial": {"baud": 19200}}, "9600 baud at most"),
        ({"mode": 4, "links": {"a": {"send": AREA | {"fields": {"x": "flot32"}}, "receive": AREA}}}, "mean float32?"),
        ({"mode": 4, "links": {"a": {"send": AREA | {"fields": {"x": "int32[375]"}}, "receive": AREA}}}, "of 1500"),
        ({"mode": 4, "links": {name: {"send": AREA, "receive": AREA} for name in "ab"}}, "identifiers [1, 1]"),
    ],
)
def test_mistakes(keys, words):
    with pytest.raises(UserError, match=re.escape(words)):
        settings(**keys)


async def test_memory_without_a_version_is_not_written(make_rig, tmp_path):
    rig = await make_rig(boards=[D], start=False)
    other = tmp_path / "other"
    other.write_bytes(content := bytes(range(256)) * 8)
    with pytest.raises(Unreachable, match=r"no Loop Controller in .* there is 18 19 1a 1b. Nothing was written"):
        await rig.open(dualport={"file": str(other)})
    with pytest.raises(Unreachable, match="no Loop Controller"):
        await survey({"dualport": str(other)}, print)
    assert other.read_bytes() == content


async def test_vme_uses_odd_bytes_only(make_rig):
    rig = await make_rig(boards=[D], dualport={"file": "f", "vme": True}, mode=7)
    await rig.write("di0.b2.ao0", -4.0)
    content = rig.driver.settings.dualport.file.read_bytes()
    assert (len(content), content[0x03], content[0x31:0x38:2]) == (4096, 7, b"5.1 ")
    assert not any(content[::2])
    assert rig.simulator.get("di0.b2.ao0") == -4.0


async def test_a_set_up_error_names_the_board(make_rig):
    rig = await make_rig(boards=[D], dualport={"file": "f", "size": 1024}, start=False)
    path = rig.keys["dualport"]["file"]
    with open(path, "ab") as file:  # noqa: PTH123
        file.write(bytes(1024))
    with pytest.raises(Unreachable, match=r"error 0Dh, at di4\.b2: out of dualport RAM\. Check `size`"):
        await rig.open(boards=full_loop("G", 5), dualport={"file": path})
    assert rig.cells[2] == 0


@pytest.mark.parametrize(
    ("offset", "byte", "code", "number"),
    [
        (1, 3, 1, 0),
        (3, 61, 2, 0),
        (0x20, 16, 3, 1),
        (0x29, 4, 4, 2),
        (0x29, 1, 5, 2),
        (0x22, 9, 6, 1),
        (0x2C, 0x31, 12, 2),
    ],
)
async def test_the_simulator_checks_a_set_up(make_rig, offset, byte, code, number):
    rig = await make_rig(boards=[board("B"), D], parameters=False)
    await rig.close()
    rig.cells[offset] = byte
    with pytest.raises(BadSetup) as caught:
        load(rig.simulator.processor.dualport, "5.1 ")
    assert (caught.value.code, caught.value.number) == (code, number)


@pytest.mark.parametrize(
    ("firmware", "keys", "words"),
    [
        ("5.0g", {"boards": [board("H", bits=32)]}, "firmware 5.0g, and needs 5.1 for 32-bit"),
        ("4.3a", {"boards": [D]}, "needs 5.0 for the Parameter Tool"),
        ("4.2f", {"boards": [D], "mode": 7, "parameters": False}, "needs 4.3 for mode 7"),
        ("4.2d", {"boards": [board("CNA", range=TEN)], "parameters": False}, "needs 4.2f for a CNA"),
        ("5.0e", {"mode": 1, "teslameters": {0: {"no_field": True}}}, "needs 5.0f"),
    ],
)
async def test_features_need_their_firmware(make_rig, firmware, keys, words):
    rig = await make_rig(**keys, simulation={"firmware": firmware}, start=False)
    with pytest.raises(Unreachable, match=words):
        await rig.open()
    assert rig.simulator.processor.loads == 0


async def test_a_running_card_is_adopted_untouched(make_rig):
    rig = await make_rig(boards=[D, board("H")])
    await rig.write("di0.b2.ao3", 7.5)
    rig.simulator.set("di0.b1.encoder2", 1234)
    await rig.shows("di0.b1.encoder2", 1234)
    await rig.open()
    assert await rig.read("di0.b2.ao3") == 7.5
    assert await rig.read("di0.b1.encoder2") == 1234
    assert (rig.simulator.processor.loads, rig.taken("di0.b2.ao3")) == (1, [7.5])


async def test_another_layout_keeps_the_outputs_of_the_boards_that_stay(make_rig):
    boards = [board("B", 3), D, board("H")]
    rig = await make_rig(boards=boards, start=False)
    await rig.open(boards=boards[1:])
    await rig.write("di0.b2.ao3", 7.5)
    rig.simulator.set("di0.b1.encoder2", 1234)
    await rig.shows("di0.b1.encoder2", 1234)
    await rig.open(boards=boards, mode=7)
    assert await rig.read("di0.b2.ao3") == 7.5
    assert await rig.read("di0.b1.encoder2") == 1234
    assert (rig.simulator.processor.loads, rig.taken("di0.b2.ao3")) == (2, [7.5])


async def test_what_a_stopped_card_remembers_is_not_sent(make_rig):
    rig = await make_rig(boards=[D])
    await rig.write("di0.b2.ao3", 7.5)
    rig.simulator.reset()
    with pytest.raises(Unreachable, match="was reset"):
        await rig.driver.cycle()
    await rig.open()
    assert await rig.read("di0.b2.ao3") == 0
    assert rig.taken("di0.b2.ao3") == [7.5]


async def test_a_value_that_a_killed_bridge_left_half_written_is_not_sent(make_rig, monkeypatch):
    rig = await make_rig(boards=[D])
    await rig.write("di0.b2.ao0", 1.0)
    dualport = rig.driver._card.dualport

    def die(flag, offset, data):
        dualport.begin(flag)
        dualport.cells[offset] = data[0]
        raise SystemError

    monkeypatch.setattr(dualport, "write_block", die)
    with pytest.raises(SystemError):
        rig.driver._areas["di0.b2"].put(2, (7999).to_bytes(2, "little"))
    await rig.open()
    assert await rig.read("di0.b2.ao0") == 1.0
    await rig.write("di0.b2.ao1", 2.0)
    assert rig.taken("di0.b2.ao0") == [1.0]


async def test_a_card_that_does_not_stop_is_left_as_it_was(make_rig):
    rig = await make_rig(boards=[D])
    await rig.close()
    await rig.simulator.switch(Fault.SILENT, True)
    before = rig.memory(0, 200)
    with pytest.raises(NoAnswer, match="processor has stopped"):
        await rig.open(mode=7, timeout="50ms")
    assert rig.memory(0, 200) == before


async def test_a_survey_finds_boards_and_ranges(make_rig):
    boards = [
        board("C", 1, range={"ai0": [0, 0.05], "*": TEN}),
        board("D", 3, range=[0, 5]),
        board("H", 2, di=7),
        board("CNA", di=15, range={"ao0": [4, 20]}),
    ]
    rig = await make_rig(boards=boards, start=False)
    finding = await survey({"dualport": rig.keys["dualport"], "timeout": "5s"}, lambda step: None)
    assert finding.settings["boards"] == [
        board("C", 1, range={"ai0": [0, 0.05], **{f"ai{n}": TEN for n in range(1, 8)}}),
        boards[1],
        board("H", 2, di=7, bits=32),
        board("CNA", di=15, range={"ai0": TEN, "ai1": TEN, "ao0": [4, 20]}),
    ]
    assert "di7.b2: type H, serial number 1072." in finding.remarks
    assert rig.memory(2, 1) == rig.memory(0x1D, 1) == "00"


async def test_a_survey_refuses_a_running_card_and_a_broken_loop(make_rig):
    rig = await make_rig(boards=[D, board("B", di=4)], start=False)
    given = {"dualport": rig.keys["dualport"], "timeout": "5s"}
    rig.simulator.switch_station("loop", False)
    with pytest.raises(Refused, match="the loop is broken"):
        await survey(given, lambda step: None)
    rig.simulator.switch_station("loop", True)
    await rig.open()
    await rig.write("di0.b2.ao0", 1.0)
    assert await rig.call("card.scan") == ["di0.b2: type D, serial number 1002\ndi4.b1: type B, serial number 1041"]
    await rig.close()
    with pytest.raises(UserError, match=r"is running.*Nothing was changed"):
        await survey(given, lambda step: None)
    await rig.rounds()
    assert (rig.cells[2], rig.simulator.get("di0.b2.ao0")) == (1, 1.0)
