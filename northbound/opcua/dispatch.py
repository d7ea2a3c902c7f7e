"""The table of services, and the checks that every request passes."""

import asyncio
import inspect
import time
from collections.abc import Callable
from enum import Enum, auto
from typing import TYPE_CHECKING, Any, NamedTuple

import structlog
from asyncua import ua

from northbound.opcua import encoding, history, limits
from northbound.opcua.decoding import Reader, decode
from northbound.opcua.request import Request
from northbound.opcua.services import browse, call, discovery, login, monitor, read, subscribe, write
from northbound.opcua.status import Fault, Status

if TYPE_CHECKING:
    from northbound.opcua.connection import Connection

log = structlog.get_logger()


class Needs(Enum):
    NOTHING = auto()
    """Allowed even on a channel that no endpoint offers."""
    ENDPOINT = auto()
    SESSION = auto()
    """One that may not be active yet, or be on another channel."""
    LOGIN = auto()


class Service(NamedTuple):
    name: str
    handler: Callable[[Request, Any], Any]
    """Plain or async; the next request of the connection waits for it. It gives the body of the response; or a
    future of that, for which nothing waits; or None, if it will answer the request itself."""
    operations: str = ""
    """The list that must not be empty."""
    most: int = limits.MAX_OPERATIONS
    needs: Needs = Needs.LOGIN


def _history_read(request: Request, parameters: ua.HistoryReadParameters) -> asyncio.Task[bytes]:
    running = request.session.history_reads
    if len(running) >= limits.MAX_PENDING_HISTORY:
        raise Fault(Status.BadTooManyOperations)
    task = asyncio.create_task(history.history_read(request, parameters))
    running[task] = request.handle
    task.add_done_callback(running.pop)
    return task


_SERVICES = (
    Service("FindServers", discovery.find_servers, needs=Needs.NOTHING),
    Service("GetEndpoints", discovery.get_endpoints, needs=Needs.NOTHING),
    Service("CreateSession", login.create_session, needs=Needs.ENDPOINT),
    Service("ActivateSession", login.activate_session, needs=Needs.SESSION),
    Service("CloseSession", login.close_session, needs=Needs.SESSION),
    Service("Cancel", login.cancel),
    Service("Browse", browse.browse, "NodesToBrowse"),
    Service("BrowseNext", browse.browse_next, "ContinuationPoints"),
    Service("TranslateBrowsePathsToNodeIds", browse.translate, "BrowsePaths"),
    Service("RegisterNodes", browse.register, "NodesToRegister"),
    Service("UnregisterNodes", browse.unregister, "NodesToUnregister"),
    Service("Read", read.read, "NodesToRead"),
    Service("HistoryRead", _history_read, "NodesToRead", limits.MAX_HISTORY_NODES),
    Service("Write", write.write, "NodesToWrite", limits.MAX_WRITES),
    Service("Call", call.call, "MethodsToCall", limits.MAX_CALLS),
    Service("CreateSubscription", subscribe.create),
    Service("ModifySubscription", subscribe.modify),
    Service("SetPublishingMode", subscribe.set_publishing_mode, "SubscriptionIds"),
    Service("Publish", subscribe.publish),
    Service("Republish", subscribe.republish),
    Service("TransferSubscriptions", subscribe.transfer, "SubscriptionIds"),
    Service("DeleteSubscriptions", subscribe.delete, "SubscriptionIds"),
    Service("CreateMonitoredItems", monitor.create, "ItemsToCreate"),
    Service("ModifyMonitoredItems", monitor.modify, "ItemsToModify"),
    Service("SetMonitoringMode", monitor.set_mode, "MonitoredItemIds"),
    Service("SetTriggering", monitor.set_triggering),
    Service("DeleteMonitoredItems", monitor.delete, "MonitoredItemIds"),
)
SERVICES: dict[object, Service] = {
    getattr(ua.ObjectIds, f"{service.name}Request_Encoding_DefaultBinary"): service for service in _SERVICES
}


async def handle(connection: "Connection", number: int, body: Reader) -> None:
    request = Request(connection, number)
    request.server.counts["requests"] += 1
    try:
        answer = await _serve(request, body)
    except Exception as error:
        _fail(request, error)
        return
    if isinstance(answer, bytes):
        request.answer(answer)
    elif answer is not None:
        request.session.pending += 1
        answer.add_done_callback(lambda _: _finish(request, answer))


async def _serve(request: Request, body: Reader) -> bytes | asyncio.Future[bytes] | None:
    service = SERVICES.get(encoding.key_of(body.take(ua.NodeId)))
    header = body.take(ua.RequestHeader)
    request.handle = header.RequestHandle
    if header.TimeoutHint:
        request.deadline = time.monotonic() + header.TimeoutHint / 1000
    if service is None:
        raise Fault(Status.BadServiceUnsupported)
    request.response_kind = getattr(ua.ObjectIds, f"{service.name}Response_Encoding_DefaultBinary")
    _admit(request, service.needs, header.AuthenticationToken)
    most = service.most if service.needs is Needs.LOGIN else limits.MAX_LIST_BEFORE_LOGIN
    parameters = await decode(getattr(ua, f"{service.name}Request"), body, most)
    if request.connection.closed:
        return None
    _admit(request, service.needs, header.AuthenticationToken)  # again: decoding gave others a turn
    if service.operations and not getattr(parameters, service.operations):
        raise Fault(Status.BadNothingToDo)
    outcome = service.handler(request, parameters)
    answer: bytes | asyncio.Future[bytes] | None = await outcome if inspect.iscoroutine(outcome) else outcome
    return answer


def _admit(request: Request, needs: Needs, token: ua.NodeId) -> None:
    connection = request.connection
    if needs is not Needs.NOTHING and connection.channel.protection not in request.server.protections:
        raise Fault(Status.BadSecurityPolicyRejected)
    if needs in (Needs.NOTHING, Needs.ENDPOINT):
        return
    session = request.server.sessions.find(token)
    request.join(session)
    if needs is Needs.LOGIN:
        if session.connection is not connection:
            raise Fault(Status.BadSecureChannelIdInvalid)
        if not session.active:
            raise Fault(Status.BadSessionNotActivated)
        session.touch()


def _finish(request: Request, answer: asyncio.Future[bytes]) -> None:
    request.session.pending -= 1
    request.session.touch()
    if answer.cancelled():
        request.fail(Status.BadSessionClosed if request.session.closed else Status.BadRequestCancelledByClient)
    elif error := answer.exception():
        _fail(request, error)
    else:
        request.answer(answer.result())


def _fail(request: Request, error: BaseException) -> None:
    if isinstance(error, Fault):
        request.fail(error.status)
    else:
        log.error("an OPC UA request failed", client=request.connection.host, exc_info=error)
        request.fail(Status.BadInternalError)
