"""Makes a device's tags from what its driver offers and what the mapping says."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from functools import partial

from bridge.alarms.layout import is_about_status_tag, lay_out_alarms
from bridge.alarms.model import AlarmSpec
from bridge.driver import Known
from bridge.errors import BadAddress, suggest
from bridge.mapping.bypasses import find_bypasses
from bridge.mapping.compact import copier, one_of_each_sort, shared_part
from bridge.mapping.config import Access, DeviceConfig, TagSettings
from bridge.mapping.entries import Entries
from bridge.mapping.size import expect_tags
from bridge.mapping.states import misfit
from bridge.patterns import matcher, unmatched
from bridge.points import Offer, Point, Span
from bridge.settings import Expose
from bridge.tags import STATUS, STATUS_POINTS, ActionSpec, StreamSpec, TagSpec
from bridge.values import DataType

Mistake = tuple[tuple[str, ...], str]
"""The keys that lead to it from the device's entry, and what is wrong."""

_spec_like = copier(TagSpec)


@dataclass
class Layout:
    """A layout lists one device's stations, tags, actions and streams, and the mistakes found in making them."""

    offer: Offer
    stations: list[str]
    tags: list[TagSpec] = field(default_factory=list)
    actions: dict[str, ActionSpec] = field(default_factory=dict)
    streams: dict[str, StreamSpec] = field(default_factory=dict)
    mistakes: list[Mistake] = field(default_factory=list)
    doubts: list[Mistake] = field(default_factory=list)
    """These are reported as warnings."""
    alarms: list[AlarmSpec] = field(default_factory=list)


def lay_out(config: DeviceConfig, known: Known) -> Layout:
    offer = config.driver.offer(config.settings, known)
    sorts = one_of_each_sort(offer.points)
    stations = dict.fromkeys([*offer.stations, *(point.station for point in sorts)])
    layout = Layout(offer, [station for station in stations if station])
    allows = matcher(config.writable)
    tags = {spec.name.lower(): spec for spec in _status_tags(layout.stations)}
    if config.expose is Expose.ALL:
        words = offer.points if any(point.bits for point in sorts) else ()
        expect_tags(len(offer.points) + sum(point.type.size * 8 for point in words if point.bits))
        # Made all in one go, they lie together, and a worker can give their memory back when it drops them.
        for spec in _offered_tags(offer, allows):
            tags.setdefault(spec.name.lower(), spec)
    layout.actions = {a.address: ActionSpec(a, a.harmless or allows(a.address)) for a in offer.actions}
    layout.streams = {s.address: StreamSpec(s, allows(s.address)) for s in offer.streams}

    entries = Entries.of(config.entries)
    if entries:
        _add_listed(entries, _Points(config, known, offer), allows, tags, layout)
    _add_alarms(config, entries, tags, layout)
    layout.tags = list(tags.values())
    if entries.with_key("repeat"):
        _spread_no_repeat(layout)
    if entries:
        layout.doubts += find_bypasses(config, layout.tags, layout.actions.values(), offer)
    if offer.complete and config.writable:
        layout.doubts += _unmatched_patterns(config, layout)
    return layout


def _add_listed(
    entries: Entries, points: "_Points", allows: Callable[[str], bool], tags: dict[str, TagSpec], layout: Layout
) -> None:
    actions = {address.lower() for address in layout.actions}
    make = _ListedTags(points, allows, layout.mistakes).make
    for name, address, description, rules in entries.rows():
        key = name if name.islower() else name.lower()  # no copy where none is needed
        if address is None and description is None and is_about_status_tag(name, rules, tags):
            continue
        spec = make(name, address, description, rules)
        taken = tags.get(key)
        if key in actions:
            layout.mistakes.append((("tags", name), f"{name} is already the name of an action. Choose another."))
        elif taken and taken.status:
            layout.mistakes.append((("tags", name), f"{name} is already the name of a status tag. Choose another."))
        elif taken and taken.address != spec.address:
            text = f"{name} is already the name of the device's own {taken.address}, so it cannot mean {spec.address}."
            layout.mistakes.append((("tags", name), text))
        else:
            tags[key] = spec


def _add_alarms(config: DeviceConfig, listed: Entries, tags: dict[str, TagSpec], layout: Layout) -> None:
    alarms = listed.with_key("alarms")
    # Of the entries without an alarm, only those in the bridge's own folders matter.
    entries = {name: alarms.get(name) for name in listed if name[0] == "_" or name in alarms}
    found = lay_out_alarms(config.name, tags, entries, layout.stations, layout.offer.complete)
    layout.alarms = found.alarms
    layout.mistakes += found.mistakes
    layout.doubts += found.doubts


def _spread_no_repeat(layout: Layout) -> None:
    """`repeat: false` holds for the point, under each name that does not say otherwise."""
    sent_once = {tag.point.address for tag in layout.tags if tag.repeat is False}
    for tag in layout.tags:
        if tag.repeat is None and tag.point.address in sent_once:
            tag.repeat = False
        elif tag.repeat and not tag.point.repeatable:
            text = f"a second write to {tag.point.address} would act again, so it is never repeated."
            layout.doubts.append((("tags", tag.name, "repeat"), text))


def _unmatched_patterns(config: DeviceConfig, layout: Layout) -> Iterator[Mistake]:
    changeable = [*(tag.name for tag in layout.tags if tag.point.writable), *layout.actions, *layout.streams]
    for index, pattern, hint in unmatched(config.writable, changeable):
        yield ("writable", str(index)), f"{pattern} matches nothing that can be written.{hint}"


def _status_tags(stations: list[str]) -> Iterator[TagSpec]:
    named = [(f"{STATUS}.{point.address}", point) for point in STATUS_POINTS]
    for station in stations:
        name = f"{station}.online"
        named.append((name, Point(name, DataType.BOOL, station=station, description=f"{station} answers")))
    for name, point in named:
        yield TagSpec(name, point, point.type, unit=point.unit, description=point.description, status=True)


def _offered_tags(offer: Offer, allows: Callable[[str], bool]) -> list[TagSpec]:
    tags = []
    sorts: dict[Hashable, tuple[TagSpec, TagSpec | None, bool]] = {}
    for point in offer.points:
        address = point.address
        sort = sorts.get(key := shared_part(point))
        if sort is None:
            writable_template = _offered_tag(point, True) if point.writable else None
            sort = sorts[key] = _offered_tag(point, False), writable_template, point.bits
        template, writable_template, has_bits = sort
        if writable_template and allows(address):
            template = writable_template
        tags.append(_spec_like(template, address, point, template.type, point.description))
        if has_bits:
            for bit in range(point.type.size * 8):
                name = f"{address}.{bit}"
                tags.append(TagSpec(name, point, DataType.BOOL, point.writable and allows(name), bit))
    return tags


def _offered_tag(point: Point, writable: bool) -> TagSpec:
    return TagSpec(point.address, point, point.type, writable, range=point.range, unit=point.unit)


class _Points:
    """Finds the point, and the bit of it, that an address means."""

    def __init__(self, config: DeviceConfig, known: Known, offer: Offer) -> None:
        self.complete = offer.complete
        self._locate = partial(config.driver.locate, config.settings, known)
        self._points = {
            point.address if point.address.islower() else point.address.lower(): point for point in offer.points
        }

    def find(self, address: str) -> tuple[Point, int | None]:
        if point := self._points.get(address) or self._points.get(address.lower()):
            return point, None
        word, _, bit = address.rpartition(".")
        try:
            return self._whole(address), None
        except BadAddress as error:
            reason = error.args  # not the error: its traceback would hold the whole mapping in a reference cycle
        if word and bit.isascii() and bit.isdigit() and len(bit) < 4:
            try:
                point = self._whole(word)
            except BadAddress as error:
                reason = error.args or reason
            else:
                return point, _bit_of(point, int(bit))
        if reason:
            raise BadAddress(*reason)
        nearest = suggest(address, (point.address for point in self._points.values()))
        raise BadAddress(f"the device has no address {address}.{nearest}")

    def _whole(self, address: str) -> Point:
        if point := self._points.get(address.lower()):
            return point
        point = self._locate(address)
        return self._points.setdefault(point.address.lower(), point)


def _bit_of(point: Point, bit: int) -> int:
    if not point.type.is_integer:
        raise BadAddress(f"{point.address} is of type {point.type}, which has no bits.")
    if bit >= point.type.size * 8:
        raise BadAddress(f"{point.address} has bits 0 to {point.type.size * 8 - 1}.")
    return bit


class _ListedTags:
    """Makes the tags of entries. One with the rules of an earlier one, and a point of the same sort, is a copy."""

    def __init__(self, points: _Points, allows: Callable[[str], bool], mistakes: list[Mistake]) -> None:
        self._points = points
        self._allows = allows
        self._mistakes = mistakes
        self._templates: dict[Hashable, TagSpec] = {}

    def make(self, name: str, address: str | None, description: str | None, rules: TagSettings) -> TagSpec:
        try:
            point, bit = self._points.find((address or name).strip())
        except BadAddress:
            spec = self._make_anew(name, address, rules)
            point, bit = spec.point, None
        else:
            sort = id(rules), shared_part(point), bit, point.writable and self._allows(name)
            if template := self._templates.get(sort):
                spec = template
            else:
                before = len(self._mistakes)
                spec = self._make_anew(name, address, rules)
                if len(self._mistakes) == before:
                    self._templates[sort] = spec
        own_address = point.address if bit is None else f"{point.address}.{bit}"
        if name == own_address or name.lower() == own_address.lower():
            name = own_address  # the NodeId does not depend on how the address was typed
        return _spec_like(spec, name, point, spec.type, point.description if description is None else description)

    def _make_anew(self, name: str, address: str | None, rules: TagSettings) -> TagSpec:
        return _listed_tag(name, address, rules, self._points, self._allows, self._mistakes)


def _listed_tag(
    name: str,
    typed: str | None,
    entry: TagSettings,
    points: _Points,
    allows: Callable[[str], bool],
    mistakes: list[Mistake],
) -> TagSpec:
    address = (typed or name).strip()
    resolved = True
    try:
        point, bit = points.find(address)
    except BadAddress as error:
        if points.complete:
            mistakes.append((("tags", name), str(error) if typed else f"needs an `address`: {error}"))
        point, bit, resolved = Point(address, DataType.FLOAT64, writable=True), None, False
    native = point.type if bit is None else DataType.BOOL
    if entry.access is Access.RW and not point.writable:
        mistakes.append((("tags", name, "access"), f"the device cannot take a write to {point.address}."))
    if not native.is_number:
        mistakes += _number_keys(name, entry, address, native)
        entry = entry.model_copy(update={"scale": None, "limits": None, "deadband": 0.0})
    if resolved and (misfits := list(_misfits(name, entry, address, native))):
        mistakes += misfits
        resolved = False  # without the key, it would show or take other values than the mapping means
    scale = entry.scale
    display_range, unit = _range_and_unit(entry, point, bit)
    return TagSpec(
        name,
        point,
        DataType.FLOAT64 if scale else native,
        point.writable and (entry.access is Access.RW if entry.access else allows(name)),
        bit,
        scale,
        limits=entry.limits or (scale.span if scale else None),
        range=display_range,
        unit=unit,
        scan=entry.scan,
        deadband=entry.deadband,
        listed=True,
        resolved=resolved,
        invert=entry.invert,
        states=entry.states,
        repeat=entry.repeat,
    )


def _number_keys(name: str, entry: TagSettings, address: str, native: DataType) -> Iterator[Mistake]:
    for key in ("scale", "limits", "deadband"):
        if getattr(entry, key):
            yield ("tags", name, key), f"{address} is of type {native}, which takes no {key}."


def _misfits(name: str, entry: TagSettings, address: str, native: DataType) -> Iterator[Mistake]:
    if entry.invert and native is not DataType.BOOL:
        yield ("tags", name, "invert"), f"{address} is of type {native}, and only a bool or a bit can be inverted."
    if entry.states and (reason := misfit(entry.states, native)):
        yield ("tags", name, "states"), f"{address} is of type {native}, {reason}."


def _range_and_unit(entry: TagSettings, point: Point, bit: int | None) -> tuple[Span | None, str]:
    """The point's own range and unit hold only for a tag that shows its whole value, unscaled."""
    if entry.scale:
        display_range: Span | None = entry.scale.span
        unit = ""
    elif bit is None:
        display_range, unit = point.range or entry.limits, point.unit
    else:
        display_range, unit = entry.limits, ""
    if entry.unit is not None:
        unit = entry.unit
    return display_range, unit
