"""Standard input for a command that runs an event loop, be it a terminal, a pipe or a file."""

import asyncio
import contextlib
import os
import signal
import threading
from collections.abc import AsyncIterator

_CHUNK = 256


async def typed() -> AsyncIterator[bytes]:
    """What comes in, until its end. A thread reads, since a loop cannot watch a plain file."""
    loop = asyncio.get_running_loop()
    chunks: asyncio.Queue[bytes] = asyncio.Queue()
    wanted = threading.Semaphore()

    def read() -> None:
        data = b"?"
        while data and wanted.acquire():
            try:
                data = os.read(0, _CHUNK)
            except OSError:
                data = b""
            with contextlib.suppress(RuntimeError):  # the loop has ended
                loop.call_soon_threadsafe(chunks.put_nowait, data)

    signal.signal(signal.SIGTTIN, signal.SIG_IGN)  # as a background job, see an end of input rather than be stopped
    threading.Thread(target=read, daemon=True).start()
    while data := await chunks.get():
        yield data
        wanted.release()
