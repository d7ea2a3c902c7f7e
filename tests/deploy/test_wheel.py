"""The wheel, installed into an empty environment outside the checkout."""

import sys
import zipfile

import pytest
import pytest_asyncio

from tests.deploy.installed import assert_serves_tags, demo, install, succeed
from tests.plant import ROOT, execute, free_port

pytestmark = [pytest.mark.asyncio(loop_scope="module"), pytest.mark.timeout(600)]


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    await succeed(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", folder, ROOT)
    (wheel,) = folder.glob("*.whl")
    return wheel


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def command(wheel):
    return await install(wheel.parent, wheel)


async def test_the_wheel_carries_the_licence_of_what_it_vendors(wheel):
    with zipfile.ZipFile(wheel) as archive:
        assert b"MIT License" in archive.read("northbound/web/static/vendor/uPlot.LICENSE")


async def test_the_demo_serves_tags(command, tmp_path):
    async with demo(tmp_path, command, "demo", "--state", tmp_path / "state") as ports:
        await assert_serves_tags(ports, extras=False)


async def test_a_missing_extra_is_named_with_its_install_command(command, tmp_path):
    mapping = tmp_path / "plant.yaml"
    mapping.write_text(f"version: 1\nsparkplug: {{broker: '127.0.0.1:{free_port()}', group: plant, node: edge}}\n")
    status, _, error = await execute(command, "run", mapping, "--state", tmp_path / "state", cwd=tmp_path)
    assert status != 0
    assert 'pip install ".[sparkplug]"' in error
    assert "Traceback" not in error
