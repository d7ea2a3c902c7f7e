"""Faults of the computer: its processes, its clock, its disk, and changes of the mapping."""

import asyncio
import contextlib
import resource
import signal
import time
from datetime import UTC, datetime

import psutil
from asyncua import ua

from bridge.worker.messages import HANG_LIMIT
from tests.faults.served import HISTORY
from tests.faults.subjects import PROMISED, SCAN
from tests.faults.witnesses import connected, opcua_client
from tests.plant import until

DAY = 86_400
CLOCK_STEPS = (-3600, 400 * DAY, -30, 45, -400 * DAY)


def _ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextlib.asynccontextmanager
async def _stopped(process):
    process.suspend()
    try:
        await until(lambda: _ended(process) or process.status() == psutil.STATUS_STOPPED)
        yield
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.resume()


async def _outputs_drop(site, worker):
    """With its main process gone, a worker must not keep hardware watchdogs fed."""
    await site.expect(3, "a worker ends with its main process", lambda: _ended(worker))
    watched = [site.record.held[one.name, "output"] for one in site.subjects if one.watchdog]
    await site.expect(3, "watchdogs drop their outputs", lambda: not any(spans[-1].value for spans in watched))


async def kill_worker(campaign, _random):
    async with campaign.episode("kill worker"):
        (await campaign.site.worker()).kill()
        await campaign.site.wait(0.5)


def _standstill(campaign, random):
    """Too short for the other process to give this one up. In the short form, longer than the promise."""
    return random.uniform(0.3, HANG_LIMIT - 1) if campaign.long else PROMISED + campaign.slack + 0.6


async def stop_worker(campaign, random):
    worker = await campaign.site.worker()
    async with campaign.episode("stop worker"):
        time.sleep(1.5 * SCAN)  # holds up the simulators, so that each owes a reply, which then ages unread
        async with _stopped(worker):
            await asyncio.sleep(_standstill(campaign, random))


async def hang_worker(campaign, _random):
    worker = await campaign.site.worker()
    async with campaign.episode("hang worker"), _stopped(worker):
        await campaign.site.expect(4, "a hung worker is killed", lambda: _ended(worker))


async def kill_main(campaign, _random):
    site = campaign.site
    worker = await site.worker()
    async with campaign.episode("kill main"):
        await site.stop(signal.SIGKILL)
        await campaign.witnesses.stop()
        await _outputs_drop(site, worker)
        if site.servers:
            await site.servers.export_history(keep=False)
        await campaign.start()


async def stop_main(campaign, random):
    async with campaign.episode("stop main") as episode, _stopped(campaign.site.main):
        episode.begin = campaign.site.now()
        await asyncio.sleep(_standstill(campaign, random))


async def hang_main(campaign, _random):
    site = campaign.site
    worker = await site.worker()
    async with campaign.episode("hang main") as episode, _stopped(site.main):
        episode.begin = site.now()
        await _outputs_drop(site, worker)


async def step_clock(campaign, random):
    site = campaign.site
    clock = campaign.witnesses.opcua.get_node(ua.ObjectIds.Server_ServerStatus_CurrentTime)
    steps = [random.choice(CLOCK_STEPS), 0] if campaign.long else CLOCK_STEPS[:2]
    async with campaign.episode("clock step", []):
        for offset in steps:
            site.set_clock(offset)

            async def followed(offset=offset):
                ahead = await clock.read_value() - datetime.now(UTC)
                return abs(ahead.total_seconds() - offset) < 10

            await until(followed)
            await site.wait(campaign.stretch(random, 1.0))


async def _reshape(site, random):
    """Add a tag ahead of all others, or remove it, and reload."""
    device = site.plant.mapping["devices"][random.choice(site.subjects).name]
    tags = {name: entry for name, entry in device["tags"].items() if name in ("input", "output")}
    if tags == device["tags"]:
        tags = {f"a{random.randrange(20)}": {"address": tags["input"]["address"]}, **tags}
    device["tags"] = tags
    await site.reload()


async def reload(campaign, random):
    async with campaign.episode("reload", []):
        await _reshape(campaign.site, random)
        await campaign.site.wait(0.5)
    await campaign.site.list_addresses()


async def full_disk(campaign, random):
    """No file of the main process can grow or be written. Polling and writes go on; history resumes afterwards."""
    site = campaign.site
    usual, before = site.main.rlimit(resource.RLIMIT_FSIZE), await site.metrics()

    async def noticed():
        now = await site.metrics()
        lost = "audit_lines_dropped_total", "history_samples_dropped_total"
        return not now["history_recording"] and all(now[name] > before[name] for name in lost)

    async def resumed():
        return (await site.metrics())["history_recording"]

    with site.servers.gap(HISTORY) if site.servers else contextlib.nullcontext():
        async with campaign.episode("full disk", []):
            site.main.rlimit(resource.RLIMIT_FSIZE, (0, usual[1]))
            try:
                await _reshape(site, random)
                await site.expect(7, "what a full disk costs is counted", noticed)
                await site.wait(campaign.stretch(random, 0.5))
            finally:
                site.main.rlimit(resource.RLIMIT_FSIZE, usual)
        await site.expect(4, "history resumes", resumed)


def damage(data, random):
    """As a failing disk or a careless editor would leave a file."""
    middle = random.randrange(1, len(data) // 2 + 2)
    return random.choice([b"", data[:middle], bytes(len(data)), random.randbytes(64) + data[64:]])


async def damaged_state(campaign, random):
    """What can be learnt again is passed over. What clients rely on stops the start, with the file's name."""
    site, folder = campaign.site, campaign.site.plant.state.folder
    async with campaign.episode("damaged state"):
        await campaign.witnesses.stop()
        await site.stop()
        if site.servers:
            await site.servers.export_history(keep=True)
        vital = [folder / "modbus.json", next(folder.glob("**/server.pem"))]
        for file in vital if campaign.long else vital[:1]:
            whole = file.read_bytes()
            file.write_bytes(damage(whole, random))
            done = await site.plant.command("run", site.plant.path)
            if not done.status or file.name not in done.err or "Traceback" in done.err:
                site.breach(5, "damaged state", f"{file.name}: {done}")
            file.write_bytes(whole)
        with (folder / "audit/audit.jsonl").open("ab") as audit:
            audit.write(b'{"version": 1, "ti')
        users = (folder / "users.json").read_bytes()
        for file in [*folder.glob("discovered/*"), folder / "history/history.sqlite", folder / "users.json"]:
            file.write_bytes(damage(file.read_bytes(), random))
        await site.start()
        with contextlib.suppress(ua.UaStatusCodeError):
            async with connected(opcua_client(site)):
                site.breach(6, "damaged users", "a login was accepted with no readable list of users")
        (folder / "users.json").write_bytes(users)
        campaign.witnesses.start()


FATAL = {
    "kill worker": kill_worker,
    "hang worker": hang_worker,
    "kill main": kill_main,
    "hang main": hang_main,
    "damaged state": damaged_state,
}
"""These end a process, and so would hide its leaks."""
PASSING = {
    "stop worker": stop_worker,
    "stop main": stop_main,
    "clock step": step_clock,
    "full disk": full_disk,
    "reload": reload,
}
