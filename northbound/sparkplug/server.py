"""The `sparkplug` server."""

import asyncio
import contextlib
import time

import structlog

from bridge.broker import BrokerSession, Forwarder, Message, Resources
from bridge.server import BridgeView
from bridge.state import DamagedState
from bridge.tags import Tag
from northbound.sparkplug import codec
from northbound.sparkplug.host import PrimaryHost
from northbound.sparkplug.names import Verb, place, topic
from northbound.sparkplug.session import NodeSession
from northbound.sparkplug.settings import SECTION, SparkplugSettings

STATE_FILE = "sparkplug/session.json"
VERSION = 1
_COUNTED = (
    "births_total",
    "messages_malformed_total",
    "messages_dropped_total",
    "changes_orphaned_total",
    "commands_done_total",
    "commands_refused_total",
    "commands_timed_out_total",
)
log = structlog.get_logger()


class EdgeNode(Forwarder):
    """The edge node is the bridge as a Sparkplug host sees it."""

    def __init__(self, settings: SparkplugSettings, bridge: BridgeView) -> None:
        super().__init__(SECTION, settings, bridge, client_id=f"fieldbridge-{settings.group}-{settings.node}", qos=0)
        self.counts.update(dict.fromkeys(_COUNTED, 0))
        self._settings = settings
        self._next_session = self._recall_next_session()
        """Its bdSeq is this modulo 256. A redundant pair counts on beyond that, to tell whose number is the later."""
        self._host = PrimaryHost(settings.primary_host)

    async def start(self) -> None:
        self._announce()
        await super().start()

    def will(self) -> Message:
        """It continues the partner's numbers, so that a host does not take the partner's late will for this one."""
        for partner in self.bridge.redundancy.partners if self.bridge.redundancy else ():
            if isinstance(number := partner.servers.get(SECTION, {}).get("next_session"), int):
                self._next_session = max(self._next_session, number)
        return Message(topic(self._settings, Verb.DEATH), codec.node_death(self._next_session % 256, time.time()))

    async def make_session(self, resources: Resources) -> BrokerSession:
        bd_seq = self._next_session % 256
        self._next_session += 1
        self._announce()
        saved = self._next_session if self.bridge.redundancy else self._next_session % 256
        with contextlib.suppress(OSError):  # on a full disk, a restart repeats a number; that is all
            await asyncio.to_thread(self.bridge.state.save, STATE_FILE, VERSION, {"next_bd_seq": saved})
        self._host.note_connection(self.broker)
        return NodeSession(self._settings, self.bridge, resources, self._host, bd_seq)

    def describe_session(self) -> str:
        settings = self._settings
        if self.publishing:
            return f"Publishing to {self.broker} as {settings.group}/{settings.node}."
        if self._host.online:
            return f"Connected to {self.broker}."
        waiting = f"Connected to {self.broker}, and waiting for the primary host {settings.primary_host}."
        return f"{waiting} {self._host.problem}".strip()

    def describe(self, tag: Tag) -> dict[str, str]:
        if self.feed is None or tag not in self.feed.tags:
            return {}
        return place(self._settings, tag.device, tag.spec).columns(self._settings)

    def _announce(self) -> None:
        if self.bridge.redundancy:
            self.bridge.redundancy.announce(SECTION, {"next_session": self._next_session})

    def _recall_next_session(self) -> int:
        try:
            number = (self.bridge.state.load(STATE_FILE, VERSION) or {}).get("next_bd_seq")
        except DamagedState as error:
            log.warning("bdSeq starts again at 0", reason=str(error))
            return 0
        return number if isinstance(number, int) else 0
