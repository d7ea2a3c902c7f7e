"""`group3-dna`: the DeviceNet master of up to 63 DNA modules. Each is a station."""

import asyncio
import math
import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from bridge.driver import ALL_BITS, NOTES, Block, Driver, Host, Known, MappingWarning, Result, Storage
from bridge.errors import BadAddress, NoAnswer, Refused
from bridge.points import Action, Offer, Point, Stream
from bridge.tags import TagSpec
from bridge.values import DataType, Rejected, Value, Verdict
from southbound.group3.common.module import INPUT_LAYOUT, OUTPUT_LAYOUT, IoChannel, Ranges
from southbound.group3.common.parameters import Role
from southbound.group3.common.safeguards import inversion_warnings
from southbound.group3.common.tables import DNA
from southbound.group3.dna import points
from southbound.group3.dna.codec import Class, Path, Request, encode_value, parameter_path, short_string
from southbound.group3.dna.master import Master
from southbound.group3.dna.outputs import MASK_ADVICE, OutputImage
from southbound.group3.dna.points import NUMBERS, Identity
from southbound.group3.dna.session import ModuleSession
from southbound.group3.dna.settings import DnaSettings, station_name
from southbound.transports.can_bus import SOCKETCAN_OPTIONS
from southbound.transports.serial_port import port_warnings

POLL_BITS = 2 * 47 + 8 * (OUTPUT_LAYOUT.size + INPUT_LAYOUT.size)
"""A poll and its response, without stuff bits. A CAN frame has 47 bits beside its data."""
GATHER = 0.2
"""Making the tags anew is dear, so modules that start together have their ranges announced together."""
TAKE_TERMINAL = b"\x1b\x1b"
WARNED_OF = ("do_polarity", "pid_inverted", "zero_on_timeout")
MAX_KEYS = 256
"""In one send to a terminal. Each is a message of its own, and other writes wait meanwhile."""


class DnaDriver(Driver[DnaSettings]):
    """The driver of the DNA modules on one DeviceNet bus."""

    Settings = DnaSettings

    def __init__(self, settings: DnaSettings, host: Host) -> None:
        super().__init__(settings, host)
        self._master: Master | None = None
        self._sessions: dict[str, ModuleSession] = {}
        self._images = {mac: OutputImage(host, station_name(mac), module) for mac, module in settings.modules.items()}

    @classmethod
    def offer(cls, settings: DnaSettings, known: Known) -> Offer:
        stations = [station_name(mac) for mac in sorted(settings.modules)]
        found = [point for station in stations for point in points.points(station, _known_ranges(known, station))]
        return Offer(found, list(map(points.reset, stations)), list(map(points.terminal, stations)))

    @classmethod
    def locate(cls, settings: DnaSettings, known: Known, address: str) -> Point:
        match = re.fullmatch(r"mac(\d{1,3})\.(?:param\.(\d{1,3})|.*)", address.lower())
        if match and int(match[1]) not in settings.modules:
            raise BadAddress(f"{address} needs {int(match[1])} under `modules`.")
        if match and match[2]:
            if (row := DNA.get(int(match[2]))) is None:
                raise BadAddress(f"a DNA has the parameters 1 to {max(DNA)}.")
            if row.role is Role.PASSWORD:
                raise BadAddress(f"{address} is a password, and passwords are never served.")
            if row.role is Role.SCREEN:
                raise BadAddress(f"reading {address} would empty the terminal. Use the stream mac{match[1]}.terminal.")
        raise BadAddress

    @classmethod
    def claims(cls, settings: DnaSettings) -> dict[str, str]:
        return settings.can.claims()

    @classmethod
    def mapping_warnings(cls, settings: DnaSettings, known: Known, tags: Sequence[TagSpec]) -> Iterator[MappingWarning]:
        can = settings.can
        if can.interface in ("slcan", "serial", "seeedstudio", "robotell"):  # their channel is a serial port
            yield from port_warnings(can.channel.partition("@")[0], ["can", "channel"])
        if can.lacks_bitrate:
            text = "without `bitrate` the adapter sends at whatever rate it has. A wrong one disturbs the whole bus."
            yield MappingWarning(["can"], text)
        for option in can.options:
            if can.interface == "socketcan" and option in SOCKETCAN_OPTIONS:
                text = "this is ignored: the bridge must hear other programs on the interface, and not itself."
                yield MappingWarning(["can", "options", option], text)
        for mac in settings.modules:
            for text in _module_warnings(settings, known, mac):
                yield MappingWarning(["modules", mac], text)

    async def open(self) -> None:
        settings = self.settings
        self._master = master = Master(settings, settings.modules, self.host, partial(self.host.station_lost, ""))
        self._sessions = {
            link.station: ModuleSession(link, settings, self._images[mac], self._announce)
            for mac, link in master.links.items()
        }
        for station, ranges in self._remembered_ranges().items():
            # Version 0.1.0 remembered the default ranges also for a module that had never answered.
            image = self._sessions[station].image
            if image.range is None and (ranges != Ranges() or self.host.last_exchange(station).age < math.inf):
                image.range = ranges.ao
        await master.open()
        await master.liveness()

    async def open_station(self, station: str) -> None:
        assert self._master
        session = self._sessions[station]
        serial = self.settings.modules[session.link.mac].serial
        try:
            await session.open(serial, self._known_facts(station), partial(self.host.station_lost, station))
        except NoAnswer:
            # An adapter that is bus-off may show it by silence alone. Opening it again is the cure.
            await self._master.liveness()
            raise
        if session.ranges != self._remembered_ranges().get(station) or _facts(session) != self._known_facts(station):
            await asyncio.sleep(GATHER)
            self._announce()
        self._warn(session)

    async def park(self) -> None:
        """Let go of the modules, so that another master can have them. That must not zero an output."""
        await self._stop_sessions()
        await asyncio.gather(*(session.release() for session in self._sessions.values()), return_exceptions=True)

    async def close(self) -> None:
        master, self._master = self._master, None
        try:
            await self._stop_sessions()
        finally:
            if master:
                await master.close()

    def plan(self, points: Sequence[Point]) -> list[Block]:
        polled = [point for point in points if isinstance(point.ref, IoChannel)]
        asked = [Block([point]) for point in points if not isinstance(point.ref, IoChannel)]
        bitrate = self.settings.can.bitrate
        return [Block(polled, wire_time=POLL_BITS / bitrate if bitrate else None), *asked] if polled else asked

    async def read(self, block: Block) -> Sequence[Result]:
        first = block.points[0]
        session = self._sessions[first.station]
        if isinstance(first.ref, IoChannel):
            inputs = await session.read()
            return [point.ref.read(session.image.outputs, inputs, session.ranges) for point in block.points]
        if isinstance(first.ref, Path):
            return [await session.get(first.ref, first.type)]
        if not isinstance(first.ref, Identity):
            return [await session.read_parameter(first.ref)]
        path = Path(Class.IDENTITY, 1, first.ref.attribute)
        if first.ref.attribute == points.REVISION:
            minor, major = divmod(int(await session.get(path, DataType.UINT16)), 256)
            return [f"{major}.{minor}"]
        return [await session.get(path, first.type)]

    async def write(self, point: Point, value: Value) -> None:
        session = self._sessions[point.station]
        if isinstance(point.ref, IoChannel):
            await session.write(point.ref, value)
        elif isinstance(point.ref, Path):
            await session.link.ask(Request.set(point.ref, encode_value(point.type, value)))
        else:
            await session.write_parameter(point.ref, value)

    @classmethod
    def storage(cls, point: Point) -> Storage:
        if isinstance(channel := point.ref, IoChannel):
            return Storage((point.station, channel.output, channel.field), channel.mask or ALL_BITS)
        return super().storage(point)

    async def write_bit(self, point: Point, bit: int, on: bool) -> None:
        if isinstance(point.ref, IoChannel):  # in one step, or a zeroing between read and write would be undone
            await self._sessions[point.station].write(point.ref._replace(mask=1 << bit), on)
        else:
            await super().write_bit(point, bit, on)

    async def call(self, action: Action, arguments: Sequence[Value]) -> Sequence[Value]:
        await self._sessions[action.station].reset()
        return ()

    async def open_stream(self, stream: Stream) -> None:
        await self.send(stream, TAKE_TERMINAL)

    async def send(self, stream: Stream, data: bytes) -> None:
        if len(data) > MAX_KEYS or not data.isascii():
            raise Refused(f"the terminal takes up to {MAX_KEYS} ASCII characters at a time. None was sent.")
        for taken, key in enumerate(data):
            request = Request.set(parameter_path(NUMBERS["keyboard"]), bytes([key]))
            try:
                await self._sessions[stream.station].link.ask(request)
            except Refused as error:
                if taken:
                    raise Rejected(Verdict.TIMEOUT, f"only {taken} of the characters were taken: {error}") from None
                raise

    async def receive(self, stream: Stream) -> bytes:
        session = self._sessions[stream.station]
        if not await session.read_parameter(NUMBERS["screen_count"]):
            return b""
        with session.decoding():
            return short_string(await session.link.get(parameter_path(NUMBERS["screen"])))

    def annotate(self) -> Sequence[str]:
        bus = self._master.bus if self._master else None
        return [f"so far {bus.dropped} frames dropped, {bus.garbled} garbled"] if bus else []

    def _announce(self) -> None:
        """Remember how the modules are set now. The analog tags are then made anew with their units and limits."""
        ranges = self._remembered_ranges()
        facts = {station: self._known_facts(station) for station in self._sessions}
        identified = {station: session for station, session in self._sessions.items() if session.setup}
        new_ranges = ranges | {station: session.ranges for station, session in identified.items()}
        new_facts = facts | {station: _facts(session) for station, session in identified.items()}
        if (new_ranges, new_facts) != (ranges, facts):
            known = {**self.host.known, NOTES: new_facts}
            if new_ranges != ranges:
                known["ranges"] = new_ranges
            self.host.remember(known)
            for session in identified.values():
                self._warn(session)

    def _remembered_ranges(self) -> dict[str, Ranges]:
        known = self.host.known
        return {name: _known_ranges(known, name) for name in self._sessions if name in known.get("ranges", {})}

    def _known_facts(self, station: str) -> Any:
        return self.host.known.get(NOTES, {}).get(station, {})

    def _warn(self, session: ModuleSession) -> None:
        warnings = _module_warnings(self.settings, self.host.known, session.link.mac)
        self.host.report(f"{session.link.station} settings", " ".join(warnings) or None)

    async def _stop_sessions(self) -> None:
        await asyncio.gather(*(session.stop() for session in self._sessions.values()))


def _known_ranges(known: Known, station: str) -> Ranges:
    data = known.get("ranges", {}).get(station)
    return Ranges.from_json(data) if data else Ranges()


def _facts(session: ModuleSession) -> dict[str, int]:
    """The settings that need a warning. They are remembered, so that `check` can give it too."""
    return {name: session.setup[name] for name in WARNED_OF if session.setup[name]}


def _module_warnings(settings: DnaSettings, known: Known, mac: int) -> list[str]:
    station = station_name(mac)
    facts = known.get(NOTES, {}).get(station, {})
    warnings = inversion_warnings(station, {**facts, "pid": _known_ranges(known, station).pid})
    if facts.get("zero_on_timeout") and settings.modules[mac].timeout_mask is None:
        warnings.append(f"{station} zeroes outputs when polls stop. {MASK_ADVICE}")
    return warnings
