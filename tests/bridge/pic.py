"""One simulated PiC, with which the core is tested."""

import copy

CUTTER = {
    "driver": "comm900",
    "port": "/dev/ttyUSB0",
    "scan": "50ms",
    "timeout": "1s",
    "retries": 0,
    "arrays": {"BOOL": 16, "WORD": 4, "DINT": 100, "REAL": 20},
    "writable": ["DINT*", "WORD3*"],
    "tags": {
        "feed_length": {"address": "DINT5", "access": "rw", "scale": {"raw": [0, 10000], "to": [0, 100]}},
        "guard_closed": {"address": "WORD3.7"},
    },
}


def cutter(**keys):
    return copy.deepcopy(CUTTER | keys)


def reads_of(simulator):
    """Start noting the commands that reach a simulated PiC."""
    commands, answer = [], simulator.memory.answer
    simulator.memory.answer = lambda command: commands.append(command) or answer(command)
    return commands
