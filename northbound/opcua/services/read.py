"""Read (Part 4)."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, NamedTuple

from asyncua import ua

from bridge.tags import Tag
from bridge.values import Outcome
from northbound.opcua import limits
from northbound.opcua.pacing import paced_parts
from northbound.opcua.services.max_age import MaxAgeReader
from northbound.opcua.sessions import Session, SessionRequest
from northbound.opcua.space import standard
from northbound.opcua.space.addresses import AddressSpace
from northbound.opcua.space.nodes import Attribute, Node
from northbound.opcua.status import Fault, Status
from northbound.opcua.wire import encoding
from northbound.opcua.wire.ranges import cut, parse_range
from northbound.opcua.wire.shortcuts import ReadList, ReadParameters
from northbound.opcua.wire.tag_values import TagValues

_VALUE = int(Attribute.Value)
_ONE = encoding.int32(1)
_OTHERS_AT_ONCE = 10
"""A Read that has more than tags' values and this many others takes pauses."""


class _Plan(NamedTuple):
    """A plan says which tags a list names. It has no value, quality or right: those are taken anew for each Read.

    It holds until tags are defined again. Even an older one would do no harm, as a removed tag stays Bad for good.
    """

    revision: int
    values: TagValues
    """Of the tags whose whole value is wanted."""
    others: list[int]
    """The places in the list of all else."""
    slow: list[list[Tag]]
    """Those that MaxAge may apply to."""


def read(
    space: AddressSpace, max_age: MaxAgeReader, request: SessionRequest, parameters: ReadParameters
) -> bytes | Awaitable[bytes]:
    """One that waits for a device is answered out of turn."""
    age, timestamps, nodes = parameters
    if not nodes.wanted:
        raise Fault(Status.BadNothingToDo)
    if not age >= 0:
        raise Fault(Status.BadMaxAgeInvalid)
    trim = trim_for(timestamps)
    plan = _plan(space, max_age, nodes)
    if plan.slow and (fetches := max_age.fetch(plan.slow, age / 1000)):
        return asyncio.create_task(_read_after(fetches, space, max_age, request, parameters))
    if len(nodes.wanted) == 1 and not plan.others:  # quicker by itself
        data = encoding.tag_value(plan.values.tags[0], time.time())
        return _ONE + (trim(data) if trim else data) + encoding.EMPTY
    if len(plan.others) > _OTHERS_AT_ONCE or not plan.values.fit(request.room):
        return _read_after([], space, max_age, request, parameters)
    found = _look_up(space, request, parameters, plan.others, request.room) if plan.others else []
    return _results(space, plan, timestamps, found)


async def _read_after(
    fetches: list[asyncio.Future[Outcome]],
    space: AddressSpace,
    max_age: MaxAgeReader,
    request: SessionRequest,
    parameters: ReadParameters,
) -> bytes:
    """A Read that takes pauses. The tags' values are taken last, so that they are of the moment of the answer."""
    _, timestamps, nodes = parameters
    if fetches:
        await asyncio.wait(fetches, timeout=min(limits.FETCH_WAIT, (request.time_left or math.inf) / 2))
    plan = _plan(space, max_age, nodes)
    found = await _look_up_all(space, request, parameters, plan.others)
    if plan.revision != space.tree.revision or not plan.values.fit(request.room):
        return encoding.results(await _look_up_all(space, request, parameters, range(len(nodes.wanted))))
    return _results(space, plan, timestamps, found)


def _plan(space: AddressSpace, max_age: MaxAgeReader, nodes: ReadList) -> _Plan:
    find: Callable[[Any], Tag | None] = space.tags.get  # first, as it turns Bad what has gone stale
    plan: _Plan | None = nodes.plan
    if plan is not None and plan.revision == space.tree.revision:
        return plan
    if nodes.only_names:
        whole = named = list(map(find, nodes.wanted))
    else:
        named = [find(_name(wanted)) for wanted in nodes.wanted]
        whole = [tag if isinstance(wanted, str) else None for tag, wanted in zip(named, nodes.wanted, strict=True)]
    tags = list(filter(None, whole))
    others = [place for place, tag in enumerate(whole) if tag is None] if len(tags) < len(whole) else []
    slow = max_age.slow_ones(list(filter(None, named)))
    plan = nodes.plan = _Plan(space.tree.revision, TagValues(tags), others, slow)
    return plan


def _name(wanted: str | ua.ReadValueId) -> encoding.Key | None:
    """Of the node whose Value is wanted, whole or in part."""
    if isinstance(wanted, str):
        return wanted
    return encoding.key_of(wanted.NodeId) if wanted.AttributeId == _VALUE else None


async def _look_up_all(
    space: AddressSpace, request: SessionRequest, parameters: ReadParameters, places: Sequence[int]
) -> list[bytes]:
    values: list[bytes] = []
    room = request.room
    async for part in paced_parts(places):
        found = _look_up(space, request, parameters, part, room)
        room -= sum(map(len, found))
        values += found
    return values


def _look_up(
    space: AddressSpace, request: SessionRequest, parameters: ReadParameters, places: Sequence[int], room: int
) -> list[bytes]:
    """The general way to the DataValues at these places of the list: by name, one by one."""
    _, timestamps, nodes = parameters
    trim, values = trim_for(timestamps), []
    for place in places:
        data = _value(space, request.session, nodes.wanted[place])
        values.append(trim(data) if trim else data)
        room -= len(values[-1])
        if room < 0:
            raise Fault(Status.BadResponseTooLarge)
    return values


def _results(space: AddressSpace, plan: _Plan, timestamps: int, others: Sequence[bytes]) -> bytes:
    """The values of the plan's tags, with the others put in at their places."""
    if not others and (whole := plan.values.encode_changing(space.changes, timestamps)):
        return b"".join([encoding.int32(len(plan.values.tags)), whole, encoding.EMPTY])
    values, server_time = plan.values.encode(space.changes, timestamps)
    parts, start = [encoding.int32(len(values) + len(others))], 0
    for count, (place, data) in enumerate(zip(plan.others, others, strict=True)):
        end = place - count
        parts += server_time.join([*values[start:end], b""]), data
        start = end
    return b"".join([*parts, server_time.join([*values[start:], encoding.EMPTY])])


def _value(space: AddressSpace, session: Session, wanted: str | ua.ReadValueId) -> bytes:
    try:
        if isinstance(wanted, str):
            return space.read(wanted, _VALUE, session)
        data = space.read(encoding.key_of(wanted.NodeId), wanted.AttributeId, session)
        if wanted.DataEncoding.Name:
            check_encoding(space.find(wanted.NodeId), wanted)
        return cut(data, parse_range(wanted.IndexRange)) if wanted.IndexRange else data
    except Fault as fault:
        return encoding.data_value(b"", fault.status)


def trim_for(timestamps: int) -> Callable[[bytes], bytes] | None:
    if timestamps not in encoding.TRIMS:
        raise Fault(Status.BadTimestampsToReturnInvalid)
    return encoding.TRIMS[timestamps]


def check_encoding(node: Node | None, wanted: ua.ReadValueId) -> None:
    """Only a structure has encodings to choose from. For any other value the choice is ignored."""
    if not wanted.DataEncoding.Name:
        return
    if wanted.AttributeId != Attribute.Value:
        raise Fault(Status.BadDataEncodingInvalid)
    is_structure = node and ua.ObjectIds.Structure in standard.lineage(node.data_type)
    if is_structure and wanted.DataEncoding != ua.QualifiedName("Default Binary"):
        raise Fault(Status.BadDataEncodingUnsupported)
