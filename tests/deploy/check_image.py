"""`make image-test`: the built image, run by buildah in a chroot on the host's network."""

import json
import os
import shlex
from pathlib import Path

import psutil
import pytest

from tests.deploy.installed import assert_serves_tags, demo, succeed
from tests.plant import execute, until

BUILDAH = shlex.split(os.environ.get("BUILDAH", "buildah"))
USER = 10001


@pytest.fixture
async def container():
    name = (await succeed(*BUILDAH, "from", "--pull=never", "localhost/fieldbridge")).strip()
    yield name
    await succeed(*BUILDAH, "rm", name)


@pytest.mark.timeout(600)
async def test_the_image_serves_tags_as_nobody_special_and_writes_only_its_volume(container, tmp_path):
    config = json.loads(await succeed(*BUILDAH, "inspect", container))["Docker"]["config"]
    root = Path((await succeed(*BUILDAH, "mount", container)).strip())
    (empty := tmp_path / "empty").mkdir()
    (volume,) = map(Path, config["Volumes"])
    # `buildah run` has no --read-only. Besides the volume, the user could write only these.
    mounts = [f"--volume={empty}:{path}:ro" for path in ("/tmp", "/var/tmp", "/run/lock")]
    run = *BUILDAH, "run", "--isolation=chroot", "--cap-drop=all", *mounts, container, "--"
    health = *run, *config["Healthcheck"]["Test"][1:]

    assert (await execute(*health)).status == 1
    async with demo(tmp_path, *run, *config["Entrypoint"], "demo") as ports:
        await assert_serves_tags(ports, extras=True)
        assert (await execute(*health))[:2] == (0, "ok\n")
        (listener,) = (
            link for link in psutil.net_connections() if link.laddr[1:] == (ports["web"],) and not link.raddr
        )
        bridge = psutil.Process(listener.pid)
        assert bridge.uids().effective == USER
        bridge.terminate()
        await until(lambda: not bridge.is_running())

    assert '"event": "stopped"' in (tmp_path / "demo.log").read_text()
    assert "cutter.feed_length" in await succeed(*run, "cat", volume / "audit/audit.jsonl")
    written = await succeed("find", root, "-uid", USER, "-not", "-path", root / volume.relative_to("/"))
    assert written == ""
    assert not (root / "source").exists()
