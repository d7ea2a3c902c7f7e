"""`handover`, against a running bridge of a redundant pair."""

import asyncio

import click

from bridge.cli.options import strict_state_option
from bridge.control.client import ask
from bridge.storage.folder import State
from bridge.text import printable


@click.command()
@click.option("--hold", is_flag=True, help="Then stay out of service, also after a restart, until --resume.")
@click.option("--resume", is_flag=True, help="End a --hold. The bridge becomes a standby again.")
@strict_state_option
def handover(hold: bool, resume: bool, state: State) -> None:
    """Make the standby of a redundant pair the active bridge. Run it on the active one.

    It refuses if no standby is ready. Outputs with a hardware watchdog may drop, and then stay off until written.
    """
    if hold and resume:
        raise click.UsageError("give --hold or --resume, not both.")
    request = ask(state.folder, "resume") if resume else ask(state.folder, "hand_over", hold=hold)
    click.echo(printable(asyncio.run(request)["message"]))
