"""Lays a mapping out in the dualport: the system area, the definitions and the data areas. No I/O."""

import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto

from southbound.group3.loop import codec, layouts
from southbound.group3.loop.codec import BoardType, Definition, Feature, LinkDefinition, Mode, System
from southbound.group3.loop.keys import LoopKeys
from southbound.group3.loop.layouts import RECEIVE_FLAG, SEND_FLAG, Layout, Meter, Port, PortType
from southbound.group3.loop.sections import BoardSettings, LinkArea, MeterSettings, Policy, SerialLine

DEFAULT_HOST_TIMEOUT = 5.0
UNREAD = 0xA5
"""Fills inputs at set-up. The card posts only data that differs, so with zeros a board at rest might never arrive."""
KICK_NOTE = struct.Struct("<I")
UNDO_NOTE = struct.Struct("<BH4s")
"""Two notes follow the last data area. In the first, version 0.1.0 left the time of its last kick, in units of 10 ms.
In the second the driver leaves the length, offset and old bytes of an output that it is changing."""
TIMED_OUT = KICK_NOTE.pack(0xFFFFFFFF)
"""The first note while a host time-out may be in force. That can outlast a connection, and even the bridge."""


class Use(Enum):
    """What a data area is used for."""

    BOARD = auto()
    PORT = auto()
    METERS = auto()
    TOOL = auto()
    SEND = auto()
    RECEIVE = auto()


@dataclass(frozen=True, eq=False)
class Area:
    """One data area of the dualport, with its definition."""

    name: str
    """What the addresses in it begin with."""
    station: str
    use: Use
    layout: Layout
    initial: bytes
    definition: Definition | LinkDefinition | None = None
    """Mode 1 has none."""
    fixed: tuple[int, ...] = ()
    """The bytes that belong to the set-up, and do not change while the card runs."""
    board: BoardSettings | None = None
    meters: Mapping[int, MeterSettings] = field(default_factory=dict)
    link: LinkArea | None = None
    number: int = 0
    """Of its definition."""
    offset: int = 0

    @property
    def state(self) -> int:
        """Where its offline flag or sequence number lies."""
        return codec.definition_offset(self.number) + codec.STATE

    def address(self, name: str) -> str:
        return f"{self.name}.{name}" if self.name else name


@dataclass(frozen=True)
class Image:
    """The whole set-up of a card, as a mapping lays it out."""

    mode: Mode
    areas: list[Area]
    setup: dict[int, int]
    """Every byte that makes this set-up what it is, by offset. A card that holds them all can be adopted."""
    notes: int
    """Where the data areas end, and the driver's notes begin."""
    host_timeout: float
    """0 if it is not used."""
    needs: set[Feature]

    @property
    def size(self) -> int:
        return self.notes + (KICK_NOTE.size + UNDO_NOTE.size if self.mode.has_boards else 0)

    @property
    def polled(self) -> bool:
        """The card has something to talk to all the time."""
        return any(area.use is not Use.TOOL for area in self.areas)

    def content(self) -> bytearray:
        """The dualport as it is loaded, but for the bytes that the card itself fills."""
        data = bytearray(self.size)
        for area in self.areas:
            data[area.offset : area.offset + area.layout.size] = area.initial
        for offset, byte in self.setup.items():
            data[offset] = byte
        return data

    def explain(self, code: int, detail: int) -> str:
        """A system error in words, with the board at fault."""
        text, meaning = codec.error_meaning(self.mode, code)
        where = ""
        if meaning is codec.Detail.DI:
            where = f", at DI {detail}"
        elif meaning is codec.Detail.DEFINITION:
            where = f", at {self.areas[detail - 1].name if 0 < detail <= len(self.areas) else f'definition {detail}'}"
        return f"error {code:02X}h{where}: {text}"


def meter_presets(address: int, meter: MeterSettings) -> dict[str, int]:
    """The values that the mapping gives to a teslameter's fields."""
    given = meter.model_dump(include={"range", "skip_address", "no_field", "no_temperature"})
    if meter.triggered is not None:
        given["mode"] = layouts.TRIGGERED if meter.triggered else layouts.CONTINUOUS
    return {f"dtm{address}.{name}": value for name, value in given.items() if value is not None}


def _blank(layout: Layout) -> bytearray:
    data = bytearray(layout.size)
    data[SEND_FLAG] = 1
    return data


def _board(board: BoardSettings) -> Area:
    layout, data = board.layout, _blank(board.layout)
    if board.kind is BoardType.H:
        data[RECEIVE_FLAG] = 1  # the counts are kept in the dualport, so they are valid from the start
    else:
        for block in layout.blocks.values():
            # Should the layout be wrong, a filled byte may be an output. The first analog input lies in the middle
            # of an A or CNA area, where every likely layout has an input.
            size = 2 if board.kind in (BoardType.A, BoardType.CNA) else len(block)
            data[block.start : block.start + size] = bytes([UNREAD]) * size
    zeroed = board.zeroed(board.on_timeout, Policy.HOLD)
    for item in layout.fields:
        if item.hold and item.drives not in zeroed:
            data[item.hold[0]] |= item.hold[1]
        if item.stops or item.name.endswith(".free"):
            item.store(data, True)  # with 0, starting would energise a stepper's windings, or run it to position 0
    fixed = tuple({item.hold[0] for item in layout.fields if item.hold})
    definition = Definition(board.di, board.board, board.kind, subtype=board.subtype)
    return Area(board.station, board.station, Use.BOARD, layout, bytes(data), definition, fixed, board)


def _port(name: str, station: str, number: int, meters: Mapping[int, MeterSettings]) -> Area:
    layout = layouts.meter_layout(tuple(meters)) if meters else layouts.PORT
    data, fixed = _blank(layout), [Port.NUMBER.value, Port.TYPE.value]
    data[Port.NUMBER] = number
    if meters:
        data[Port.TYPE], data[-1] = PortType.TESLAMETERS, layouts.END_OF_METERS
        fixed.append(layout.size - 1)
    for place, (address, meter) in enumerate(meters.items()):
        fixed.append(layouts.meter_offset(place) + Meter.ADDRESS)
        data[fixed[-1]] = address
        usual = {f"dtm{address}.mode": layouts.CONTINUOUS, f"dtm{address}.range": layouts.PANEL_RANGE}
        for key, value in (usual | meter_presets(address, meter)).items():
            layout.named[key].store(data, value)
    use = Use.METERS if meters else Use.PORT
    return Area(name, station, use, layout, bytes(data), None, tuple(fixed), meters=meters)


def tool_area() -> Area:
    definition = Definition(codec.TOOL_ADDRESS, 0, BoardType.TOOL)
    return Area("the Parameter Tool", "", Use.TOOL, layouts.TOOL, bytes(_blank(layouts.TOOL)), definition)


def _areas(settings: LoopKeys) -> Iterator[Area]:
    for board in settings.boards:
        station, definition = board.station, Definition(board.di, board.board, board.kind)
        if board.kind is BoardType.F:
            for number, port in board.used_ports.items():
                area = _port(f"{station}.port{number}", station, number, port.teslameters)
                yield replace(area, definition=definition, board=board)
        elif board.kind is BoardType.K:
            yield replace(_port(f"{station}.gpib", station, 0, {}), definition=definition, board=board)
        else:
            yield _board(board)
    for di in settings.diagnostics:
        yield replace(_port(f"di{di}.b0.terminal", f"di{di}.b0", 0, {}), definition=Definition(di, 0, BoardType.F))
    for name, link in settings.links.items():
        for use, side in (Use.SEND, link.send), (Use.RECEIVE, link.receive):
            pair = LinkDefinition(*side.id, receives=int(use is Use.RECEIVE), length=side.size)
            yield Area(f"{name}.{use.name.lower()}", name, use, Layout(side.size), bytes(side.size), pair, link=side)
    if settings.mode == Mode.SERIAL:
        yield _port("" if settings.teslameters else "port", "", 0, settings.teslameters)
    elif settings.parameters and Mode(settings.mode).has_boards:
        yield tool_area()


def _needs(mode: Mode, area: Area) -> Iterator[Feature]:
    kind = area.board.kind if area.board else None
    if kind is BoardType.H or (area.use is Use.PORT and mode.has_boards):
        yield Feature.PORTS
    if kind is BoardType.CNA:
        yield Feature.CNA
    if area.layout is layouts.WIDE_ENCODERS:
        yield Feature.WIDE_ENCODERS
    if area.use is Use.TOOL:
        yield Feature.TOOL
    if area.link:
        yield Feature.LINK
    if mode is Mode.FAST_LOOP:
        yield Feature.FAST_LOOP
    if any(meter.skip_address or meter.no_field or meter.no_temperature for meter in area.meters.values()):
        yield Feature.METER_FLAGS


def _serial_bytes(line: SerialLine) -> bytes:
    framing = codec.BAUD_CODES[line.baud], line.data_bits, codec.PARITY_CODES[line.parity], line.stop_bits
    return bytes([*framing, line.terminator, line.xon_xoff, line.use_terminator, line.use_timeout])


def arrange(mode: Mode, unplaced: list[Area], host_timeout: float = 0.0) -> Image:
    """The data areas follow the definitions without gaps, as in the manual's examples."""
    count = 0 if mode is Mode.SERIAL else len(unplaced)
    offset = codec.definition_offset(count + 1) if count else codec.SERIAL_AREA
    ticks = round(host_timeout / codec.TIMEOUT_UNIT)
    setup: dict[int, int] = {System.MODE: mode, System.COUNT: count}
    setup |= {System.TIMEOUT_FLAG: int(ticks > 0), System.TIMEOUT_COUNT: ticks}
    areas = []
    for number, area in enumerate(unplaced, 1):
        definition = area.definition and area.definition._replace(offset=offset & 0xFFFF)  # `check` reports the size
        areas.append(area := replace(area, definition=definition, number=number, offset=offset))
        if definition:
            setup |= enumerate(codec.DEFINITION.pack(*definition), codec.definition_offset(number))
            del setup[area.state]
        setup |= {offset + place: area.initial[place] for place in area.fixed}
        offset += area.layout.size
    needs = {feature for area in areas for feature in _needs(mode, area)}
    return Image(mode, areas, setup, offset, ticks * codec.TIMEOUT_UNIT, needs)


def build_image(settings: LoopKeys) -> Image:
    zeroes = any(board.zeroed(board.on_timeout, Policy.HOLD) for board in settings.boards)
    host_timeout = settings.host_timeout or (DEFAULT_HOST_TIMEOUT if zeroes else 0.0)
    image = arrange(Mode(settings.mode), list(_areas(settings)), host_timeout)
    if image.mode is Mode.SERIAL:
        image.setup.update(enumerate(_serial_bytes(settings.serial), codec.SerialByte.BAUD))
        if settings.serial.use_timeout or not settings.serial.use_terminator:
            image.needs.add(Feature.SERIAL_OPTIONS)
    return image
