import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bridge.driver import Reading
from bridge.errors import Refused
from bridge.values import Quality
from southbound.group3.common.module import CHANNELS, Control, Inputs, Outputs, Ranges, Status
from southbound.group3.common.parameters import Role, number_of, write_steps
from southbound.group3.common.ranges import CURRENT_LOOP, TEN_VOLTS, AnalogRange
from southbound.group3.common.simulator.module import SimulatedModule
from southbound.group3.common.simulator.parameters import Denial, Denied
from southbound.group3.common.simulator.terminal import SimulatedTerminal
from southbound.group3.common.tables import CNA, DNA

both = pytest.mark.parametrize("table", [CNA, DNA], ids=["CNA", "DNA"])


@pytest.mark.parametrize(
    ("span", "value", "counts"),
    [
        (TEN_VOLTS, 7.5, 24000),
        (TEN_VOLTS, 5.0, 16000),
        (TEN_VOLTS, -10.0, -32000),
        (AnalogRange(-10, 10, bits=14), -4.0, -3200),
        (AnalogRange(0, 10), 10.0, 64000),
        (AnalogRange.of_board(0.05000000074505806, True), 0.01875, 24000),
        (CURRENT_LOOP, 12.0, 32000),
        (CURRENT_LOOP, 4.0, 0),
    ],
)
def test_the_manuals_worked_values(span, value, counts):
    assert span.word(value) == counts & 0xFFFF
    assert span.value(counts & 0xFFFF) == pytest.approx(value)


@given(st.sampled_from([TEN_VOLTS, CURRENT_LOOP, AnalogRange(0, 0.1), AnalogRange(-0.1, 0.1)]), st.integers(0, 64000))
def test_what_is_read_can_be_written_back(span, step):
    word = (span.count_span[0] + step) & 0xFFFF
    assert span.word(span.value(word)) == word


def test_nothing_is_clamped_and_no_range_is_guessed():
    with pytest.raises(Refused, match="4 to 20 mA"):
        CURRENT_LOOP.word(3.9)
    for nonsense in (0.0, -1.0, float("nan")):
        with pytest.raises(Refused, match="full scale"):
            AnalogRange.of_board(nonsense, False)


def test_the_rows_have_the_manuals_numbers():
    names = "serial", "zero_timeout", "ai0_range", "ai0_r1_zero", "ao_r2_scale", "pid", "pid_p", "pid_low", "pid_window"
    assert [number_of(DNA, name) for name in names] == [13, 58, 40, 61, 73, 74, 82, 85, 87]
    assert [number_of(CNA, name) for name in names] == [3, 16, 29, 46, 58, 59, 67, 70, 72]
    assert list(DNA) == list(range(1, 90))
    assert [n for n, row in DNA.items() if row.role is Role.PASSWORD] == [22, 23]
    assert [n for n, row in DNA.items() if row.needs_serial] == list(range(61, 74))
    assert [n for n, row in DNA.items() if row.description == "Reserved"] == [6, *range(26, 34), *range(78, 82), 88, 89]


@both
def test_calibration_takes_the_right_serial_number_just_before(table):
    module, number = SimulatedModule(table, 0, serial=77), number_of(table, "ai1_r1_zero")

    def denial(steps):
        with pytest.raises(Denied) as denied:
            for step in steps:
                module.write_parameter(*step)
        return denied.value.denial

    unlock, write = write_steps(table, number, 12, 77)
    assert denial([write]) is Denial.LOCKED
    assert denial(write_steps(table, number, 12, 78)) is Denial.WRONG_SERIAL
    assert denial([unlock, (number_of(table, "ai0_filter"), 1), write]) is Denial.LOCKED
    assert denial([unlock, write, (number, 13)]) is Denial.LOCKED
    assert module.read_parameter(number) == 12


def test_the_assemblies_are_the_manuals():
    outputs = Outputs()
    for name, value in (("ao", 5.0), ("do0", True), ("do2", True), ("pid.hold", True)):
        outputs = CHANNELS[name].write(outputs, value, Ranges())
    assert outputs.pack() == bytes.fromhex("80 3E 05 02")
    inputs = Inputs.unpack(bytes.fromhex("80 3E 80 C1 81 28"))
    shown = {name: channel.value(outputs, inputs, Ranges()) for name, channel in CHANNELS.items() if not channel.output}
    assert {name: value for name, value in shown.items() if value} == {
        "ai0": 5.0,
        "ai1": -5.0,
        "di": 0x81,
        "di0": True,
        "di7": True,
        "status.pid_limit": True,
        "status.needs_calibration": True,
    }


@pytest.mark.parametrize(
    ("status", "pid", "quality", "names"),
    [
        (Status.AI1_OVERFLOW, False, Quality.OVER_RANGE, {"ai1"}),
        (Status.DAC_OVERFLOW, False, Quality.OVER_RANGE, {"ao"}),
        (Status.DAC_OVERFLOW | Status.PID_LIMIT, True, None, set()),
        (Status.NEEDS_CALIBRATION, False, Quality.UNCERTAIN, {"ai0", "ai1", "ao"}),
        (Status.SIMULATED, False, Quality.SIMULATED, {name for name in CHANNELS if "." not in name}),
    ],
)
def test_the_status_byte_makes_values_uncertain(status, pid, quality, names):
    results = {name: c.read(Outputs(), Inputs(status=status), Ranges(pid=pid)) for name, c in CHANNELS.items()}
    doubted = {name: result.quality for name, result in results.items() if isinstance(result, Reading)}
    assert doubted == dict.fromkeys(names, quality)


@both
def test_ranges_follow_the_parameters(table):
    module = SimulatedModule(table, 0, unipolar=True, ai0_range=2, ao_range=2)
    assert module.ranges == Ranges(AnalogRange(0, 0.1), AnalogRange(0, 10), CURRENT_LOOP)
    module.write_parameter(number_of(table, "pid"), 1)
    assert module.ranges.ao == AnalogRange(0, 0.1)
    assert Ranges.from_json(json.loads(json.dumps(module.ranges))) == module.ranges


def test_the_integral_term_adds_as_in_the_manuals_example():
    module = SimulatedModule(DNA, 0, pid=1, pid_p=0.0, pid_i=0.01)
    module.outputs = Outputs(32000)
    module.advance(0.031)
    assert module.get("dac") == pytest.approx(0.1)


@both
def test_the_loop_settles_holds_resets_and_meets_its_limit(table):
    module = SimulatedModule(table, 0, pid=1, pid_i=0.05, pid_hold_by_di6=1)
    module.outputs = Outputs(16000)
    module.advance(10)
    assert module.get("ai0") == pytest.approx(5, abs=0.001)
    module.set("di6", True)
    module.outputs = Outputs(8000)
    module.advance(20)
    assert module.get("dac") == pytest.approx(5, abs=0.001)
    module.outputs = Outputs(8000, control=Control.RESET)
    module.advance(30)
    assert module.get("dac") == 0
    module.set("di6", False)
    module.set(f"param.{number_of(table, 'pid_high')}", 1000)
    module.outputs = Outputs(8000)
    module.advance(40)
    assert module.get("status.pid_limit")
    assert module.get("ai0") == pytest.approx((8000 + 1000) / 2 / 3200, abs=0.001)


def test_the_timeout_masks_of_the_two_modules_have_opposite_senses():
    dna = SimulatedModule(DNA, 0, zero_on_timeout=1, ao_zeroed=1, do_zeroed=0x0F)
    cna = SimulatedModule(CNA, 0, zero_on_timeout=1, ao_hold=1, do_hold=0x0F)
    for module in (dna, cna):
        module.outputs = Outputs(100, 0xFF)
        module.time_out()
    assert (dna.outputs, cna.outputs) == (Outputs(0, 0xF0), Outputs(100, 0x0F))


def test_the_terminal_answers_only_after_two_escapes():
    terminal = SimulatedTerminal("unit")
    for key in b"S\x1b":
        terminal.type(key)
    assert terminal.take(999) == b""
    terminal.type(0x1B)
    assert b"Main Menu" in terminal.take(999)
    terminal.type(ord("q"))
    assert b"???" in terminal.take(999)
