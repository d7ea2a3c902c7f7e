"""A mapping's tags as a list, with each server's address for them."""

import csv
import io
import json
from dataclasses import dataclass
from typing import Any

from bridge.mapping.config import TagSettings
from bridge.mapping.model import LoadedMapping
from bridge.sheets.cells import protect, tidy
from bridge.sheets.columns import ALARM_COLUMNS, COLUMNS, LIMITS, RAW, SCALED, Column, Content, Listed
from bridge.sheets.keys import default_of
from bridge.storage.folder import State
from bridge.tags import Clamp, Curve, TagSpec
from bridge.text import printable

_TEXTS = {column.name for column in COLUMNS if column.content is not Content.NUMBER}
_SPEC_COLUMNS = [column for column in COLUMNS if column.key and column not in ALARM_COLUMNS]
_BRIEF = ("type", "unit", "access")


@dataclass
class TagList:
    """A tag list has one row for each tag, ready to be printed or saved."""

    addresses: list[str]
    """The columns that the servers add."""
    rows: list[dict[str, str]]

    def cells(self, *, brief: bool = False) -> list[list[str]]:
        """With the header. A brief list has only what a client needs."""
        if brief:
            columns = ["name", *filter(self._is_used, [*self.addresses, *_BRIEF])]
        else:
            always = [column.name for column in COLUMNS if column.listed is Listed.ALWAYS and column.name != "name"]
            optional = [column.name for column in COLUMNS if column.listed is Listed.IF_USED]
            columns = ["name", *self.addresses, *always, *filter(self._is_used, optional)]
        return [columns, *([row.get(column, "") for column in columns] for row in self.rows)]

    def _is_used(self, column: str) -> bool:
        return any(row.get(column) for row in self.rows)

    def as_csv(self) -> bytes:
        header, *rows = self.cells()
        numeric = [column not in _TEXTS for column in header]
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(
            [cell and protect(cell, numeric=kind) for cell, kind in zip(row, numeric, strict=True)] for row in rows
        )
        return out.getvalue().encode()

    def as_xlsx(self) -> bytes:
        """Every cell is typed as text, so none needs an apostrophe and a reference keeps its zeros."""
        from openpyxl import Workbook
        from openpyxl.cell import Cell, WriteOnlyCell

        def text(value: str) -> Cell:
            cell = WriteOnlyCell(sheet, value)
            cell.data_type, cell.number_format = "s", "@"
            return cell

        book = Workbook(write_only=True)
        sheet = book.create_sheet("tags")
        sheet.freeze_panes = "B2"
        sheet.column_dimensions["A"].width = 36
        for row in self.cells():
            sheet.append([text(value) if value else None for value in row])
        out = io.BytesIO()
        book.save(out)
        return out.getvalue()


def list_tags(mapping: LoadedMapping, state: State) -> TagList:
    """Records the addresses that servers hand out for the first time."""
    rows = {
        f"{device}.{spec.name}": _row(device, spec, has_address=not mapping.devices[device].derived)
        for device, layout in mapping.layouts.items()
        for spec in layout.tags
    }
    _add_alarm_cells(mapping, rows)
    addresses: dict[str, None] = {}
    # The server with the fewest columns comes first, so that a NodeId stands beside its name.
    for section, plugin in sorted(mapping.plugins.items(), key=lambda item: len(item[1].columns)):
        addresses |= dict.fromkeys(plugin.columns)
        for name, cells in plugin.listing(mapping.sections[section], mapping, state).items():
            rows[name].update(cells)
            addresses |= dict.fromkeys(cells)
    return TagList(list(addresses), list(rows.values()))


def _row(device: str, spec: TagSpec, *, has_address: bool) -> dict[str, str]:
    row = {
        "name": f"{device}.{spec.name}",
        "access": "rw" if spec.writable else "r",
        "device": device,
        "unit": _text(spec.unit),
        # A bit takes its word's description once it has an entry, so it is listed with it from the start.
        "description": _text(spec.point.description),
    }
    if spec.resolved:
        row["type"] = spec.type.value
    if has_address and not spec.status:
        row["address"] = printable(spec.address)
    if spec.listed:
        row |= _scale_cells(spec)
        row |= {column.name: _cell(column, spec) for column in _SPEC_COLUMNS}
    return row


def _add_alarm_cells(mapping: LoadedMapping, rows: dict[str, dict[str, str]]) -> None:
    entries = {
        f"{device}.{name}".lower(): entry
        for device, config in mapping.devices.items()
        for name, entry in config.entries.items()
        if entry.alarms
    }
    for name, row in rows.items():
        if entry := entries.get(name.lower()):
            row |= {column.name: _cell(column, entry) for column in ALARM_COLUMNS}


def _scale_cells(spec: TagSpec) -> dict[str, str]:
    cells: dict[str, str] = {}
    scale = spec.scale
    if spec.limits and not (scale and spec.limits == scale.span):
        cells.update(zip(LIMITS, map(_figure, spec.limits), strict=True))
    if scale:
        cells.update(zip(RAW + SCALED, map(_figure, scale.raw + scale.to), strict=True))
        if scale.curve is not Curve.LINEAR:
            cells["curve"] = scale.curve.value
        if scale.clamp is not Clamp.NONE:
            cells["clamp"] = scale.clamp.value
    return cells


def _cell(column: Column, spec: TagSpec | TagSettings) -> str:
    """A spec's attributes are named as the keys of an entry are. A key that has its default gives an empty cell."""
    value: Any = spec
    for step in column.key:
        value = getattr(value, step, None)
    if value is None or value == default_of(column):
        return ""
    match column.content:
        case Content.NUMBER:
            return _figure(value)
        case Content.DURATION:
            return f"{value * 1000:.6f}".rstrip("0").rstrip(".") + "ms"
        case Content.FLAG:
            return "yes" if value else "no"  # a spreadsheet would translate true and false
        case Content.VALUES:
            is_plain = len(value) == 1 and _text(value[0]) == value[0] and value[0][:1] not in ("", "[")
            return str(value[0]) if is_plain else json.dumps(value)
        case Content.STATES if isinstance(spec, TagSpec):
            return _text(spec.states_text)
    return _text(str(value))


def _text(text: str) -> str:
    return printable(tidy(text)) if text else ""


def _figure(value: float) -> str:
    return repr(value).removesuffix(".0")
