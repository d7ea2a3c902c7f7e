import random
import time

import pytest
from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua import ua_binary

from bridge.values import Quality
from tests.northbound.opcua.bench import item, notifications, spec

NAMES = ["a", "b", "c", "d"]
HOUR = 3_600_000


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
    quick, plain = bench.server.subscriptions.values()
    plain.journal.admits = lambda item: False
    for subscription in subscriptions:
        items = [item(NAMES[at], handle=at, queue=size, oldest=at != 1) for at, size in enumerate(sizes)]
        await subscription.monitor_all([*items, item("a", handle=9, queue=2)], ua.TimestampsToReturn[times])
    assert (len(quick.journal.items), len(plain.journal.items)) == (4, 0)
    dice, store, through_journal = random.Random(0), bench.bridge.store, 0
    for _ in range(1500):
        tags, throw = dice.sample(list(bench.device.tags.values()), dice.randint(1, 3)), dice.random()
        if throw < 0.65:
            store.update(tags, [float(dice.randrange(4)) for _ in tags], Quality.GOOD, time.time())
        elif throw < 0.7:
            store.spoil(tags, Quality.NO_COMMUNICATION)
        elif throw < 0.72:
            bench.define([spec(name, unit=dice.choice(["V", "A"])) for name in dice.sample(NAMES, dice.randint(3, 4))])
        elif throw < 0.76:
            number, mode = dice.randint(1, 5), ua.MonitoringMode(dice.choice([0, 1, 2, 2, 2, 2]))
            for subscription in (quick, plain):
                subscription.items[number].set_mode(mode)
        elif throw < 0.78:
            quick.resend()
            plain.resend()
        else:
            through_journal += bool(quick.journal)
            room = dice.choice([140, 10_000])
            assert drain(quick, room) == drain(plain, room)
    assert through_journal > 100
