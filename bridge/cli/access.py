"""`read`, `write`, `call` and `health`, against a running bridge."""

import asyncio
import json
import sys
from datetime import datetime

import click

from bridge.cli.options import state_option, strict_state_option
from bridge.cli.table import print_table
from bridge.control.client import ask
from bridge.control.protocol import Message
from bridge.errors import UserError
from bridge.role import Role
from bridge.storage.folder import State

_NEGATIVE_NUMBERS = {"ignore_unknown_options": True}


@click.command()
@click.argument("names", metavar="TAG...", nargs=-1, required=True)
@state_option
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def read(names: tuple[str, ...], state: State, as_json: bool) -> None:
    """Show tags of a running bridge, by name or pattern. Exit status 1 if one is Bad."""
    tags = asyncio.run(ask(state.folder, "read", names=names))["tags"]
    if as_json:
        click.echo(json.dumps(tags, indent=2))
    else:
        print_table([[tag["name"], _value(tag), tag["quality"], _time(tag["source_time"])] for tag in tags])
    sys.exit(any(tag["value"] is None for tag in tags))


@click.command(context_settings=_NEGATIVE_NUMBERS)
@click.argument("name", metavar="TAG")
@click.argument("value")
@strict_state_option
def write(name: str, value: str, state: State) -> None:
    """Write a tag through a running bridge, and wait for the device's answer."""
    _require_good(name, asyncio.run(ask(state.folder, "write", name=name, value=value)))
    click.echo(f"{name}: written")


@click.command(context_settings=_NEGATIVE_NUMBERS)
@click.argument("name", metavar="DEVICE.ACTION")
@click.argument("arguments", nargs=-1)
@strict_state_option
def call(name: str, arguments: tuple[str, ...], state: State) -> None:
    """Call an action through a running bridge. Bytes are typed in hexadecimal."""
    answer = asyncio.run(ask(state.folder, "call", name=name, arguments=arguments))
    _require_good(name, answer)
    print_table([list(result) for result in answer["results"].items()] or [[f"{name}: done"]])


@click.command()
@click.option("--active", is_flag=True, help="Also fail on a redundant bridge that is not the active one.")
@strict_state_option
def health(active: bool, state: State) -> None:
    """Exit status 0 if the bridge runs and is not stuck, whatever the state of its devices and its role."""
    answer = asyncio.run(ask(state.folder, "health", limit=5))
    role = answer.get("role")
    if active and role not in (None, Role.ACTIVE):
        raise UserError(f"this bridge is not the active one ({role}: {answer['reason']}).")
    click.echo(f"ok: {role}" if role else "ok")


def _require_good(name: str, answer: Message) -> None:
    if not answer["ok"]:
        raise UserError(f"{name}: {answer['verdict']}: {answer['message']}")


def _value(tag: Message) -> str:
    if tag["value"] is None:
        return "-"
    return " ".join(filter(None, [tag["value"], tag["unit"], tag["text"] and f"({tag['text']})"]))


def _time(seconds: float | None) -> str:
    return datetime.fromtimestamp(seconds).astimezone().isoformat(" ", "milliseconds") if seconds else ""
