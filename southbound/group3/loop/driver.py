"""`group3-loop`: one Loop Controller, in any of its modes."""

import asyncio
import contextlib
import mmap
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from bridge.driver import Block, Driver, Host, Known, MappingWarning, Result
from bridge.errors import BadAddress, DeviceError, Refused, Unreachable
from bridge.points import Action, Offer, Point, Stream
from bridge.priority_lock import Urgency, urgency
from bridge.tags import TagSpec
from bridge.values import Value
from southbound.group3.loop import annotation, loading, points
from southbound.group3.loop.access import Access
from southbound.group3.loop.boards import Board
from southbound.group3.loop.card import FRESH, HALTED, Card
from southbound.group3.loop.cna import Cna
from southbound.group3.loop.codec import BoardType, Mode
from southbound.group3.loop.configuration import Configuration
from southbound.group3.loop.image import Area, Use, build_image
from southbound.group3.loop.links import LinkPair
from southbound.group3.loop.notes import Notes, board_notes
from southbound.group3.loop.points import InArea, InTable
from southbound.group3.loop.ports import BytePort
from southbound.group3.loop.settings import LoopSettings
from southbound.group3.loop.status import read_indicator
from southbound.group3.loop.steppers import Steppers
from southbound.group3.loop.teslameters import Teslameters
from southbound.group3.loop.tool import READ_TIME, ParameterTool
from southbound.transports.device_path import real_path

CYCLE, LINK_CYCLE = 0.1, 0.02
_ACCESS: dict[Use, type[Access]] = {Use.PORT: BytePort, Use.METERS: Teslameters}
_BOARDS: dict[BoardType, type[Board]] = {BoardType.CNA: Cna, BoardType.G: Steppers}


class LoopDriver(Driver[LoopSettings]):
    """The driver of one Loop Controller."""

    Settings = LoopSettings

    def __init__(self, settings: LoopSettings, host: Host) -> None:
        super().__init__(settings, host)
        self._image = image = build_image(settings)
        self.cycle_period = min(LINK_CYCLE if image.mode is Mode.LINK else CYCLE, image.host_timeout / 4 or CYCLE)
        self._open_card: Card | None = None
        self._notes = Notes(host)
        self._areas: dict[str, Access] = {}
        self._stations: dict[str, list[Access]] = {}
        self._faults: dict[str, str | None] = {}
        self._configuration: Configuration | None = None
        self._review: asyncio.Task[None] | None = None

    @classmethod
    def offer(cls, settings: LoopSettings, known: Known) -> Offer:
        return points.offer(build_image(settings), known)

    @classmethod
    def claims(cls, settings: LoopSettings) -> dict[str, str]:
        dualport = settings.dualport
        region = f", map {dualport.map}," if dualport.map else ""
        return {"dualport": f"{real_path(dualport.file)}{region} at offset {dualport.offset:#x}"}

    @classmethod
    def mapping_warnings(
        cls, settings: LoopSettings, known: Known, tags: Sequence[TagSpec]
    ) -> Iterator[MappingWarning]:
        dualport = settings.dualport
        if dualport.file.name.startswith("uio") and dualport.map is None and dualport.offset >= mmap.PAGESIZE:
            text = (
                "on a UIO device, an offset of N pages selects memory region N. Give `map`, to count within a region."
            )
            yield MappingWarning(["dualport", "offset"], text)
        writable = {tag.point.address for tag in tags if tag.writable}
        for index, board in enumerate(settings.boards):
            for text in board_notes(known).get(board.station, {}).get("warnings", ()):
                yield MappingWarning(["boards", index], text)
            outputs = (
                name for name, field in board.layout.analogs.items() if field.output and name not in board.ranges
            )
            guessed = [address for name in outputs if (address := f"{board.station}.{name}") in writable]
            if guessed and board.kind is not BoardType.CNA and board.unipolar_ranges is None:
                yield MappingWarning(
                    ["boards", index],
                    f"{guessed[0]} can be written, but whether its range is bipolar is a guess. If that is wrong,"
                    " a small negative value drives it to full scale. Give `range` or `unipolar_ranges`.",
                )

    @property
    def _card(self) -> Card:
        if self._open_card is None:
            raise Unreachable("the card is not open.")
        return self._open_card

    @property
    def _boards(self) -> dict[str, Board]:
        return {name: access for name, access in self._areas.items() if isinstance(access, Board)}

    @property
    def _tables(self) -> Configuration:
        if self._configuration is None:
            raise BadAddress("the Parameter Tool is not defined.")
        return self._configuration

    async def open(self) -> None:
        self._open_card = card = Card(self.settings, self._image, self.host)
        self._attach(card)
        if self._configuration:
            self._review = asyncio.create_task(self._keep_reviewing())
        if self._notes.stopped and not card.enabled:
            card.halted, card.owned = True, card.holds_image
            return
        self._notes.save_stopped(False)
        adopted = await loading.adopt_or_load(card, list(self._boards.values()))
        if adopted:
            for access in dict.fromkeys(self._areas.values()):
                access.adopted()
            if self._configuration:
                self._configuration.tool.withdraw()
            if card.loop_byte():  # it may be mended before the first cycle
                self._lose_boards()
        await card.alive()
        self.host.log.info("running card adopted" if adopted else "card set up", firmware=card.version.strip())

    def _attach(self, card: Card) -> None:
        areas = {area.name: area for area in self._image.areas}
        self._areas = {}
        for name, area in areas.items():
            if area.use is Use.BOARD and area.board:
                self._areas[name] = _BOARDS.get(area.board.kind, Board)(card, area, self._notes)
            elif area.use in _ACCESS:
                self._areas[name] = _ACCESS[area.use](card, area)
        for name, link in self.settings.links.items():
            sides = f"{name}.send", f"{name}.receive"
            self._areas |= dict.fromkeys(sides, LinkPair(card, areas[sides[0]], areas[sides[1]], link))
        tables = points.tables(self._image)
        self._stations = {str(target): [] for target in tables}
        for access in dict.fromkeys(self._areas.values()):
            for station in filter(None, access.stations):
                self._stations.setdefault(station, []).append(access)
        if tables:
            tool = ParameterTool(card, self._image.areas[-1])
            self._configuration = Configuration(tool, tables, self._boards, self._notes, self.host)
        self._faults = {}
        card.on_timeout = self._timed_out
        card.on_break = self._lose_boards

    def _lose_boards(self) -> None:
        for board in self._boards.values():
            board.lost()

    def _timed_out(self) -> None:
        for board in self._boards.values():
            board.timed_out()

    async def close(self) -> None:
        """The card is left running, so that a restart of the bridge moves no output."""
        if self._review:
            self._review.cancel()
            await asyncio.wait([self._review])
        card, self._open_card, self._review = self._open_card, None, None
        if card is None:
            return
        try:
            with contextlib.suppress(Unreachable):
                card.dualport.check()
                card.watch()
                if card.owned and card.silence >= self.settings.timeout:
                    self._lose_boards()  # they hear nothing, and the processor may yet go on
        finally:
            card.forget_errors(float("inf"))
            card.dualport.close()
            self._notes.save_outputs()

    async def cycle(self) -> None:
        card = self._card
        card.verify()
        card.watch()
        await card.judge_errors(CYCLE)
        if card.owned and card.silence > FRESH:
            for board in self._boards.values():
                if board.zero_timeout and card.silence > board.zero_timeout:
                    board.lost()  # its DI has zeroed outputs, and the processor may yet go on
        for station, accesses in self._stations.items():
            fault = None if accesses else card.loop_fault()
            for access in accesses:
                if card.owned:
                    access.cycle()
                fault = access.check(station) or fault
            if fault and fault != self._faults.get(station):
                self.host.station_lost(station, fault)
            self._faults[station] = fault
        self._notes.save_outputs()

    async def open_station(self, station: str) -> None:
        self._require(station)
        for access in self._stations[station]:
            await access.open(station)
        if self._configuration:
            await self._configuration.identify(station)

    def _require(self, station: str) -> None:
        for access in self._stations.get(station, ()):
            access.require(station)
        if station and (broken := self._card.loop_fault()):
            raise Unreachable(broken, station=station)

    async def _keep_reviewing(self) -> None:
        """Somebody at a diagnostic port may change a range at any time, whether its parameter is a tag or not."""
        urgency.set(Urgency.SPARE)
        while True:
            await asyncio.sleep(self.settings.parameter_scan)
            for station in self._boards:
                try:
                    if not self._faults.get(station):
                        await self._tables.review(station)
                except DeviceError as error:
                    self.host.station_lost(station, str(error))

    def plan(self, points: Sequence[Point]) -> Sequence[Block]:
        groups: defaultdict[Any, list[Point]] = defaultdict(list)
        blocks = []
        for point in points:
            if isinstance(point.ref, InTable):
                blocks.append(Block([point], allowance=READ_TIME))
            else:
                groups[point.station, point.ref.area.name if isinstance(point.ref, InArea) else None].append(point)
        return [*(Block(group, wire_time=0.0) for group in groups.values()), *blocks]

    async def read(self, block: Block) -> Sequence[Result]:
        card, first = self._card, block.points[0]
        await card.alive()
        if isinstance(first.ref, InArea):
            return await self._access(first.ref.area).read(block.points)
        if isinstance(first.ref, InTable):
            self._require(first.station)
            return [await self._tables.read(first.ref)]
        return [await read_indicator(card, point.ref) for point in block.points]

    async def write(self, point: Point, value: Value) -> None:
        if isinstance(point.ref, InTable):
            await self._card.alive()
            self._require(point.station)
            await self._tables.write(point.ref, value)
            return
        access = self._access(point.ref.area)
        if self._configuration and isinstance(access, Board) and access.depends_on_range(point.ref.item, value):
            await self._card.alive()
            self._require(point.station)
            await self._configuration.verify_range(access, point.ref.item)
        await access.write(point, value)

    async def call(self, action: Action, arguments: Sequence[Value]) -> Sequence[Value]:
        if action.address == points.CLEAR_ERROR:
            self._card.last_error = 0, 0
            return ()
        if action.address in (points.STOP, points.START):
            await self._halt(action.address == points.STOP)
            return ()
        if self._notes.stopped:
            raise Refused(HALTED)
        if action.address == points.SCAN:
            urgency.set(Urgency.SCAN)
            return ["\n".join(map(str, await self._tables.tool.scan(lambda _: None)))]
        return await self._access(action.ref.area).call(action, arguments)

    async def _halt(self, halt: bool) -> None:
        if halt == self._notes.stopped and halt != self._card.enabled:
            return
        self._notes.save_stopped(halt)  # a card that fails to stop stays enabled, and `open` then forgets this
        if halt:
            await loading.halt(self._card)
        else:
            await loading.resume(self._card, list(self._boards.values()))

    def _access(self, area: Area) -> Access:
        return self._areas[area.name]

    def _port(self, stream: Stream) -> BytePort:
        if not isinstance(port := self._access(stream.ref.area), BytePort):
            raise Refused(f"{stream.address} is no stream.")
        return port

    async def open_stream(self, stream: Stream) -> None:
        self._port(stream).attached = True

    async def close_stream(self, stream: Stream) -> None:
        self._port(stream).attached = False

    async def send(self, stream: Stream, data: bytes) -> None:
        await self._port(stream).send(data)

    async def receive(self, stream: Stream) -> bytes:
        return await self._port(stream).receive()

    def annotate(self) -> Sequence[str]:
        card = self._card
        return annotation.annotate(card) if card.owned else ()
