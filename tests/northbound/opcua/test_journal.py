import random
import time

import pytest
from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua import ua_binary

from bridge.values import Quality
from northbound.opcua import limits
from tests.northbound.opcua.bench import item, notifications, spec

NAMES = ["a", "b", "c", "d"]
HOUR = 3_600_000
DEADBAND = ua.DataChangeFilter(ua.DataChangeTrigger.StatusValue, ua.DeadbandType.Absolute, 1.5)


def drain(subscription, room):
    """By the client's handle: all that the subscription has to report."""
    found, more = {}, True
    while more:
        message = subscription.next_message(room)
        assert len(message) <= room
        result = ua_binary.struct_from_binary(ua.PublishResult, Buffer(message + bytes(8)))
        subscription.acknowledge(result.NotificationMessage.SequenceNumber)
        for each in notifications(result):
            data = each.Value
            shown = data.Value.Value, data.StatusCode.value, data.SourceTimestamp, bool(data.ServerTimestamp)
            found.setdefault(each.ClientHandle, []).append(shown)
        more = result.MoreNotifications
    return found


@pytest.mark.parametrize(
    ("sizes", "times"),
    [((1, 1, 1, 1), "Both"), ((1, 1, 1, 1), "Source"), ((3, 3, 3, 3), "Neither"), ((1, 2, 5, 50), "Both")],
)
async def test_the_journal_reports_what_plain_queues_would(bench, peer, sizes, times):
    bench.define([spec(name) for name in NAMES])
    subscriptions = [await peer.subscribe(interval=HOUR, most=7) for _ in range(2)]
    quick, plain = bench.server.subscriptions
    plain.outbox.journal.admits = lambda *_: False
    for subscription in subscriptions:
        items = [item(NAMES[at], handle=at, queue=size, oldest=at != 1) for at, size in enumerate(sizes)]
        await subscription.monitor_all([*items, item("a", handle=9, queue=2)], ua.TimestampsToReturn[times])
    assert (len(quick.outbox.journal.items), len(plain.outbox.journal.items)) == (4, 0)
    dice, store, through_journal = random.Random(0), bench.bridge.store, 0
    for _ in range(1500):
        tags, throw = dice.sample(list(bench.device.tags.values()), dice.randint(1, 3)), dice.random()
        if throw < 0.65:
            store.update(tags, [float(dice.randrange(4)) for _ in tags], Quality.GOOD, time.time())
        elif throw < 0.7:
            store.mark_bad(tags, Quality.NO_COMMUNICATION)
        elif throw < 0.72:
            bench.define([spec(name, unit=dice.choice(["V", "A"])) for name in dice.sample(NAMES, dice.randint(3, 4))])
        elif throw < 0.76:
            number, mode = dice.randint(1, 5), ua.MonitoringMode(dice.choice([0, 1, 2, 2, 2, 2]))
            for subscription in (quick, plain):
                subscription.outbox.items[number].set_mode(mode)
        elif throw < 0.78:
            quick.resend()
            plain.resend()
        else:
            through_journal += bool(quick.outbox.journal)
            room = dice.choice([140, 10_000])
            assert drain(quick, room) == drain(plain, room)
    assert through_journal > 100


@pytest.mark.parametrize(
    ("limit", "most"), [("MAX_ITEMS", 100), ("MAX_ITEMS_OF_SESSION", 4), ("MAX_PLACES_OF_SESSION", 10)]
)
async def test_items_that_are_made_together_are_as_if_made_one_by_one(bench, monkeypatch, limit, most):
    """Among them are a tag twice, a Bad tag and a slow one."""
    monkeypatch.setattr(limits, limit, most)
    bench.define([spec("a"), spec("b"), spec("c", scan=5.0), spec("d")])
    for name in "abc":
        bench.set(name, 1.0)
    items = [item(name, handle=at, queue=3, oldest=False) for at, name in enumerate("abcdba")]
    first, second = [await (await bench.peer()).subscribe(interval=HOUR) for _ in range(2)]
    source = ua.TimestampsToReturn.Source
    results = await first.monitor_all(items, source)
    assert results == [(await second.monitor_all([each], source))[0] for each in items]
    assert results[2].RevisedSamplingInterval == 5000 != results[1].RevisedSamplingInterval
    together, alone = bench.server.subscriptions
    for values in ([2.0], [3.0, 4.0, 5.0, 6.0]):
        for name in NAMES:
            bench.set(name, *values)
        found = drain(together, 10_000)
        assert found == drain(alone, 10_000)
        assert {shown[-1][0] for shown in found.values()} == {values[-1]}
    for number in list(together.outbox.items):
        together.outbox.remove(number)
    assert (together.outbox.places, together.outbox.enabled_items, together.outbox.journal.items) == (0, 0, {})


@pytest.mark.parametrize("options", [{"filter": DEADBAND}, {"sampling": HOUR}], ids=["deadband", "sampled"])
async def test_items_that_follow_a_leader_report_what_they_would_alone(bench, peer, options):
    """Three subscriptions share their sampling, and each has a twin that keeps out of its journal."""
    bench.define([spec(name) for name in NAMES])
    handles = [await peer.subscribe(interval=HOUR) for _ in range(6)]
    subscriptions, feeds = list(bench.server.subscriptions), bench.server.subscriptions.feeds.get()
    for plain in subscriptions[3:]:
        plain.outbox.journal.admits = lambda *_: False
    for handle in handles:
        await handle.monitor_all([item(name, handle=at, queue=3, **options) for at, name in enumerate(NAMES)])
    pairs, dice, followed = list(zip(subscriptions[:3], subscriptions[3:], strict=True)), random.Random(0), 0
    items = [each for subscription in subscriptions for each in subscription.outbox.items.values()]
    for _ in range(3000):
        tags, pair, throw = dice.sample(list(bench.device.tags.values()), 2), dice.choice(pairs), dice.random()
        if throw < 0.4:
            bench.bridge.store.update(tags, [float(dice.randrange(5)) for _ in tags], Quality.GOOD, time.time())
        elif throw < 0.43:
            bench.bridge.store.mark_bad(tags, Quality.NO_COMMUNICATION)
        elif throw < 0.44:
            bench.define([spec(name, unit=dice.choice(["V", "A"])) for name in dice.sample(NAMES, dice.randint(3, 4))])
        elif throw < 0.65:  # every interval passes
            for slot in list(feeds._slots):
                feeds._sample(slot)
            for each in items:
                each.due = 0.0
            if throw < 0.52:
                number, mode = dice.randint(1, 4), ua.MonitoringMode(dice.choice([0, 1, 2, 2, 2, 2]))
                for subscription in pair:
                    subscription.outbox.items[number].set_mode(mode)
        elif throw < 0.67 and "filter" in options:
            for subscription in pair:
                subscription.resend()
        else:
            followed += any(each.leader not in (None, each) for each in pair[0].outbox.items.values())
            assert drain(pair[0], 10_000) == drain(pair[1], 10_000)
    assert followed > 100


async def test_a_change_that_waits_for_its_interval_arrives_although_the_leader_leaves(bench, peer):
    bench.set("level", 0.0)
    subscriptions = [await peer.subscribe() for _ in range(3)]
    for handle, subscription in enumerate(subscriptions):
        await subscription.monitor("level", handle=handle, sampling=200.0)
    leader, *followers = (subscription.outbox.items[1] for subscription in bench.server.subscriptions)
    assert {each.leader for each in followers} == {leader}
    bench.set("level", 1.0, 2.0, 3.0)
    leader.outbox.remove(1)
    found = {1: [], 2: []}
    while not all(3.0 in values for values in found.values()):
        for each in notifications(await peer.news()):
            found.get(each.ClientHandle, []).append(each.Value.Value.Value)
    assert found == {1: [0.0, 1.0, 3.0], 2: [0.0, 1.0, 3.0]}
