"""A worker or the main process dies or stands still."""

import asyncio
import contextlib
import os
import signal
import socket
import time

import psutil
import pytest

from bridge.simulation.simulator import Fault
from bridge.values import Quality, Verdict
from tests.bridge.pic import cutter, reads_of
from tests.plant import PATIENCE, until


@pytest.fixture
async def plant(make_plant):
    devices = {"cutter": cutter(timeout="300ms", retries=1), "apart": cutter(port="/dev/other", worker="second")}
    return await make_plant({"devices": devices})


async def started(plant):
    bridge = await plant.embed()
    await plant.shows("cutter.DINT1")
    await plant.shows("apart.DINT1")
    return bridge.workers["main"]


async def test_a_killed_worker_spoils_its_own_tags_and_is_restarted(plant):
    worker = await started(plant)
    os.kill(worker.pid, signal.SIGKILL)
    await plant.shows("cutter.DINT1", quality=Quality.NO_COMMUNICATION)
    assert plant.tag("cutter._status.online").value is False
    assert "worker process `main`" in plant.tag("cutter._status.last_error").value
    await plant.shows("cutter.DINT1", 0)
    assert (worker.restarts, plant.bridge.workers["second"].restarts) == (1, 0)
    assert (await plant.write("cutter.DINT1", 1)).ok


async def test_a_worker_that_stalls_must_read_everything_anew(plant):
    worker = await started(plant)
    stamp = plant.tag("cutter.DINT2").source_time
    os.kill(worker.pid, signal.SIGSTOP)
    await plant.shows("cutter.DINT2", quality=Quality.NO_COMMUNICATION)
    assert (await plant.write("cutter.DINT1", 1)).verdict is Verdict.NO_COMMUNICATION
    os.kill(worker.pid, signal.SIGCONT)
    assert (await plant.shows("cutter.DINT2", 0)).source_time > stamp
    await plant.shows("cutter._status.online", True)
    assert not plant.simulators["cutter"].taken


async def test_a_hung_worker_is_killed_and_its_write_is_never_sent(plant):
    worker = await started(plant)
    hung = worker.pid
    os.kill(hung, signal.SIGSTOP)
    assert (await plant.write("cutter.DINT1", 1)).verdict is Verdict.TIMEOUT
    assert not psutil.pid_exists(hung)
    await plant.shows("cutter.DINT1", 0)
    assert not plant.simulators["cutter"].taken


def stand_still(worker):
    """Block the loop, as a stopped process would, until the worker is overdue."""
    while time.monotonic() < worker.fresh_until + 0.1 and worker.fresh_until < float("inf"):
        time.sleep(0.05)


@pytest.mark.parametrize("way", ["a look-up", "a tag that was kept", "a copy"])
async def test_a_main_process_that_stood_still_does_not_serve_what_it_last_heard(plant, way):
    worker = await started(plant)
    tags, kept = plant.bridge.view.tags, plant.tag("cutter.DINT1")
    qualities = {kept: kept.quality}
    copy = tags.follow(qualities, lambda news: qualities.update((t, t.quality) for t in news), lambda *_: None)
    look = {
        "a look-up": lambda: tags.by_name["cutter.DINT1"].quality,
        "a tag that was kept": lambda: kept.quality,
        "a copy": lambda: copy.get()[kept],
    }[way]
    assert look() is Quality.GOOD
    os.kill(worker.pid, signal.SIGSTOP)
    stand_still(worker)
    quality = look()
    os.kill(worker.pid, signal.SIGCONT)
    assert quality is Quality.NO_COMMUNICATION


def stand_still_until_told(bridge, words):
    """Block the loop until the main process could notice that, and the worker's message waits unread."""
    link, deadline = bridge.workers["main"]._channel._link, time.monotonic() + PATIENCE
    while time.monotonic() < deadline:
        time.sleep(0.05)
        with contextlib.suppress(BlockingIOError):
            if words in link.recv(2**20, socket.MSG_PEEK) and time.monotonic() > bridge.store.fresh_until:
                return


@pytest.mark.parametrize("ticks_first", [False, True])
async def test_after_a_short_standstill_the_main_process_first_hears_what_the_worker_has_said(make_plant, ticks_first):
    plant = await make_plant({"devices": {"cutter": cutter(timeout="3s")}})
    bridge = await plant.embed()
    await plant.shows("cutter.DINT1")
    await plant.simulators["cutter"].switch(Fault.VANISH, True)
    stand_still_until_told(bridge, b"has gone")
    assert time.monotonic() < bridge.workers["main"].fresh_until
    if ticks_first:
        bridge._check_workers()
    assert bridge.view.tags.by_name["cutter.DINT1"].quality is Quality.NO_COMMUNICATION


async def test_a_tag_that_was_seen_as_overdue_is_announced_when_its_worker_is_heard(plant):
    worker = await started(plant)
    kept, announced = plant.tag("cutter.DINT1"), {}
    plant.bridge.view.tags.follow(None, lambda news: announced.update((t, t.quality) for t in news), lambda *_: None)
    stand_still(worker)
    assert kept.quality is Quality.NO_COMMUNICATION
    await until(lambda: announced.get(kept) is Quality.GOOD)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP])
async def test_workers_exit_when_the_main_process_dies_or_hangs(plant, how):
    commands = reads_of(plant.simulators["cutter"])
    running = await plant.run()
    await until(lambda: len(running.logged("online")) >= 2)
    workers = psutil.Process(running.process.pid).children()
    assert len(workers) == 2
    running.process.send_signal(how)

    def gone(worker):
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    await until(lambda: all(map(gone, workers)))
    if how == signal.SIGSTOP:
        await asyncio.sleep(0)
        commands.clear()
        running.process.send_signal(signal.SIGCONT)
        await until(lambda: len(commands) > 5)


async def test_a_worker_loads_no_server_library_and_no_other_drivers(plant, tmp_path, monkeypatch):
    (tmp_path / "pymodbus.py").write_text("raise SystemExit('pymodbus was loaded')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    worker = await started(plant)
    libraries = {region.path for region in psutil.Process(worker.pid).memory_maps()}
    assert [path for path in libraries if "uvloop" in path]
    assert not [path for path in libraries if any(name in path for name in ("aiohttp", "cryptography", "argon2"))]


async def test_a_reply_that_aged_while_the_worker_stood_still_is_not_news(make_plant):
    """The stall is too short for the main process to notice, so only the worker can know."""
    plant = await make_plant({"devices": {"cutter": cutter(timeout="30s", arrays={"DINT": 8}, tags={}, writable=[])}})
    bridge, simulator = await plant.embed(), plant.simulators["cutter"]
    tag = await plant.shows("cutter.DINT1", 0)
    worker, answer, seen = psutil.Process(bridge.workers["main"].pid), simulator.memory.answer, []
    bridge.store.changed.connect(lambda _: seen.append(tag.value))

    def answer_too_late(command):
        simulator.memory.answer = answer
        worker.suspend()
        simulator.set("DINT1", 1)
        return answer(command)

    simulator.memory.answer = answer_too_late
    await until(lambda: worker.status() == psutil.STATUS_STOPPED)
    simulator.set("DINT1", 2)
    await asyncio.sleep(1)
    worker.resume()
    await plant.shows("cutter.DINT1", 2)
    assert 1 not in seen
