"""The subscription services (Part 4)."""

from collections.abc import Callable, Sequence

from asyncua import ua

from northbound.opcua.pacing import paced, paced_parts
from northbound.opcua.sessions import SessionRequest
from northbound.opcua.status import Fault, Status
from northbound.opcua.subscriptions.registry import Subscriptions
from northbound.opcua.wire import encoding


async def for_each(numbers: Sequence[int], act: Callable[[int], object]) -> bytes:
    """The encoded status of each operation."""
    results = []
    async for part in paced_parts(numbers):
        for number in part:
            try:
                act(number)
                results.append(Status.Good)
            except Fault as fault:
                results.append(fault.status)
    return encoding.statuses(results)


def create(subscriptions: Subscriptions, request: SessionRequest, parameters: ua.CreateSubscriptionParameters) -> bytes:
    subscription = subscriptions.create(request.session)
    subscription.enabled = parameters.PublishingEnabled
    return encoding.uint32(subscription.id) + subscription.revise(parameters)


def modify(subscriptions: Subscriptions, request: SessionRequest, parameters: ua.ModifySubscriptionParameters) -> bytes:
    subscription = subscriptions.publisher(request.session).find(parameters.SubscriptionId)
    subscription.tally["ModifyCount"] += 1
    return subscription.revise(parameters)


async def set_publishing_mode(
    subscriptions: Subscriptions, request: SessionRequest, parameters: ua.SetPublishingModeParameters
) -> bytes:
    def switch(number: int) -> None:
        subscription = subscriptions.publisher(request.session).find(number)
        subscription.enabled = parameters.PublishingEnabled
        subscription.tally["EnableCount" if subscription.enabled else "DisableCount"] += 1

    return await for_each(parameters.SubscriptionIds, switch)


async def delete(
    subscriptions: Subscriptions, request: SessionRequest, parameters: ua.DeleteSubscriptionsParameters
) -> bytes:
    publisher = subscriptions.publisher(request.session)
    return await for_each(parameters.SubscriptionIds, lambda number: subscriptions.delete(publisher.find(number)))


def publish(subscriptions: Subscriptions, request: SessionRequest, acknowledged: list[tuple[int, int]]) -> None:
    publisher = subscriptions.publisher(request.session)
    results = []
    for number, sequence in acknowledged:
        if subscription := publisher.subscriptions.get(number):
            known = subscription.acknowledge(sequence)
            results.append(Status.Good if known else Status.BadSequenceNumberUnknown)
        else:
            results.append(Status.BadSubscriptionIdInvalid)
    publisher.take(request, encoding.statuses(results))


def republish(subscriptions: Subscriptions, request: SessionRequest, parameters: ua.RepublishParameters) -> bytes:
    subscription = subscriptions.publisher(request.session).find(parameters.SubscriptionId)
    subscription.tally.update(["RepublishRequestCount", "RepublishMessageRequestCount"])
    if parameters.RetransmitSequenceNumber not in subscription.kept:
        raise Fault(Status.BadMessageNotAvailable)
    subscription.tally["RepublishMessageCount"] += 1
    return subscription.kept[parameters.RetransmitSequenceNumber]


async def transfer(
    subscriptions: Subscriptions, request: SessionRequest, parameters: ua.TransferSubscriptionsParameters
) -> bytes:
    results = []
    async for number in paced(parameters.SubscriptionIds):
        try:
            subscription = subscriptions.transfer(number, request.session)
        except Fault as fault:
            results.append(encoding.uint32(fault.status) + encoding.EMPTY)
            continue
        if parameters.SendInitialValues:
            subscription.resend()
        results.append(encoding.uint32(Status.Good) + encoding.numbers(subscription.kept))
    return encoding.results(results)
