"""HistoryRead (Part 11): it checks each node's request, and cuts the answers into pages.

A page that is not the last always has a continuation point. If none can be had, the node's result is Bad.
"""

import asyncio
import math
from datetime import datetime
from typing import Any

from asyncua import ua

from bridge.history import SECOND, Busy, HistoryReader, to_micros
from bridge.server import BridgeView
from bridge.state import Unusable
from bridge.values import DataType
from northbound.opcua import limits
from northbound.opcua.history.aggregates import AGGREGATES
from northbound.opcua.history.events import EventCursor, event_cursor, read_events
from northbound.opcua.history.intervals import Rules
from northbound.opcua.history.pages import Cursor, Page, read_page
from northbound.opcua.history.processed import ProcessedRead
from northbound.opcua.history.raw import AtTimeRead, RawRead
from northbound.opcua.sessions import SessionRequest
from northbound.opcua.space.addresses import AddressSpace
from northbound.opcua.status import Fault, Status
from northbound.opcua.subscriptions.event_filter import EventFilter
from northbound.opcua.wire import encoding

_UNSPECIFIED = -11_644_473_600 * SECOND
"""1601, the lowest DateTime."""
_RESULT_BYTES = 48
_STAMPS = {
    ua.TimestampsToReturn.Source: (True, False),
    ua.TimestampsToReturn.Server: (False, True),
    ua.TimestampsToReturn.Both: (True, True),
}


def history_read(
    space: AddressSpace, bridge: BridgeView, request: SessionRequest, parameters: ua.HistoryReadParameters
) -> asyncio.Task[bytes]:
    running = request.session.history_reads
    if len(running) >= limits.MAX_PENDING_HISTORY:
        raise Fault(Status.BadTooManyOperations)
    task = asyncio.create_task(_read(space, bridge, request, parameters))
    running[task] = request.handle
    task.add_done_callback(running.pop)
    return task


async def _read(
    space: AddressSpace, bridge: BridgeView, request: SessionRequest, parameters: ua.HistoryReadParameters
) -> bytes:
    nodes, details = parameters.NodesToRead, parameters.HistoryReadDetails
    if parameters.ReleaseContinuationPoints:
        return encoding.results([_release(request, node.ContinuationPoint) for node in nodes])
    if isinstance(details, ua.ReadEventDetails):
        return encoding.results([await _events(space, bridge, request, details, node, len(nodes)) for node in nodes])
    if parameters.TimestampsToReturn not in _STAMPS:
        raise Fault(Status.BadTimestampsToReturnInvalid)
    if isinstance(details, ua.ReadProcessedDetails) and len(details.AggregateType or ()) != len(nodes):
        raise Fault(Status.BadAggregateListMismatch)
    results: dict[int, bytes] = {}
    cursors: dict[int, Cursor] = {}
    for place, node in enumerate(nodes):
        try:
            cursors[place] = _cursor(space, request, details, node, place)
        except Fault as fault:
            results[place] = _bare(fault.status)
    if cursors and (recorder := bridge.history):
        room = (request.room - _RESULT_BYTES * (len(nodes) + 1)) // len(cursors)
        stamps = _STAMPS[parameters.TimestampsToReturn]

        def ask(reader: HistoryReader) -> list[Page]:
            tracks = [(reader.track(cursor.name), cursor) for cursor in cursors.values()]  # first all: that is quicker
            return [read_page(track, cursor, len(cursors), room, stamps) for track, cursor in tracks]

        try:
            pages = await recorder.query(ask)
        except Busy:
            raise Fault(Status.BadServerTooBusy) from None
        except Unusable:
            results |= dict.fromkeys(cursors, _bare(Status.BadDataUnavailable))
        else:
            results |= {place: _result(request, page) for place, page in zip(cursors, pages, strict=True)}
    return encoding.results([results[place] for place in range(len(nodes))])


async def _events(
    space: AddressSpace,
    bridge: BridgeView,
    request: SessionRequest,
    details: ua.ReadEventDetails,
    wanted: ua.HistoryReadValueId,
    sharers: int,
) -> bytes:
    """The result for one node. Events have their times as fields, so TimestampsToReturn does not apply."""
    cursor = request.session.history_points.take(wanted.ContinuationPoint)
    try:
        node = space.require(wanted.NodeId)
        if not node.notifier:
            raise Fault(Status.BadHistoryOperationUnsupported)
        if not wanted.ContinuationPoint:
            start, end = _given(details.StartTime), _given(details.EndTime)
            cursor = event_cursor(node.key, start, end, details.NumValuesPerNode, EventFilter(details.Filter))
        if not isinstance(cursor, EventCursor) or cursor.node != node.key:
            raise Fault(Status.BadContinuationPointInvalid)
        room = (request.room - _RESULT_BYTES * (sharers + 1)) // sharers
        events, rest = await read_events(bridge.alarms, cursor, sharers, room)
    except Fault as fault:
        return _bare(fault.status)
    except Unusable:
        return _bare(Status.BadDataUnavailable)
    return _paged(request, ua.ObjectIds.HistoryEvent_Encoding_DefaultBinary, events, rest)


def _release(request: SessionRequest, point: bytes | None) -> bytes:
    known = not point or request.session.history_points.take(point)
    return _bare(Status.Good if known else Status.BadContinuationPointInvalid)


def _cursor(
    space: AddressSpace, request: SessionRequest, details: Any, wanted: ua.HistoryReadValueId, place: int
) -> Cursor:
    cursor: Cursor | None = request.session.history_points.take(wanted.ContinuationPoint)
    node = space.require(wanted.NodeId)
    if (tag := node.tag) is None or not space.historizes(tag):
        raise Fault(Status.BadHistoryOperationUnsupported)
    if wanted.ContinuationPoint:
        if not isinstance(cursor, Cursor) or cursor.name != tag.name:
            raise Fault(Status.BadContinuationPointInvalid)
        return cursor
    if wanted.IndexRange:
        raise Fault(Status.BadIndexRangeNoData)
    match details:
        case ua.ReadRawModifiedDetails(IsReadModified=False):
            return Cursor(
                tag.name,
                _raw(details),
                min(details.NumValuesPerNode or limits.MAX_HISTORY_VALUES, limits.MAX_HISTORY_VALUES),
            )
        case ua.ReadAtTimeDetails():
            if len(times := details.ReqTimes or ()) > limits.MAX_HISTORY_TIMES:
                raise Fault(Status.BadTooManyOperations)
            return Cursor(tag.name, AtTimeRead(times))
        case ua.ReadProcessedDetails():
            return Cursor(tag.name, _processed(details, details.AggregateType[place], tag.spec.type))
        case ua.ReadRawModifiedDetails() | ua.ReadAnnotationDataDetails():
            raise Fault(Status.BadHistoryOperationUnsupported)
    raise Fault(Status.BadHistoryOperationInvalid)


def _given(moment: datetime | None) -> int | None:
    return None if moment is None or (micros := to_micros(moment)) <= _UNSPECIFIED else micros


def _raw(details: ua.ReadRawModifiedDetails) -> RawRead:
    start, end = _given(details.StartTime), _given(details.EndTime)
    if start is not None:
        return RawRead(start, end, end is not None and end < start, details.ReturnBounds)
    if end is None or not details.NumValuesPerNode:  # Part 11 asks for two of the three
        raise Fault(Status.BadHistoryOperationInvalid)
    return RawRead(end, None, True, details.ReturnBounds, details.NumValuesPerNode)


def _processed(details: ua.ReadProcessedDetails, aggregate: ua.NodeId, kind: DataType) -> ProcessedRead:
    function = encoding.key_of(aggregate)
    if not isinstance(function, int) or function not in AGGREGATES:
        raise Fault(Status.BadAggregateNotSupported)
    if AGGREGATES[function].numeric and kind in (DataType.STRING, DataType.BYTES):
        raise Fault(Status.BadAggregateInvalidInputs)
    start, end, interval = _given(details.StartTime), _given(details.EndTime), details.ProcessingInterval * 1000
    if start is None or end is None or start == end or not (interval == 0 or 1 <= interval < math.inf):
        raise Fault(Status.BadInvalidArgument)
    rules, asked = Rules(), details.AggregateConfiguration
    if not asked.UseServerCapabilitiesDefaults:
        rules = Rules(asked.TreatUncertainAsBad, asked.PercentDataBad, asked.PercentDataGood)
        if max(rules.percent_bad, rules.percent_good) > 100 or rules.percent_bad + rules.percent_good < 100:
            raise Fault(Status.BadAggregateConfigurationRejected)
    span = abs(end - start)
    return ProcessedRead(start, end, min(round(interval) or span, span), AGGREGATES[function], rules)


def _result(request: SessionRequest, page: Page) -> bytes:
    return _paged(request, ua.ObjectIds.HistoryData_Encoding_DefaultBinary, page.values, page.rest)


def _paged(request: SessionRequest, encoding_id: int, values: list[bytes], rest: Cursor | EventCursor | None) -> bytes:
    point = None
    if rest and (point := request.session.history_points.put(rest, request)) is None:
        return _bare(Status.BadNoContinuationPoints)
    data = encoding.extension(encoding_id, encoding.array(values))
    return encoding.uint32(Status.Good if values or rest else Status.GoodNoData) + encoding.byte_string(point) + data


def _bare(status: int) -> bytes:
    return encoding.uint32(status) + encoding.NULL + encoding.NO_EXTENSION
