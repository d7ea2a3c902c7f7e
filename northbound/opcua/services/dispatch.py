"""The checks that every request passes."""

import asyncio
import functools
import time
from collections.abc import Awaitable, Callable, Iterable
from enum import Enum, auto
from types import CoroutineType
from typing import Any, NamedTuple

import structlog
from asyncua import ua

from northbound.opcua import limits
from northbound.opcua.sessions import SessionRequest, Sessions
from northbound.opcua.status import Fault, Status
from northbound.opcua.wire.connection import Connection
from northbound.opcua.wire.decoding import Reader, decode
from northbound.opcua.wire.shortcuts import take_header

log = structlog.get_logger()


class Needs(Enum):
    """What a service needs before it may be asked."""

    NOTHING = auto()
    """Allowed even on a channel that no endpoint offers."""
    ENDPOINT = auto()
    SESSION = auto()
    """One that may not be active yet, or be on another channel."""
    LOGIN = auto()


_NOTHING, _ENDPOINT, _LOGIN = Needs.NOTHING, Needs.ENDPOINT, Needs.LOGIN  # looking up an enumeration's member is slow


class Service(NamedTuple):
    """A service has the standard's name, a handler and its limits."""

    name: str
    handler: Callable[[SessionRequest, Any], Any]
    """Plain or async; the next request of the connection waits for it. It gives the body of the response; or a
    future of that, for which nothing waits; or None, if it will answer the request itself."""
    operations: str = ""
    """The list that must not be empty."""
    most: int = limits.MAX_OPERATIONS
    needs: Needs = Needs.LOGIN
    decoder: Callable[[Reader, int], Awaitable[Any]] | None = None
    """A quicker one than asyncua's. It is given the longest list that it may take."""
    at_once: Callable[[Reader, int], Any] | None = None
    """A decoder for the usual request, which needs no pause and so no task. For any other it gives None."""


class Dispatcher:
    """The dispatcher decodes each request, checks its session, and hands it to its service."""

    def __init__(self, services: Iterable[Service], sessions: Sessions) -> None:
        self._services: dict[object, tuple[Service, int]] = {
            _encoding_id(f"{service.name}Request"): (service, _encoding_id(f"{service.name}Response"))
            for service in services
        }
        self._sessions = sessions

    def handle(self, connection: Connection, number: int, body: Reader) -> asyncio.Task[Any] | None:
        """Returns the task that the connection's next request must wait for, if any."""
        request = SessionRequest(connection, number)
        connection.counts["requests"] += 1
        try:
            kind, token, request.handle, timeout_hint = take_header(body)
            if timeout_hint:
                request.deadline = time.monotonic() + timeout_hint / 1000
            if kind not in self._services:
                raise Fault(Status.BadServiceUnsupported)
            service, request.response_kind = self._services[kind]
            self._admit(request, service, token)
            parameters = service.at_once(body, service.most) if service.at_once else None
            if parameters is None:
                return asyncio.create_task(self._decode_and_serve(request, service, token, body))
            outcome = _call(service, request, parameters)
        except Exception as error:
            _fail(request, error)
            return None
        if isinstance(outcome, CoroutineType):
            return asyncio.create_task(_deliver_later(request, outcome))
        _deliver(request, outcome)
        return None

    async def _decode_and_serve(self, request: SessionRequest, service: Service, token: bytes, body: Reader) -> None:
        most = service.most if service.needs is _LOGIN else limits.MAX_LIST_BEFORE_LOGIN
        try:
            if service.decoder:
                parameters = await service.decoder(body, most)
            else:
                parameters = await decode(getattr(ua, f"{service.name}Request"), body, most)
            if request.connection.closed:
                return
            self._admit(request, service, token)  # again: others have had a turn
            outcome = _call(service, request, parameters)
        except Exception as error:
            _fail(request, error)
            return
        if isinstance(outcome, CoroutineType):
            await _deliver_later(request, outcome)
        else:
            _deliver(request, outcome)

    def _admit(self, request: SessionRequest, service: Service, token: bytes) -> None:
        connection, needs = request.connection, service.needs
        if needs is not _NOTHING and connection.channel.protection not in connection.protections:
            raise Fault(Status.BadSecurityPolicyRejected)
        if needs is _NOTHING or needs is _ENDPOINT:
            return
        session = self._sessions.find(token)
        request.join(session, service.name)
        if needs is _LOGIN:
            if session.connection is not connection:
                raise Fault(Status.BadSecureChannelIdInvalid)
            if not session.active:
                raise Fault(Status.BadSessionNotActivated)
            session.touch()


def _encoding_id(name: str) -> int:
    return int(getattr(ua.ObjectIds, f"{name}_Encoding_DefaultBinary"))


def _call(service: Service, request: SessionRequest, parameters: Any) -> Any:
    if service.operations and not getattr(parameters, service.operations):
        raise Fault(Status.BadNothingToDo)
    return service.handler(request, parameters)


async def _deliver_later(request: SessionRequest, outcome: Awaitable[bytes | asyncio.Future[bytes] | None]) -> None:
    try:
        answer = await outcome
    except Exception as error:
        _fail(request, error)
    else:
        _deliver(request, answer)


def _deliver(request: SessionRequest, answer: bytes | asyncio.Future[bytes] | None) -> None:
    if isinstance(answer, bytes):
        request.answer(answer)
    elif answer is not None:
        request.session.pending += 1
        answer.add_done_callback(functools.partial(_finish, request))


def _finish(request: SessionRequest, answer: asyncio.Future[bytes]) -> None:
    request.session.pending -= 1
    request.session.touch()
    if answer.cancelled():
        request.fail(Status.BadSessionClosed if request.session.closed else Status.BadRequestCancelledByClient)
    elif error := answer.exception():
        _fail(request, error)
    else:
        request.answer(answer.result())


def _fail(request: SessionRequest, error: BaseException) -> None:
    if isinstance(error, Fault):
        request.fail(error.status)
    else:
        log.error("an OPC UA request failed", client=request.connection.host, exc_info=error)
        request.fail(Status.BadInternalError)
