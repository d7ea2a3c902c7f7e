"""A real mosquitto, and the link on which the bridge reaches it. Subscribers connect to it directly."""

import signal

from tests.northbound.brokers import BadLink
from tests.northbound.sparkplug.site import Mosquitto

USER = "edge"


class Link(BadLink):
    """A link that can also be down."""

    down = False

    def cut(self):
        for task in self._tasks:
            task.cancel()
        self._tasks.clear()

    async def _serve(self, reader, writer):
        if self.down:
            writer.close()
        else:
            await super()._serve(reader, writer)


class Broker(Mosquitto):
    def __init__(self, folder):
        super().__init__(folder)
        self._rules = folder / "acl"
        self.deny()

    async def start(self):
        # It must drop nothing for a subscriber that is slow, or the loss would pass for the bridge's.
        options = "allow_anonymous true", "max_queued_messages 1000000", "set_tcp_nodelay true"
        await super().start("\n".join([*options, f"acl_file {self._rules}"]))

    def deny(self, *topics):
        """The bridge may use all topics but these."""
        lines = ["topic readwrite #", f"user {USER}", *(f"topic deny {topic}" for topic in topics), "topic readwrite #"]
        draft = self._rules.with_suffix(".new")
        draft.write_text("\n".join(lines) + "\n")
        draft.replace(self._rules)
        if self.process:
            self.process.send_signal(signal.SIGHUP)
