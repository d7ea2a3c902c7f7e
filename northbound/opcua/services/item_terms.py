"""What a monitored item is granted (Part 4): its sampling interval, its filter and its queue."""

import struct
from collections.abc import Callable
from typing import Any, NamedTuple

from asyncua import ua
from asyncua.ua import uaprotocol_auto

from bridge.values import DataType
from northbound.opcua import limits
from northbound.opcua.space.nodes import Attribute
from northbound.opcua.status import Fault, Status
from northbound.opcua.subscriptions.data_filter import DataChangeFilter, Trigger
from northbound.opcua.subscriptions.data_items import DataItem, Feed
from northbound.opcua.subscriptions.event_filter import EventFilter
from northbound.opcua.subscriptions.events import EventItem
from northbound.opcua.subscriptions.items import Item, Outbox
from northbound.opcua.subscriptions.registry import Subscriptions
from northbound.opcua.wire import encoding
from northbound.opcua.wire.ranges import IndexRange
from northbound.opcua.wire.shortcuts import Monitoring

Deadband = ua.DeadbandType
_TRIGGERS, _DEADBANDS = frozenset(Trigger), frozenset(Deadband)
_NUMBERS = frozenset(kind for kind in DataType if kind.is_number)
_VALUE = int(Attribute.Value)
_REVISED = struct.Struct("<dI").pack


class Allowance:
    """An allowance is how far one subscription may grow, given what others of its session and the server hold."""

    def __init__(self, subscriptions: Subscriptions, outbox: Outbox) -> None:
        everyone = [other.outbox for other in subscriptions if other.outbox is not outbox]
        own = [other for other in everyone if other.session is outbox.session]

        def left(size: Callable[[Outbox], int], of_session: int, of_server: int) -> int:
            return min(of_session - sum(map(size, own)), of_server - sum(map(size, everyone)))

        self.items = left(lambda other: len(other.items), limits.MAX_ITEMS_OF_SESSION, limits.MAX_ITEMS)
        self.places = left(lambda other: other.places, limits.MAX_PLACES_OF_SESSION, limits.MAX_PLACES)
        self.events = left(lambda other: other.event_items, limits.MAX_EVENT_ITEMS_OF_SESSION, limits.MAX_EVENT_ITEMS)


class _Sampling(NamedTuple):
    """What follows for a data item from the client's wish alone."""

    data_filter: DataChangeFilter | None
    milliseconds: float
    seconds: float
    queue_size: int


class Terms:
    """The terms give the items of one request their settings. What items have in common is worked out once."""

    def __init__(self, trim: Callable[[bytes], bytes] | None, allowance: Allowance) -> None:
        self._trim = trim
        self.allowance = allowance
        self._known: dict[Monitoring, _Sampling] = {}
        """For items of a whole Value."""

    def apply(self, item: Item, handle: bytes, wanted: Monitoring, index_range: IndexRange) -> bytes:
        """Returns the encoded interval, queue size and filter result. After a `Fault` the item is as it was."""
        if isinstance(item, EventItem):
            return self._apply_to_events(item, handle, wanted)
        assert isinstance(item, DataItem)
        feed = item.feed
        if index_range or feed.attribute != _VALUE:
            sampling = _sampling(item, wanted, index_range)
        elif wanted in self._known:
            sampling = self._known[wanted]
        else:
            sampling = self._known[wanted] = _sampling(item, wanted, ())
        data_filter, milliseconds, seconds, size = sampling
        if data_filter and data_filter.band is not None:
            _check_deadband(feed, data_filter)
        if item.journaled:
            item.leave_journal()
        item.handle, item.data_filter, item.trim = handle, data_filter, self._trim
        item.sampling, item.due, item.deferred = seconds, 0.0, False
        self._set_queue(item, size, wanted.discard_oldest)
        item.interval = item.needed_interval
        return _revised(milliseconds, feed.minimum_sampling, item.size)

    def revised(self, wanted: Monitoring, minimum_sampling: float, size: int) -> bytes:
        """What `apply` would return for another whole Value, after it has been given `wanted` for one."""
        return _revised(self._known[wanted].milliseconds, minimum_sampling, size)

    def _apply_to_events(self, item: EventItem, handle: bytes, wanted: Monitoring) -> bytes:
        if not isinstance(wanted.filter, ua.EventFilter):
            raise Fault(Status.BadMonitoredItemFilterInvalid if _absent(wanted.filter) else Status.BadFilterNotAllowed)
        item.filter, item.handle = EventFilter(wanted.filter), handle
        size = limits.MAX_QUEUE  # 0 and 1 ask for the server's default and its least
        if wanted.queue_size > 1:
            size = min(wanted.queue_size, size)
        self._set_queue(item, size, wanted.discard_oldest)
        return _REVISED(0.0, item.size) + item.filter.result

    def _set_queue(self, item: Item, size: int, discard_oldest: bool) -> None:
        free = self.allowance.places - item.outbox.places + item.size
        item.set_queue(size if size <= free else max(1, free), discard_oldest)


def _revised(milliseconds: float, minimum_sampling: float, size: int) -> bytes:
    """The scan or the poll paces the values already. A timer of that period would only lose some to jitter."""
    return _REVISED(max(milliseconds, minimum_sampling * 1000), size) + encoding.NO_EXTENSION


def _sampling(item: DataItem, wanted: Monitoring, index_range: IndexRange) -> _Sampling:
    data_filter = _data_filter(item.feed.attribute, wanted.filter, index_range)
    asked = item.outbox.interval * 1000 if wanted.sampling < 0 else wanted.sampling
    milliseconds = limits.within(asked, (0.0, limits.MAX_SAMPLING_INTERVAL * 1000))
    return _Sampling(data_filter, milliseconds, milliseconds / 1000, max(1, min(wanted.queue_size, limits.MAX_QUEUE)))


def _data_filter(attribute: int, wanted: Any, index_range: IndexRange) -> DataChangeFilter | None:
    """None where the default will do: any change of value or status."""
    if _absent(wanted):
        return DataChangeFilter(index_range) if index_range else None
    if attribute != _VALUE or isinstance(wanted, ua.EventFilter):
        raise Fault(Status.BadFilterNotAllowed)
    if not isinstance(wanted, uaprotocol_auto.DataChangeFilter):  # what is decoded is not `ua.DataChangeFilter`
        raise Fault(Status.BadMonitoredItemFilterUnsupported)
    if wanted.Trigger not in _TRIGGERS:
        raise Fault(Status.BadMonitoredItemFilterInvalid)
    if wanted.DeadbandType == Deadband.None_:
        is_default = not index_range and wanted.Trigger == Trigger.StatusValue
        return None if is_default else DataChangeFilter(index_range, wanted.Trigger)
    percent = wanted.DeadbandType == Deadband.Percent
    if wanted.DeadbandType not in _DEADBANDS or not 0 <= wanted.DeadbandValue <= (100 if percent else 1e308):
        raise Fault(Status.BadDeadbandFilterInvalid)
    return DataChangeFilter(index_range, wanted.Trigger, wanted.DeadbandValue, percent)


def _check_deadband(feed: Feed, data_filter: DataChangeFilter) -> None:
    if feed.tag is None or feed.tag.spec.type not in _NUMBERS:
        raise Fault(Status.BadFilterNotAllowed)
    if data_filter.percent and feed.tag.spec.resolved and not feed.tag.spec.range:
        raise Fault(Status.BadDeadbandFilterInvalid)


def _absent(wanted: Any) -> bool:
    return wanted is None or (isinstance(wanted, ua.ExtensionObject) and wanted.TypeId.is_null())
