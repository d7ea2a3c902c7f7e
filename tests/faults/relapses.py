"""`python -m tests.faults.relapses`: faults that were mended are put back, and the long form must find each.

Nothing steers the campaign towards them. Each device has the faults and the switches that its seed gives it.
"""

import asyncio
import dataclasses
import logging
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import click

from tests.faults.campaign import Campaign
from tests.faults.device_faults import RESTARTS
from tests.faults.subjects import BY_NAME, BYSTANDER

PAUSE = 15.0


class Relapse(NamedTuple):
    """One fault of inside/mended.py: the kind of device that has it, and the breach that it causes."""

    like: str
    rule: str
    story: str


RELAPSES = {
    "dna_reopened": Relapse("dna", "energised again", "a reopened bus forgets that a DNA has zeroed its outputs"),
    "dna_restarted": Relapse("dna", "energised again", "a restarted bridge forgets it"),
    "stmbl_bitten": Relapse(
        "stmbl", "energised again", "a drive with no fault byte gets its outputs back after a bite"
    ),
    "stmbl_refused": Relapse("stmbl", "refused, yet sent", "a write that it took without a reply is called refused"),
    "loop_status": Relapse("loop_hold", "dropped unasked", "`on_loss: hold` gives 0 when the Comm's Status byte falls"),
    "moore_moved": Relapse("moore", "went astray", "a write moves the loop that has taken another's channels"),
    "moore_refused": Relapse("moore", "refused, yet sent", "one lost read-back makes a refusal of a write"),
    "pic_string": Relapse("pic", "went astray", "a string that is too long wipes the next one"),
}
"""By the name of the device."""


def subject_of(name, **switches):
    """The device, on a port of its own. The given switches of its simulator stay as they are."""
    like = BY_NAME[RELAPSES[name].like]
    keys = like.keys | {"simulation": like.keys["simulation"] | switches}
    if "port" in keys:
        keys["port"] = f"/dev/{name}"
    if "can" in keys:
        keys["can"] = keys["can"] | {"channel": f"/dev/{name}"}
    return dataclasses.replace(like, name=name, keys=keys, pinned=frozenset(switches))


def first_finds(campaign):
    """By device, the first breach of the kind that its fault causes."""
    finds = {}
    for breach in campaign.checker().output_breaches():
        if breach.device in RELAPSES and breach.rule == RELAPSES[breach.device].rule:
            finds.setdefault(breach.device, breach)
    return finds


async def hunt(campaign, seconds):
    end, finds = time.monotonic() + seconds, {}

    def is_over():
        return time.monotonic() > end or len(finds) == len(campaign.subjects)

    async def look():
        for name, breach in first_finds(campaign).items():
            if finds.setdefault(name, breach) is breach:
                click.echo(f"{name}: found after {breach.at:.0f} s")

    async with campaign, asyncio.TaskGroup() as group:
        group.create_task(campaign.strike_devices(is_over))
        group.create_task(campaign.strike_host(RESTARTS, is_over, PAUSE, look))


@click.command()
@click.option("--minutes", default=30.0, show_default=True, help="The run ends sooner once all are found.")
@click.option("--seed", default=1, show_default=True)
@click.option("--slack", default=0.0, help="Seconds that a process may stand still, on a machine with other work.")
@click.option("--only", multiple=True, type=click.Choice(list(RELAPSES)), help="Default: all.")
def main(minutes, seed, slack, only):
    wanted = only or list(RELAPSES)
    for library in "asyncua", "pymodbus":  # they report each fault
        logging.getLogger(library).setLevel(logging.CRITICAL + 1)
    with tempfile.TemporaryDirectory(prefix="fieldbridge-planted-") as folder:
        campaign = Campaign(Path(folder), seed, tuple(map(subject_of, wanted)), long=True, slack=slack, planted=True)
        asyncio.run(hunt(campaign, minutes * 60))
    finds = first_finds(campaign)
    for name in wanted:
        click.echo(f"{name}: {RELAPSES[name].story}")
        click.echo(f"  {campaign.explain([finds[name]]).splitlines()[1]}" if name in finds else "  NOT FOUND")
    blamed = [one for one in campaign.checker().output_breaches() if one.device == BYSTANDER.name]
    click.echo(f"Found {len(finds)} of {len(wanted)}. Breaches by the sound device: {len(blamed)}")
    sys.exit(len(finds) < len(wanted) or bool(blamed))


if __name__ == "__main__":
    main()
