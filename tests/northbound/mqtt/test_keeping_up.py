"""Live values stay fresh when the link or the event loop is slow."""

import asyncio
import time

import pytest

from bridge.values import Quality
from tests.northbound.brokers import HandFed
from tests.plant import needs, until

pytestmark = [needs("mosquitto"), needs("mosquitto_sub")]

HEAT = "plant/line1/oven/heat"


@pytest.fixture
async def rig(tmp_path, broker, subscriber):
    await broker.start()
    await subscriber.connect(broker)
    keys = {"broker": broker.url, "topic": "plant/line1", "timeout": "30s", "replay": "live_first"}
    async with HandFed(tmp_path, "mqtt", {"oven": ["heat"]}, **keys) as rig:
        await until(lambda: subscriber.values(HEAT))
        yield rig


async def test_a_bad_mark_does_not_wait_behind_changes_that_are_late(rig, subscriber, monkeypatch):
    monkeypatch.setattr("bridge.mqtt.session.BEHIND", 0.01)
    rig.set("oven.heat", 1, 2, 3)
    rig.set("oven.heat", 4, quality=Quality.SENSOR_FAILURE)
    time.sleep(0.02)
    await until(lambda: 3 in subscriber.values(HEAT))
    heard = [(body["value"], body.get("historical", False)) for body in subscriber.bodies(HEAT)]
    assert heard[:5] == [(0, False), (None, False), (1, True), (2, True), (3, True)]


async def test_several_messages_go_out_in_one_turn_of_the_event_loop(rig, monkeypatch):
    monkeypatch.setattr("bridge.mqtt.session.BEHIND", 60)
    monkeypatch.setattr("bridge.mqtt.link._TURN", 60)
    before = rig.count("messages_sent_total")
    rig.set("oven.heat", *range(1, 9))
    while rig.count("messages_sent_total") == before:
        await asyncio.sleep(0)
    assert rig.count("messages_sent_total") >= before + 7
