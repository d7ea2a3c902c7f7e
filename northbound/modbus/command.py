"""`modbus retired|gap|save|renumber`."""

import sys
from pathlib import Path

import click

from bridge.checks import LoadedMapping
from bridge.command_line import load_mapping, mapping_argument, print_table, state_option
from bridge.errors import UserError, suggest
from bridge.patterns import matcher
from bridge.state import State, write_atomically
from northbound.modbus import saved_copy
from northbound.modbus.assignments import Gap, Grant
from northbound.modbus.pair_lock import allowed_for_command, is_inactive_in_pair
from northbound.modbus.placement import AllowedChanges, describe_addresses
from northbound.modbus.plan import Plan, make_plan
from northbound.modbus.record import AssignmentsFile, LostAddresses
from northbound.modbus.settings import ModbusSettings


@click.group()
def modbus() -> None:
    """Look after the Modbus addresses that the bridge has handed out."""


@modbus.command()
@mapping_argument
@state_option
def retired(path: Path, state: State) -> None:
    """List the addresses that tags have left. They answer exception 0B until `gap` makes them gaps."""
    mapping = load_mapping(path, state)
    settings = _settings(mapping)
    plan = make_plan(settings, mapping, AssignmentsFile(state, settings.addresses, path).read(), AllowedChanges.NONE)
    rows = [
        [f"{device}.{grant.tag}", f"unit {plan.units.get(device, '-')}", describe_addresses(grant), grant.type]
        for device, grant in _retired(plan)
    ]
    print_table(rows or [["No address is retired."]])


@modbus.command()
@mapping_argument
@click.argument("names", metavar="TAG...", nargs=-1, required=True)
@state_option
def gap(path: Path, names: tuple[str, ...], state: State) -> None:
    """Make the retired addresses of these tags read 0. Takes patterns, such as 'cutter.*'.

    Do this once no client uses them. A running bridge follows within about a second.
    """
    mapping = load_mapping(path, state)
    settings = _settings(mapping)
    if is_inactive_in_pair(mapping, state):
        raise UserError(f"no active bridge runs in {state.folder}, so nothing was changed. Run this on the active one.")
    file = AssignmentsFile(state, settings.addresses, path)
    with file.explaining_errors(), file.amend() as assignments:
        found = _retired(make_plan(settings, mapping, assignments, AllowedChanges.NONE))
        known = [f"{device}.{grant.tag}" for device, grant in found]
        for name in names:
            if not any(map(matcher([name]), known)):
                raise UserError(f"no retired address belongs to {name}, so nothing was changed.{suggest(name, known)}")
        wanted = matcher(names)
        chosen = [(device, grant) for device, grant in found if wanted(f"{device}.{grant.tag}")]
        for device, grant in chosen:
            assignments.gaps.setdefault(device.lower(), []).append(Gap(grant.table, grant.address, grant.width))
    print_table([[f"{device}.{grant.tag}", describe_addresses(grant), "now a gap"] for device, grant in chosen])


@modbus.command()
@mapping_argument
@click.option("--print", "to_output", is_flag=True, help="Print the copy, where the mapping's folder is read-only.")
@state_option
def save(path: Path, to_output: bool, state: State) -> None:
    """Give every tag its address, and write them all to the file that modbus.addresses names."""
    target = _settings(load_mapping(path)).addresses
    if target is None and not to_output:
        raise UserError(f"{path} names no file. Add `addresses: {path.stem}.addresses.json` to its modbus section.")
    if target is not None and not target.exists():
        first = AssignmentsFile(state, None, path)  # a site's first record starts here
        with first.explaining_errors(), first.amend():
            pass
    mapping = load_mapping(path, state)
    file = AssignmentsFile(state, target, path)
    allowed = allowed_for_command(mapping, state)
    with file.explaining_errors(), file.amend() as assignments:
        make_plan(_settings(mapping), mapping, assignments, allowed)
    for name, layout in mapping.layouts.items():
        if not layout.offer.complete:
            click.echo(f"{name} has not been discovered yet: save again once it has answered.", err=True)
    text = saved_copy.as_text(assignments)
    if to_output or target is None:
        click.echo(text, nl=False)
        return
    try:
        write_atomically(target.resolve(), text.encode(), 0o644)
    except OSError as error:
        raise UserError(f"cannot write {target}: {error.strerror}. Use --print, and store its output.") from error
    click.echo(f"{target}: {sum(assignments.automatic_counts().values())} automatic addresses saved.")


@modbus.command()
@mapping_argument
@click.option("--yes", is_flag=True, help="Do not ask.")
@state_option
def renumber(path: Path, yes: bool, state: State) -> None:
    """Let the bridge hand out new addresses in place of those that were lost with modbus.json."""
    file = AssignmentsFile(state, _settings(load_mapping(path)).addresses, path)
    try:
        file.read()
    except LostAddresses:
        pass
    else:
        raise UserError(f"no Modbus address is lost in {state.folder}, so nothing was changed.")
    danger = "Clients that keep their old addresses may read or write the wrong tag."
    if not yes and not sys.stdin.isatty():
        raise UserError(f"{danger} Give --yes to renumber all the same.")
    if not yes:
        click.confirm(f"{danger} Renumber?", abort=True)
    with file.explaining_errors():
        file.accept_loss()
    click.echo("The lost addresses will be handed out anew. Set up every Modbus client from `fieldbridge tags`.")


def _settings(mapping: LoadedMapping) -> ModbusSettings:
    settings: ModbusSettings | None = mapping.sections.get("modbus")
    if settings is None:
        raise UserError(f"{mapping.path} has no modbus section.")
    return settings


def _retired(plan: Plan) -> list[tuple[str, Grant]]:
    return [(device, grant) for device, placement in plan.placements.items() for grant in placement.retired]
