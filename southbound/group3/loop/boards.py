"""The channels of an I/O board or a CNA, with the ranges that scale them."""

import math
from collections.abc import Sequence

from bridge.driver import Reading, Result
from bridge.errors import Refused
from bridge.points import Action, Point
from bridge.values import Quality, Value
from southbound.group3.common.module import Inputs, Outputs, Ranges
from southbound.group3.common.ranges import AnalogRange
from southbound.group3.loop import parameters
from southbound.group3.loop.access import Access
from southbound.group3.loop.card import Card
from southbound.group3.loop.codec import BoardType
from southbound.group3.loop.image import Area
from southbound.group3.loop.layouts import CNA_CHANNELS, CNA_INPUTS, RECEIVE_FLAG, Field
from southbound.group3.loop.sections import Policy
from southbound.group3.loop.tool import ParameterTool, Target

_WAITING = Reading(None, Quality.WAITING)


class Board(Access):
    def __init__(self, card: Card, area: Area) -> None:
        super().__init__(card, area)
        assert area.board
        self.settings = area.board
        self.ranges = dict(area.board.ranges)
        self.rescaling = False
        """A range is being changed, so no analog value means anything until the next `inquire`."""
        self._disputed: dict[str, str] = {}
        """The channels whose range in the mapping is not the board's, each with the words for that."""
        self._simulated = self._regulates = False
        self._on_loss = area.layout.bits_of(area.board.zeroed(area.board.on_loss, Policy.ZERO))
        self._on_timeout = area.layout.zeroed_by_timeout(area.initial)
        self._is_cna = area.board.kind is BoardType.CNA

    def lost(self) -> None:
        if self.switch_off(self._on_loss):
            self.card.host.log.warning("outputs stay off until written: the board was lost", board=self.area.name)

    def timed_out(self) -> None:
        if self.switch_off(self._on_timeout):
            self.card.host.log.warning("outputs stay off until written: the host timed out", board=self.area.name)

    async def inquire(self, tool: ParameterTool) -> None:
        """Ask the board what its data area does not tell: its ranges, and whether it simulates a channel."""
        settings = self.settings
        target = Target(settings.di, settings.board)
        if not self._is_cna:
            self._simulated = bool(await tool.read(target, parameters.ANY_SIMULATED))
        if not self.area.layout.analogs:
            return
        self.rescaling &= settings.asks_for_ranges
        own, self._regulates = await tool.read_ranges(target, settings.kind, settings.unipolar_ranges)
        self.ranges, self.rescaling = own | settings.ranges, False
        self._disputed = {
            name: f"{target}.{name} is {given} in the mapping, but the board is set to {self._words(own[name])}."
            for name, given in settings.ranges.items()
            if not self._agree(given, own[name])
        }
        self.card.host.report(f"{target} ranges", next(iter(self._disputed.values()), None))

    def _words(self, own: AnalogRange) -> str:
        return str(own) if self._is_cna else f"a full scale of {own.high:g}"

    def _agree(self, given: AnalogRange, own: AnalogRange) -> bool:
        """Only a CNA tells its polarity. A full scale may be in volts or millivolts: the manual does not say."""
        if self._is_cna and given.bipolar != own.bipolar:
            return False
        same = any(math.isclose(given.high * factor, own.high, rel_tol=1e-3) for factor in (1, 1000))
        return same or given.unit not in ("V", "mA")

    def guard_rescaling(self, parameter: str) -> None:
        """The card goes on sending the same counts, which another range would turn into another voltage."""
        moves_cna = parameter in ("pid", "ao_range") or (self._regulates and parameter == "ai0_range")
        channel = "ao0" if moves_cna else parameter.removesuffix("_range")
        field = self.area.layout.named.get(channel)
        if field and field.output and any(self.card.dualport.read(self.start + field.offset, 2)):
            raise Refused(f"this would move {self.area.address(channel)}: set that to its zero first.")

    async def read(self, points: Sequence[Point]) -> Sequence[Result]:
        fields: list[Field] = [point.ref.item for point in points]
        status = [self.area.layout.named["ai0"]] if self._is_cna else []
        data, missing = await self.snapshot(fields + status, self.area.station)
        inputs = Inputs.unpack(bytes(data[CNA_INPUTS])) if self._is_cna else None
        return [
            _WAITING if field.flag in missing and not field.output else self._result(field, data, inputs)
            for field in fields
        ]

    def _result(self, field: Field, data: bytearray, cna: Inputs | None) -> Result:
        value, quality = field.decode(data), Quality.GOOD
        if field.bits:
            if self.rescaling or not (span := self.ranges.get(field.name)):
                return _WAITING
            low, high = span.count_span
            if not low <= span.counts(int(value)) <= high:
                quality = Quality.OVER_RANGE
            elif field.name in self._disputed:
                quality = Quality.UNCERTAIN
            value = span.value(int(value))
        elif field.limits and not field.output and value in field.limits:
            quality = Quality.OVER_RANGE  # the card holds an encoder's count at its end
        if self._simulated:
            quality = Quality.SIMULATED
        elif cna and cna.status:
            judged = CNA_CHANNELS[field.name].read(Outputs(), cna, Ranges(pid=self._regulates))
            quality = judged.quality if isinstance(judged, Reading) else quality
        return Reading(value, quality) if quality else value

    async def write(self, point: Point, value: Value) -> None:
        field: Field = point.ref.item
        assert isinstance(value, int | float)
        if field.bits:
            # No counts are off in every range, so that can be written whatever else is in doubt.
            span = self.ranges.get(field.name)
            value = 0 if span and value == span.value(0) else self._range(field).word(value)
        await self.set(field, value, self.area.station)

    def _range(self, field: Field) -> AnalogRange:
        if self.rescaling or field.name not in self.ranges:
            raise Refused(f"the range of {self.area.address(field.name)} is not known now.")
        if field.name in self._disputed:
            raise Refused(self._disputed[field.name])
        return self.ranges[field.name]

    async def call(self, action: Action, arguments: Sequence[Value]) -> Sequence[Value]:
        """Zero an encoder's count. There is no protocol for that: the manual says to write, read back and repeat."""
        card, field = self.card, self.area.layout.named[f"encoder{arguments[0]!r}"]
        flag, place, zero = self.start + RECEIVE_FLAG, self.start + field.offset, bytes(field.end - field.offset)

        def zeroed() -> bool:
            before = card.cells[flag]
            if before & 1:
                card.dualport.write(place, zero)
            return card.dualport.read_block(flag, place, len(zero)) == zero and card.cells[flag] == before

        await card.alive()
        self.require(self.area.station)
        if not await card.wait(zeroed, card.settings.timeout):
            raise Refused("the card kept changing the count while it was being zeroed: stop the encoder and try again.")
        return ()
