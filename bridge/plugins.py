"""Finds drivers, simulators, surveys, servers and commands through entry points."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Literal, get_args

from bridge.errors import UserError, suggest

Group = Literal["drivers", "simulators", "surveys", "servers", "commands", "wires"]

_EXTRAS = {"can": "can", "etcd3gw": "redundancy", "requests": "redundancy", "paho": "mqtt", "google": "sparkplug"}
"""The extra that brings each optional module."""


@cache
def _entries() -> dict[Group, dict[str, EntryPoint]]:
    """All groups at once, as each search reads a file of every installed package."""
    found = entry_points()
    return {
        group: {entry.name: entry for entry in found.select(group=f"fieldbridge.{group}")} for group in get_args(Group)
    }


def names(group: Group) -> list[str]:
    return sorted(_entries()[group])


def load(group: Group, name: str) -> Any:
    entry = _entries()[group].get(name.lower())
    if entry is None:
        hint = suggest(name, names(group)) or f" There are {', '.join(names(group))}."
        raise UserError(f"there is no {group[:-1]} {name}.{hint}")
    try:
        return entry.load()
    except ImportError as error:
        raise missing(name, error) from error


def missing(what: str, error: ImportError) -> UserError:
    """The error for a module that is not installed, with the command that installs it."""
    if extra := _EXTRAS.get((error.name or "").partition(".")[0]):
        if what == "sparkplug":  # its own extra includes that for MQTT
            extra = what
        return UserError(
            f"{what} needs the extra `{extra}`. Install it from fieldbridge's source folder with:"
            f' pip install ".[{extra}]" -c constraints.txt'
        )
    return UserError(f"{what} cannot be loaded: {error}.")
