import math
import time

import pytest
from asyncua import ua

from bridge.values import DataType, Quality
from northbound.opcua import limits
from northbound.opcua.subscriptions import feeds, items
from tests.northbound.opcua.bench import TAGS, Attribute, Id, item, names, notifications, refused, spec

Mode = ua.MonitoringMode
Trigger = ua.DataChangeTrigger
OVERFLOW, SEMANTICS_CHANGED = 0x480, 0x4000
HOUR = 3_600_000.0


def deadband(size, kind=ua.DeadbandType.Absolute):
    return ua.DataChangeFilter(Trigger.StatusValue, kind, size)


def coded(found):
    return [(each.Value.Value.Value, each.Value.StatusCode.value) for each in found]


@pytest.fixture
async def subscription(bench, peer):
    for name in ("level", "flow"):
        bench.set(name, 0.0)
    return await peer.subscribe()


@pytest.mark.parametrize("band", [deadband(1.0), deadband(0.5, ua.DeadbandType.Percent)])
async def test_a_slow_ramp_gets_through_a_deadband(bench, peer, subscription, band):
    await subscription.monitor("level", filter=band)
    bench.set("level", *(step / 2 for step in range(101)))
    assert await peer.values() == [step * 1.5 for step in range(34)]


async def test_a_deadband_never_hides_a_change_of_quality_or_a_nan(bench, peer, subscription):
    await subscription.monitor("level", filter=deadband(10.0))
    bench.spoil("level")
    bench.set("level", 0.1)
    bench.set("level", 0.2, 0.3, quality=Quality.UNCERTAIN)
    bench.set("level", 0.4, math.nan, math.nan, 0.5)
    found = await peer.drain()
    assert [f"{each.Value.Value.Value} {each.Value.StatusCode.name}" for each in found] == [
        "0.0 Good",
        "None BadNoCommunication",
        "0.1 Good",
        "0.2 Uncertain",
        "0.4 Good",
        "nan Good",
        "0.5 Good",
    ]


@pytest.mark.parametrize(
    ("trigger", "expected"),
    [
        (Trigger.Status, "0.0 None"),
        (Trigger.StatusValue, "0.0 nan None"),
        (None, "0.0 nan None"),
        (Trigger.StatusValueTimestamp, "0.0 nan nan None"),
    ],
)
async def test_triggers(bench, peer, subscription, trigger, expected):
    await subscription.monitor("level", filter=None if trigger is None else ua.DataChangeFilter(trigger))
    for at in (100, 100, 101):
        bench.set("level", math.nan, at=at)
    bench.spoil("level")
    assert " ".join(map(str, await peer.values())) == expected


async def test_items_that_cannot_be_made(subscription):
    percent = ua.DeadbandType.Percent
    cases = [
        (item("nothing"), "BadNodeIdUnknown"),
        (item("loop"), "BadAttributeIdInvalid"),
        (item("level", mode=7), "BadMonitoringModeInvalid"),
        (item("level", index_range="x"), "BadIndexRangeInvalid"),
        (item("flow", filter=deadband(1.0, percent)), "BadDeadbandFilterInvalid"),
        (item("level", filter=deadband(101.0, percent)), "BadDeadbandFilterInvalid"),
        (item("level", filter=deadband(-1.0)), "BadDeadbandFilterInvalid"),
        (item("level", filter=deadband(1.0, 9)), "BadDeadbandFilterInvalid"),
        (item("label", filter=deadband(1.0)), "BadFilterNotAllowed"),
        (item("level", Attribute.DisplayName, filter=deadband(1.0)), "BadFilterNotAllowed"),
        (item("level", filter=ua.DataChangeFilter(9)), "BadMonitoredItemFilterInvalid"),
        (item("level", filter=ua.AggregateFilter()), "BadMonitoredItemFilterUnsupported"),
        (item("loop", Attribute.EventNotifier, filter=ua.EventFilter()), "BadNotReadable"),
        (item("level"), "Good"),
    ]
    assert names(await subscription.monitor_all([each for each, _ in cases])) == [status for _, status in cases]


@pytest.mark.parametrize(
    ("queue", "oldest", "revised", "expected"),
    [
        (0, True, 1, [(5.0, 0)]),
        (1, False, 1, [(5.0, 0)]),
        (3, True, 3, [(3.0, OVERFLOW), (4.0, 0), (5.0, 0)]),
        (3, False, 3, [(0.0, 0), (1.0, 0), (5.0, OVERFLOW)]),
        (10**9, True, limits.MAX_QUEUE, [(float(value), 0) for value in range(6)]),
    ],
)
async def test_queues(bench, peer, subscription, queue, oldest, revised, expected):
    assert (await subscription.monitor("level", queue=queue, oldest=oldest)).RevisedQueueSize == revised
    bench.set("level", 1.0, 2.0, 3.0, 4.0, 5.0)
    assert coded(await peer.drain()) == expected
    bench.set("level", 6.0)
    assert coded(await peer.drain()) == [(6.0, 0)]


async def test_the_sampling_interval_thins_changes_and_the_last_always_arrives(bench, peer, subscription):
    assert (await subscription.monitor("level", sampling=300.0)).RevisedSamplingInterval == 500  # the scan
    name = Id.Server_ServerCapabilities_MaxSessions
    assert (await subscription.monitor(name, sampling=-1.0, mode=Mode.Disabled)).RevisedSamplingInterval == 10
    started = time.monotonic()
    bench.set("level", *map(float, range(1, 51)))
    found = []
    while 50.0 not in found:
        found += [each.Value.Value.Value for each in notifications(await peer.news())]
    assert time.monotonic() - started >= 0.29
    assert found[:2] == [0.0, 1.0]
    assert len(found) <= 3 + (time.monotonic() - started) / 0.3


async def test_a_queue_of_one_is_thinned_by_publishing_until_that_is_faster_than_its_sampling(bench, peer):
    bench.set("level", 0.0)
    subscription = await peer.subscribe(interval=HOUR)
    assert (await subscription.monitor("level", sampling=HOUR, queue=1)).RevisedSamplingInterval == HOUR
    assert bench.server.subscriptions.by_id[subscription.id].outbox.journal.items
    bench.set("level", 1.0, 2.0, 3.0)
    faster = {"RequestedMaxKeepAliveCount": 2, "RequestedLifetimeCount": 100_000}
    await subscription.ask("ModifySubscription", RequestedPublishingInterval=10, **faster)
    assert await peer.values() == [3.0]
    bench.set("level", 4.0, 5.0)
    assert await peer.values() == [4.0]


async def test_modify(bench, peer, subscription):
    number = (await subscription.monitor("level", sampling=HOUR)).MonitoredItemId
    bench.set("level", 1.0, 2.0)
    assert await peer.values() == [0.0, 1.0]
    assert (await subscription.modify(number + 1)).StatusCode.name == "BadMonitoredItemIdInvalid"
    assert (await subscription.modify(number, filter=deadband(-1.0))).StatusCode.name == "BadDeadbandFilterInvalid"
    await subscription.modify(number)
    assert await peer.values() == [2.0]
    await subscription.modify(number, filter=deadband(5.0))
    bench.set("level", 7.0, 8.0, 20.0, 30.0)
    assert (await subscription.modify(number, handle=9, queue=2)).RevisedQueueSize == 2
    found = await peer.drain()
    assert coded(found) == [(20.0, OVERFLOW), (30.0, 0)]
    assert {each.ClientHandle for each in found} == {9}


async def test_monitoring_modes(bench, peer, subscription):
    number = (await subscription.monitor("level", mode=Mode.Sampling)).MonitoredItemId
    bench.set("level", 1.0)
    assert await peer.values() == []
    assert await subscription.set_mode(Mode.Reporting, number, 99) == ["Good", "BadMonitoredItemIdInvalid"]
    assert await peer.values() == [0.0, 1.0]
    bench.set("level", 2.0)
    await subscription.set_mode(Mode.Disabled, number)
    bench.set("level", 3.0, 1.0)
    assert await peer.values() == []
    await subscription.set_mode(Mode.Reporting, number)
    assert await peer.values() == [1.0]
    with refused("BadMonitoringModeInvalid"):
        await subscription.set_mode(7, number)
    bench.set("level", 4.0)
    deleted = await subscription.ask("DeleteMonitoredItems", MonitoredItemIds=[number, number])
    assert names(deleted.Results) == ["Good", "BadMonitoredItemIdInvalid"]
    assert await peer.values() == []


async def test_triggering(bench, peer, subscription):
    trigger = (await subscription.monitor("level")).MonitoredItemId
    linked = (await subscription.monitor("flow", mode=Mode.Sampling, queue=1)).MonitoredItemId
    result = await subscription.ask("SetTriggering", TriggeringItemId=trigger, LinksToAdd=[linked, 99])
    assert names(result.AddResults) == ["Good", "BadMonitoredItemIdInvalid"]
    bench.set("flow", 50.0)
    assert await peer.values() == [0.0]
    bench.set("level", 1.0)
    assert await peer.values() == [1.0, 50.0]
    result = await subscription.ask("SetTriggering", TriggeringItemId=trigger, LinksToRemove=[linked, linked])
    assert names(result.RemoveResults) == ["Good", "BadMonitoredItemIdInvalid"]
    bench.set("flow", 60.0)
    bench.set("level", 2.0)
    assert await peer.values() == [2.0]


async def test_timestamps_and_index_ranges(bench, peer, subscription):
    bench.set("label", "abc", at=1000)
    await subscription.monitor("label", ua.TimestampsToReturn.Source, index_range="0:1")
    bench.set("label", "abd", "xyz", at=2000)
    found = [each.Value for each in await peer.drain()]
    assert [(v.Value.Value, v.SourceTimestamp.timestamp(), v.ServerTimestamp) for v in found] == [
        ("ab", 1000, None),
        ("xy", 2000, None),
    ]


async def test_an_unencodable_value_spoils_only_itself(bench, peer, subscription):
    bench.set("count", 1)
    await subscription.monitor_all([item("count"), item("level")])
    bench.set("count", 70_000, 2)
    bench.set("level", 1.0)
    assert coded(await peer.drain()) == [(1, 0), (None, Quality.OUT_OF_RANGE), (2, 0), (0.0, 0), (1.0, 0)]


async def test_a_removed_tag_is_reported_and_resumes_when_it_is_back(bench, peer, subscription):
    await subscription.monitor("level")
    await peer.drain()
    bench.define(TAGS[1:])
    assert coded(await peer.drain()) == [(None, ua.StatusCodes.BadNodeIdUnknown)]
    bench.define(TAGS)
    bench.set("level", 1.0)
    assert coded(await peer.drain()) == [(None, Quality.WAITING), (1.0, 0)]
    bench.define([spec("level", DataType.INT16, unit="cm")])
    bench.set("level", 2)
    found = await peer.drain()
    assert coded(found) == [(None, Quality.WAITING | SEMANTICS_CHANGED), (2, 0)]
    assert found[1].Value.Value.VariantType == ua.VariantType.Int16


async def test_no_old_value_is_sent_while_many_items_follow_a_reload(bench, peer, subscription, monkeypatch):
    monkeypatch.setattr(feeds, "_AT_ONCE", 1)
    await subscription.monitor_all([item("level", queue=1), item("flow", queue=1)])
    await peer.drain()
    jobs, gone = [], (None, ua.StatusCodes.BadNodeIdUnknown)
    with monkeypatch.context() as patch:
        patch.setattr(items.ItemWork, "add", lambda _, job: jobs.append(job))
        bench.set("level", 1.0)
        bench.set("flow", 1.0)
        bench.define(TAGS[2:])
    [follow] = jobs
    assert follow(1) == 1
    assert await peer.drain() == []
    assert follow(2) == 1
    assert coded(await peer.drain()) == [gone, gone]


async def test_a_new_item_gets_no_old_value_while_many_follow_a_reload(bench, peer, subscription, monkeypatch):
    monkeypatch.setattr(feeds, "_AT_ONCE", 1)
    await subscription.monitor_all([item("level"), item("flow")])
    await peer.drain()
    jobs = []
    with monkeypatch.context() as patch:
        patch.setattr(items.ItemWork, "add", lambda _, job: jobs.append(job))
        bench.define([spec("level", DataType.INT16), spec("flow", DataType.INT16)])
    await subscription.monitor("flow")
    jobs[0](10)
    assert [value for value, _ in coded(await peer.drain())] == [None] * 3
    bench.set("flow", 2)
    assert coded(await peer.drain()) == [(2, 0)] * 2


async def test_values_that_are_not_tags(bench, peer, subscription):
    await subscription.monitor("level#EURange")
    assert await peer.values() == [ua.Range(0, 200)]
    bench.define([spec("level", range=(0, 5))])
    assert notifications(await peer.news())[0].Value.Value.Value == ua.Range(0, 5)
    assert (await subscription.monitor(Id.Server_ServerStatus_CurrentTime, queue=1)).RevisedSamplingInterval == 100
    first, second = [notifications(await peer.news())[0].Value.Value.Value for _ in range(2)]
    assert second > first


async def test_limits_on_items_and_queues(bench, peer, subscription, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ITEMS_OF_SESSION", 3)
    monkeypatch.setattr(limits, "MAX_PLACES_OF_SESSION", 150)
    results = await subscription.monitor_all([item("level")] * 2)
    results += await (await peer.subscribe()).monitor_all([item("level")] * 2)
    assert [result.RevisedQueueSize for result in results[:3]] == [100, 50, 1]
    assert results[3].StatusCode.name == "BadTooManyMonitoredItems"
    assert (await (await (await bench.peer()).subscribe()).monitor("level")).RevisedQueueSize == 100
    assert bench.server.counters()["monitored_items_refused_total"] == 1


async def test_a_change_is_encoded_once_for_all_subscribers(bench, subscription):
    for each in (subscription, await (await bench.peer()).subscribe()):
        await each.monitor("level")
    bench.set("level", 1.0)
    for each in bench.server.subscriptions:
        each.outbox.journal.spill()
    one, other = (each.outbox.items[1].queue[-1] for each in bench.server.subscriptions)
    assert one is other
