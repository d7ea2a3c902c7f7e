"""The long form: `python -m tests.faults.soak`. Faults of devices, host and clients overlap, with no slack."""

import asyncio
import dataclasses
import gc
import logging
import os
import pickle
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import click

from southbound.mesa.cycle_wire import LONGEST_QUICK_CYCLE
from southbound.mesa.simulator import clock as mesa_clock
from tests.faults.campaign import Campaign
from tests.faults.checker import GROWTH, thirds
from tests.faults.device_faults import RESTARTS
from tests.faults.host_faults import FATAL, PASSING
from tests.faults.pests import PESTS
from tests.faults.readings import never_on, switches_of
from tests.faults.record import GOOD
from tests.faults.server_faults import SERVER_FAULTS
from tests.faults.server_rules import server_report
from tests.faults.subjects import BY_NAME

PAUSE = 3.0
ALL_SWITCHES_IN = 20
"""A run of so many minutes fails unless each switch has had each of its values."""


async def soak(campaign, seconds, fatal_share):
    """Processes are killed only at first: those that live through the rest show whether anything leaks.

    SIGTERM ends the run after the faults that are under way. Returns whether the run lasted its whole time.
    """
    began, ended_early = time.monotonic(), asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, ended_early.set)

    def past(share):
        return lambda: ended_early.is_set() or time.monotonic() - began > share * seconds

    async def sample():
        campaign.record.usage += await campaign.measure()
        gc.freeze()  # the record grows, and collecting it would stop the simulators

    async def host():
        await campaign.strike_host(
            [*FATAL, *RESTARTS, *PASSING, *SERVER_FAULTS, *PESTS], past(fatal_share), PAUSE, sample
        )
        await campaign.strike_host([*PASSING, *SERVER_FAULTS, *PESTS], past(1), PAUSE, sample)

    async with campaign:
        async with asyncio.TaskGroup() as group:
            group.create_task(campaign.strike_devices(past(1)))
            group.create_task(campaign.strike_brokers(past(1)))
            group.create_task(host())
        await campaign.site.list_addresses()
    return not ended_early.is_set()


def at_full_speed(subject):
    """Short Mesa cycles take their replies in another way. They cost too much CPU for the short form."""
    if subject.name not in ("lbp", "card"):
        return subject
    return dataclasses.replace(subject, keys=subject.keys | {"cycle": f"{LONGEST_QUICK_CYCLE}s"})


def report_switches(campaign):
    record = campaign.record
    yield "Switches of the simulators, with the faults under each value"
    for subject in campaign.subjects:
        own = [record.switches(subject.name, one.begin) for one in record.episodes if subject.name in one.devices]
        yield f"  {subject.name}"
        for key, values in switches_of(subject).items():
            counts = (f"{value}: {sum(key in one and one[key] == value for one in own)}" for value in values)
            yield f"    {key:<24}" + ", ".join(counts)
    yield f"Values of switches that were never on: {len(never_on(record, campaign.subjects))}"


def report(campaign, checker):
    record = campaign.record
    yield f"Faults: {len(record.episodes) - 1}"
    for fault, count in Counter(episode.fault for episode in record.episodes[1:]).most_common():
        longest = max(one.recovered - one.end for one in record.episodes if one.fault == fault)
        yield f"  {fault:<20}{count:>6}   longest recovery {longest:.1f} s"
    good = Counter(sight.device for sight in record.sights if sight.status == GOOD)
    yield f"Values seen: {len(record.sights)}, of which Good: {good.total()}"
    for device, count in good.items():
        plain, excused = checker.oldest[device, False], checker.oldest[device, True]
        yield f"  {device:<20}{count:>6} Good, the oldest {plain:.2f} s; if the worker stood still {excused:.2f} s"
    yield f"Writes: {len(record.writes)}"
    for (via, result), count in sorted(Counter((write.via, write.result) for write in record.writes).items()):
        yield f"  {via:<8}{result:<24}{count:>6}"
    for (device, address, result), count in sorted(record.side_writes.items()):
        yield f"  {device}.{address:<30} {result:<24}{count:>6}"
    yield from report_switches(campaign)
    yield from server_report(record.served)
    yield "Medians in each third of a process's life"
    for process, parts in thirds(record.usage).items():
        times = [sample.at for sample in record.usage if f"{sample.process} {sample.pid}" == process]
        yield f"  {process}, {len(times)} samples in {times[-1] - times[0]:.0f} s"
        for what in GROWTH:
            yield f"    {what:<12}" + "".join(f"{part[what]:>8.1f}" for part in parts)


@click.command()
@click.option("--minutes", default=30.0, show_default=True)
@click.option("--seed", default=1, show_default=True)
@click.option("--slack", default=0.0, help="Seconds that a process may stand still, on a machine with other work.")
@click.option("--fatal", default=0.2, show_default=True, help="The share of the time in which processes are killed.")
@click.option("--device", "devices", multiple=True, type=click.Choice(list(BY_NAME)), help="Default: all.")
def main(minutes, seed, slack, fatal, devices):
    for library in "asyncua", "pymodbus":  # they report each fault
        logging.getLogger(library).setLevel(logging.CRITICAL + 1)
    mesa_clock.TICK = 0.04  # the watchdogs here are slow, and the usual 200 ticks a second cost much
    folder = Path(tempfile.mkdtemp(prefix="fieldbridge-soak-"))
    click.echo(f"The state, the log and the record will be in {folder}")
    subjects = tuple(at_full_speed(BY_NAME[name]) for name in devices or BY_NAME)
    campaign = Campaign(folder, seed, subjects, long=True, slack=slack, servers=True)
    began = os.times().elapsed
    try:
        is_whole = asyncio.run(soak(campaign, minutes * 60, fatal))
    finally:
        (folder / "bridge.log").write_text("\n".join(campaign.site.log))
        (folder / "record.pickle").write_bytes(pickle.dumps(campaign.record))
    used = os.times()
    cores = [seconds / (used.elapsed - began) for seconds in (sum(used[:2]), sum(used[2:4]))]
    click.echo(f"Cores in use: {cores[0]:.2f} for the campaign, and {cores[1]:.2f} for the processes that it started")
    checker = campaign.checker()
    breaches = checker.breaches()
    click.echo("\n".join([*report(campaign, checker), campaign.explain(breaches, 200)]))
    untried = minutes >= ALL_SWITCHES_IN and never_on(campaign.record, campaign.subjects)
    if not is_whole:
        sys.exit("The run was ended early.")
    sys.exit(bool(breaches or untried))


if __name__ == "__main__":
    main()
