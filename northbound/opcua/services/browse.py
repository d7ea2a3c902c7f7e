"""Browse, BrowseNext, TranslateBrowsePathsToNodeIds and RegisterNodes (Part 4)."""

import functools
import itertools
from collections.abc import Iterator

from asyncua import ua

from northbound.opcua import limits
from northbound.opcua.continuation import Listing
from northbound.opcua.namespace import NAMESPACE
from northbound.opcua.pacing import PART, Pacer, paced
from northbound.opcua.sessions import SessionRequest
from northbound.opcua.space import standard
from northbound.opcua.space.addresses import AddressSpace
from northbound.opcua.space.nodes import Class, Node, References
from northbound.opcua.space.properties import definition
from northbound.opcua.status import Fault, Status
from northbound.opcua.wire import encoding
from northbound.opcua.wire.encoding import Key
from northbound.opcua.wire.shortcuts import BrowseParameters

_Field = ua.BrowseResultMask
# Plain numbers: arithmetic on flags is too slow for each reference.
_TYPE, _FORWARD, _CLASS = int(_Field.ReferenceTypeId), int(_Field.IsForward), int(_Field.NodeClass)
_NAME, _DISPLAY_NAME, _DEFINITION = int(_Field.BrowseName), int(_Field.DisplayName), int(_Field.TypeDefinition)
_DIRECTIONS = {
    ua.BrowseDirection.Forward: (True,),
    ua.BrowseDirection.Inverse: (False,),
    ua.BrowseDirection.Both: (True, False),
}
_BARE_RESULT = 28
"""The size of a result with a continuation point and no references."""
_WHOLE_PATH = encoding.uint32(0xFFFFFFFF)
_NO_NODE = encoding.node_id(0)
_NO_NAME = b"\0\0" + encoding.NULL
_TAG_NAMESPACE = NAMESPACE.to_bytes(2, "little")
_NAME_ID = encoding.node_id("").removesuffix(encoding.EMPTY)
_HAS_COMPONENT, _VARIABLE, _ALL_FIELDS = int(ua.ObjectIds.HasComponent), int(Class.Variable), int(_Field.All)
_standard_id = functools.cache(encoding.node_id)
"""Only for the numbers of standard types, which are few."""


async def browse(space: AddressSpace, request: SessionRequest, parameters: BrowseParameters) -> bytes:
    if not parameters.View.ViewId.is_null():
        raise Fault(Status.BadViewIdUnknown)
    most = min(parameters.RequestedMaxReferencesPerNode or limits.MAX_REFERENCES, limits.MAX_REFERENCES)
    pages = _Pages(request, len(parameters.NodesToBrowse))
    search = None
    for key, wanted in parameters.NodesToBrowse:
        await pages.pacer.pause_if_due()
        try:
            node = space.node(key)
            if node is None:
                raise Fault(space.why_missing(key))
            if search is None or search.wanted is not wanted:
                search = _Search(space, wanted)
            await pages.add(Listing(search.listing(node), most))
        except Fault as fault:
            pages.add_empty(fault.status)
    return pages.finish()


async def browse_next(request: SessionRequest, parameters: ua.BrowseNextParameters) -> bytes:
    pages = _Pages(request, len(parameters.ContinuationPoints))
    listings = [request.session.browse_points.take(point) for point in parameters.ContinuationPoints]
    async for listing in paced(listings):
        if listing is None:
            pages.add_empty(Status.BadContinuationPointInvalid)
        elif parameters.ReleaseContinuationPoints:
            pages.add_empty(Status.Good)
        else:
            await pages.add(listing)
    return pages.finish()


class _Pages:
    """One response. What does not fit the client's size limit waits behind a continuation point."""

    def __init__(self, request: SessionRequest, count: int) -> None:
        self.pacer = Pacer()
        self._request = request
        self._room = request.room - count * _BARE_RESULT - len(encoding.results([]))
        self._results: list[bytes] = []
        self._listed = 0
        self._held_back = False

    def add_empty(self, status: int) -> None:
        self._results.append(encoding.uint32(status) + encoding.NULL + encoding.EMPTY)

    async def add(self, listing: Listing) -> None:
        page: list[bytes] = []
        point, room, most = None, self._room, listing.most
        for count, reference in enumerate(itertools.chain([listing.next], listing.rest), 1):
            if not count % PART:
                await self.pacer.pause_if_due()
            if len(reference) > room or (reference and len(page) == most):
                self._held_back = True
                point = self._request.session.browse_points.put(listing._replace(next=reference), self._request)
                if point is None:
                    self.add_empty(Status.BadNoContinuationPoints)
                    return
                break
            if reference:
                page.append(reference)
                room -= len(reference)
        self._room = room
        self._listed += len(page)
        self._results.append(encoding.uint32(Status.Good) + encoding.byte_string(point) + encoding.array(page))

    def finish(self) -> bytes:
        if self._held_back and not self._listed:  # the client would ask for the next page for ever
            raise Fault(Status.BadResponseTooLarge)
        return encoding.results(self._results)


class _Search:
    """A search lists the references that one BrowseDescription asks for, of any node."""

    def __init__(self, space: AddressSpace, wanted: ua.BrowseDescription) -> None:
        if wanted.BrowseDirection not in _DIRECTIONS:
            raise Fault(Status.BadBrowseDirectionInvalid)
        kind = space.find(wanted.ReferenceTypeId)
        if not wanted.ReferenceTypeId.is_null() and (kind is None or kind.node_class != Class.ReferenceType):
            raise Fault(Status.BadReferenceTypeIdInvalid)
        self.wanted = wanted
        self._space = space
        self._directions = _DIRECTIONS[wanted.BrowseDirection]
        self._classes: int = wanted.NodeClassMask or -1
        self._mask: int = wanted.ResultMask
        self._types: dict[int, bool] = {}
        """Whether each type of reference that has come up is wanted."""

    def listing(self, node: Node) -> Iterator[bytes]:
        """Encoded references, and nothing for each that is filtered out or has gone, so a long search can pause."""
        parts: list[Iterator[bytes]] = []
        for group in self._space.references(node):
            if group.targets and group.forward in self._directions and self._is_wanted(group):
                if group.type == _HAS_COMPONENT and group.forward and self._classes & _VARIABLE:
                    parts.append(self._components(group, node, self._space.tree.revision))
                else:
                    parts.append(map(functools.partial(self._reference, group), group.targets))
        return itertools.chain.from_iterable(parts)

    def _is_wanted(self, group: References) -> bool:
        if group.type not in self._types:
            self._types[group.type] = _matches(group, self.wanted)
        return self._types[group.type]

    def _reference(self, group: References, key: Key) -> bytes:
        target = self._space.node(key)
        return _describe(group, target, self._mask) if target and target.node_class & self._classes else b""

    def _components(self, group: References, parent: Node, revision: int) -> Iterator[bytes]:
        """The same as `_reference` for each. Most are tags, and these are described without making their nodes."""
        tree, tags, mask, int32 = self._space.tree, self._space.tags, self._mask, encoding.int32
        start = _start(group, mask) + _NAME_ID
        cut = len(str(parent.key).encode(errors="replace")) + 1
        for key in group.targets:
            if not isinstance(key, str) or (tag := tags.get(key)) is None or tree.revision != revision:
                yield self._reference(group, key)
                continue
            whole = key.encode(errors="replace")
            name = int32(len(whole) - cut) + whole[cut:]
            browse_name = _TAG_NAMESPACE + name if mask & _NAME else _NO_NAME
            display_name = b"\2" + name if mask & _DISPLAY_NAME else b"\0"
            end = _end(_VARIABLE, definition(tag.spec), mask & _ALL_FIELDS)
            yield b"".join((start, int32(len(whole)), whole, browse_name, display_name, end))


def _matches(group: References, wanted: ua.BrowseDescription | ua.RelativePathElement) -> bool:
    if wanted.ReferenceTypeId.is_null():
        return True
    kind = encoding.key_of(wanted.ReferenceTypeId)
    return kind in standard.lineage(group.type) if wanted.IncludeSubtypes else kind == group.type


def _describe(group: References, target: Node, mask: int) -> bytes:
    return b"".join(
        (
            _start(group, mask),
            encoding.node_id(target.key),
            target.browse_name if mask & _NAME else _NO_NAME,
            encoding.localized(target.name) if mask & _DISPLAY_NAME else b"\0",
            _end(target.node_class, target.definition, mask & _ALL_FIELDS),
        )
    )


def _start(group: References, mask: int) -> bytes:
    kind = _standard_id(group.type) if mask & _TYPE else _NO_NODE
    return kind + encoding.boolean(group.forward and bool(mask & _FORWARD))


@functools.lru_cache(maxsize=256)
def _end(node_class: int, type_definition: int, mask: int) -> bytes:
    kind = encoding.node_id(type_definition) if mask & _DEFINITION else _NO_NODE
    return encoding.uint32(node_class if mask & _CLASS else 0) + kind


async def translate(
    space: AddressSpace, request: SessionRequest, parameters: ua.TranslateBrowsePathsToNodeIdsParameters
) -> bytes:
    results = []
    async for path in paced(parameters.BrowsePaths):
        try:
            targets = [encoding.node_id(key) + _WHOLE_PATH for key in _follow(space, path)]
            results.append(encoding.uint32(Status.Good) + encoding.array(targets))
        except Fault as fault:
            results.append(encoding.uint32(fault.status) + encoding.EMPTY)
    return encoding.results(results)


def _follow(space: AddressSpace, path: ua.BrowsePath) -> list[Key]:
    start, steps = space.require(path.StartingNode), path.RelativePath.Elements
    if not steps:
        raise Fault(Status.BadNothingToDo)
    if len(steps) > limits.MAX_PATH:
        raise Fault(Status.BadQueryTooComplex)
    if not all(step.TargetName.Name for step in steps):
        raise Fault(Status.BadBrowseNameInvalid)
    reached = {start.key: start}
    for step in steps:
        name = step.TargetName.Name, step.TargetName.NamespaceIndex
        groups = [group for node in reached.values() for group in space.references(node, name[0])]
        keys = [key for g in groups if g.forward != step.IsInverse and _matches(g, step) for key in g.targets]
        reached = {node.key: node for node in map(space.node, keys) if node and (node.name, node.namespace) == name}
        if not reached:
            raise Fault(Status.BadNoMatch)
    return list(reached)


def register(_request: SessionRequest, parameters: ua.RegisterNodesParameters) -> bytes:
    """A NodeId is already one look-up away from its tag, so each stands for itself and outlives a reload."""
    return encoding.struct_(ua.RegisterNodesResult(parameters.NodesToRegister))


def unregister(_request: SessionRequest, _parameters: ua.UnregisterNodesParameters) -> bytes:
    return b""
