"""`make install-test`: what is committed, installed by a local git URL."""

import pytest

from tests.deploy.installed import assert_serves_tags, demo, install, make_environment
from tests.plant import ROOT


@pytest.mark.timeout(600)
async def test_the_demo_serves_tags(tmp_path):
    command = await make_environment(tmp_path)
    await install(tmp_path, f"git+{ROOT.as_uri()}")
    async with demo(tmp_path, command, "demo", "--state", tmp_path / "state") as ports:
        await assert_serves_tags(ports, extras=False)
