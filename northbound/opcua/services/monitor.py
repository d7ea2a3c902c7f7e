"""The monitored item services (Part 4)."""

import struct
from collections.abc import Callable

from asyncua import ua

from bridge.tags import Tag
from northbound.opcua import limits
from northbound.opcua.pacing import paced, paced_parts
from northbound.opcua.services.item_terms import Allowance, Terms
from northbound.opcua.services.read import check_encoding, trim_for
from northbound.opcua.services.subscribe import for_each
from northbound.opcua.sessions import SessionRequest
from northbound.opcua.space.addresses import AddressSpace
from northbound.opcua.space.nodes import Attribute, Node
from northbound.opcua.status import Fault, Status
from northbound.opcua.subscriptions.data_items import DataItem, Feed
from northbound.opcua.subscriptions.event_filter import BadFilter
from northbound.opcua.subscriptions.events import EventItem, Notifier
from northbound.opcua.subscriptions.items import Item, Mode
from northbound.opcua.subscriptions.registry import Subscriptions
from northbound.opcua.wire import encoding
from northbound.opcua.wire.ranges import parse_range
from northbound.opcua.wire.shortcuts import CreateParameters, Monitoring

_MODES = frozenset(Mode)
_CREATED = struct.Struct("<II").pack
_VALUE = int(Attribute.Value)


async def create(
    subscriptions: Subscriptions,
    space: AddressSpace,
    notifier: Notifier,
    request: SessionRequest,
    parameters: CreateParameters,
) -> bytes:
    trim = trim_for(parameters.TimestampsToReturn)
    publisher = subscriptions.publisher(request.session)
    allowance = Allowance(subscriptions, publisher.find(parameters.SubscriptionId).outbox)
    if len(parameters.ItemsToCreate) * len(_failed(Fault(0), encoding.EMPTY)) + 8 > request.room:
        raise Fault(Status.BadResponseTooLarge)  # before any exists whose number the client would never learn
    results = []
    terms = Terms(trim, allowance)
    async for part in paced_parts(parameters.ItemsToCreate):
        outbox = publisher.find(parameters.SubscriptionId).outbox  # it may have ended during a pause
        feeds, tags, sampling = subscriptions.feeds.get(), space.tags, _samplings(space)
        for target, handle, wanted in part:
            try:
                item: Item
                index_range = None
                if isinstance(target, str) and wanted.mode in _MODES and (tag := tags.get(target)):
                    item = DataItem(outbox, Feed(tag.name, _VALUE, False, tag, sampling(tag)), feeds)
                else:
                    source, index_range = _source(space, target, wanted.mode)
                    if isinstance(source, Node):
                        item = EventItem(outbox, source.key, notifier)
                    else:
                        item = DataItem(outbox, source, feeds)
                if len(outbox.items) >= allowance.items or (item.of_events and outbox.event_items >= allowance.events):
                    request.connection.counts["monitored_items_refused"] += 1
                    raise Fault(Status.BadTooManyMonitoredItems)
                revised = terms.apply(item, handle, wanted, parse_range(index_range) if index_range else ())
            except Fault as fault:
                results.append(_failed(fault, encoding.EMPTY))
                continue
            results.append(_CREATED(Status.Good, outbox.add(item)) + revised)
            item.begin(wanted.mode)
    return encoding.results(results)


async def modify(
    subscriptions: Subscriptions, request: SessionRequest, parameters: ua.ModifyMonitoredItemsParameters
) -> bytes:
    trim = trim_for(parameters.TimestampsToReturn)
    outbox = subscriptions.publisher(request.session).find(parameters.SubscriptionId).outbox
    terms = Terms(trim, Allowance(subscriptions, outbox))
    results = []
    async for wanted in paced(parameters.ItemsToModify):
        try:
            item = outbox.find(wanted.MonitoredItemId)
            index_range = item.data_filter.index_range if isinstance(item, DataItem) and item.data_filter else ()
            given = wanted.RequestedParameters
            revised = terms.apply(
                item, encoding.uint32(given.ClientHandle), Monitoring.of(item.mode, given), index_range
            )
        except Fault as fault:
            results.append(_failed(fault))
            continue
        if isinstance(item, DataItem) and item.mode != Mode.Disabled:
            item.sample()  # a change that the old interval or filter held back
        item.join_journal()
        results.append(encoding.uint32(Status.Good) + revised)
    return encoding.results(results)


async def set_mode(
    subscriptions: Subscriptions, request: SessionRequest, parameters: ua.SetMonitoringModeParameters
) -> bytes:
    outbox, mode = (
        subscriptions.publisher(request.session).find(parameters.SubscriptionId).outbox,
        parameters.MonitoringMode,
    )
    if mode not in _MODES:
        raise Fault(Status.BadMonitoringModeInvalid)
    return await for_each(parameters.MonitoredItemIds, lambda number: outbox.find(number).set_mode(mode))


async def delete(
    subscriptions: Subscriptions, request: SessionRequest, parameters: ua.DeleteMonitoredItemsParameters
) -> bytes:
    outbox = subscriptions.publisher(request.session).find(parameters.SubscriptionId).outbox
    return await for_each(parameters.MonitoredItemIds, outbox.remove)


async def set_triggering(
    subscriptions: Subscriptions, request: SessionRequest, parameters: ua.SetTriggeringParameters
) -> bytes:
    outbox = subscriptions.publisher(request.session).find(parameters.SubscriptionId).outbox
    if not parameters.LinksToAdd and not parameters.LinksToRemove:
        raise Fault(Status.BadNothingToDo)
    trigger = outbox.find(parameters.TriggeringItemId)
    trigger.leave_journal()
    before = trigger.links or {}
    trigger.links = links = {number: None for number in before if number in outbox.items}
    outbox.links -= len(before) - len(links)

    def unlink(number: int) -> None:
        if number not in links:
            raise Fault(Status.BadMonitoredItemIdInvalid)
        del links[number]
        outbox.links -= 1

    def link(number: int) -> None:
        outbox.find(number)
        if outbox.links >= limits.MAX_LINKS:
            raise Fault(Status.BadTooManyOperations)
        outbox.links += number not in links
        links[number] = None

    removed = await for_each(parameters.LinksToRemove, unlink)
    return await for_each(parameters.LinksToAdd, link) + removed


def _samplings(space: AddressSpace) -> Callable[[Tag], float]:
    """The tree's `sampling`, asked once for tags that are alike. It holds until the next pause."""
    known: dict[object, float] = {}

    def sampling(tag: Tag) -> float:
        spec = tag.spec
        key = tag.device, spec.scan, spec.status, spec.point.kind
        return known[key] if key in known else known.setdefault(key, space.tree.sampling(tag))

    return sampling


def _source(space: AddressSpace, target: str | ua.ReadValueId, mode: int) -> tuple[Feed | Node, str | None]:
    """The feed of a data item, or the node whose events are wanted; and the index range."""
    if isinstance(target, str):
        target = ua.ReadValueId(encoding.as_node_id(target), _VALUE)
    node = _target(space, target, mode)
    if target.AttributeId == Attribute.EventNotifier:
        return node, None
    return _feed(node, target.AttributeId), target.IndexRange


def _target(space: AddressSpace, target: ua.ReadValueId, mode: int) -> Node:
    attribute = target.AttributeId
    key = encoding.key_of(target.NodeId)
    node = space.node(key)
    if node is None and attribute == Attribute.Value and space.is_awaited(key):
        node = space.tree.stand_in(str(key))
    if node is None:
        raise Fault(space.why_missing(key))
    if not node.has(attribute):
        raise Fault(Status.BadAttributeIdInvalid)
    if mode not in _MODES:
        raise Fault(Status.BadMonitoringModeInvalid)
    check_encoding(node, target)
    if attribute == Attribute.EventNotifier and not node.notifier:
        raise Fault(Status.BadNotReadable)
    return node


def _feed(node: Node, attribute: int) -> Feed:
    if attribute != Attribute.Value:
        return Feed(node.key, attribute, False, None, 0.0)
    return Feed(node.tag.name if node.tag else node.key, attribute, node.live, node.tag, node.minimum_sampling)


def _failed(fault: Fault, number: bytes = b"") -> bytes:
    result = fault.result if isinstance(fault, BadFilter) else encoding.NO_EXTENSION
    return encoding.uint32(fault.status) + number + encoding.double(0) + encoding.uint32(0) + result
