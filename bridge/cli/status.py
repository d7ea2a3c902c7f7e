"""`status` and `actions`, against a running bridge."""

import asyncio
import json
from datetime import datetime

import click

from bridge.cli.options import state_option
from bridge.cli.table import print_table
from bridge.control.client import ask
from bridge.control.protocol import Message
from bridge.role import Role
from bridge.storage.folder import State
from bridge.text import printable

_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
_DEVICE_STATES = {True: "online", False: "offline", None: "connecting"}


@click.command()
@_json
@state_option
def status(as_json: bool, state: State) -> None:
    """Show the mapping in force, the devices, the servers and the alarms of a running bridge."""
    answer = asyncio.run(ask(state.folder, "status", limit=30))
    if as_json:
        click.echo(json.dumps(answer, indent=2))
        return
    for line in _summary(answer):
        click.echo(printable(line))
    click.echo()
    heading = ["DEVICE", "DRIVER", "STATE", "TAGS", "BAD", "SCAN", "LAST ERROR"]
    standby = (answer.get("redundancy") or {}).get("role", Role.ACTIVE) != Role.ACTIVE
    print_table([heading, *(_device_row(device, standby) for device in answer["devices"])])
    if answer["servers"]:
        click.echo()
        print_table([["SERVER", "STATE", "WHERE"], *map(_server_row, answer["servers"])])


def _summary(answer: Message) -> list[str]:
    mapping, alarms = answer["mapping"], answer["alarms"]
    lines = [f"fieldbridge {answer['version']}, running since {_moment(answer['started_at'])}"]
    if pair := answer.get("redundancy"):
        lines.append(f"Role of {pair['name']} in {pair['group']}: {pair['role']} since {_moment(pair['since'])}")
        lines.append(f"Reason: {pair['reason']}")
        lines += [f"Partner {partner['name']}: {partner['role']}" for partner in pair["partners"]]
        lines += pair["warnings"]
    if answer["simulated"]:
        lines.append("Simulation: every value is made up.")
    if answer["stuck"]:
        lines.append("The bridge is stuck: it no longer watches its workers.")
    lines.append(f"Mapping: {mapping['path']} (sha256:{mapping['sha256']})")
    if mapping["file_differs"]:
        lines.append("The file has changed, and is not the mapping in force.")
    lines += [f"Refused: {line}" for line in mapping["refused"].splitlines()]
    lines.append(f"Alarms: {alarms['active']} active, {alarms['unacknowledged']} unacknowledged")
    return lines


def _moment(time: float) -> str:
    return datetime.fromtimestamp(time).astimezone().isoformat(" ", "seconds")


def _device_row(device: Message, standby: bool) -> list[str]:
    state = _DEVICE_STATES[device["online"]]
    if device["disabled"]:
        state = "disabled"
    elif standby and not device["online"]:
        state = "standby"
    elif device["online"] and device["offline_stations"]:
        state += f", without {' '.join(device['offline_stations'])}"
    elif device["online"] and device["overrunning"]:
        state += ", overrunning"
    scan = f"{device['scan_time'] * 1000:.0f} ms" if device["online"] and device["scan_time"] else "-"
    counts = str(device["tags"]), str(device["bad_tags"])
    return [device["name"], device["driver"], state, *counts, scan, device["last_error"]]


def _server_row(server: Message) -> list[str]:
    if server["fault"]:
        return [server["name"], "missing", server["fault"]]
    if server["trouble"]:
        return [server["name"], "in trouble", server["trouble"]]
    return [server["name"], "running", " ".join(server["urls"])]


@click.command()
@click.argument("devices", metavar="[DEVICE]...", nargs=-1)
@_json
@state_option
def actions(devices: tuple[str, ...], as_json: bool, state: State) -> None:
    """List the actions that `call` takes, with their arguments and whether the mapping allows them."""
    found = asyncio.run(ask(state.folder, "actions", names=devices))["actions"]
    if as_json:
        click.echo(json.dumps(found, indent=2))
    elif found:
        print_table([["ACTION", "ARGUMENTS", "RESULTS", "ALLOWED", "DESCRIPTION"], *map(_action_row, found)])
    else:
        click.echo("No actions.")


def _action_row(action: Message) -> list[str]:
    arguments = [" ".join(f"{a['name']}:{a['type']}" for a in action[key]) or "-" for key in ("inputs", "outputs")]
    return [action["name"], *arguments, "yes" if action["allowed"] else "no", action["description"]]
