import itertools

import pytest

from tests.southbound.group3.loop.rig import Rig


@pytest.fixture
async def make_rig(tmp_path):
    """`await make_rig(boards=[...])` gives a driver that is open on a simulated card, unless `start=False`."""
    rigs, numbers = [], itertools.count()

    async def make(start=True, simulation=None, **keys):
        folder = tmp_path / f"rig{next(numbers)}"
        folder.mkdir()
        rigs.append(rig := Rig(folder, simulation or {}, keys))
        await rig.start()
        if start:
            await rig.open()
        return rig

    yield make
    for rig in rigs:
        await rig.close()
        await rig.simulator.stop()
