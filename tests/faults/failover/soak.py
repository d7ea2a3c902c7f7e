"""The long form: `python -m tests.faults.failover.soak`. It also shows that the checks fail without the fence."""

import asyncio
import gc
import itertools
import logging
import pickle
import signal
import statistics
import sys
import tempfile
from collections import Counter
from pathlib import Path

import click

from tests.faults.failover.campaign import FAULTS, HANDOVER, Campaign
from tests.faults.failover.checker import breaches, spans

HAND_OVER_EVERY = 25


async def soak(campaign, count):
    async with campaign:
        for number, fault in zip(range(1, count + 1), itertools.cycle(FAULTS)):
            for each in [HANDOVER, fault] if number % HAND_OVER_EVERY == 2 else [fault]:
                one = await campaign.strike(each)
                outcome = f"{one.victim} to {one.successor}, Good after {one.recovered - one.struck:.2f} s"
                click.echo(f"{len(campaign.record.rounds):>4} {each:<16}{outcome}")
            gc.freeze()  # the record grows, and collecting it would stop the simulators
        await campaign.settle()


async def freeze_once(campaign):
    async with campaign:
        await campaign.strike("freeze main", early=False)


def report(record):
    yield f"{'Fault':<16}{'Rounds':>7}{'Median':>9}{'Longest':>9}   until the subscriber had Good values"
    for fault in (*FAULTS, HANDOVER):
        if times := [one.recovered - one.struck for one in record.rounds if one.fault == fault]:
            yield f"{fault:<16}{len(times):>7}{statistics.median(times):>7.2f} s{max(times):>7.2f} s"
    yield f"Frames: {len(record.frames)}, from {len(spans(record.frames))} processes"
    results = Counter(write.result for write in record.writes)
    yield "Writes: " + ", ".join(f"{count} {result}" for result, count in results.most_common())
    drops = Counter(level.device for level in record.levels if not level.on)
    yield "Outputs that a watchdog dropped: " + ", ".join(f"{count} on {device}" for device, count in drops.items())


def run(campaign, work):
    campaign.folder.mkdir()
    try:
        asyncio.run(work)
    finally:
        (campaign.folder / "record.pickle").write_bytes(pickle.dumps(campaign.record))
    return breaches(campaign.record, campaign.lease)


@click.command()
@click.option("--takeovers", default=100, show_default=True)
@click.option("--lease", default=2, show_default=True, help="In seconds.")
@click.option("--seed", default=1, show_default=True)
def main(takeovers, lease, seed):
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))  # so that all processes are stopped
    logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)  # it reports each fault
    folder = Path(tempfile.mkdtemp(prefix="fieldbridge-failover-"))
    click.echo(f"The states, the logs and the records will be in {folder}")
    campaign = Campaign(folder / "fenced", lease, seed)
    found = run(campaign, soak(campaign, takeovers))
    click.echo("\n".join([*report(campaign.record), *(f"BREACH, {promise}: {text}" for promise, text in found)]))

    unfenced = Campaign(folder / "unfenced", 2, seed, fence=False)
    caught = [text for promise, text in run(unfenced, freeze_once(unfenced)) if promise == "two masters"]
    click.echo(f"Without the fence: {caught[0] if caught else 'NOTHING WAS FOUND, so the checks prove nothing'}")
    sys.exit(bool(found) or not caught)


if __name__ == "__main__":
    main()
