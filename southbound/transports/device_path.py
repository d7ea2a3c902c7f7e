"""The one name of a device file that has several, such as a port and its link under /dev/serial/by-id."""

import contextlib
import os
from pathlib import Path


def real_path(path: str | Path) -> str:
    """As `os.path.realpath`, which fails if a link goes while it is being followed, as when an adapter is unplugged."""
    with contextlib.suppress(OSError):
        return os.path.realpath(path)
    return str(Path(path).absolute())
