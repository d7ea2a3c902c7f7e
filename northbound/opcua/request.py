"""A request that awaits its one response."""

import time
from typing import TYPE_CHECKING

from asyncua import ua

from northbound.opcua import encoding
from northbound.opcua.pacing import paced
from northbound.opcua.status import Fault, Status

if TYPE_CHECKING:
    from northbound.opcua.connection import Connection
    from northbound.opcua.sessions import Session

__all__ = ["Fault", "Request", "paced", "response_header"]

_NO_DIAGNOSTICS = b"\0" + encoding.EMPTY + encoding.NO_EXTENSION


def response_header(kind: int, handle: int, status: int = 0) -> bytes:
    stamp = encoding.timestamp(time.time())
    return encoding.node_id(kind) + stamp + encoding.uint32(handle) + encoding.uint32(status) + _NO_DIAGNOSTICS


_HEADER_SIZE = len(response_header(ua.ObjectIds.ServiceFault_Encoding_DefaultBinary, 0))


class Request:
    session: "Session"
    """For the services that have one."""

    def __init__(self, connection: "Connection", number: int) -> None:
        self.connection = connection
        self.server = connection.server
        self.bridge = connection.server.bridge
        self.handle = 0
        self.response_kind = 0
        self.deadline: float | None = None
        """From the client's TimeoutHint."""
        self.room = connection.channel.room - _HEADER_SIZE
        """How many bytes the body of the response may have."""
        self._number = number

    def join(self, session: "Session") -> None:
        self.session = session
        if session.max_response:
            self.room = min(self.room, session.max_response - _HEADER_SIZE)

    @property
    def time_left(self) -> float | None:
        return None if self.deadline is None else self.deadline - time.monotonic()

    @property
    def timed_out(self) -> bool:
        return self.deadline is not None and time.monotonic() >= self.deadline

    def answer(self, body: bytes) -> None:
        if len(body) > self.room:
            self.fail(Status.BadResponseTooLarge)
        else:
            self.connection.send(self._number, response_header(self.response_kind, self.handle) + body)

    def fail(self, status: int) -> None:
        if status != Status.BadNoSubscription:  # the usual end of a client's last Publish requests
            self.server.counts["requests_refused"] += 1
        kind = ua.ObjectIds.ServiceFault_Encoding_DefaultBinary
        self.connection.send(self._number, response_header(kind, self.handle, status))
