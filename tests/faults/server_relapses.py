"""`python -m tests.faults.server_relapses` puts each fault of inside/planted_servers.py into a bridge of its own.

The campaign strikes that bridge with the faults that bear on it, and the checker must find the breach.
"""

import asyncio
import logging
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import click

from tests.faults import broker_faults
from tests.faults.campaign import Campaign
from tests.faults.served import DENYING

ON_THEIR_WAY = 1.2
ROUNDS = 6
"""A fault may have to come several times: the campaign draws its details by lot."""


class Relapse(NamedTuple):
    fault: str
    rule: str


RELAPSES = {
    "waiting_write_follows_reload": Relapse("reload under writes", "write went astray"),
    "removed_tag_reads_zero": Relapse("reload under writes", "removed tag is served"),
    "denied_counts_as_sent": Relapse(DENYING, "sparkplug: lost"),
    "birth_has_old_times": Relapse("broker away", "Sparkplug sequence"),
    "export_is_good_after_kill": Relapse("kill main", "history outlives the bridge"),
    "restart_forgets_acknowledgements": Relapse("kill main", "alarm changed by itself"),
    "bad_tag_clears_alarm": Relapse("alarm", "alarm changed by itself"),
    "derived_tag_stays_good": Relapse("kill worker", "derived tag Good on a Bad input"),
}


async def find(folder, seed, bugs):
    """The first breach that shows each of the bugs, or None."""
    campaign = Campaign(folder, seed, (), servers=True)
    campaign.site.environment["FAULTS_SERVER_BUGS"] = " ".join(bugs)

    def found():
        # The latest changes are still on their way, and are not lost.
        recent = campaign.site.now() - ON_THEIR_WAY
        breaches = [one for one in campaign.checker().breaches() if one.at < recent or "lost" not in one.rule]
        return {bug: next((one for one in breaches if one.rule == RELAPSES[bug].rule), None) for bug in bugs}

    async def strike(fault):
        if fault in broker_faults.BROKER_FAULTS:
            await broker_faults.strike(campaign, fault, campaign.random("brokers"))
        else:
            await campaign.strike_host([fault])

    async with campaign:
        missed = bugs
        for _ in range(ROUNDS):
            await asyncio.gather(*map(strike, {RELAPSES[bug].fault for bug in missed}))
            if not (missed := [bug for bug, breach in found().items() if not breach]):
                break
    return found()


@click.command()
@click.option("--seed", default=1, show_default=True)
@click.argument("bugs", nargs=-1, type=click.Choice(list(RELAPSES)))
def main(seed, bugs):
    for library in "asyncua", "pymodbus":  # they report each fault
        logging.getLogger(library).setLevel(logging.CRITICAL + 1)
    missed = 0
    for bug in bugs or RELAPSES:
        with tempfile.TemporaryDirectory(prefix="fieldbridge-relapse-") as folder:
            breach = asyncio.run(find(Path(folder), seed, [bug]))[bug]
        missed += breach is None
        click.echo(f"{bug}: found. {breach.rule}: {breach.detail[:200]}" if breach else f"{bug}: NOT FOUND")
    sys.exit(bool(missed))


if __name__ == "__main__":
    main()
