"""`comm900`: one PiC on a serial line."""

import asyncio

from bridge.driver import Host, Known
from bridge.errors import NoAnswer
from bridge.points import Offer, Point
from southbound.comm900 import points
from southbound.comm900.access import PicDriver
from southbound.comm900.codec import OVERHEAD, Command, Framer, Response
from southbound.comm900.settings import Comm900Settings
from southbound.transports.serial_port import SerialPort

MAX_HEARD = 8192
"""A line that brings this much with no answer in it carries only noise."""


class Comm900Driver(PicDriver[Comm900Settings]):
    Settings = Comm900Settings

    def __init__(self, settings: Comm900Settings, host: Host) -> None:
        super().__init__(settings, host)
        self._port = SerialPort(settings)

    @classmethod
    def offer(cls, settings: Comm900Settings, known: Known) -> Offer:
        return Offer(points.points(settings))

    @classmethod
    def locate(cls, settings: Comm900Settings, known: Known, address: str) -> Point:
        return points.locate(settings, address)

    @classmethod
    def claims(cls, settings: Comm900Settings) -> dict[str, str]:
        return settings.claims()

    def memory(self, station: str) -> Comm900Settings:
        return self.settings

    def allowance(self, size: int) -> float:
        return self.settings.wire_time(2 * OVERHEAD + size)

    async def open(self) -> None:
        await self._port.open()
        await self.greet("")

    async def close(self) -> None:
        await self._port.close()

    async def exchange(self, station: str, command: Command) -> Response:
        settings, port, trace = self.settings, self._port, self.host.trace
        if stale := port.discard_input():
            trace.received(stale, "not asked for")
        request = command.encode()
        trace.sent(request, command)
        port.write(request)
        # `timeout` is the PiC's time to think: the time that bytes take to arrive comes on top.
        start = asyncio.get_running_loop().time() + settings.wire_time(len(request)) + settings.timeout
        framer, heard = Framer(), b""
        while len(heard) < MAX_HEARD and (
            data := await port.read(start + settings.wire_time(min(len(heard), OVERHEAD + command.size)))
        ):
            heard += data
            for frame in framer.feed(data):
                if isinstance(frame, Response) and frame.answers(command):
                    trace.received(heard, frame)
                    return frame
        port.discard_output()
        if heard:
            trace.received(heard, "no valid answer")
        raise NoAnswer(
            f"no {'valid ' * bool(heard)}answer on {settings.port}",
            f"Check the cable, and that the PiC is set to {settings.framing}.",
        )
