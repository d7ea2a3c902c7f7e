"""One simulated device for each kind of connection that two computers can share, each behind a tap."""

from dataclasses import dataclass
from typing import Any

from tests.faults.failover.taps import DatagramTap, LineTap

_ARRAYS = {"arrays": {"DINT": 8}}
_VOLTS = [0.5 + step / 16 for step in range(149)]
_COUNTS = range(1, 2**24)


@dataclass(frozen=True)
class Equipment:
    name: str
    keys: dict[str, Any]
    input: str
    output: str
    """It is written all the time."""
    values: Any
    """What the input and the outputs step through. None is zero."""
    guarded: str = ""
    """An output that a watchdog drops. It is written only between faults."""

    def entry(self):
        tags = {"input": {"address": self.input}}
        for name, address in {"output": self.output, "guarded": self.guarded}.items():
            if address:
                tags[name] = {"address": address, "access": "rw", "limits": [0, self.values[-1]]}
        return {"scan": "100ms", "timeout": "500ms", **self.keys, "tags": tags}

    def value(self, count):
        return self.values[count % len(self.values)]


EQUIPMENT = (
    Equipment("pic", {"driver": "comm900", "port": "/dev/null", "baud": 38400, **_ARRAYS}, "DINT1", "DINT2", _COUNTS),
    Equipment(
        "arcnet",
        {"driver": "comm900-arcnet", "interface": "arc0", "node": 3, "nodes": {6: _ARRAYS}},
        "node6.DINT1",
        "node6.DINT2",
        _COUNTS,
    ),
    Equipment(
        "meter",
        {"driver": "modbus", "host": "127.0.0.1", "units": {1: {}}, "simulation": {"values": {"u1.hr4.int32": 0}}},
        "u1.hr2.int32",
        "u1.hr4.int32",
        _COUNTS,
    ),
    Equipment(
        "card",
        {
            "driver": "mesa-hostmot2",
            "host": "127.0.0.1",
            "worker": "card",
            "channels": [0, 1],
            "cycle": "40ms",
            "simulation": {"watchdog": "500ms"},
        },
        "ch0.fieldvoltage",
        "ch0.analogout3",
        _VOLTS,
        "ch1.analogout3",
    ),
    Equipment(
        "dna",
        {
            "driver": "group3-dna",
            "can": {"interface": "slcan", "channel": "/dev/ttyACM0", "bitrate": 500000},
            "modules": {5: {}, 6: {}},
            "simulation": {"modules": {6: {"parameters": {57: 1, 58: 800, 59: 1}, "assembly": "last_poll"}}},
        },
        "mac5.ai1",
        "mac5.ao",
        _VOLTS,
        "mac6.ao",
    ),
)


def put_tap(name, entry, simulator, frames, owner):
    """Start a tap in front of the simulator, and point the device's entry at it."""
    if entry["driver"] in ("mesa-hostmot2", "comm900-arcnet"):
        tap = DatagramTap(name, frames, owner)
        address = f"127.0.0.1:{tap.start(simulator.port)}"
    else:
        if entry["driver"] == "modbus":
            simulator.server.stop()  # its own would drop a connection for a new one
        tap = LineTap(name, frames, owner)
        address = f"127.0.0.1:{tap.start(simulator.path)}"
    if "can" in entry:
        entry["can"]["channel"] = f"socket://{address}"
    elif "interface" in entry:
        entry["interface"] = f"udp://{address}"
    elif "host" in entry:
        entry["host"] = address
    else:
        entry["port"] = f"socket://{address}"
    return tap
