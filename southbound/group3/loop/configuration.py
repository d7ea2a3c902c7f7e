"""The boards' parameters as tags, and what the driver itself must know of them: serial numbers and ranges."""

import asyncio
from collections.abc import Mapping

from bridge.driver import Host
from bridge.errors import BadAddress, DeviceError, Refused
from bridge.values import DataType, Value
from southbound.group3.common.parameters import Table, number_of, write_steps
from southbound.group3.loop import parameters
from southbound.group3.loop.boards import Board
from southbound.group3.loop.codec import BoardType
from southbound.group3.loop.points import InTable
from southbound.group3.loop.tool import ParameterTool, Target


class Configuration:
    def __init__(
        self, tool: ParameterTool, tables: Mapping[Target, Table], boards: Mapping[str, Board], host: Host
    ) -> None:
        self.tool = tool
        self._targets = {str(target): target for target in tables}
        self._boards = boards
        self._host = host
        self._serials: dict[Target, int] = {}
        self._scaling = {station: asyncio.Lock() for station in boards}
        """A range is read from two parameters, and must not be changed between them."""
        self._inquiries = 0
        self._no_inquiry = asyncio.Event()

    async def identify(self, station: str) -> None:
        """A board that comes back may be another one."""
        if not (target := self._targets.get(station)):
            return
        self._serials.pop(target, None)
        try:
            self._serials[target] = await self.tool.read_serial(target)
        except BadAddress:  # an old DI, whose channels work all the same
            if station in self._boards and self._boards[station].settings.asks_for_ranges:
                raise
        await self.review(station)
        board = self._boards.get(station)
        if board and board.settings.asks_for_ranges and board.settings.kind is not BoardType.CNA:
            advice = "the board does not say which of its ranges are bipolar: give `range` in the mapping"
            self._host.log.warning(advice, board=station, taken_as_unipolar=board.settings.unipolar_ranges)

    async def review(self, station: str) -> None:
        """Read a board's ranges again, and make its tags anew if they have changed."""
        if station in self._boards and self._targets[station] in self._serials:
            async with self._scaling[station]:
                await self._inquire(self._boards[station])

    async def _inquire(self, board: Board) -> None:
        self._inquiries += 1
        self._no_inquiry.clear()
        try:
            await board.inquire(self.tool)
        except Refused:
            if board.settings.asks_for_ranges:
                raise
        finally:
            self._inquiries -= 1
            if not self._inquiries:
                self._no_inquiry.set()
        if self._news(board):
            await self._no_inquiry.wait()  # making the tags anew is slow, so it is done once for all boards
            if news := {station: ranges for station, each in self._boards.items() if (ranges := self._news(each))}:
                self._host.remember({"ranges": {**self._host.known.get("ranges", {}), **news}})

    def _news(self, board: Board) -> dict[str, list[float | str]]:
        """The ranges that were read from a board, unless its tags have them already."""
        read: dict[str, list[float | str]] = {
            name: list(span) for name, span in board.ranges.items() if name not in board.settings.ranges
        }
        return {} if read == self._host.known.get("ranges", {}).get(board.area.station) else read

    async def read(self, place: InTable) -> Value:
        return await self.tool.read(place.target, place.number)

    async def write(self, place: InTable, value: Value) -> None:
        station, name = str(place.target), place.table[place.number].name
        board = self._boards.get(station)
        rescales = name == "pid" or name.endswith("_range")
        if board is None or not (rescales or name.endswith("_simulated")):
            return await self._write(place, value)
        async with self._scaling[station]:
            try:
                if rescales and await self.read(place) != value:
                    board.guard_rescaling(name)
                    board.rescaling = True
                await self._write(place, value)
            finally:
                if (task := asyncio.current_task()) and not task.cancelling():
                    await self._after_change(board)
        return None

    async def _after_change(self, board: Board) -> None:
        try:
            await self._inquire(board)
        except DeviceError as error:
            self._host.station_lost(board.area.station, str(error))

    async def _write(self, place: InTable, value: Value) -> None:
        target, table, row = place.target, place.table, place.table[place.number]
        if row.needs_serial and target not in self._serials:
            raise Refused(f"{target} has not given its serial number, which this parameter is locked with.")
        types = {parameters.SERIAL: DataType.UINT16, place.number: row.type}
        if row.follows_output:
            unipolar = await self.tool.read(target, number_of(table, "ao_unipolar"))
            types[place.number] = row.wire_type(not unipolar)
        steps = write_steps(table, place.number, value, self._serials.get(target, 0))
        await self.tool.write(target, [(number, types[number], item) for number, item in steps])
