"""The wheel, installed outside the checkout, with no package but those that it asks for."""

import sys
import zipfile

import pytest
import pytest_asyncio

from bridge.testing import Conformance
from tests import guide
from tests.deploy.dependencies import link_dependencies
from tests.deploy.installed import assert_serves_tags, demo, install, make_environment, succeed
from tests.plant import ROOT, execute, free_port

pytestmark = [pytest.mark.asyncio(loop_scope="module"), pytest.mark.timeout(600)]


async def build(source, folder):
    await succeed(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", folder, source)
    (wheel,) = folder.glob("*.whl")
    return wheel


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def wheel(tmp_path_factory):
    return await build(ROOT, tmp_path_factory.mktemp("wheel"))


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def command(wheel):
    command = await make_environment(wheel.parent)
    link_dependencies(wheel, wheel.parent / "venv")
    await install(wheel.parent, "--no-index", wheel)
    return command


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


async def test_the_guides_package_passes_the_conformance_suite(wheel, command, tmp_path, monkeypatch):
    """Last, so that the tests above see the wheel with no extra."""
    monkeypatch.delenv("PYTHONPATH", raising=False)
    for name, text in guide.FILES.items():
        (tmp_path / name).write_text(text)
    gauge = await build(tmp_path, tmp_path)
    link_dependencies(wheel, wheel.parent / "venv", extra="testing")
    await install(wheel.parent, "--no-index", f"{gauge}[test]")
    for name in "gauge.py", "gauge_simulator.py":
        (tmp_path / name).unlink()  # only what is installed counts
    run_pytest = command.with_name("python"), "-P", "-m", "pytest"
    output = await succeed(*run_pytest, "-rs", "-W", "error", "--basetemp", tmp_path / "t", cwd=tmp_path)
    checks = [name for name in dir(Conformance) if name.startswith("test_")]
    assert f"{len(checks) - 1} passed, 1 skipped" in output
    assert "gauge has no survey" in output
