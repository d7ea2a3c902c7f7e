"""Read (Part 4, 5.10.2)."""

from collections.abc import Callable

from asyncua import ua

from northbound.opcua import encoding
from northbound.opcua.pacing import paced
from northbound.opcua.ranges import cut, parse_range
from northbound.opcua.request import Request
from northbound.opcua.space import standard
from northbound.opcua.space.nodes import Attribute, Node
from northbound.opcua.status import Fault, Status


async def read(request: Request, parameters: ua.ReadParameters) -> bytes:
    """Any MaxAge is served from the last scan, as the best effort that Part 4 allows: clients add no load to a line."""
    if not parameters.MaxAge >= 0:
        raise Fault(Status.BadMaxAgeInvalid)
    trim = trim_for(parameters.TimestampsToReturn)
    space, role, room = request.server.space, request.session.role, request.room
    values = []
    async for wanted in paced(parameters.NodesToRead):
        try:
            data = space.read(encoding.key_of(wanted.NodeId), wanted.AttributeId, role)
            if wanted.DataEncoding.Name:
                check_encoding(space.find(wanted.NodeId), wanted)
            if wanted.IndexRange:
                data = cut(data, parse_range(wanted.IndexRange))
        except Fault as fault:
            data = encoding.data_value(b"", fault.status)
        values.append(trim(data) if trim else data)
        room -= len(values[-1])
        if room < 0:
            raise Fault(Status.BadResponseTooLarge)
    return encoding.results(values)


def trim_for(timestamps: int) -> Callable[[bytes], bytes] | None:
    if timestamps not in encoding.TRIMS:
        raise Fault(Status.BadTimestampsToReturnInvalid)
    return encoding.TRIMS[timestamps]


def check_encoding(node: Node | None, wanted: ua.ReadValueId) -> None:
    """Only a structure has encodings to choose from."""
    if not wanted.DataEncoding.Name:
        return
    is_structure = node and ua.ObjectIds.Structure in standard.lineage(node.data_type)
    if wanted.AttributeId != Attribute.Value or not is_structure:
        raise Fault(Status.BadDataEncodingInvalid)
    if wanted.DataEncoding != ua.QualifiedName("Default Binary"):
        raise Fault(Status.BadDataEncodingUnsupported)
