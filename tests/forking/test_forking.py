"""A forked command behaves like one that starts as it does for a user."""

import os
import signal
import subprocess

import psutil
import pytest

from tests.bridge.pic import cutter
from tests.forking.client import WORKER
from tests.plant import COMMAND, fieldbridge, until

pytestmark = pytest.mark.fresh_processes


@pytest.fixture
async def fork_from_now_on(forker, monkeypatch):
    await until(forker.commands.is_ready, timeout=150)

    def switch():
        monkeypatch.setattr(forker, "_was_used", lambda _: True)
        monkeypatch.setattr(subprocess, "_fork_exec", forker.fork_exec)

    return switch


def is_forked(process):
    return process.cmdline()[0].startswith("//")


async def test_folder_environment_output_and_status_are_the_same(fork_from_now_on, tmp_path):
    (tmp_path / "m.yaml").write_text("version: 1\ndevices: {a: {driver: '${DRIVER}'}}")
    fresh = await fieldbridge("check", "m.yaml", cwd=tmp_path, env={"DRIVER": "comm901"})
    assert (fresh.status, "comm901" in fresh.err) == (2, True)
    fork_from_now_on()
    assert await fieldbridge("check", "m.yaml", cwd=tmp_path, env={"DRIVER": "comm901"}) == fresh


async def test_it_is_a_child_of_the_test_with_its_own_command_line_and_forks_a_worker(fork_from_now_on, make_plant):
    plant = await make_plant({"devices": {"cutter": cutter()}})
    fork_from_now_on()
    running = await plant.run()
    process = psutil.Process(running.process.pid)
    assert is_forked(process)
    assert process.ppid() == os.getpid()
    assert process.cmdline()[1:] == [COMMAND, "run", str(plant.path), "--state", str(plant.state.folder)]

    (first,) = await until(process.children)
    await until(lambda: running.logged("online"))
    assert is_forked(first)
    assert first.cmdline()[1:4] == WORKER[1:]
    first.kill()
    await until(lambda: "ended with status -9" in running.log_file.read_text())
    assert await running.stop(signal.SIGKILL) == -signal.SIGKILL


async def test_another_python_path_gets_a_fresh_process(fork_from_now_on, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import os; os._exit(7)")
    fork_from_now_on()
    assert (await fieldbridge("health", env={"PYTHONPATH": str(tmp_path)})).status == 7
