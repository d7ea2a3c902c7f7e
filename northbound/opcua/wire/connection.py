"""One client's socket (Part 6): Hello, then OpenSecureChannel, then requests in the order that they came."""

import asyncio
import contextlib
import socket
import struct
import time
from collections import Counter
from collections.abc import Callable
from typing import Any, cast

import structlog
from asyncua import ua

from bridge.signals import Signal
from bridge.text import printable
from northbound.opcua import limits
from northbound.opcua.certificates.guard import CertificateGuard
from northbound.opcua.status import Fault, Status
from northbound.opcua.wire import encoding
from northbound.opcua.wire.channel import NO_POLICY, POLICIES, Mode, Protection, SecureChannel
from northbound.opcua.wire.decoding import Reader

_HEADER = struct.Struct("<3scI")
_CHANNEL_ID = 4
_READ_AHEAD = 2 * limits.MAX_CHUNK
Kind = ua.MessageType
_MESSAGE = Kind.SecureMessage
_WHOLE_KINDS = Kind.Hello, Kind.SecureOpen, Kind.SecureClose, Kind.Error
"""These never come in parts."""
log = structlog.get_logger()


Handler = Callable[["Connection", int, Reader], asyncio.Task[Any] | None]
"""It gets the number and the body of a request. If it gives a task, the next request waits for that."""


class Connection(asyncio.Protocol):
    """A connection is one client's socket, with its secure channel. It takes one chunk in each turn of the loop."""

    channel: SecureChannel
    """From the Hello on."""
    transport: asyncio.Transport

    def __init__(
        self, guard: CertificateGuard, protections: list[Protection], counts: Counter[str], handle: Handler
    ) -> None:
        self.protections = protections
        """Those that the endpoints offer."""
        self.counts = counts
        self.made: Signal[[Connection]] = Signal()
        self.ended: Signal[[Connection]] = Signal()
        """Its socket is closed, and its last request is done."""
        self.work: asyncio.Task[Any] | None = None
        """What the next chunk waits for."""
        self._guard = guard
        self._handle = handle
        self.host = ""
        self.port = 0
        self.local = "", 0
        self.url = ""
        """What the client says that it dialled."""
        self.sessions: dict[ua.NodeId, Callable[[], None]] = {}
        """The ids of those that are active on this connection, each with what to call when it closes."""
        self.needed_at = time.monotonic()
        """When it was made, or last had an active session."""
        self.is_open = False
        self.closed = False
        self.fault = ""
        """Why it was closed, if for a fault."""
        self.unused = False
        """It is a reverse connection, and was closed because the client had no use for it."""
        self._awaits_hello = False
        self._greeted = False
        self._received = b""
        self._place = 0
        """Where the next chunk starts in what was received."""
        self._busy = False
        """The next chunk is waiting for `work`, or for its turn."""
        self._at_end = False
        """The client will send no more."""
        self._lost = False

    @property
    def congested(self) -> bool:
        return self.transport.get_write_buffer_size() > limits.CONGESTED

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.host, self.port = (transport.get_extra_info("peername") or ("", 0))[:2]
        self.local = (transport.get_extra_info("sockname") or ("", 0))[:2]
        with contextlib.suppress(OSError):  # the client has gone already
            transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self.made.emit(self)

    def data_received(self, data: bytes) -> None:
        self._received, self._place = self._received[self._place :] + data, 0
        if not self._busy:
            self._take_next()
        elif len(self._received) > _READ_AHEAD:
            self.transport.pause_reading()

    def eof_received(self) -> bool:
        """The requests that have come are still served."""
        self._at_end = True
        if not self._busy:
            self.close()
        return True

    def connection_lost(self, _error: Exception | None) -> None:
        self._lost = True
        self.close()
        if self.work is None:
            self.ended.emit(self)

    def send_reverse_hello(self, server_uri: str, url: str) -> None:
        if self.closed:
            return
        self._awaits_hello = True
        self._write_plain(b"RHE", encoding.string(server_uri) + encoding.string(url))

    def send(self, number: int, body: bytes, kind: bytes = _MESSAGE) -> None:
        """Never waits: a write that was held up behind an unread response would reach the device late."""
        if self.closed or self.transport.is_closing():
            return
        most = limits.MAX_UNREAD if self.sessions else limits.MAX_BEFORE_LOGIN
        if self.transport.get_write_buffer_size() > most:
            log.warning("an OPC UA client is dropped, as it does not read its responses", client=self.host)
            self.counts["slow_clients_dropped"] += 1
            self.close()
        else:
            self.transport.write(self.channel.wrap(body, number, kind))

    def close(self, fault: Fault | None = None) -> None:
        """Its sessions live on until their timeout."""
        if self.closed:
            return
        self.closed = True
        if fault:
            self.fault = str(fault)
            self.counts["connections_refused"] += 1
        if fault and not self.transport.is_closing():
            self._write_plain(Kind.Error, encoding.uint32(fault.status) + encoding.string(str(fault)))
        if not self._lost:
            if self.transport.get_write_buffer_size():
                self.transport.abort()
            self.transport.close()
        for detach in list(self.sessions.values()):
            detach()

    def check(self, now: float) -> None:
        if self.sessions:
            self.needed_at = now
        overdue = now > self.needed_at + limits.LOGIN_TIME
        if overdue and self._awaits_hello:
            self.unused = True  # a new one replaces it, as a firewall may have dropped this one silently
            self.close()
        elif overdue:
            self.close(Fault(Status.BadTimeout, "the connection has no session"))
        elif self.is_open and now > self.channel.expires:
            self.close(Fault(Status.BadSecureChannelTokenUnknown, "the security token was not renewed"))

    def _write_plain(self, kind: bytes, body: bytes) -> None:
        self.transport.write(_HEADER.pack(kind, ua.ChunkType.Single, _HEADER.size + len(body)) + body)

    def _take_next(self) -> None:
        """Serve the next chunk if all of it has come, and see to it that the one after gets its turn."""
        try:
            if self.closed:
                return
            if (chunk := self._cut_chunk()) is None:
                self._await_more()
                return
            self.work = self._take(chunk)
        except Exception as error:
            self._fail(error)
            return
        if self.work:
            self._busy = True
            self.work.add_done_callback(self._finish_work)
        elif self._received or self._at_end:
            self._busy = True
            asyncio.get_running_loop().call_soon(self._take_next)
        elif self._busy:
            self._await_more()

    def _await_more(self) -> None:
        self._busy = False
        if self._at_end:
            self.close()
        elif not self.transport.is_closing():
            self.transport.resume_reading()

    def _finish_work(self, work: asyncio.Task[Any]) -> None:
        self.work = None
        if work.cancelled():
            self.close()
        elif error := work.exception():
            self._fail(error)
        if self._lost:
            self.ended.emit(self)
        self._take_next()

    def _fail(self, error: BaseException) -> None:
        if isinstance(error, Fault):
            self.close(error)
        elif isinstance(error, OSError):
            self.close()
        else:
            log.error("an OPC UA connection failed", client=self.host, exc_info=error)
            self.close(Fault(Status.BadTcpInternalError))

    def _cut_chunk(self) -> bytes | None:
        received, start = self._received, self._place
        if len(received) - start < _HEADER.size:
            return None
        kind, part, size = _HEADER.unpack_from(received, start)
        if kind != _MESSAGE and (kind not in _WHOLE_KINDS or part != ua.ChunkType.Single):
            raise Fault(Status.BadTcpMessageTypeInvalid)
        if not _HEADER.size <= size <= (self.channel.max_chunk if self._greeted else limits.MIN_CHUNK):
            raise Fault(Status.BadTcpMessageTooLarge)
        end = start + size
        if end > len(received):
            return None
        if end == len(received):
            self._received, self._place = b"", 0
        else:
            self._place = end
        return received[start:end]

    def _take(self, chunk: bytes) -> asyncio.Task[Any] | None:
        """Returns the task that the next chunk must wait for, if any."""
        kind = chunk[:3]
        if kind == _MESSAGE and self.is_open:
            message = self.channel.receive(chunk, limits.MAX_REQUEST if self.sessions else limits.MAX_BEFORE_LOGIN)
            return self._handle(self, *message) if message else None
        if not self._greeted:
            self._greet(kind, chunk)
        elif kind == Kind.SecureClose:
            self.close()
        elif kind == Kind.SecureOpen:
            return asyncio.create_task(self._open(chunk))
        else:
            raise Fault(Status.BadTcpSecureChannelUnknown)
        return None

    def _greet(self, kind: bytes, chunk: bytes) -> None:
        if kind == Kind.Error and self._awaits_hello:
            error = Reader(chunk, _HEADER.size).take(ua.ErrorMessage)
            self.fault = f"the client answered {error.Error.name} {printable((error.Reason or '')[:200])}".strip()
            raise ConnectionRefusedError
        if kind != Kind.Hello:
            raise Fault(Status.BadTcpMessageTypeInvalid)
        hello = Reader(chunk, _HEADER.size).take(ua.Hello)
        if self._awaits_hello:
            self._awaits_hello, self.needed_at = False, time.monotonic()
        self.url = hello.EndpointUrl or ""
        self.channel = SecureChannel(hello, self._guard.identity)
        self._greeted = True
        self.transport.write(self.channel.acknowledgement())

    async def _open(self, chunk: bytes) -> None:
        channel = self.channel
        rest = Reader(chunk, _HEADER.size + _CHANNEL_ID)
        header = rest.take(ua.AsymmetricAlgorithmHeader)
        policy = header.SecurityPolicyURI
        if policy not in ([channel.protection.policy] if self.is_open else [NO_POLICY, *POLICIES]):
            raise Fault(Status.BadSecurityPolicyRejected, "no endpoint has this security policy")
        if len(rest) > limits.MAX_SECRET:
            raise Fault(Status.BadRequestTooLarge)
        if policy != NO_POLICY and not self.is_open:
            chain = await self._guard.admit(header.SenderCertificate or b"", self.host)
            if header.ReceiverCertificateThumbPrint != channel.identity.thumbprint:
                raise Fault(Status.BadCertificateInvalid, "the server has another certificate now: get its endpoints")
            channel.protect(Protection(policy, Mode.SignAndEncrypt), chain)
        message = channel.receive(chunk, limits.MAX_BEFORE_LOGIN)
        assert message, "a final chunk completes a message"
        number, body = message
        request = body.take(ua.OpenSecureChannelRequest)
        result = channel.open(request.Parameters, self.protections)
        self.is_open = True
        kind = ua.ObjectIds.OpenSecureChannelResponse_Encoding_DefaultBinary
        self.send(number, encoding.response_header(kind, request.RequestHeader.RequestHandle) + result, Kind.SecureOpen)
