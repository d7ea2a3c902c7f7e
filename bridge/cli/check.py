"""`check` and `schema`."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path

import click

from bridge.cli.options import mapping_argument, state_option
from bridge.errors import UserError
from bridge.mapping.document import read_tree
from bridge.mapping.loader import load
from bridge.mapping.model import LoadedMapping
from bridge.mapping.problems import Problem, Problems
from bridge.mapping.schema import json_schema
from bridge.redundancy import setup
from bridge.runtime.server_set import check_files
from bridge.storage.folder import State
from bridge.worker.scan_plan import plan_scan


@click.command()
@mapping_argument
@state_option
def check(path: Path, state: State) -> None:
    """Report every mistake in a mapping. It touches no device. Exit status 2 if there are any."""
    mapping = load(path, state)
    for warning in [*mapping.warnings, *_scan_warnings(mapping)]:
        click.echo(warning, err=True)
    file_checks: list[Callable[[], object]] = [partial(check_files, mapping, section) for section in mapping.sections]
    if mapping.redundancy:
        file_checks.append(partial(setup.connect, mapping.redundancy))  # it sends nothing
    for file_check in file_checks:
        try:
            file_check()
        except UserError as error:  # no mistake of the mapping's: the bridge may run elsewhere, or as another user
            click.echo(f"{path}: warning: {error} A bridge that finds the same refuses this mapping.", err=True)
    tags = sum(len(layout.tags) for layout in mapping.layouts.values())
    devices = sum(not config.derived for config in mapping.devices.values())
    servers = ", ".join(mapping.sections) or "none"
    click.echo(f"{path}: no mistakes. Devices: {devices}; tags: {tags}; servers: {servers}.")
    for name, layout in mapping.layouts.items():
        if layout.offer.complete:
            continue
        if mapping.devices[name].derived:
            waiting = ", ".join(spec.name for spec in layout.tags if not spec.resolved)
            click.echo(f"These derived tags are Bad until their inputs have been discovered: {waiting}.")
        else:
            click.echo(f"{name} has not been discovered yet, so its addresses are checked when it first answers.")


def _scan_warnings(mapping: LoadedMapping) -> list[Problem]:
    """A bridge does not work these out as it loads: it measures its scans."""
    problems = Problems(str(mapping.path))
    for name, config in mapping.devices.items():
        if config.derived or not config.enabled:
            continue
        if warning := plan_scan(config, mapping.known[name], mapping.layouts[name]).warning():
            if problems.root is None:
                read_tree(mapping.path, problems)  # for the line
            problems.add(("devices", name, "scan"), warning, warning=True)
    return problems.all


@click.command()
def schema() -> None:
    """Print the JSON Schema of a mapping, for completion in editors."""
    click.echo(json.dumps(json_schema(), indent=2))
