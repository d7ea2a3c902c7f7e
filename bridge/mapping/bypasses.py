"""Finds the writable tags and actions that get round the `limits` or `access: r` of a tag."""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

from bridge.driver import ALL_BITS
from bridge.mapping.config import Access, DeviceConfig
from bridge.mapping.entries import Entries
from bridge.mapping.limits import any_bits_fit, in_raw_units
from bridge.points import Offer, Span
from bridge.tags import ActionSpec, TagSpec
from bridge.values import INTEGER_BOUNDS

MOST_NAMED = 3

_Warning = tuple[tuple[str, ...], str]
"""The keys that lead to it from the device's entry, and its text."""


class _Reach(NamedTuple):
    """What writes through a tag can do to the device's word."""

    address: str
    """Of the tag's point."""
    bits: int
    limits: Span | None
    """As the device counts. None for a bit."""
    is_limited: bool = False
    """The mapping gives the tag limits or states."""
    states: frozenset[int] = frozenset()


def find_bypasses(
    config: DeviceConfig, tags: list[TagSpec], actions: Iterable[ActionSpec], offer: Offer
) -> Iterator[_Warning]:
    """For each guarded tag, one warning of other tags and one of actions."""
    access = Entries.of(config.entries).with_key("access")
    read_only = {name.lower() for name, key in access.items() if key is Access.R}
    guarded = [
        tag
        for tag in tags
        if tag.point.writable and tag.listed and (tag.name.lower() in read_only or (_is_limited(tag) and tag.writable))
    ]
    if not guarded:
        return
    writers: dict[Hashable, dict[_Reach, list[str]]] = {_word(config, tag): defaultdict(list) for tag in guarded}
    for tag in tags:
        if tag.writable and (word := _word(config, tag)) in writers:
            writers[word][_reach(config, tag)].append(tag.name)
    for tag in guarded:
        own = _reach(config, tag)
        found = (
            name
            for reach, names in writers[_word(config, tag)].items()
            if _gets_round(reach, own, tag)
            for name in names
        )
        if names := list(itertools.islice(found, MOST_NAMED + 1)):
            yield _warning(tag, names)
    yield from _actions_that_get_round(config, guarded, actions, offer)


def _actions_that_get_round(
    config: DeviceConfig, guarded: list[TagSpec], actions: Iterable[ActionSpec], offer: Offer
) -> Iterator[_Warning]:
    allowed = [spec.action for spec in actions if spec.allowed and spec.action.changes]
    if not allowed:
        return
    points = {point.address: point for point in offer.points}
    by_station: dict[str, list[str]] = defaultdict(list)
    by_word: dict[Hashable, list[str]] = defaultdict(list)
    for action in allowed:
        if action.changes == "*":
            by_station[action.station].append(action.address)
        elif point := points.get(action.changes):
            by_word[config.driver.storage(point).word].append(action.address)
    for tag in guarded:
        if names := [*by_word[_word(config, tag)], *by_station[tag.point.station]]:
            key = _guarding_key(tag)
            text = f"a call of {_first_few(names)} gets round the {key} of {tag.name}."
            yield ("tags", tag.name, key), f"{text} Change `writable` so that it does not match such actions."


def _is_limited(tag: TagSpec) -> bool:
    return bool(tag.limits or (tag.states and tag.type.is_integer))


def _word(config: DeviceConfig, tag: TagSpec) -> Hashable:
    if not tag.resolved:  # only its address, as typed, is known
        return tag.point.address.lower()
    return config.driver.storage(tag.point).word


def _reach(config: DeviceConfig, tag: TagSpec) -> _Reach:
    address = tag.point.address.lower()
    bits = config.driver.storage(tag.point).bits if tag.resolved else ALL_BITS
    if tag.bit is not None:
        return _Reach(address, 1 << tag.bit if bits == ALL_BITS else bits, None)
    return _Reach(address, bits, _raw_limits(tag), _is_limited(tag), frozenset(tag.states or ()))


def _raw_limits(tag: TagSpec) -> Span:
    """The lowest and highest value that a write to this tag can give the device."""
    point = tag.point
    low, high = in_raw_units(tag.limits, tag.scale.backward if tag.scale else None)
    for limits in (point.limits or point.range, INTEGER_BOUNDS.get(point.type)):
        if limits:
            low, high = max(low, limits[0]), min(high, limits[1])
    return (math.ceil(low), math.floor(high)) if point.type.is_integer and low <= high else (low, high)


def _gets_round(other: _Reach, own: _Reach, guarded: TagSpec) -> bool:
    if not other.bits & own.bits:
        return False
    if not guarded.writable:
        # Closing the plain address is the way to make a named tag's limits hold.
        return not (other.is_limited and other.address == guarded.name.lower())
    if own.states and not (other.states and other.states <= own.states and other.address == own.address):
        return True
    assert own.limits
    point = guarded.point
    if _within(point.limits or point.range or INTEGER_BOUNDS.get(point.type, (-math.inf, math.inf)), own.limits):
        return False  # the limits add nothing to the point's own
    if other.address != own.address:  # the same word in another format, whose numbers cannot be compared
        return True
    if other.limits is None:
        return not any_bits_fit(other.bits, own.limits)
    return not _within(other.limits, own.limits)


def _within(inner: Span, outer: Span) -> bool:
    return outer[0] <= inner[0] and inner[1] <= outer[1]


def _first_few(names: list[str]) -> str:
    text = ", ".join(names[:MOST_NAMED])
    if len(names) > MOST_NAMED:
        text += " and others"
    return text


def _guarding_key(tag: TagSpec) -> str:
    if not tag.writable:
        return "access"
    return "states" if tag.states else "limits"


def _warning(tag: TagSpec, names: list[str]) -> _Warning:
    others, key = _first_few(names), _guarding_key(tag)
    if tag.writable:
        text = f"a write to {others} gets round the {key} of {tag.name}. Make those read-only, or limit them too."
    else:
        text = f"{tag.name} is read-only, but a write to {others} changes it. Make those read-only too."
    return ("tags", tag.name, key), text
