"""Python runs this first in each process of a campaign's bridge, since the campaign puts it on PYTHONPATH."""

import os
import signal


def _count_tasks(*_):
    """Nothing outside a process can see its asyncio tasks. The answer is a link, which a full disk does not stop."""
    import asyncio
    import contextlib

    with contextlib.suppress(RuntimeError, OSError):
        os.symlink(str(len(asyncio.all_tasks())), f"{os.environ['FAULTS_TASKS']}/{os.getpid()}")  # noqa: PTH211


signal.signal(signal.SIGUSR1, _count_tasks)

if os.environ.get("FAULTS_PLANTED"):
    import mended  # noqa: F401
    import planted  # noqa: F401
if os.environ.get("FAULTS_SERVER_BUGS"):
    import planted_servers  # noqa: F401
