import contextlib

import pytest

from tests.southbound.mesa.rig import SMALL, Rig


@pytest.fixture
async def make_rig(tmp_path):
    """`rig = await make_rig(way, model, **keys)` has `model` on each channel, and is not yet open."""
    async with contextlib.AsyncExitStack() as stack:

        async def make(way, model=SMALL, **keys):
            rig = await stack.enter_async_context(Rig(tmp_path, way, **keys))
            if model:
                for channel in getattr(rig.simulator, "remotes", [0]):
                    rig.plug_in(model, channel=channel)
            return rig

        yield make
