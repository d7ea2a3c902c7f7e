"""The devices of the campaign: one for each driver, its variants, and one that no fault ever hits."""

from dataclasses import dataclass, field
from typing import Any

from tests.faults import fault_names as names

RUNGS = 149
STRIDE = 37
"""Neighbours in time are far apart in value, so that one wrong bit does not give the next value."""
SCAN, TIMEOUT, RETRIES = 0.2, 0.4, 1
PATIENCE = SCAN + TIMEOUT * (RETRIES + 1)
PROMISED = PATIENCE + 1
"""How long a value may stay Good without its device."""
SETTLING = 1.5 * TIMEOUT * 2
"""A fault's last late reply may still cost a device its retries."""
LONGEST_WATCHDOG = 2.0


@dataclass(frozen=True)
class Signal:
    """A point, and the ladder of values that it steps through. Each tells when it was set, and none is zero."""

    address: str
    lowest: float
    step: float

    def rung(self, count):
        return self.lowest + self.step * (count * STRIDE % RUNGS)

    def same(self, one, other):
        return abs(one - other) <= self.step / 8


@dataclass(frozen=True)
class Side:
    """A point that is written only now and then, and the neighbours that such a write must leave alone."""

    address: str
    values: tuple
    neighbours: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Subject:
    name: str
    keys: dict[str, Any]
    input: Signal
    output: Signal
    other_station: str | None = None
    """One that holds neither point."""
    spared: frozenset[str] = frozenset()
    """Faults that the simulator lists, but that this transport cannot have or this protocol cannot detect."""
    nudge: str | None = None
    """An action that changes the output by an amount, and so must never be repeated."""
    undoes: bool = False
    """The old value follows a write that was cut short, as the driver's page says."""
    watchdog: bool = False
    """The output drops when the bridge is gone, and so may drop in any outage."""
    dropped_by: frozenset[str] = frozenset()
    """The faults that drop the output for another reason, such as a loss of power."""
    sides: tuple[Side, ...] = ()
    presets: dict[str, Any] = field(default_factory=dict)
    """Settings of the device that its `simulation` key cannot make."""
    pinned: frozenset[str] = frozenset()
    """The switches of its simulator that stay as `keys` has them."""
    boot: float = 0.0
    """How long it is silent after a restart. A device that gives no other sign of one cannot do without."""
    repeats_reads: bool = False
    """Its replies do not say which request they answer, so it is slow for as long as a late one may come."""
    rest: float = 1.5
    """The usual pause between its faults in the long form. After most faults, a Mesa remote's tables are read again."""

    def is_side(self, address):
        return any(side.address == address for side in self.sides)

    def entry(self):
        limits = [0, self.output.lowest + self.output.step * RUNGS]
        tags = {
            "input": {"address": self.input.address, "history": True},
            "output": {"address": self.output.address, "access": "rw", "limits": limits},
        }
        keys = {"scan": f"{SCAN}s", "timeout": f"{TIMEOUT}s", "retries": RETRIES, **self.keys, "tags": tags}
        if self.sides:
            keys["writable"] = [side.address for side in self.sides]
        return keys


def _moore(name, method, port, station, **more):
    keys = {
        "driver": "moore-ici",
        "port": port,
        "method": method,
        "baud": 38400,
        "link_timeout": "300ms",
        "stations": {23: station | {"channels": 20}, 2: {"model": 352}},
        "writable": ["s23.loop1.adjust_setpoint"],
        "simulation": {"broadcast": "0", "start_up": "100ms", "pace": True},
    }
    # No loop uses channel 20, so nothing but the campaign moves it.
    signals = Signal("s23.c20", 300, 7), Signal("s23.loop1.setpoint", 2.1875, 0.625)
    return Subject(name, keys, *signals, "s2", nudge="s23.loop1.adjust_setpoint", **more)


def _card(name, where, **more):
    keys = {"driver": "mesa-hostmot2", **where, "channels": {0: {}, 1: {"watchdog": "1s"}}, "watchdog": "2s", **_MESA}
    keys["simulation"] = keys["simulation"] | {"remotes": {1: "7i90"}}  # its short tables are quick to read
    signals = Signal("ch0.fieldvoltage", 10, 0.125), Signal("ch0.analogout3", 0.5, 0.0625)
    return Subject(name, keys, *signals, "ch1", watchdog=True, sides=_stored_parameter("ch0."), **more)


def _stored_parameter(station):
    return (Side(f"{station}param.nvwatchdogtimeout", (1000, 1001)),)


def _texts_and_fields(station):
    return (
        Side(f"{station}STRING0", ("abcdefgh", "ijk"), {f"{station}STRING1": "xy"}),
        Side(f"{station}CUST1.second", (11, 12), {f"{station}CUST1.first": 0x01020304}),
    )


def _loop(name, file, policies, keys, **more):
    boards = [
        {"di": 0, "board": 1, "type": "C", "range": [-10, 10]},
        {"di": 0, "board": 2, "type": "J", "range": [-10, 10], **policies},
        {"di": 1, "board": 1, "type": "A", "range": [-10, 10]},
    ]
    keys = {"driver": "group3-loop", "dualport": {"file": file}, "boards": boards, **keys}
    keys["simulation"] = {"round": "20ms"}
    signals = Signal("di0.b1.ai3", 0.5, 0.0625), Signal("di0.b2.ao0", 0.5, 0.0625)
    return Subject(name, keys, *signals, "di1.b1", undoes=True, dropped_by=names.POWER_LOSSES | {"vanish"}, **more)


def _dna(name, channel, module, **more):
    keys = {
        "driver": "group3-dna",
        "can": {"interface": "slcan", "channel": channel, "bitrate": 500000},
        "mac_check": "20ms",
        "modules": {5: {}, 6: {}},
        "simulation": {"modules": {5: module}},
    }
    signals = Signal("mac5.ai1", 0.5, 0.0625), Signal("mac5.ao", 0.5, 0.0625)
    return Subject(name, keys, *signals, "mac6", dropped_by=names.POWER_LOSSES | {names.OTHER_POLARITY}, **more)


def _modbus(name, where):
    keys = {"driver": "modbus", **where, "units": {1: {}, 2: {"hr": 0}}}
    keys["simulation"] = {"values": {"u1.hr6.float32": "0"}}
    signals = Signal("u1.hr2.float32", 300, 0.5), Signal("u1.hr6.float32", 400, 0.5)
    return Subject(name, keys, *signals, "u2", dropped_by=frozenset({names.REPLACED}), repeats_reads="port" in where)


_MESA = {"cycle": "100ms", "simulation": {"watchdog": "1s"}}
_ARRAYS = {"arrays": {"DINT": 8, "REAL": 4}}
_MEMORY = {
    "arrays": {"DINT": 8, "REAL": 4, "STRING": 2},
    "string_length": 8,
    "custom": {"CUST1": {"first": "DINT", "second": "DINT"}},
}
_WIRE = frozenset({"noise", "flip", "truncate", "late", "double"})

BYSTANDER = Subject(
    "bystander",
    {"driver": "comm900", "port": "/dev/ttyUSB9", **_ARRAYS, "writable": ["DINT7"]},
    Signal("DINT5", 1000, 7),
    Signal("REAL3", 1, 0.5),
)
SUBJECTS = (
    Subject(
        "pic",
        {"driver": "comm900", "port": "/dev/ttyUSB0", "baud": 19200, **_MEMORY, "simulation": {"pace": True}},
        Signal("DINT5", 100_000, 7),
        Signal("REAL3", 100, 0.5),
        dropped_by=names.POWER_LOSSES,
        sides=_texts_and_fields(""),
    ),
    Subject(
        "arcnet",
        {
            "driver": "comm900-arcnet",
            "interface": "arc0",
            "node": 3,
            "nodes": {6: _MEMORY, 7: _ARRAYS},
            "simulation": {"reconfiguration": 0},
        },
        Signal("node6.DINT5", -70_000, 7),
        Signal("node6.REAL3", 200, 0.5),
        "node7",
        dropped_by=names.POWER_LOSSES,
        sides=_texts_and_fields("node6."),
    ),
    _moore("moore", "binary", "/dev/ttyUSB1", {"model": 353, "loops": {1: {"channel": 8}, 2: {"channel": 13}}}),
    _moore(
        "moore_ascii",
        "ascii",
        "/dev/ttyUSB2",
        {"model": 352},
        spared=frozenset({"flip", "damaged_request", names.LOOPS_MOVED}),
    ),
    Subject(
        "lbp",
        {"driver": "mesa-lbp", "port": "/dev/ttyUSB3", **_MESA},
        Signal("fieldvoltage", 10, 0.125),
        Signal("analogout3", 0.5, 0.0625),
        watchdog=True,
        sides=_stored_parameter(""),
        rest=4,
    ),
    Subject(
        "stmbl",
        {
            "driver": "mesa-lbp",
            "port": "/dev/ttyUSB5",
            "cycle": "130ms",  # a reply is then awaited for longer than a standstill that the campaign's clock ignores
            "watchdog": "1s",
            "simulation": {"remote": "stmbl", "watchdog": "1s"},
        },
        Signal("vel_fb", 10, 0.125),
        Signal("vel_cmd", 0.5, 0.0625),
        spared=frozenset({names.REMOTE_FAULT}),  # it has no fault byte
        watchdog=True,
        boot=0.8,
        rest=3,
        dropped_by=names.SINGLE_MESSAGES,  # a damaged request zeroes its outputs, and looks like a lost reply
    ),
    _card("card", {"host": "127.0.0.1"}, rest=4),
    _card("card_pci", {"pci": "resource0"}, spared=_WIRE, rest=8),
    _loop(
        "loop",
        "/dev/uio0",
        {"on_timeout": "zero"},
        {"host_timeout": "1s"},
        watchdog=True,
        presets={"di0.b0.param.15": 1, "di0.b0.param.16": 1500},  # the DI's zero timeout
    ),
    _loop("loop_hold", "/dev/uio1", {"on_loss": "hold"}, {"expose": "listed"}),
    _dna("dna", "/dev/ttyACM0", {"assembly": "last_poll", "parameters": {57: "1", 58: "2000", 59: "1"}}, watchdog=True),
    _dna("dna_hold", "/dev/ttyACM1", {}),
    _modbus("rtu", {"port": "/dev/ttyUSB4", "baud": 19200}),
    _modbus("tcp", {"host": "127.0.0.1"}),
)
BY_NAME = {subject.name: subject for subject in SUBJECTS}
QUICK = tuple(BY_NAME[name] for name in ("pic", "arcnet", "moore", "lbp", "card", "loop", "dna", "rtu"))
"""One device for each driver."""
