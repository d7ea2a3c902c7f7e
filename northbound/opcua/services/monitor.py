"""The monitored item services (Part 4)."""

from asyncua import ua

from northbound.opcua import limits
from northbound.opcua.pacing import paced
from northbound.opcua.services.item_terms import Allowance, Terms
from northbound.opcua.services.new_items import MODES, ItemMaker, failed, parts_of
from northbound.opcua.services.read import trim_for
from northbound.opcua.services.subscribe import for_each
from northbound.opcua.sessions import SessionRequest
from northbound.opcua.space.addresses import AddressSpace
from northbound.opcua.status import Fault, Status
from northbound.opcua.subscriptions.data_items import DataItem
from northbound.opcua.subscriptions.events import Notifier
from northbound.opcua.subscriptions.items import Mode
from northbound.opcua.subscriptions.registry import Subscriptions
from northbound.opcua.wire import encoding
from northbound.opcua.wire.shortcuts import CreateParameters, Monitoring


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
    if len(parameters.ItemsToCreate) * len(failed(Fault(0), encoding.EMPTY)) + 8 > request.room:
        raise Fault(Status.BadResponseTooLarge)  # before any exists whose number the client would never learn
    results: list[bytes] = []
    terms = Terms(trim, allowance)
    async for part in paced(parts_of(parameters.ItemsToCreate)):
        outbox = publisher.find(parameters.SubscriptionId).outbox  # it may have ended during a pause
        maker = ItemMaker(space, subscriptions.feeds.get(), notifier, outbox, terms, request.connection.counts)
        results += maker.make_all(part)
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
            results.append(failed(fault))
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
    if mode not in MODES:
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
