"""Makes the items of CreateMonitoredItems (Part 4). A client asks for thousands that differ only in tag and handle."""

import struct
from collections import Counter
from collections.abc import Iterator, Sequence
from operator import attrgetter, itemgetter
from typing import Any

from asyncua import ua

from bridge.tags import Tag
from northbound.opcua.pacing import PART
from northbound.opcua.services.item_terms import Terms
from northbound.opcua.services.read import check_encoding
from northbound.opcua.space.addresses import AddressSpace
from northbound.opcua.space.nodes import Attribute, Node
from northbound.opcua.status import Fault, Status
from northbound.opcua.subscriptions.data_items import DataItem, Feed, Sampler
from northbound.opcua.subscriptions.event_filter import BadFilter
from northbound.opcua.subscriptions.events import EventItem, Notifier
from northbound.opcua.subscriptions.items import Item, Mode, Outbox
from northbound.opcua.wire import encoding
from northbound.opcua.wire.ranges import parse_range
from northbound.opcua.wire.shortcuts import Monitoring, NewItem

MODES = frozenset(Mode)
_CREATED = struct.Struct("<II").pack
_GOOD = int(Status.Good)
_VALUE = int(Attribute.Value)
_ALIKE_AT_ONCE = 200
_TARGET, _HANDLE, _WISH = map(itemgetter, range(3))
_SCAN_OF = attrgetter("device", "spec.scan", "spec.status", "spec.point.kind")
"""All that decides a tag's MinimumSamplingInterval."""


def parts_of(items: Sequence[NewItem]) -> Iterator[Sequence[NewItem]]:
    """What is made between two pauses. Items that are alike are quick to make, so their parts are longer."""
    for start in range(0, len(items), _ALIKE_AT_ONCE):
        part = items[start : start + _ALIKE_AT_ONCE]
        if _are_alike(part):
            yield part
        else:
            yield from (part[at : at + PART] for at in range(0, len(part), PART))


def _are_alike(items: Sequence[NewItem]) -> bool:
    """Whether all ask for a whole Value, with the same mode and parameters."""
    return len(set(map(_WISH, items))) == 1 and set(map(type, map(_TARGET, items))) == {str}


class ItemMaker:
    """An item maker adds items to one outbox. It holds until the next pause."""

    def __init__(
        self,
        space: AddressSpace,
        sampler: Sampler,
        notifier: Notifier,
        outbox: Outbox,
        terms: Terms,
        counts: Counter[str],
    ) -> None:
        self._space = space
        self._sampler = sampler
        self._notifier = notifier
        self._outbox = outbox
        self._terms = terms
        self._counts = counts
        self._tags = space.tags
        self._samplings: dict[object, float] = {}

    def make_all(self, part: Sequence[NewItem]) -> list[bytes]:
        """The encoded results. Where they can be, the others are modelled on the first item."""
        first, result = self._make(*part[0])
        rest = part[1:]
        if rest and isinstance(first, DataItem) and _are_alike(part) and (results := self._make_like(first, rest)):
            return [result, *results]
        return [result, *(self._make(*each)[1] for each in rest)]

    def _make(self, target: str | ua.ReadValueId, handle: bytes, wanted: Monitoring) -> tuple[Item | None, bytes]:
        outbox, allowance = self._outbox, self._terms.allowance
        try:
            item: Item
            index_range = None
            if isinstance(target, str) and wanted.mode in MODES and (tag := self._tags.get(target)):
                item = DataItem(outbox, Feed(tag.name, _VALUE, False, tag, self._sampling(tag)), self._sampler)
            else:
                source, index_range = _source(self._space, target, wanted.mode)
                if isinstance(source, Node):
                    item = EventItem(outbox, source.key, self._notifier)
                else:
                    item = DataItem(outbox, source, self._sampler)
            if len(outbox.items) >= allowance.items or (item.of_events and outbox.event_items >= allowance.events):
                self._counts["monitored_items_refused"] += 1
                raise Fault(Status.BadTooManyMonitoredItems)
            revised = self._terms.apply(item, handle, wanted, parse_range(index_range) if index_range else ())
        except Fault as fault:
            return None, failed(fault, encoding.EMPTY)
        result = _CREATED(_GOOD, outbox.add(item)) + revised
        item.begin(wanted.mode)
        return item, result

    def _make_like(self, model: DataItem, part: Sequence[NewItem]) -> list[bytes] | None:
        """None, with nothing made, unless each of them is sure to be granted what the model was."""
        outbox, allowance = self._outbox, self._terms.allowance
        tags: list[Any] = list(map(self._tags.get, map(_TARGET, part)))
        if not (model.takes_every_change and all(tags)):
            return None
        if len(outbox.items) + len(tags) > allowance.items or outbox.places + len(tags) * model.size > allowance.places:
            return None
        scans = list(map(_SCAN_OF, tags))
        samplings = {scan: self._sampling(tag) for scan, tag in dict(zip(scans, tags, strict=True)).items()}
        revised = {scan: self._terms.revised(_WISH(part[0]), least, model.size) for scan, least in samplings.items()}
        feeds = [Feed(tag.name, _VALUE, False, tag, samplings[scan]) for tag, scan in zip(tags, scans, strict=True)]
        numbers = model.add_alike(feeds, list(map(_HANDLE, part)))
        return [_CREATED(_GOOD, number) + revised[scan] for number, scan in zip(numbers, scans, strict=True)]

    def _sampling(self, tag: Tag) -> float:
        """The tree's `sampling`, asked once for tags that are alike."""
        known, scan = self._samplings, _SCAN_OF(tag)
        return known[scan] if scan in known else known.setdefault(scan, self._space.tree.sampling(tag))


def _source(space: AddressSpace, target: str | ua.ReadValueId, mode: int) -> tuple[Feed | Node, str | None]:
    """The feed of a data item, or the node whose events are wanted; and the index range."""
    if isinstance(target, str):
        target = ua.ReadValueId(encoding.as_node_id(target), _VALUE)
    node = _target(space, target, mode)
    if target.AttributeId == Attribute.EventNotifier:
        return node, None
    return _feed(node, target.AttributeId), target.IndexRange


def _target(space: AddressSpace, target: ua.ReadValueId, mode: int) -> Node:
    attribute = target.AttributeId
    key = encoding.key_of(target.NodeId)
    node = space.node(key)
    if node is None and attribute == Attribute.Value and space.is_awaited(key):
        node = space.tree.stand_in(str(key))
    if node is None:
        raise Fault(space.why_missing(key))
    if not node.has(attribute):
        raise Fault(Status.BadAttributeIdInvalid)
    if mode not in MODES:
        raise Fault(Status.BadMonitoringModeInvalid)
    check_encoding(node, target)
    if attribute == Attribute.EventNotifier and not node.notifier:
        raise Fault(Status.BadNotReadable)
    return node


def _feed(node: Node, attribute: int) -> Feed:
    if attribute != Attribute.Value:
        return Feed(node.key, attribute, False, None, 0.0)
    return Feed(node.tag.name if node.tag else node.key, attribute, node.live, node.tag, node.minimum_sampling)


def failed(fault: Fault, number: bytes = b"") -> bytes:
    result = fault.result if isinstance(fault, BadFilter) else encoding.NO_EXTENSION
    return encoding.uint32(fault.status) + number + encoding.double(0) + encoding.uint32(0) + result
