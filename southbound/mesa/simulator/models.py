"""The remotes that can be simulated, as their descriptors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import inf

from bridge.settings import Keyword
from bridge.values import Value
from southbound.mesa.descriptors import Direction, Item, ItemType, Mode, Record

IN, OUT, BOTH = Direction.IN, Direction.OUT, Direction.BOTH


@dataclass(frozen=True)
class Model:
    name: str
    unit: int
    ptoc: int
    gtoc: int
    records: int
    """Where the records start."""
    memory: range
    """Outside it, the remote does not answer."""
    modes: Sequence[Sequence[Record]]
    """The process table of each software mode."""
    global_table: Sequence[Record] = ()
    at_power_up: Mapping[str, Value] = field(default_factory=dict)


# Names, kinds and ranges are from a LinuxCNC listing of a real 7I83. Order, widths and addresses are assumed.
_7I83_MODES = Mode("Standard", 0, False), Mode("AnalogOut_Enables", 0, True)
_7I83_ITEMS = (
    *(Item(f"AnalogOut{n}", 13, ItemType.SIGNED, OUT, -10, 10, "Volts", 0x800 + 2 * n) for n in range(6)),
    *(Item(f"AnalogEna{n}", 1, ItemType.BOOLEAN, OUT, 0, 1, "None", 0x810 + 2 * n) for n in range(6)),
    Item("FieldVoltage", 16, ItemType.UNSIGNED, IN, 0, 36.3, "Volts", 0x820),
)
MESA_7I83 = Model(
    "7I83",
    0x17000088,
    ptoc=0x1000,
    gtoc=0x1020,
    records=0x1080,
    memory=range(0x1400),
    modes=[(*_7I83_ITEMS, *_7I83_MODES)],
    global_table=(
        Item("SwRevision", 16, ItemType.UNSIGNED, BOTH, 0, 65535, "None", 0x830),
        Item("HwRevision", 16, ItemType.UNSIGNED, BOTH, 0, 65535, "None", 0x832),
        Item("NVBaudRate", 16, ItemType.STORED_UNSIGNED, BOTH, 0, 11, "None", 0x04),
        Item("NVUnitNumber", 32, ItemType.STORED_UNSIGNED, IN, 0, 2**32, "None", 0x08),
        Item("NVWatchDogTimeout", 16, ItemType.STORED_UNSIGNED, BOTH, 0, 65535, "ms", 0x0C),
        *_7I83_ITEMS,
        *_7I83_MODES,
    ),
    at_power_up={"fieldvoltage": 24.0, "param.swrevision": 14, "param.hwrevision": 1},
)

# From Mesa's remote firmware. Only the addresses of the records and of the values are ours.
MESA_7I90 = Model(
    "7I90",
    0x12345678,
    ptoc=0x200,
    gtoc=0x220,
    records=0x240,
    memory=range(0x200, 0x800),
    modes=[
        (
            Mode("standard", 0, False),
            Mode("standard", 0, True),
            *(Item(f"P{n}-In", 24, ItemType.BITS, IN, 0, 0, "bit", 0x700 + 4 * n) for n in (1, 2, 3)),
            *(Item(f"P{n}-Out", 24, ItemType.BITS, OUT, 0, 0, "bit", 0x710 + 4 * n) for n in (1, 2, 3)),
        )
    ],
)

# From the memory image of the stmbl servo drive, likewise. Its tables are at odd addresses.
STMBL = Model(
    "stbl",
    0x00C0FFEE,
    ptoc=0x18B,
    gtoc=0x1A5,
    records=0x1AD,
    memory=range(0x400),
    modes=[
        (
            Item("pos_cmd", 32, ItemType.FLOAT, OUT, -inf, inf, "rad", 0x10),
            Item("vel_cmd", 32, ItemType.FLOAT, OUT, -inf, inf, "rad", 0x14),
            Item("out", 4, ItemType.BITS, OUT, 0, 1, "none", 0x18),
            Item("enable", 1, ItemType.BOOLEAN, OUT, 0, 1, "none", 0x19),
            Item("pos_fb", 32, ItemType.FLOAT, IN, -inf, inf, "rad", 0x1C),
            Item("vel_fb", 32, ItemType.FLOAT, IN, -inf, inf, "rad", 0x20),
            Item("current", 8, ItemType.SIGNED, IN, -30, 30, "A", 0x24),
            Item("in", 4, ItemType.BITS, IN, -100, 100, "none", 0x25),
            Item("fault", 1, ItemType.BOOLEAN, IN, 0, 1, "none", 0x26),
            Item("index_enable", 1, ItemType.BOOLEAN, BOTH, 0, 1, "none", 0x27),
            Item("padding", 2, ItemType.PADDING, IN, address=0x28),
            Item("padding", 2, ItemType.PADDING, OUT, address=0x29),
        )
    ],
    global_table=(Item("scale", 32, ItemType.FLOAT, OUT, -inf, inf, "none", 0x2C), Mode("Position mode", 0, True)),
    at_power_up={"param.scale": 1.0},
)


class ModelName(Keyword):
    MESA_7I83 = "7i83"
    MESA_7I90 = "7i90"
    STMBL = "stmbl"


MODELS = {ModelName.MESA_7I83: MESA_7I83, ModelName.MESA_7I90: MESA_7I90, ModelName.STMBL: STMBL}
