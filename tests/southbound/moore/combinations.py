"""The conformance suite under the ICI's method, firmware, SW3 and SW4.

Eight of the sixteen combinations run. They are chosen so that any three of the four meet in all their settings.
The tests mostly wait, so each runs for two settings of SW3 and SW4 side by side, each with its own plant.
"""

import asyncio

import pytest

from bridge.testing import Case, Conformance
from tests.southbound.moore.rig import device

CHECKS = [name for name in dir(Conformance) if name.startswith("test_")]
RESTARTS = "test_outputs_move_only_when_written"
"""This one starts several bridges, so it runs for one setting only."""
NO_CHECKSUM = {"ascii": "The ASCII method has no checkword."}


def case(method, firmware, ack_delay, null_fill):
    # The two security levels that allow a write take turns. The tests of writing cover the other two.
    security = "record" if ack_delay is null_fill else "none"
    switches = {"firmware": firmware, "ack_delay": ack_delay, "null_fill": null_fill, "security": security}
    keys = device(switches, method=method, timeout="700ms", link_timeout="300ms")
    # The input is another loop's, since a loop's process follows its setpoint.
    return Case(
        keys,
        "s2.loop1.process",
        (25.0, 62.5),
        "s23.loop1.setpoint",
        (30.0, 70.0),
        other_station="s11",
        no_checksum=NO_CHECKSUM.get(method, ""),
        under_wire_faults={"timeout": "100ms"},
    )


class EverySwitch:
    method: str
    firmware: str

    @pytest.mark.parametrize("check", CHECKS)
    async def test_conformance(self, make_plant, check):
        alike = (self.method == "binary") == (self.firmware == "bca")
        switches = [(True, alike), (False, not alike)]
        async with asyncio.TaskGroup() as group:
            for ack_delay, null_fill in switches:
                one = case(self.method, self.firmware, ack_delay, null_fill)
                plant = await make_plant(one.mapping())
                group.create_task(labelled(getattr(Conformance(), check)(plant, one), one))
                if check == RESTARTS or "a_verdict_is_true" in check:
                    break


async def labelled(check, one):
    try:
        await check
    except Exception as error:
        error.add_note(f"with the switches {one.device['simulation']}")
        raise
