"""The `mqtt` server."""

from collections.abc import Mapping

from bridge.broker import BrokerSession, Forwarder, Message, Resources
from bridge.server import BridgeView
from bridge.tags import Tag
from northbound.mqtt import payloads
from northbound.mqtt.session import JsonSession
from northbound.mqtt.settings import SECTION, MqttSettings


class MqttPublisher(Forwarder):
    """The publisher sends tags to a broker as JSON. It takes no commands."""

    def __init__(self, settings: MqttSettings, bridge: BridgeView) -> None:
        client_id = f"fieldbridge-json-{settings.topic.replace('/', '-')}"
        super().__init__(SECTION, settings, bridge, client_id=client_id, qos=1)
        self._settings = settings

    def will(self) -> Message:
        payload = payloads.status(False, None, payloads.marks(simulated=self.bridge.simulated))
        return Message(self._settings.status_topic, payload, retained=True)

    async def make_session(self, resources: Resources) -> BrokerSession:
        simulated, redundant = self.bridge.simulated, self.bridge.redundancy is not None
        return JsonSession(self._settings, resources, self._texts_of, simulated=simulated, redundant=redundant)

    def _texts_of(self, name: str) -> Mapping[int, str] | None:
        tag = self.bridge.tags.by_name.get(name)  # a stored change may outlive its tag
        return tag.spec.texts if tag else None

    def describe_session(self) -> str:
        if self.publishing:
            return f"Publishing to {self.broker} under {self._settings.topic}."
        return f"Connected to {self.broker}."

    def describe(self, tag: Tag) -> dict[str, str]:
        if self.feed is None or tag not in self.feed.tags:
            return {}
        return {SECTION: self._settings.topic_of(tag.name)}
