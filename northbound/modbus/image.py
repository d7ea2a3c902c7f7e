"""One unit's registers and coils, ready to be sliced. A tag is encoded when it is read, not when it changes."""

import struct
from collections.abc import Callable, Mapping
from enum import IntEnum

from bridge.tags import Tag
from bridge.values import BAD, Value
from northbound.modbus.codec import SPACE, SPAN, Code, Refusal, Table
from northbound.modbus.formats import DoesNotFit, Format
from northbound.modbus.placement import Placement, Slot


class Cell(IntEnum):
    """A cell is the state of one register or coil."""

    GAP = 0
    SERVED = 1
    BAD = 2


_SERVED, _BAD = int(Cell.SERVED), int(Cell.BAD)
_PAGE = max(SPAN.values())
"""So a read never touches more than two pages."""
_EMPTY_PAGE: list[Tag | None] = [None] * _PAGE

Fresh = set[Tag | None]
"""The tags whose image is up to date; the server takes out those that change. None, for a gap, is always in it."""


class Image:
    """An image holds one table of one unit. No method waits, so a read never mixes two values of a tag."""

    def __init__(
        self,
        table: Table,
        placement: Placement,
        tags: Mapping[str, Tag],
        fresh: Fresh,
        report_unfit: Callable[[Tag, str], None],
    ) -> None:
        slots = [slot for slot in placement.slots if slot.table is table]
        closed = [grant.cells for grant in (*placement.closed, *placement.retired) if grant.table == table]
        top = max((slot.address + slot.format.width for slot in slots), default=0)
        size = min(max([top, *(cells.stop for cells in closed)]) + SPAN[table], SPACE)
        self.table = table
        self.slots: dict[Tag, Slot] = {}
        self._step = 1 if table is Table.COIL else 2
        self._data = bytearray(b"0" * size if table is Table.COIL else 2 * size)
        self._cells = bytearray(size)
        self._owners: list[list[Tag | None]] = [_EMPTY_PAGE] * (size // _PAGE + 1)
        """The tag at each address, in pages. Most addresses between the tags and the status tags have none."""
        self._fresh = fresh
        self._report_unfit = report_unfit
        for cells in closed:
            self._mark(cells.start, min(cells.stop, size) - cells.start, Cell.BAD)
        for slot in slots:
            width = slot.format.width
            self._mark(slot.address, width, Cell.BAD)
            if tag := tags.get(slot.spec.name):
                self.slots[tag] = slot
                self._own(tag, slot.address, width)

    def read(self, address: int, quantity: int) -> bytearray:
        """Laid out as in a `Write`. Raises `Refusal`."""
        end, cells = address + quantity, self._cells
        if end > len(cells):
            raise Refusal(Code.ILLEGAL_ADDRESS)
        page, first = divmod(address, _PAGE)
        owners = self._owners[page][first : first + quantity]
        if len(owners) < quantity:
            owners += self._owners[page + 1][: quantity - len(owners)]
        if not self._fresh.issuperset(owners):
            self._refresh(set(owners) - self._fresh)
        if cells.find(_BAD, address, end) >= 0:
            raise Refusal(Code.NO_RESPONSE)
        if cells.find(_SERVED, address, end) < 0:
            raise Refusal(Code.ILLEGAL_ADDRESS)
        return self._data[address * self._step : end * self._step]

    def owner(self, address: int) -> Tag | None:
        return self._owners[address // _PAGE][address % _PAGE] if address < len(self._cells) else None

    def split(self, address: int, data: bytes) -> list[tuple[Tag, Slot, bytes]]:
        """Share out the data of a write among the tags that it covers, each whole. Raises `Refusal`."""
        parts = []
        while data:
            tag = self.owner(address)
            if tag and not tag.spec.resolved:
                raise Refusal(Code.NO_RESPONSE, f"the tag at {self.table} {address} is not confirmed")
            if tag is None and address < len(self._cells) and self._cells[address] == _BAD:
                raise Refusal(Code.NO_RESPONSE, f"{self.table} {address} is retired, or its tag is not confirmed")
            if tag is None:
                raise Refusal(Code.ILLEGAL_ADDRESS, f"no tag has {self.table} {address}")
            slot = self.slots[tag]
            size = slot.format.width * self._step
            if slot.address != address or len(data) < size:
                raise Refusal(Code.ILLEGAL_ADDRESS, f"the write covers only a part of {tag.name}")
            parts.append((tag, slot, data[:size]))
            address, data = address + slot.format.width, data[size:]
        return parts

    def _own(self, tag: Tag, address: int, width: int) -> None:
        for cell in range(address, address + width):
            page, place = divmod(cell, _PAGE)
            if self._owners[page] is _EMPTY_PAGE:
                self._owners[page] = _EMPTY_PAGE.copy()
            self._owners[page][place] = tag

    def _refresh(self, tags: Fresh) -> None:
        """The short way is for a number that was served before, and still can be."""
        slots, cells, data = self.slots, self._cells, self._data
        for tag in tags:
            assert tag
            _, _, address, form, _ = slots[tag]
            if form.direct and cells[address] == _SERVED and tag.quality < BAD:
                try:
                    form.direct.pack_into(data, 2 * address, tag.value)
                    continue
                except (struct.error, OverflowError):
                    pass
            self._encode(tag)
        self._fresh.update(tags)

    def _encode(self, tag: Tag) -> None:
        _, _, address, form, _ = self.slots[tag]
        data = form.sentinel
        if tag.value is not None and (tag.quality < BAD or form.keeps_last):
            try:
                data = self._data_of(form, tag.value)
            except DoesNotFit as error:
                self._report_unfit(tag, str(error))
        self._data[address * self._step : address * self._step + len(data)] = data
        state = Cell.SERVED if data else Cell.BAD
        if self._cells[address] != state:
            self._mark(address, form.width, state)

    def _data_of(self, form: Format, value: Value) -> bytes:
        if self.table is Table.REGISTER:
            return form.encode(value)
        return b"1" if value else b"0"

    def _mark(self, address: int, width: int, state: Cell) -> None:
        self._cells[address : address + width] = bytes([state]) * width
