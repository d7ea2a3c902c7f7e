"""The witnesses at the broker: paho's client receives, and Eclipse Tahu's codec decodes Sparkplug."""

import asyncio
import contextlib
import json
import socket
import time
from collections import deque
from datetime import datetime

import paho.mqtt.client as paho

from tests.faults.record import GOOD
from tests.faults.served import BIRTH, LIVE, MQTT, SPARKPLUG, STORED, Delivery
from tests.plant import ROOT, until

GROUP, NODE, HOST, TOPIC = "plant", "edge", "scada", "json"
GOOD_QUALITY = 192
BIRTH_SPACING = 1.0
"""A rebirth stops all data, and may wait this long after the birth before it."""
FRESH = 0.7
"""A live value of this age shows that the bridge has caught up."""
LOOK_PERIOD = 0.1
DEATH_DELAY = 1.0
"""How much later than the broker a subscriber may learn of a death."""


class Subscriber:
    """Notes each delivery of the tags in `names`. A thread receives, so that arrival times are true."""

    route = topic = None

    def __init__(self, site, names):
        self._site, self._names = site, names
        self._client = None
        self._heard = deque()
        self.latest = {}
        """The last delivery of each tag that was not historical."""

    async def connect(self, broker):
        subscribed = []
        client = self._client = paho.Client(paho.CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        client.on_message = lambda _client, _data, got: self._heard.append((time.monotonic(), got.topic, got.payload))
        client.on_subscribe = lambda *_: subscribed.append(True)
        self._before_connecting(client)
        client.connect("127.0.0.1", broker.port)
        client.subscribe(self.topic)
        client.loop_start()
        await until(lambda: subscribed)

    async def disconnect(self):
        """With no goodbye, so that the broker publishes the will."""
        if client := self._client:
            self._client = None
            with contextlib.suppress(OSError, AttributeError):
                client.socket().shutdown(socket.SHUT_RDWR)
            await asyncio.to_thread(client.loop_stop)
            self._heard.append((time.monotonic(), None, b""))

    async def listen(self):
        while True:
            await asyncio.sleep(LOOK_PERIOD)
            heard = [self._heard.popleft() for _ in range(len(self._heard))]
            payloads = await self._decode([payload for _, topic, payload in heard if topic])
            self._site.now()  # a standstill must be known before times are converted
            for real, topic, _ in heard:
                if topic:
                    self._take(self._site.now.at(real), topic, next(payloads))
                else:
                    self._end(self._site.now.at(real))

    def shows_live(self, name, since):
        latest = self.latest.get(name)
        if not latest or latest.value is None:
            return False
        return any(at > since and abs(latest.arrived - at) < FRESH for at in latest.moments)

    def _before_connecting(self, client):
        pass

    def _note(self, kind, name, value, arrived, stamp=0.0):
        if name in self._names:
            moments = self._site.clock.moments(stamp) if stamp else ()
            delivery = Delivery(self.route, kind, name, value, arrived, stamp, moments)
            self._site.record.served.deliver(delivery)
            if kind != STORED:
                self.latest[name] = delivery

    def _end(self, at, device=None):
        """No value of the device, or none at all, counts any longer."""
        for name, latest in list(self.latest.items()):
            if latest.value is not None and device in (None, name.partition(".")[0]):
                self._note(LIVE, name, None, at)


class JsonSubscriber(Subscriber):
    route, topic = MQTT, f"{TOPIC}/#"

    async def _decode(self, payloads):
        return map(json.loads, payloads)

    def _take(self, arrived, topic, payload):
        _, device, *tag = topic.split("/")
        if device == "_bridge":
            self._end(arrived)
            return
        for entry in payload.get("tags") or [payload | {"tag": tag[0]}]:
            kind = STORED if entry.get("historical") else LIVE
            value = entry["value"] if entry["quality"] == GOOD else None
            stamp = datetime.fromisoformat(entry["time"]).timestamp()
            self._note(kind, f"{device}.{entry['tag']}", value, arrived, stamp)


def _plain(fields):
    """The codec's script wraps what JSON cannot hold."""
    if "$int" in fields:
        return int(fields["$int"])
    return bytes.fromhex(fields["$bytes"]) if "$bytes" in fields else fields


class SparkplugHost(Subscriber):
    """The primary host. Like a real one, it asks for a rebirth when it cannot place a message."""

    route, topic = SPARKPLUG, f"spBv1.0/{GROUP}/#"

    def __init__(self, site, names):
        super().__init__(site, names)
        self._aliases = {}
        """By born device, with the empty name for the node."""
        self._seq = self._bd_seq = self._births_began = None
        self._died = self._asked = -BIRTH_SPACING

    async def __aenter__(self):
        pipe, script = asyncio.subprocess.PIPE, ROOT / "tests/interop/sparkplug.js"
        self._tahu = await asyncio.create_subprocess_exec("node", script, stdin=pipe, stdout=pipe, limit=2**24)
        metric = {"name": "Node Control/Rebirth", "type": "Boolean", "value": True}
        (self._rebirth,) = await self._ask([{"encode": {"timestamp": 1, "metrics": [metric]}}])
        return self

    async def __aexit__(self, *_):
        self._tahu.kill()
        await self._tahu.communicate()

    async def connect(self, broker):
        await super().connect(broker)
        self._client.publish(*self._state(online=True))

    def ask_for_rebirth(self):
        self._asked = self._site.now()
        if self._client:
            self._client.publish(f"spBv1.0/{GROUP}/NCMD/{NODE}", self._rebirth)

    def _before_connecting(self, client):
        self._since = int(time.time() * 1000)
        client.will_set(*self._state(online=False))

    def _state(self, *, online):
        return f"spBv1.0/STATE/{HOST}", json.dumps({"online": online, "timestamp": self._since}), 1, True

    async def _ask(self, requests):
        self._tahu.stdin.write("".join(f"{json.dumps(request)}\n" for request in requests).encode())
        return [json.loads(await self._tahu.stdout.readline(), object_hook=_plain) for _ in requests]

    async def _decode(self, payloads):
        return iter(await self._ask([{"decode": payload.hex()} for payload in payloads]))

    def _end(self, at, device=None):
        super()._end(at, device)
        if device is None:
            self._aliases, self._seq = {}, None

    def _take(self, arrived, topic, payload):
        verb, device = topic.split("/")[2], "".join(topic.split("/")[4:])
        if verb == "NCMD":
            return
        metrics = payload.get("metrics", [])
        bd_seq = next((metric["value"] for metric in metrics if metric.get("name") == "bdSeq"), None)
        if verb == "NDEATH":
            if bd_seq == self._bd_seq:
                self._end(arrived)
                self._died = arrived
                self._end_births(arrived)
            return
        if verb == "NBIRTH":
            self._end(arrived - BIRTH_SPACING)
            self._seq, self._bd_seq = 0, bd_seq
            self._births_began = self._births_began or arrived
        elif verb.endswith("DATA"):
            self._end_births(arrived)
        if self._seq is None:
            # They may be left from the session that this host's absence has ended.
            if arrived > self._asked + 2 * BIRTH_SPACING:
                self.ask_for_rebirth()
            return
        if payload["seq"] != self._seq:
            self._cannot_place(arrived, f"{topic} has seq {payload['seq']}, not {self._seq}")
        self._seq = (payload["seq"] + 1) % 256
        if verb.endswith("BIRTH"):
            self._aliases[device] = {metric.get("alias"): metric["name"] for metric in metrics}
            self._check_birth_time(arrived, topic, metrics)
        if device not in self._aliases:
            self._cannot_place(arrived, f"{topic} has no birth")
        elif verb == "DDEATH":
            del self._aliases[device]
            self._end(arrived, device)
        else:
            self._take_metrics(arrived, device, metrics, BIRTH if verb.endswith("BIRTH") else LIVE)

    def _end_births(self, at):
        if self._births_began:
            self._site.record.served.births.append((self._births_began, at))
            self._births_began = None

    def _take_metrics(self, arrived, device, metrics, kind):
        for metric in metrics:
            name = metric.get("name") or self._aliases[device].get(metric["alias"])
            if name is None:
                self._cannot_place(arrived, f"the birth of {device} lacks the alias {metric['alias']}")
            quality = metric.get("properties", {}).get("Quality", {}).get("value", GOOD_QUALITY)
            value = metric["value"] if quality == GOOD_QUALITY else None
            stamp = metric["timestamp"] / 1000
            self._note(STORED if metric.get("isHistorical") else kind, f"{device}.{name}", value, arrived, stamp)

    def _check_birth_time(self, arrived, topic, metrics):
        for stamp in {metric["timestamp"] for metric in metrics}:
            if not any(moment > self._died - DEATH_DELAY for moment in self._site.clock.moments(stamp / 1000)):
                self._site.record.served.disorders.append((arrived, f"{topic} has a time before the last NDEATH"))

    def _cannot_place(self, arrived, why):
        self._site.record.served.disorders.append((arrived, why))
        if arrived > self._asked + 2 * BIRTH_SPACING:
            self.ask_for_rebirth()
