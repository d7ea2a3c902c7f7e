import contextlib
import itertools

import pytest

from tests.southbound.moore.rig import rigged


@pytest.fixture
async def make_rig(tmp_path):
    """`rig = await make_rig(simulation, **keys)` is open, with all its stations."""
    numbers = itertools.count()
    async with contextlib.AsyncExitStack() as stack:
        yield lambda *args, **keys: stack.enter_async_context(rigged(tmp_path / f"rig{next(numbers)}", *args, **keys))
