"""Runs the simulated card flat out in this process, with inputs that change in every round.

All the bytes of a block are alike, so a torn one cannot pass for a whole one.
"""

import itertools
import os
import struct
import sys
import time
from pathlib import Path

from southbound.group3.loop.dualport import Dualport
from southbound.group3.loop.simulator import LoopOptions, LoopSimulator
from tests.southbound.group3.loop.rig import board, settings

KEYS = {
    "parameters": False,
    "boards": [board("C", 1, range=[0, 64000]), board("G", 2), board("F", 3, ports={0: {"teslameters": [0]}})],
}
GROUPS = (
    [f"di0.b1.ai{n}" for n in range(8)],
    ["di0.b2.motor1.position", "di0.b2.motor1.analog"],
    ["di0.b3.port0.dtm0.field", "di0.b3.port0.dtm0.temperature"],
)


def values(byte):
    (real,) = struct.unpack("<f", bytes([byte]) * 4)
    return (byte * 0x0101,) * 8, (byte * 0x01010101, byte), (real, real)


BYTES = range(1, 0x3F)
WHOLE = [set(group) for group in zip(*map(values, BYTES), strict=True)]


def hesitant_write(self, offset, data):
    """Gives up the processor in mid-block, so that readers meet it there also on a single core."""
    for place, byte in enumerate(data, offset):
        self.cells[place] = byte
        if place - offset == 2 and len(data) > 4:
            time.sleep(0.0001)


def main(folder):
    Dualport.write = hesitant_write
    simulator, parent = LoopSimulator(settings(**KEYS), LoopOptions(animate=False), folder), os.getppid()
    simulator.plug_in()
    print("ready", flush=True)
    for byte in itertools.cycle(BYTES):
        for group, news in zip(GROUPS, values(byte), strict=True):
            for address, value in zip(group, news, strict=True):
                simulator.set(address, value)
        simulator.step()
        if os.getppid() != parent:
            return


if __name__ == "__main__":
    main(Path(sys.argv[1]))
