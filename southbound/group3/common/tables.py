"""The parameters of the CNA (Loop Controller manual, appendix A) and the DNA (DNA manual, appendix B).

The two number the same rows differently. A row that both have is written once.
"""

from dataclasses import replace

from bridge.points import Span
from bridge.values import DataType, Value
from southbound.group3.common.parameters import Parameter, Role, Table, numbered

U8, I16, U16, REAL = DataType.UINT8, DataType.INT16, DataType.UINT16, DataType.FLOAT32

ENABLED = {0: "Disabled", 1: "Enabled"}
SIMULATED = {0: "Not simulated", 1: "Simulated"}
POLARITY = {0: "Bipolar", 1: "Unipolar"}
TWO_RANGES = {1: "Range 1", 2: "Range 2"}
ANALOGS = {"ai0": "Analog input 0", "ai1": "Analog input 1", "ao": "Analog output"}


def _fact(name: str, description: str, kind: DataType = U8, default: Value = 0) -> Parameter:
    return Parameter(name, description, kind, Role.FACT, default)


def _text(name: str, description: str, length: int) -> Parameter:
    return Parameter(name, description, DataType.STRING, Role.FACT, "", length=length)


def _state(name: str, description: str, texts: dict[int, str]) -> Parameter:
    return Parameter(name, description, U8, Role.FACT, min(texts), texts)


def _switch(name: str, description: str) -> Parameter:
    return Parameter(name, description, U8, texts=ENABLED)


def _zero(name: str, description: str, limits: Span = (-3200, 3200)) -> Parameter:
    return Parameter(f"{name}_zero", f"{description}: zero offset", I16, Role.CALIBRATION, limits=limits)


def _scale(name: str, description: str, limits: Span) -> Parameter:
    return Parameter(f"{name}_scale", f"{description}: scale factor", REAL, Role.CALIBRATION, 1.0, limits=limits)


HARDWARE = _text("hardware", "Hardware name", 9)
BOARD_TYPE = _fact("board_type", "Board type code")
CATEGORY = _fact("category", "Board category", default=1)
SERIAL = Parameter("serial", "Board serial number", U16, Role.SERIAL)
SOFTWARE = _text("software", "Software version", 9)
STORAGE_VERSION = _fact("storage_version", "EEPROM storage version")
INIT_CODE = _state("init_code", "EEPROM initialisation code", {0: "Cleared", 1: "Set"})
LOAD_STATUS = _state(
    "load_status",
    "EEPROM load status",
    {0: "Load OK", 1: "Load problem: fixed", 2: "Load problem: EEPROM reset", 3: "Load problem: fixed"},
)
ANY_SIMULATED = Parameter("any_simulated", "Any simulation is active; a write ends all", U8, Role.CLEARED, 0, SIMULATED)
PRIVILEGED = Parameter("privileged", "High or medium level access is enabled", U8, Role.STATE, texts=ENABLED)
LAST_RESET = Parameter("last_reset", "Last reset code; a write clears it", U8, Role.CLEARED)
START_MODE = Parameter("start_mode", "Kind of the last start", U8, Role.STATE, texts={0: "Hard start", 1: "Soft start"})
ZERO_ON_TIMEOUT = Parameter(
    "zero_on_timeout", "Outputs when communication stops", U8, texts={0: "Hold last state", 1: "Turn outputs off"}
)
ZERO_TIMEOUT = Parameter("zero_timeout", "Communication timeout", U16, default=1000, limits=(10, 65535), unit="ms")
TERMINAL_SETUP = (
    Parameter("high_password", "High level password", U16, Role.PASSWORD),
    Parameter("medium_password", "Medium level password", U16, Role.PASSWORD),
    Parameter(
        "terminal_units",
        "Units on the diagnostic terminal",
        U8,
        default=2,
        texts={1: "Percentage", 2: "Volts/Amps", 3: "Hexadecimal", 4: "Decimal"},
    ),
    Parameter("terminal_type", "Type of the diagnostic terminal", U8, default=1, texts={0: "Dumb", 1: "Small ANSI"}),
)

BOARD_HEAD = numbered(
    0, HARDWARE, BOARD_TYPE, CATEGORY, SERIAL, None, None, STORAGE_VERSION, INIT_CODE, LOAD_STATUS, None, ANY_SIMULATED
)
"""0 to 10, which every I/O board on a loop has."""

PROCESSOR_TAIL = numbered(
    11,
    PRIVILEGED,
    LAST_RESET,
    START_MODE,
    None,
    ZERO_ON_TIMEOUT,
    ZERO_TIMEOUT,
    *TERMINAL_SETUP,
    _switch("beacon", "Communication beacon"),
)
"""11 to 23, which a DI's processor board and the CNA have."""

_AI0_SIMULATED, _AI1_SIMULATED, _AO_SIMULATED = (
    Parameter(f"{name}_simulated", f"{what} is simulated; a write ends that", U8, Role.CLEARED, texts=SIMULATED)
    for name, what in ANALOGS.items()
)
_DI_SIMULATED, _DO_SIMULATED = (
    Parameter(f"{name}_simulated", f"Mask of simulated digital {what}; a write ends that", U8, Role.CLEARED)
    for name, what in (("di", "inputs"), ("do", "outputs"))
)
_RANGES = [
    Parameter(f"{name}_range", f"{what}: range", U8, default=1, texts=TWO_RANGES) for name, what in ANALOGS.items()
]
_CONDITIONING = (
    *(Parameter(f"ai{n}_filter", f"Analog input {n}: filter factor", U8, default=2, limits=(0, 5)) for n in (0, 1)),
    *(
        Parameter(f"ai{n}_window", f"Analog input {n}: filter window, in counts", I16, default=4096, limits=(0, 32000))
        for n in (0, 1)
    ),
    Parameter("di_polarity", "Mask of inverted digital inputs", U8),
    Parameter("do_polarity", "Mask of inverted digital outputs", U8),
)
_CALIBRATION = (
    *(
        row
        for n in (0, 1)
        for r in (1, 2)
        for row in (
            _zero(f"ai{n}_r{r}", f"Analog input {n}, range {r}"),
            _scale(f"ai{n}_r{r}", f"Analog input {n}, range {r}", (0.8, 1.2)),
        )
    ),
    _zero("ao_r1", "Analog output, range 1", (-768, 3200)),
    _scale("ao_r1", "Analog output, range 1, high", (0.9, 1.1)),
    _scale("ao_r1_low", "Analog output, range 1, low", (0.9, 1.1)),
    _zero("ao_r2", "Analog output, range 2"),
    _scale("ao_r2", "Analog output, range 2", (0.9, 1.1)),
)
_PID_SWITCHES = (
    _switch("pid", "PID: regulate analog input 0"),
    _switch("pid_inverted", "PID: inverted feedback"),
    _switch("pid_reset_by_di5", "PID: digital input 5 resets"),
    _switch("pid_hold_by_di6", "PID: digital input 6 holds"),
)
_PID_TUNING = (
    Parameter("pid_p", "PID: proportional term", REAL, default=1.0),
    Parameter("pid_i", "PID: integral term, per 30 ms", REAL, default=0.0),
    Parameter("pid_d", "PID: differential term, per 30 ms", REAL, default=0.0),
    # As points these are 32 bits wide, so that a change of output range does not change their type.
    Parameter("pid_low", "PID: integral low limit, in counts", DataType.INT32, default=-32768, follows_output=True),
    Parameter("pid_high", "PID: integral high limit, in counts", DataType.INT32, default=32767, follows_output=True),
    Parameter("pid_window", "PID: window without P and D, in counts", U8),
)

CNA: Table = {
    **BOARD_HEAD,
    4: SOFTWARE,
    **PROCESSOR_TAIL,
    **numbered(24, _AI0_SIMULATED, _AI1_SIMULATED, _AO_SIMULATED, _DI_SIMULATED, _DO_SIMULATED),
    **numbered(29, *_RANGES),
    **numbered(32, *(_fact(f"{name}_full_scale", f"{what}: full scale", REAL) for name, what in ANALOGS.items())),
    **numbered(35, *(_state(f"{name}_unipolar", f"{what}: polarity", POLARITY) for name, what in ANALOGS.items())),
    **numbered(38, *_CONDITIONING),
    # The sense of these two is the reverse of the DNA's 59 and 60.
    44: Parameter("ao_hold", "Analog output on timeout", U8, texts={0: "Turn output off", 1: "Hold last state"}),
    45: Parameter("do_hold", "Mask of digital outputs that hold on timeout", U8),
    **numbered(46, *(replace(row, limits=None) for row in _CALIBRATION)),  # the CNA's bounds are not published
    **numbered(59, *_PID_SWITCHES),
    # The listing marks three of these six as secure, but not legibly which. Unlocking does no harm to the others.
    **numbered(67, *(replace(row, secure=True) for row in _PID_TUNING)),
}
CNA_LAST = 74
"""The highest number, reserved ones included."""

_DNA_RANGES = {
    f"{side}_r{r}": f"Analog {what}, range {r}" for side, what in (("ai", "inputs"), ("ao", "output")) for r in (1, 2)
}
_DNA_ROWS = {
    1: _text("maker", "Manufacturer name", 22),
    2: replace(HARDWARE, length=3),
    3: replace(SOFTWARE, length=5),
    4: replace(BOARD_TYPE, default=201),
    5: replace(CATEGORY, texts={1: "Default ranges 1", 2: "Default ranges 2", 3: "Custom ranges"}),
    7: _fact("vendor", "Vendor ID", U16, 233),
    8: _fact("device_type", "Device type", U16),
    9: _fact("major_revision", "Major revision"),
    10: _fact("minor_revision", "Minor revision"),
    11: _text("product_name", "Product name", 11),
    12: _fact("product_code", "Product code", U16),
    13: SERIAL,
    14: replace(LAST_RESET, type=U16),
    15: _state("switches", "MAC ID and baud rate switches", {0: "Switches OK", 1: "Switches bad"}),
    16: Parameter("keyboard", "Diagnostic terminal: types a character", DataType.INT8, Role.KEYBOARD, limits=(0, 127)),
    17: _fact("screen_count", "Diagnostic terminal: characters waiting"),
    18: Parameter("screen", "Diagnostic terminal: its output", DataType.STRING, Role.SCREEN, "", length=29),
    19: START_MODE,
    20: PRIVILEGED,
    # Appendix B gives 0 as its maximum; section 3 gives 255.
    21: Parameter("bus_off_delay", "Bus-off hold-off time, in units of 100 ms", U8),
    **numbered(22, *TERMINAL_SETUP),
    **numbered(34, _AI0_SIMULATED, _AI1_SIMULATED, _DI_SIMULATED, _AO_SIMULATED, _DO_SIMULATED, ANY_SIMULATED),
    **numbered(40, *_RANGES),
    **numbered(43, *(_fact(f"{name}_full_scale", f"{what}: full scale", REAL) for name, what in _DNA_RANGES.items())),
    **numbered(47, *(_state(f"{name}_unipolar", f"{what}: polarity", POLARITY) for name, what in _DNA_RANGES.items())),
    **numbered(51, *_CONDITIONING),
    57: ZERO_ON_TIMEOUT,
    58: replace(ZERO_TIMEOUT, limits=(20, 65535)),
    59: _switch("ao_zeroed", "Analog output is zeroed on timeout"),
    60: Parameter("do_zeroed", "Mask of digital outputs that are zeroed on timeout", U8),
    **numbered(61, *_CALIBRATION),
    **numbered(74, *_PID_SWITCHES),
    **numbered(82, *_PID_TUNING),
}
DNA: Table = {number: _DNA_ROWS.get(number) or _fact(f"reserved_{number}", "Reserved") for number in range(1, 90)}
"""Unlike the CNA's, its reserved parameters can be read."""
