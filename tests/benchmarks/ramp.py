"""A driver whose points all change at every read: the source of changes where no real device is fast enough.

Point number `n` of `count` holds `sweep * count + n`, where the sweep counts the reads of its block. So a client can
tell from a value alone whose it is, and whether one was lost before it.
"""

from pathlib import Path

from bridge.driver import Block, Driver
from bridge.errors import Unreachable
from bridge.points import Offer, Point
from bridge.settings import DeviceSettings, Integer
from bridge.values import DataType

FOLDER = 100


def address(number):
    return f"f{number // FOLDER}.t{number % FOLDER}"


def install(folder):
    """Make it an installed package for the processes that have `folder` on their path."""
    (metadata := folder / "ramp-1.dist-info").mkdir(exist_ok=True)
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: ramp\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text("[fieldbridge.drivers]\nramp = ramp:RampDriver\n")
    (folder / "ramp.py").write_text(Path(__file__).read_text())


class RampSettings(DeviceSettings):
    count: Integer
    block: Integer = 100
    """The points that one read brings."""
    words: bool = False
    """16-bit integers that wrap round, in place of doubles."""
    unplugged: Path | None = None
    """The device is out of reach while this file exists."""


class RampDriver(Driver[RampSettings]):
    Settings = RampSettings

    def __init__(self, settings, host):
        super().__init__(settings, host)
        self._sweeps = {}

    @classmethod
    def offer(cls, settings, known):
        kind = DataType.UINT16 if settings.words else DataType.FLOAT64
        return Offer([Point(address(number), kind, ref=number) for number in range(settings.count)])

    async def open(self):
        self._require_plug()

    async def close(self):
        pass

    def plan(self, points):
        size = self.settings.block
        return [Block(points[start : start + size], points[start].ref) for start in range(0, len(points), size)]

    async def read(self, block):
        self._require_plug()
        sweep = self._sweeps[block.ref] = self._sweeps.get(block.ref, 0) + 1
        base = sweep * self.settings.count
        if self.settings.words:
            return [(base + point.ref) & 0xFFFF for point in block.points]
        base = float(base)
        return [base + point.ref for point in block.points]

    def _require_plug(self):
        if self.settings.unplugged and self.settings.unplugged.exists():
            raise Unreachable("the ramp is unplugged.")
