"""A card's memory as a mapped file: a PCI resource file, a UIO device, /dev/mem, or a simulator's file."""

import errno
import fcntl
import mmap
import os
import re
import stat
import struct
from pathlib import Path
from typing import Literal

from bridge.errors import InUse, Unreachable
from southbound.transports.device_path import real_path

_FLOCK = struct.Struct("hhqqi4x")
UIO_CLASS = Path("/sys/class/uio")


class MappedMemory:
    """Mapped memory is a card's memory, or a file that stands in for it.

    `cells[n]` is one access of exactly `width` bytes. A slice may be copied in any width: avoid it on a card.
    """

    def __init__(
        self,
        path: Path,
        offset: int,
        size: int,
        width: Literal[1, 4] = 1,
        *,
        exclusive: bool = True,
        region: int | None = None,
    ) -> None:
        """Raises `Unreachable`. Only a simulator, being the card itself, passes `exclusive=False`.

        `region` is one of the maps of a UIO device, and `offset` then counts from its first byte.
        """
        self._path = path
        start = offset - offset % mmap.ALLOCATIONGRANULARITY
        skip, locked = offset - start, offset
        if region is not None:  # mmap's offset only selects the map
            start, locked = region * mmap.PAGESIZE, (region << 32) + offset
            skip = _uio_start(path, region) + offset
        _require_page_start(path)
        try:
            self._descriptor = os.open(path, os.O_RDWR | os.O_SYNC)
        except OSError as error:
            raise Unreachable(f"cannot open {path}: {_explain(error, path)}") from error
        try:
            self._identity = os.fstat(self._descriptor)
            if stat.S_ISREG(self._identity.st_mode) and self._identity.st_size < offset + size:
                raise Unreachable(f"{path} has {self._identity.st_size} bytes, too few for {size} at offset {offset}.")
            if exclusive:  # by range, since one file such as /dev/mem may hold several cards
                fcntl.fcntl(
                    self._descriptor, fcntl.F_OFD_SETLK, _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, locked, size, 0)
                )
            self._map = mmap.mmap(self._descriptor, skip + size, offset=start)
        except BaseException as error:
            os.close(self._descriptor)
            if isinstance(error, OSError):
                kind = InUse if error.errno == errno.EAGAIN else Unreachable
                raise kind(f"cannot use {path}: {_explain(error, path)}") from error
            raise
        self.cells = memoryview(self._map)[skip:].cast("B" if width == 1 else "I")

    def check(self) -> None:
        """Raise `Unreachable` if the file has gone or been replaced: the mapping would go on showing old memory."""
        try:
            present = self._path.stat()
        except OSError:
            present = None
        if not present or not os.path.samestat(present, self._identity) or present.st_size < self._identity.st_size:
            raise Unreachable(f"{self._path} has gone.")

    def close(self) -> None:
        if not self._map.closed:
            self.cells.release()
            self._map.close()
            os.close(self._descriptor)


def _uio_start(path: Path, region: int) -> int:
    """Where in its first page a UIO map begins. One that is smaller than a page may begin in the middle."""
    described = UIO_CLASS / Path(real_path(path)).name / f"maps/map{region}/offset"
    try:
        return int(described.read_text(), 16)
    except (OSError, ValueError):
        raise Unreachable(f"{path} is no UIO device with a map {region}: {described} cannot be read.") from None


def _require_page_start(path: Path) -> None:
    """Mapping a PCI resource file gives whole pages, so a small BAR may follow another card's memory."""
    path = Path(real_path(path))
    if not (match := re.fullmatch(r"resource(\d)(_wc)?", path.name)):
        return
    try:
        address = int(path.with_name("resource").read_text().splitlines()[int(match[1])].split()[0], 16)
    except (OSError, ValueError, IndexError):
        return  # the file is mounted alone, as in a container
    if address % mmap.PAGESIZE:
        raise Unreachable(
            f"cannot use {path}: this memory begins at {address:#x}, in the middle of a page."
            " Give the card a UIO driver, and name that device and its `map`."
        )


def _explain(error: OSError, path: Path) -> str:
    lockdown = "kernel lockdown, which Secure Boot switches on, forbids it: see /sys/kernel/security/lockdown."
    if error.errno == errno.EPERM and path.name == "mem":
        return f"not permitted. The bridge needs the capability CAP_SYS_RAWIO and DeviceAllow=/dev/mem, or {lockdown}"
    advice = {
        errno.ENOENT: "there is no such file. Check that the card is fitted, and its address.",
        errno.EACCES: "permission denied. Let the bridge's user read and write it.",
        errno.EPERM: f"not permitted. The service needs DeviceAllow= for a device file, or {lockdown}",
        errno.EROFS: "it is read-only here. The service needs ReadWritePaths= for it.",
        errno.EAGAIN: "another bridge is using it.",
    }
    return advice.get(error.errno or 0, f"{error.strerror}.")
