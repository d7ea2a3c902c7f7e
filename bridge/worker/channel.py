"""Messages over the socket pair between the main process and a worker. It never blocks either."""

import asyncio
import socket
import struct
import time
from collections.abc import Callable
from typing import Any

from bridge.worker.encoding import decode, encode

HIGH_WATER = 256 * 1024
"""With more than this unsent, scans wait and trace entries are dropped."""

_LENGTH = struct.Struct("<I")
_CHUNK = 64 * 1024
_DRAIN_CHUNKS = 64
_DRAIN_TIME = 1.0
"""Under overload more keeps arriving, and the other side must go on hearing our beats."""
_LINGER = 0.002


class MessagePipe:
    """A message pipe is one end of the socket pair between the main process and a worker."""

    def __init__(self, link: socket.socket, on_message: Callable[[Any], None], on_close: Callable[[], None]) -> None:
        link.setblocking(False)
        self._link = link
        self._on_message = on_message
        self._on_close = on_close
        self._loop = asyncio.get_running_loop()
        self._inbox = bytearray()
        self._outbox = bytearray()
        self._writing = False
        self._reading = False
        self.closed = False
        self.room = asyncio.Event()
        """Set while little is waiting to be sent."""
        self.room.set()
        self._loop.add_reader(link.fileno(), self._read)

    def send(self, message: object, *, now: bool = False) -> None:
        """Messages that follow closely leave together, unless one is wanted `now`."""
        if self.closed:
            return
        if not self._outbox and not now:
            self._loop.call_soon(self._gather, 0, time.monotonic() + _LINGER)
        data = encode(message)
        self._outbox += _LENGTH.pack(len(data))
        self._outbox += data
        if len(self._outbox) > HIGH_WATER:
            self.room.clear()
        if now:
            self.flush()

    def flush(self) -> None:
        if self.closed or not self._outbox:
            return
        try:
            del self._outbox[: self._link.send(self._outbox)]
        except BlockingIOError:
            pass
        except OSError:
            self._outbox.clear()
            self._loop.call_soon(self.drain)  # the other side has gone, and uvloop may have stopped watching for that
        if len(self._outbox) <= HIGH_WATER:
            self.room.set()
        if self._outbox and not self._writing:
            self._loop.add_writer(self._link.fileno(), self.flush)
        elif self._writing and not self._outbox:
            self._loop.remove_writer(self._link.fileno())
        self._writing = bool(self._outbox)

    def _gather(self, size: int, until: float) -> None:
        """Each send wakes the other side, so wait while every turn of the loop brings more."""
        if size < len(self._outbox) < _CHUNK and time.monotonic() < until:
            self._loop.call_soon(self._gather, len(self._outbox), until)
        else:
            self.flush()

    def drain(self) -> None:
        """Handle what has arrived, now: do this before judging that the other side is silent."""
        until = time.monotonic() + _DRAIN_TIME
        for _ in range(_DRAIN_CHUNKS):
            if not self._read() or time.monotonic() > until:
                break

    def close(self) -> None:
        if not self.closed:
            self.flush()
            self.closed = True
            self._loop.remove_reader(self._link.fileno())
            self._loop.remove_writer(self._link.fileno())
            self._link.close()

    def _read(self) -> bool:
        if self.closed or self._reading:
            return False
        try:
            data = self._link.recv(_CHUNK)
        except BlockingIOError:
            return False
        except OSError:
            data = b""
        if not data:
            self.close()
            self._on_close()
            return False
        inbox = self._inbox
        inbox += data
        self._reading = True
        try:
            while len(inbox) >= _LENGTH.size and not self.closed:
                end = _LENGTH.size + _LENGTH.unpack_from(inbox)[0]
                if len(inbox) < end:
                    break
                payload = inbox[_LENGTH.size : end]
                del inbox[:end]
                self._on_message(decode(payload))
        finally:
            self._reading = False
        return True
