"""The subscription services (Part 4)."""

from collections.abc import Callable, Iterable

from asyncua import ua

from northbound.opcua import encoding, limits
from northbound.opcua.pacing import paced
from northbound.opcua.request import Request
from northbound.opcua.status import Fault, Status
from northbound.opcua.subscriptions.subscription import Subscription


async def for_each(numbers: Iterable[int], act: Callable[[int], object]) -> bytes:
    """The encoded status of each operation."""
    results = []
    async for number in paced(numbers):
        try:
            act(number)
            results.append(Status.Good)
        except Fault as fault:
            results.append(fault.status)
    return encoding.statuses(results)


def create(request: Request, parameters: ua.CreateSubscriptionParameters) -> bytes:
    server = request.server
    if len(request.session.publisher.subscriptions) >= limits.MAX_SUBSCRIPTIONS_OF_SESSION:
        raise Fault(Status.BadTooManySubscriptions)
    if len(server.subscriptions) >= limits.MAX_SUBSCRIPTIONS:
        abandoned = next((other for other in server.subscriptions.values() if other.session.closed), None)
        if abandoned is None:
            raise Fault(Status.BadTooManySubscriptions)
        abandoned.delete()
    subscription = Subscription(server, request.session, parameters.PublishingEnabled)
    return encoding.uint32(subscription.id) + subscription.revise(parameters)


def modify(request: Request, parameters: ua.ModifySubscriptionParameters) -> bytes:
    return request.session.publisher.find(parameters.SubscriptionId).revise(parameters)


async def set_publishing_mode(request: Request, parameters: ua.SetPublishingModeParameters) -> bytes:
    def switch(number: int) -> None:
        request.session.publisher.find(number).enabled = parameters.PublishingEnabled

    return await for_each(parameters.SubscriptionIds, switch)


async def delete(request: Request, parameters: ua.DeleteSubscriptionsParameters) -> bytes:
    return await for_each(parameters.SubscriptionIds, lambda number: request.session.publisher.find(number).delete())


def publish(request: Request, parameters: ua.PublishParameters) -> None:
    publisher = request.session.publisher
    results = []
    for seen in parameters.SubscriptionAcknowledgements:
        if subscription := publisher.subscriptions.get(seen.SubscriptionId):
            known = subscription.acknowledge(seen.SequenceNumber)
            results.append(Status.Good if known else Status.BadSequenceNumberUnknown)
        else:
            results.append(Status.BadSubscriptionIdInvalid)
    publisher.take(request, encoding.statuses(results))


def republish(request: Request, parameters: ua.RepublishParameters) -> bytes:
    kept = request.session.publisher.find(parameters.SubscriptionId).kept
    if parameters.RetransmitSequenceNumber not in kept:
        raise Fault(Status.BadMessageNotAvailable)
    return kept[parameters.RetransmitSequenceNumber]


async def transfer(request: Request, parameters: ua.TransferSubscriptionsParameters) -> bytes:
    results = []
    async for number in paced(parameters.SubscriptionIds):
        try:
            subscription = _take_over(request, number)
        except Fault as fault:
            results.append(encoding.uint32(fault.status) + encoding.EMPTY)
            continue
        if parameters.SendInitialValues:
            subscription.resend()
        results.append(encoding.uint32(Status.Good) + encoding.numbers(subscription.kept))
    return encoding.results(results)


def _take_over(request: Request, number: int) -> Subscription:
    session, subscription = request.session, request.server.subscriptions.get(number)
    if subscription is None or session.closed:
        raise Fault(Status.BadSubscriptionIdInvalid)
    if subscription.session is not session:
        if not session.is_same_client(subscription.session):
            raise Fault(Status.BadUserAccessDenied)
        if len(session.publisher.subscriptions) >= limits.MAX_SUBSCRIPTIONS_OF_SESSION:
            raise Fault(Status.BadTooManySubscriptions)
        subscription.move(session)
    return subscription
