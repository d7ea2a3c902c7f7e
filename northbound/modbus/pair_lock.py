"""Tells the commands whether they may hand out addresses in the state folder of a redundant bridge.

Only the active bridge may hand out addresses. Otherwise two folders could give one address to different tags.
A bridge of a pair makes an empty file in its folder, and holds a lock on it while it is active.
"""

import contextlib
import fcntl
import os

import click

from bridge.checks import LoadedMapping
from bridge.errors import UserError
from bridge.state import State
from northbound.modbus.placement import AllowedChanges

FILE = "modbus-pair.lock"


class PairLock:
    """The pair lock, as the running bridge holds it."""

    def __init__(self, state: State) -> None:
        self._path = state.folder / FILE
        self._descriptor: int | None = None

    def open(self) -> None:
        """Blocks on the disk. A folder that cannot be written takes no addresses from a command either."""
        with contextlib.suppress(OSError):
            self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o644)

    def set_active(self, active: bool) -> None:
        """Call this again now and then: it does nothing in the moment in which a command tests the lock."""
        if self._descriptor is not None:
            with contextlib.suppress(OSError):
                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if active else fcntl.LOCK_UN)

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


def is_inactive_in_pair(mapping: LoadedMapping, state: State) -> bool:
    """Whether a bridge of a pair has run in this folder, and is not the active one now. Raises `UserError`."""
    if mapping.redundancy is None:
        return False
    path = state.folder / FILE
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except (FileNotFoundError, NotADirectoryError, BlockingIOError):
        return False
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}.") from error
    return True


def allowed_for_command(mapping: LoadedMapping, state: State) -> AllowedChanges:
    """What a command that lists or saves addresses may add. It prints a warning where a pair limits that."""
    if is_inactive_in_pair(mapping, state):
        click.echo(
            f"warning: no active bridge runs in {state.folder}, so new tags get no Modbus address here."
            " For their addresses, run this command on the active bridge.",
            err=True,
        )
        return AllowedChanges.NONE
    if mapping.redundancy and not (state.folder / FILE).exists():
        click.echo(
            f"warning: no bridge of the pair has run in {state.folder} yet, so its Modbus addresses may not be the"
            " pair's. If the partner has already run, copy its modbus.json and address-counts.json to this folder"
            " before the first start.",
            err=True,
        )
    return AllowedChanges.ASSIGN
