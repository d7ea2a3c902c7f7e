"""Arguments that several commands take."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import click

from bridge.cli import state_choice
from bridge.cli.known_bridges import known_bridges
from bridge.control import protocol
from bridge.errors import UserError
from bridge.mapping.problems import MappingError
from bridge.storage.folder import State, default_folder
from bridge.text import printable

F = TypeVar("F", bound=Callable[..., Any])

_folder_option = click.option(
    "--state",
    type=click.Path(path_type=Path),
    envvar="FIELDBRIDGE_STATE",
    metavar="DIR",
    help="The state folder. Default: $FIELDBRIDGE_STATE, else the bridge's own, else ~/.local/state/fieldbridge.",
)


def state_option(command: F) -> F:
    """Passes `state`, a `State`. Standard error names the folder if it was not given, or may be the wrong one."""
    return _with_state(command, strict=False)


def strict_state_option(command: F) -> F:
    """As `state_option`, for a command that acts on equipment: it never picks one of two different bridges."""
    return _with_state(command, strict=True)


def own_state_option(command: F) -> F:
    """Passes `state` to a command that runs a bridge, whose log names the folder."""

    @functools.wraps(command)
    def call(state: Path | None, **arguments: Any) -> Any:
        context = click.get_current_context()
        simulate, mapping = context.params.get("simulate", context.info_name == "demo"), _mapping_of(context)
        if state is None and mapping and not simulate:
            found = state_choice.for_run(known_bridges(mapping), mapping)
            if found:
                state = found.folder
        return command(state=State(state or default_folder(simulate)), **arguments)

    return cast(F, _folder_option(call))


def mapping_argument(command: F) -> F:
    """Passes `path`."""
    return click.argument("path", metavar="MAPPING", type=click.Path(path_type=Path))(command)


def _with_state(command: F, strict: bool) -> F:
    @functools.wraps(command)
    def call(*positional: Any, state: Path | None, **arguments: Any) -> Any:
        chosen, note = _choose(click.get_current_context(), state, strict)
        was_unused = not chosen.has_been_run
        try:
            return command(*positional, state=chosen, **arguments)
        except (MappingError, click.UsageError):
            note = ""  # the list of mistakes stands alone
            raise
        except UserError as error:
            if str(chosen.folder) in str(error) and "--state" not in note:
                note = ""  # the error says the same
            raise
        finally:
            if was_unused and os.access(chosen.folder / protocol.NAME, os.F_OK):
                # The folder's first bridge started while the command waited for it.
                note = "" if state else f"State folder: {chosen.folder}."
            if note:
                click.echo(printable(note), err=True)

    return cast(F, _folder_option(call))


def _choose(context: click.Context, given: Path | None, strict: bool) -> tuple[State, str]:
    """The folder, and what to say of it after the command. A folder that was searched for is named at once."""
    mapping, simulate = _mapping_of(context), bool(context.params.get("simulate"))
    if given and not mapping and State(given).has_been_run:
        return State(given), ""
    bridges = known_bridges(mapping)
    if not given:
        if mapping:
            found = state_choice.for_mapping(bridges, mapping, simulate=simulate)
        else:
            found = state_choice.without_mapping(bridges, strict=strict)
        if found:
            click.echo(printable(f"State folder: {found}."), err=True)
            return State(found.folder), ""
    state = State(given or default_folder(simulate))
    if doubt := state_choice.doubt_about(state, bridges, mapping, given=given is not None):
        # `check` is often run far from any bridge, and its warnings are about the mapping.
        return state, f"{'note' if context.info_name == 'check' else 'warning'}: {doubt}"
    return state, "" if given else f"State folder: {state.folder}."


def _mapping_of(context: click.Context) -> Path | None:
    for parameter in context.command.params:
        if parameter.metavar == "MAPPING" and parameter.name:
            return cast(Path | None, context.params.get(parameter.name))
    return None
