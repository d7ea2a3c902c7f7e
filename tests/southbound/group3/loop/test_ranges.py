"""No output is driven with a wrong range, polarity or inversion."""

import pytest

from bridge.driver import Reading
from bridge.errors import Refused
from bridge.mapping.loader import load
from bridge.values import Quality
from southbound.group3.common.ranges import AnalogRange
from southbound.group3.loop.driver import LoopDriver
from tests.southbound.group3.loop.rig import TEN, board
from tests.southbound.group3.loop.steps import driven

OTHER = board("B", di=3)


def warnings(rig):
    return " ".join(w.message for w in LoopDriver.mapping_warnings(rig.driver.settings, rig.host.known, []))


async def test_inversions_are_warned_of(make_rig):
    rig = await make_rig(boards=[board("CNA"), OTHER], start=False)
    for address, value in {
        "di0.b1.param.43": 3,
        "di0.b1.param.59": 1,
        "di0.b1.param.60": 1,
        "di3.b1.param.22": 1,
    }.items():
        rig.simulator.set(address, value)
    await rig.open()
    for text in " ".join(rig.host.reports), warnings(rig):
        assert "di0.b1 inverts do0, do1." in text
        assert "di0.b1 has an inverted PID" in text
        assert "di3.b1 inverts do16." in text


@pytest.mark.parametrize("millivolts", [False, True])
@pytest.mark.parametrize(("unipolar", "other"), [([3, 4], 3), ([1, 2], 1)])
async def test_a_range_of_the_other_polarity_is_not_driven(make_rig, millivolts, unipolar, other):
    known = {} if other == 3 else {"unipolar_ranges": unipolar}
    simulation = {"unipolar_ranges": unipolar, "millivolts": millivolts}
    rig = await make_rig(boards=[board("D", range=TEN, **known)], simulation=simulation)
    await rig.write("di0.b1.param.19", other)
    await rig.write("di0.b1.ao1", -0.1)
    rig.simulator.set("di0.b1.param.20", other)  # at the diagnostic port, under a live output
    for _ in range(2):
        for channel in "ao0", "ao1":
            with pytest.raises(Refused, match="range"):
                await rig.write(f"di0.b1.{channel}", -0.1)
            assert await rig.read(f"di0.b1.{channel}") == Reading(0.0, Quality.UNCERTAIN)
        await rig.open()
    assert driven(rig) == [0.0, 0.0]


async def test_a_wrong_guess_of_the_polarity_is_settled_by_the_mapping(make_rig):
    rig = await make_rig(boards=[board("D", range=[0, 10])], simulation={"unipolar_ranges": [1, 2]})
    await rig.write("di0.b1.ao0", 2.0)
    assert "unipolar_ranges" in warnings(rig)
    await rig.write("di0.b1.param.20", 3)
    with pytest.raises(Refused, match="from range 1 to range 3"):
        await rig.write("di0.b1.ao1", 2.0)
    await rig.open(boards=[board("D", unipolar_ranges=[1, 2])])
    await rig.write("di0.b1.ao1", -2.0)
    assert (driven(rig), warnings(rig)) == ([2.0, -2.0], "")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("dualport: /dev/uio0, boards: [{di: 0, type: D}], writable: di0.b1.ao1", "di0.b1.ao1 can be written, but"),
        ("dualport: {file: /dev/uio0, offset: 0x10000}, boards: [{di: 0, type: D}]", "Give `map`"),
    ],
)
def test_check_warns(tmp_path, keys, words):
    source = f"version: 1\ndevices:\n  d: {{driver: group3-loop, {keys}}}\n"
    (warning,) = load(tmp_path / "plant.yaml", source=source).warnings
    assert words in warning.message


async def test_an_old_cna_takes_its_integral_limits(make_rig):
    rig = await make_rig(boards=[board("CNA", range=[0, 10])], simulation={"di_software": "5.0b"})
    await rig.write("di0.b1.param.71", 60_000)
    assert await rig.read("di0.b1.param.71") == 60_000


@pytest.mark.parametrize(("kind", "number", "value"), [("D", 19, 3), ("CNA", 31, 2)])
async def test_a_range_that_was_changed_while_the_bridge_was_down_gets_no_old_counts(make_rig, kind, number, value):
    rig = await make_rig(boards=[board(kind)])
    await rig.write("di0.b1.ao0", -0.1)
    await rig.open()
    assert rig.simulator.get("di0.b1.ao0") == pytest.approx(-0.1)
    await rig.close()
    rig.simulator.set(f"di0.b1.param.{number}", value)
    await rig.open()
    assert rig.memory(0x30 + 2, 2) == "00 00"


async def test_an_output_is_not_driven_on_a_guess_that_the_board_has_disproved(make_rig):
    rig = await make_rig(boards=[board("D")])
    rig.simulator.processor._equipment.unit(0, 1)._choices["ao0"][2] = AnalogRange(0.0, 10.0, "V", 14)
    await rig.write("di0.b1.param.19", 2)
    await rig.open()
    with pytest.raises(Refused, match="from range 1 to range 2"):
        await rig.write("di0.b1.ao0", -0.1)
    await rig.write("di0.b1.ao1", -2.0)
    assert driven(rig) == [0.0, -2.0]
