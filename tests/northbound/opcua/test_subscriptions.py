import asyncio

import pytest
from asyncua import ua

from bridge.values import DataType
from northbound.opcua import limits
from tests.northbound.opcua.bench import Id, item, names, node_id, notifications, refused, spec
from tests.plant import until


def revised(result):
    return result.RevisedPublishingInterval, result.RevisedMaxKeepAliveCount, result.RevisedLifetimeCount


async def test_parameters_are_revised(peer):
    for asked, expected in [
        ((1000, 10, 1), (1000, 10, 30)),
        ((0, 0, 0), (10, 1, 100)),
        ((float("nan"), 5, 500), (10, 5, 500)),
        ((1000, 2**32 - 1, 2**32 - 1), (1000, 1200, 3600)),
        ((1e300, 10, 100), (3_600_000, 1, 3)),
    ]:
        assert revised((await peer.subscribe(*asked)).revised) == expected


async def test_modifying_takes_effect_at_once(bench, peer):
    subscription = await peer.subscribe(interval=3_600_000)
    await subscription.monitor_all([item("level"), item("flow")])
    result = await subscription.ask(
        "ModifySubscription",
        RequestedPublishingInterval=20,
        RequestedMaxKeepAliveCount=5,
        RequestedLifetimeCount=9000,
        MaxNotificationsPerPublish=1,
    )
    assert revised(result) == (20, 5, 9000)
    assert len(notifications(await peer.publish())) == 1


async def test_keep_alives_name_the_next_sequence_number(bench, peer):
    subscription = await peer.subscribe()
    assert [(await peer.publish()).NotificationMessage.SequenceNumber for _ in range(2)] == [1, 1]
    await subscription.monitor("level")
    assert (await peer.news()).NotificationMessage.SequenceNumber == 1
    message = (await peer.publish()).NotificationMessage
    assert (message.SequenceNumber, message.NotificationData) == (2, [])


async def test_the_first_message_does_not_wait_for_the_keep_alive_count_and_later_ones_do(peer):
    subscription = await peer.subscribe(keep_alive=100_000)
    assert (await peer.publish()).SubscriptionId == subscription.id
    second = peer.publish()
    await asyncio.wait([second], timeout=0.1)
    assert not second.done()
    await peer.ask("DeleteSubscriptions", SubscriptionIds=[subscription.id])
    for request in (second, peer.publish()):
        with refused("BadNoSubscription"):
            await request


async def test_a_subscription_without_publish_requests_ends_and_says_so(bench, peer, monkeypatch):
    monkeypatch.setattr(limits, "LIFETIME", (0, 3600))
    subscription = await peer.subscribe(lifetime=6)
    await until(lambda: not bench.server.subscriptions)
    result = await peer.publish()
    assert (result.SubscriptionId, notifications(result)[0].Status.name) == (subscription.id, "BadTimeout")


async def test_disabled_publishing_keeps_the_queue(bench, peer):
    bench.set("level", 1.0)
    subscription = await peer.subscribe(enabled=False)
    await subscription.monitor("level")
    bench.set("level", 2.0)
    assert await peer.values() == []
    result = await peer.ask("SetPublishingMode", PublishingEnabled=True, SubscriptionIds=[subscription.id, 0])
    assert names(result.Results) == ["Good", "BadSubscriptionIdInvalid"]
    assert await peer.values() == [1.0, 2.0]


async def test_the_notification_limit_splits_messages(bench, peer):
    subscription = await peer.subscribe(most=10)
    for name in ("level", "flow"):
        bench.set(name, 0.0)
        await subscription.monitor(name)
        bench.set(name, *map(float, range(1, 12)))
    results = [await peer.publish() for _ in range(3)]
    assert [(len(notifications(each)), each.MoreNotifications) for each in results] == [
        (10, True),
        (10, True),
        (4, False),
    ]
    in_turns = [*range(10), *range(10), 10, 11, 10, 11]
    assert [each.Value.Value.Value for result in results for each in notifications(result)] == in_turns


async def test_a_large_subscription_is_deleted_whole(bench, peer, monkeypatch):
    monkeypatch.setattr("northbound.opcua.subscriptions.items._AT_ONCE", 2)
    subscription = await peer.subscribe()
    await subscription.monitor_all([item("level"), item("flow"), item(Id.Server_ServerStatus)] * 3)
    await peer.ask("DeleteSubscriptions", SubscriptionIds=[subscription.id])
    await until(
        lambda: not (bench.server.subscriptions.feeds.get()._of_tags or bench.server.subscriptions.feeds.get()._live)
    )


async def test_many_small_subscriptions_are_not_all_deleted_in_one_turn(bench, peer, monkeypatch):
    for _ in range(4):
        await (await peer.subscribe()).monitor_all([item("level"), item("flow")])
    outboxes = [each.outbox for each in bench.server.subscriptions]
    monkeypatch.setattr("northbound.opcua.subscriptions.items._AT_ONCE", 3)
    bench.server.sessions.close(*bench.server.sessions)
    assert [len(each.items) for each in outboxes] == [0, 1, 2, 2]
    await until(lambda: not any(each.items for each in outboxes))
    assert not bench.server.subscriptions.feeds.get()._of_tags


async def test_a_large_subscription_is_retimed_and_sent_again_whole_but_not_in_one_turn(bench, peer, monkeypatch):
    monkeypatch.setattr("northbound.opcua.subscriptions.items._AT_ONCE", 2)
    bench.set("level", 1.0)
    await (await peer.subscribe(interval=20)).monitor_all([item("level", queue=1, sampling=20.0)] * 7)
    assert await peer.values() == [1.0] * 7
    (subscription,) = bench.server.subscriptions
    items = subscription.outbox.items.values()
    subscription.revise(ua.ModifySubscriptionParameters(subscription.id, 10, 100_000, 2))
    subscription.resend()
    assert [(each.interval, len(each.queue)) for each in items] == [(0.02, 0)] * 2 + [(0.0, 0)] * 5
    subscription.outbox.remove(7)
    assert len(notifications(await peer.news())) == 6
    assert {each.interval for each in items} == {0.02}


async def test_messages_keep_within_the_clients_size_limit(bench):
    peer = await bench.peer(max_messagesize=20_000)
    bench.set("label", "")
    await (await peer.subscribe()).monitor("label")
    bench.set("label", "a" * 9000, "b" * 9000, "c" * 9000, "d" * 30_000, "e")
    found = await peer.drain()
    assert [(each.Value.Value.Value or "")[:1] for each in found] == ["", "a", "b", "c", "", "e"]
    assert found[4].Value.StatusCode.name == "BadEncodingLimitsExceeded"


async def test_the_higher_priority_goes_first(bench, peer):
    _, high, _ = [await peer.subscribe(priority=priority) for priority in (1, 200, 5)]
    await until(lambda: all(each.due for each in bench.server.subscriptions))
    assert (await peer.publish()).SubscriptionId == high.id


async def test_republish_until_acknowledged(bench, peer, monkeypatch):
    monkeypatch.setattr(limits, "MAX_KEPT_MESSAGES", 3)
    subscription = await peer.subscribe()
    await subscription.monitor("level")
    sent = (await peer.news()).NotificationMessage
    for _ in range(2):
        assert (await subscription.ask("Republish", RetransmitSequenceNumber=1)).NotificationMessage == sent
    result = await peer.publish((subscription.id, 1), (subscription.id, 1), (0, 1))
    assert names(result.Results) == ["Good", "BadSequenceNumberUnknown", "BadSubscriptionIdInvalid"]
    with refused("BadMessageNotAvailable"):
        await subscription.ask("Republish", RetransmitSequenceNumber=1)
    for value in range(5):
        bench.set("level", float(value))
        result = await peer.news()
    assert result.AvailableSequenceNumbers == [4, 5, 6]
    assert bench.server.counters()["unacknowledged_messages_dropped_total"] == 2


async def test_publish_requests_are_bounded_timed_and_can_be_cancelled(bench, peer, monkeypatch):
    monkeypatch.setattr(limits, "MAX_PUBLISH_REQUESTS", 2)
    subscription = await peer.subscribe(keep_alive=100_000)
    await peer.publish()
    first, brief, cancelled = peer.publish(), peer.publish(hint=0.001), peer.publish()
    handle = peer.client.uaclient.protocol._request_handle
    with refused("BadTooManyPublishRequests"):
        await first
    assert (await peer.ask("Cancel", RequestHandle=handle)).CancelCount == 1
    with refused("BadRequestCancelledByClient"):
        await cancelled
    (session,) = bench.server.sessions
    await until(lambda: bench.server.subscriptions.publisher(session).requests[0].request.timed_out)
    await subscription.monitor("level")
    with refused("BadTimeout"):
        await brief
    assert len(notifications(await peer.publish())) == 1


async def test_nothing_is_lost_when_a_session_is_resumed_on_a_new_connection(bench):
    old = await bench.peer("viewer")
    bench.set("level", 0.0)
    await (await old.subscribe()).monitor("level")
    await old.drain()
    old.drop()
    await until(lambda: not bench.server.connections)
    bench.set("level", 1.0, 2.0)
    new = await bench.channel()
    new.adopt(old)
    await new.activate("viewer")
    assert await new.values() == [1.0, 2.0]


async def test_transfer(bench):
    old, new = await bench.peer("viewer"), await bench.peer("viewer")
    bench.set("level", 0.0)
    bench.set("flow", 99.0)
    subscription = await old.subscribe()
    await subscription.monitor_all([item("level"), item("flow")])
    await old.drain()
    bench.set("level", *map(float, range(1, 21)))
    wanted = {"SubscriptionIds": [subscription.id, 0], "SendInitialValues": True}
    results = (await new.ask("TransferSubscriptions", **wanted)).Results
    assert (names(results), results[0].AvailableSequenceNumbers) == (["Good", "BadSubscriptionIdInvalid"], [1])
    assert await new.values() == [*range(1, 21), 99.0]
    assert notifications(await old.publish())[0].Status.name == "GoodSubscriptionTransferred"

    await new.ask("CloseSession", DeleteSubscriptions=False)
    bench.set("level", 21.0)
    await old.ask("TransferSubscriptions", SubscriptionIds=[subscription.id], SendInitialValues=False)
    assert await old.values() == [21.0]
    await old.ask("CloseSession", DeleteSubscriptions=True)
    assert (bench.server.counters()["active_subscriptions"], bench.server.counters()["monitored_items"]) == (0, 0)


async def test_a_subscription_outlives_a_session_that_timed_out(bench):
    old = await bench.peer("viewer")
    subscription = await old.subscribe()
    (session,) = bench.server.sessions
    session.timeout = 0
    await until(lambda: not len(bench.server.sessions))
    with refused("BadSessionIdInvalid"):
        await old.read("level")
    new = await bench.peer("viewer")
    assert names((await new.ask("TransferSubscriptions", SubscriptionIds=[subscription.id])).Results) == ["Good"]


async def test_nobody_touches_anothers_subscription(bench):
    for role, other_role in [("viewer", "engineer"), (None, None)]:
        owner, other = await bench.peer(role), await bench.peer(other_role)
        subscription = await owner.subscribe()
        await subscription.monitor("level")
        number = subscription.id
        for service, status in [
            ("DeleteSubscriptions", "BadSubscriptionIdInvalid"),
            ("SetPublishingMode", "BadSubscriptionIdInvalid"),
            ("TransferSubscriptions", "BadUserAccessDenied"),
        ]:
            assert names((await other.ask(service, SubscriptionIds=[number])).Results) == [status]
        for service, fields in [
            ("ModifySubscription", {}),
            ("Republish", {}),
            ("CreateMonitoredItems", {"ItemsToCreate": [item("level")]}),
            ("ModifyMonitoredItems", {"ItemsToModify": [ua.MonitoredItemModifyRequest(1)]}),
            ("DeleteMonitoredItems", {"MonitoredItemIds": [1]}),
            ("SetMonitoringMode", {"MonitoredItemIds": [1]}),
            ("SetTriggering", {"TriggeringItemId": 1, "LinksToAdd": [1]}),
        ]:
            with refused("BadSubscriptionIdInvalid"):
                await other.ask(service, SubscriptionId=number, **fields)
        assert (await other.call(Id.Server, Id.Server_ResendData, number)).StatusCode.name == "BadUserAccessDenied"
        assert len(await owner.drain()) == 1


async def test_the_server_objects_methods(bench, peer):
    bench.set("level", 1.0)
    subscription = await peer.subscribe()
    number = (await subscription.monitor("level", handle=77)).MonitoredItemId
    await peer.drain()
    result = await peer.call(Id.Server, Id.Server_GetMonitoredItems, subscription.id)
    assert [output.Value for output in result.OutputArguments] == [[number], [77]]
    await peer.call(Id.Server, Id.Server_ResendData, subscription.id)
    assert await peer.values() == [1.0]


async def test_a_client_that_stops_reading_loses_only_its_own_data(bench, peer):
    bench.define([spec("text", DataType.STRING)])
    bench.set("text", "000")
    slow = await bench.peer()
    await (await peer.subscribe()).monitor("text", queue=1000, index_range="0:2")
    await (await slow.subscribe(keep_alive=100_000)).monitor("text", queue=10)
    transport = slow.client.uaclient.protocol.transport
    transport.pause_reading()
    waiting = [slow.publish() for _ in range(limits.MAX_PUBLISH_REQUESTS)]
    connection = list(bench.server.connections)[1]
    sent = ["000"]

    def flood():
        for _ in range(10):
            sent.append(f"{len(sent):03}")
            bench.set("text", sent[-1] + "." * 60_000)
        return connection.congested

    await until(flood)
    flood()
    flood()
    assert await peer.values() == sent
    assert connection.transport.get_write_buffer_size() < limits.CONGESTED + 2 * limits.MAX_NOTIFICATION

    transport.resume_reading()
    found = []
    while not found or found[-1].Value.Value.Value[:3] != sent[-1]:
        found += notifications(await waiting.pop(0))
    assert len(found) < len(sent)
    assert any(each.Value.StatusCode.value == 0x480 for each in found)
    for request in waiting:
        request.cancel()


async def test_a_client_that_only_asks_is_dropped(bench, peer, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNREAD", 100_000)
    bench.set("label", "x" * 60_000)
    greedy = await bench.peer()
    greedy.client.uaclient.protocol.transport.pause_reading()
    unread = [greedy.ask("Read", NodesToRead=[ua.ReadValueId(node_id("label"), 13)] * 50) for _ in range(20)]
    await until(lambda: bench.server.counters()["slow_clients_dropped_total"])
    for request in unread:
        request.cancel()
    assert len(await peer.value("label")) == 60_000


@pytest.mark.parametrize("resent", [False, True])
async def test_a_value_that_went_stale_unnoticed_is_published_as_bad(bench, peer, resent):
    bench.set("level", 1.0)
    await (await peer.subscribe(interval=3_600_000)).monitor("level", queue=1)
    (subscription,), store = bench.server.subscriptions, bench.bridge.store
    if resent:
        subscription.next_message(10_000)
    store.overdue.connect(lambda: bench.spoil("level"))
    store.fresh_until = 0.0
    if resent:
        subscription.resend()
    assert ua.StatusCodes.BadNoCommunication.to_bytes(4, "little") in subscription.next_message(10_000)
