"""One TCP connection.

The rules:
- Requests are answered in the order in which they came; one starts when the one before it has been answered.
- A connection has the loop for a few requests at a time, and is not read from while too many wait.
- A write that has not started when its client leaves is never sent.
- Nor is a write whose address has got another meaning while it waited.
"""

import asyncio
import math
import os
import socket
import struct
import time
from collections import deque
from typing import Protocol, cast

import structlog

from bridge.live_tags import FreshCopy
from bridge.role import is_active
from northbound.modbus.codec import SPAN, Code, Frame, Framer, Function, NotModbus, Refusal, Table
from northbound.modbus.directory import Directory, Units
from northbound.modbus.session import ModbusSession
from northbound.modbus.settings import ModbusSettings

REQUESTS_PER_TURN = 32
MAX_WAITING = 256
MAX_REPLIES = 4096
_KEEP_ALIVE = {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 3}

_READ = struct.Struct(">IBBHH")
"""A read request after its transaction: protocol and length as one number, unit, function, address, quantity."""
_READ_SIZE = 2 + _READ.size
_READ_REPLY = struct.Struct(">IBBB")
_REGISTER_READS = {int(Function.READ_HOLDING_REGISTERS), int(Function.READ_INPUT_REGISTERS)}
_MOST = SPAN[Table.REGISTER]
log = structlog.get_logger()


class Listener(Protocol):
    """The listener is what a connection needs of the server that accepted it."""

    settings: ModbusSettings

    def admit(self, connection: "Connection") -> ModbusSession | None: ...

    def release(self, connection: "Connection") -> None: ...

    def note_closed(self, cause: str, host: str, reason: str) -> None: ...


class Connection(asyncio.Protocol):
    """A connection queues one client's requests and sends the replies."""

    def __init__(self, server: Listener, directory: FreshCopy[Directory]) -> None:
        self.host = ""
        self.port = 0
        self.since = time.time()
        self.last_active = time.monotonic()
        """When the last whole request came, or the last slow one was answered."""
        self.requests = 0
        self.session: ModbusSession
        self.busy: asyncio.Task[bytes] | None = None
        self._server = server
        self._directory = directory
        self._transport: asyncio.Transport
        self._descriptor = -1
        self._framer = Framer()
        self._waiting: deque[tuple[Frame, float, Units]] = deque()
        """Each request, when it arrived, and the units that were served then."""
        self._next_turn: asyncio.Handle | None = None
        self._paused_at = math.inf
        self._ending = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        peer = transport.get_extra_info("peername")
        if peer:
            self.host, self.port = peer[:2]
        if not peer or not (session := self._server.admit(self)):
            self._transport.abort()
            return
        self.session = session
        self._transport.set_write_buffer_limits(self._server.settings.max_unread)
        raw = transport.get_extra_info("socket")
        self._descriptor = raw.fileno()
        raw.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _KEEP_ALIVE.items():
            if hasattr(socket, name):
                raw.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)

    def data_received(self, data: bytes) -> None:
        """The short way is for a lone register read that succeeds, which is nearly all that HMIs send."""
        if self._ending:
            return
        session = self.session
        if len(data) != _READ_SIZE or self.busy or self._waiting or self._framer.partial or session.written:
            self._queue(data)
            return
        if session.redundancy and not is_active(session.redundancy):
            self._queue(data)
            return
        directory, request = self._directory.get(), data[2:]
        if not (reply := directory.replies.get(request) or self._slice(directory, request)):
            self._queue(data)
            return
        self._send_at_once(data[:2] + reply)
        self.requests += 1
        self.last_active = time.monotonic()

    def _send_at_once(self, reply: bytes) -> None:
        """The transport would keep the reply until the loop has served every other socket that is ready."""
        sent = 0
        if not self._transport.get_write_buffer_size():
            try:  # noqa: SIM105 - `suppress` would take as long as the rest of the request
                sent = os.write(self._descriptor, reply)
            except OSError:
                pass  # the transport meets the same error, and deals with it
        if sent < len(reply):
            self._transport.write(reply[sent:])

    def _queue(self, data: bytes) -> None:
        now = time.monotonic()
        # What comes after a pause may have lain in the socket since the pause began.
        arrived, self._paused_at = min(now, self._paused_at), math.inf
        units = self._directory.get().by_number
        try:
            for frame in self._framer.feed(data):
                self._waiting.append((frame, arrived, units))
                self.last_active = now
        except NotModbus as error:
            self._server.note_closed("malformed", self.host, f"it sent {error}, which is not Modbus TCP")
            self._ending = True
        if self._ending or len(self._waiting) > MAX_WAITING:
            self._paused_at = now
            self._transport.pause_reading()
        if not (self.busy or self._next_turn):
            self._work()

    def _slice(self, directory: Directory, request: bytes) -> bytes | None:
        length, number, function, address, quantity = _READ.unpack(request)
        unit, replies = directory.by_number.get(number), directory.replies
        if unit is None or length != 6 or function not in _REGISTER_READS or not 0 < quantity <= _MOST:
            return None
        try:
            registers = unit.registers.read(address, quantity)
        except Refusal:
            return None
        if len(replies) >= MAX_REPLIES:
            replies.clear()
        reply = replies[request] = _READ_REPLY.pack(len(registers) + 3, number, function, len(registers)) + registers
        return reply

    def _work(self) -> None:
        self._next_turn = None
        replies: list[bytes] = []
        while self._waiting and not self.busy and len(replies) < REQUESTS_PER_TURN:
            frame, arrived, units = self._waiting.popleft()
            self.requests += 1
            try:
                reply = self.session.answer(frame, time.monotonic() - arrived, units)
            except Exception:
                log.exception("a Modbus request failed", client=self.host, request=frame.pdu.hex())
                reply = frame.refuse(Code.DEVICE_FAILURE)
            if isinstance(reply, bytes):
                replies.append(reply)
            else:
                self.busy = asyncio.create_task(reply)
                self.busy.add_done_callback(self._answered)
        self._send(b"".join(replies))
        if self.busy or self._transport.is_closing():
            return
        if self._waiting:
            self._next_turn = asyncio.get_running_loop().call_soon(self._work)
        elif self._ending:
            self._transport.close()
        elif not self._transport.is_reading():
            self._transport.resume_reading()
            asyncio.get_running_loop().call_later(0.1, self._caught_up)

    def _caught_up(self) -> None:
        if self._transport.is_reading():
            self._paused_at = math.inf

    def _answered(self, task: asyncio.Task[bytes]) -> None:
        self.busy, self.last_active = None, time.monotonic()
        if task.cancelled():
            self.close()
        elif error := task.exception():
            log.error("a Modbus request failed", client=self.host, exc_info=error)
            self.close()
        else:
            self._send(task.result())
            self._work()

    def _send(self, data: bytes) -> None:
        if data and not self._transport.is_closing():
            self._transport.write(data)

    def pause_writing(self) -> None:
        self._server.note_closed("unread", self.host, "it leaves more than modbus.max_unread of its replies unread")
        self.close()

    def eof_received(self) -> bool:
        """The client may have closed only its own half, and still wait for its replies."""
        self._ending = True
        self._waiting = deque((frame, -math.inf, units) for frame, _, units in self._waiting)
        return bool(self.busy or self._waiting)

    def connection_lost(self, exc: Exception | None) -> None:
        self._forget()

    def close(self) -> None:
        self._forget()
        self._transport.abort()

    def _forget(self) -> None:
        self._ending = True
        self._waiting.clear()
        self._server.release(self)
