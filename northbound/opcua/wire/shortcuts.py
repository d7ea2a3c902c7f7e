"""Decodes the usual forms of the requests that come most often, many times faster than asyncua's codec.

Whatever has another form is left to that codec, which also finds the faults. Both give the same meaning.
"""

import contextlib
import re
import struct
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from asyncua import ua
from asyncua.ua import uaprotocol_auto

from northbound.opcua import limits
from northbound.opcua.namespace import NAMESPACE
from northbound.opcua.pacing import Pacer, paced_parts
from northbound.opcua.status import Fault, Status
from northbound.opcua.wire import encoding
from northbound.opcua.wire.decoding import Reader, decode

_HEADER = struct.Struct("<2sH7s32s8xI4xiI3s")
_FOUR_BYTE_ID = b"\1\0"
_TOKEN = b"\5\0\0" + encoding.int32(32)
_READ = struct.Struct("<dii")
_CREATE = struct.Struct("<Iii")
_NAME = struct.Struct("<3sI")
_STRING_ID = struct.pack("<BH", 3, NAMESPACE)
_NO_TEXT = encoding.NULL, encoding.EMPTY
_WHOLE_VALUE = tuple(
    encoding.uint32(ua.AttributeIds.Value) + index_range + b"\0\0" + data_encoding
    for index_range in _NO_TEXT
    for data_encoding in _NO_TEXT
)
"""What follows the NodeId in a ReadValueId that asks for the Value, with no index range and no encoding."""
_WHOLE_VALUE_SIZE = len(_WHOLE_VALUE[0])
_FILTER_START = encoding.extension(ua.ObjectIds.DataChangeFilter_Encoding_DefaultBinary, bytes(16))[:-16]
_USUAL_MONITORING = re.compile(rb"(.{4})(.{4})(.{8}(?:\0\0\0|%b.{16}).{5})" % re.escape(_FILTER_START), re.DOTALL)
"""The mode, the handle, and the rest: the interval, no filter or a DataChangeFilter, and the queue."""
_UNFILTERED = struct.Struct("<id3xI?")
_FILTERED = struct.Struct("<id9xiIdI?")
_HANDLE_START, _HANDLE_END = _WHOLE_VALUE_SIZE + 4, _WHOLE_VALUE_SIZE + 8
"""Where an item has the client's handle, counted from the end of its name."""
_ALIKE_AT_ONCE = 500
_ACKNOWLEDGEMENT = struct.Struct("<II")
_ID_STARTS = [None] * (_NAME.size + 1) + [_NAME.pack(_STRING_ID, length) for length in range(1, 512)]
"""By its whole size: how a NodeId in the tags' namespace starts."""
_LIST_SIZE = 600
_READ_VALUE_ID_SIZE = 200
"""What a remembered list counts for besides its bytes, and what each entry does that is not just a name."""


def take_header(body: Reader) -> tuple[encoding.Key | None, bytes, int, int]:
    """A request's type, the identifier of its token, its handle and its TimeoutHint."""
    if body.end - body.place >= _HEADER.size:
        form, kind, token_form, token, handle, audit_id, hint, more = _HEADER.unpack_from(body.data, body.place)
        if form == _FOUR_BYTE_ID and token_form == _TOKEN and audit_id in (-1, 0) and more == encoding.NO_EXTENSION:
            body.place += _HEADER.size
            return kind, token, handle, hint
    kind, header = encoding.key_of(body.take(ua.NodeId)), body.take(ua.RequestHeader)
    token = header.AuthenticationToken
    ours = token.NamespaceIndex == 0 and isinstance(token.Identifier, bytes)
    return kind, token.Identifier if ours else b"", header.RequestHandle, header.TimeoutHint


def publish_at_once(body: Reader, most: int) -> list[tuple[int, int]] | None:
    """The subscription and the sequence number of each acknowledgement in a Publish request."""
    data = body.peek(len(body))
    count = max(0, int.from_bytes(data[:4], "little", signed=True))
    if count > most or len(data) != 4 + count * _ACKNOWLEDGEMENT.size:
        return None
    return list(_ACKNOWLEDGEMENT.iter_unpack(data[4:]))


async def decode_publish(body: Reader, most: int) -> list[tuple[int, int]]:
    parameters = await decode(ua.PublishRequest, body, most)
    return [(seen.SubscriptionId, seen.SequenceNumber) for seen in parameters.SubscriptionAcknowledgements]


class ReadList:
    """A read list is what a Read asks for. A string stands for the whole Value of the node of that name."""

    __slots__ = ("only_names", "plan", "size", "wanted")

    def __init__(self, wanted: Sequence[str | ua.ReadValueId], encoded_size: int, others: int) -> None:
        """`others` of the entries are not strings."""
        self.wanted = wanted
        self.only_names = not others
        self.size = encoded_size + _LIST_SIZE + others * _READ_VALUE_ID_SIZE
        """What it counts towards the limit of the remembered lists."""
        self.plan: Any = None
        """The service's own note of how to answer it."""


ReadParameters = tuple[float, int, ReadList]
"""MaxAge, TimestampsToReturn and NodesToRead."""


class ReadDecoder:
    """The read decoder remembers the lists that it has decoded, as a client that polls sends the same ones again."""

    def __init__(self) -> None:
        self._known: OrderedDict[bytes, ReadList] = OrderedDict()
        self._seen_once: set[int] = set()
        """By their hashes. A list that never comes again is not worth a place."""
        self.size = 0

    def at_once(self, body: Reader, most: int) -> ReadParameters | None:
        """Of a list that is remembered, or that has only names."""
        start = body.place + _READ.size
        if start > body.end:
            return None
        max_age, timestamps, count = _READ.unpack_from(body.data, body.place)
        if not 0 < count <= most:
            return None
        encoded = body.data[start : body.end]
        nodes = self._known.get(encoded)
        if nodes is None or len(nodes.wanted) != count:
            if (names := _split_names(encoded, count)) is None:
                return None
            self._remember(encoded, nodes := ReadList(names, len(encoded), 0))
        return max_age, timestamps, nodes

    async def decode(self, body: Reader, most: int) -> ReadParameters:
        max_age, timestamps, count = _take_start(body, _READ, most)
        encoded = body.peek(len(body))
        taken: list[str | ua.ReadValueId] = []
        async for part in paced_parts(range(count)):
            taken += [_take_name(body) or _take_attribute(body) for _ in part]
        nodes = ReadList(taken, len(encoded), len(taken) - list(map(type, taken)).count(str))
        self._remember(encoded, nodes)
        return max_age, timestamps, nodes

    def _remember(self, encoded: bytes, nodes: ReadList) -> None:
        if nodes.size > limits.REMEMBERED_READS // 4:  # it would push out too many others
            return
        if hash(encoded) not in self._seen_once:
            if len(self._seen_once) >= limits.NOTICED_READS:
                self._seen_once.clear()
            self._seen_once.add(hash(encoded))
            return
        if former := self._known.pop(encoded, None):
            self.size -= former.size
        self._known[encoded] = nodes
        self.size += nodes.size
        while self.size > limits.REMEMBERED_READS:
            self.size -= self._known.popitem(last=False)[1].size


def _take_attribute(body: Reader) -> ua.ReadValueId:
    """Any ReadValueId. One for a whole attribute in the tags' namespace is made directly."""
    start = body.place
    if name := _take_name(body, b"", 0):
        ending = body.data[body.place : min(body.place + _WHOLE_VALUE_SIZE, body.end)]
        if ending[4:] == _WHOLE_VALUE[0][4:]:
            body.place += _WHOLE_VALUE_SIZE
            return ua.ReadValueId(ua.NodeId(name, NAMESPACE), int.from_bytes(ending[:4], "little"))
        body.place = start
    return body.take(ua.ReadValueId)


def _split_names(encoded: bytes, count: int) -> list[str] | None:
    """The names in `count` ReadValueIds, if all ask for a whole Value in the tags' namespace, and end alike."""
    ending = encoded[-_WHOLE_VALUE_SIZE:]
    if ending not in _WHOLE_VALUE:
        return None
    *node_ids, rest = encoded.split(ending, count)
    if rest or len(node_ids) != count:
        return None
    start = _NAME.size
    try:
        # A name may hold the bytes of the ending. Then its piece is shorter than it says, and is left out here.
        names = [each[start:].decode() for each in node_ids if each[:start] == _ID_STARTS[len(each)]]
    except (UnicodeDecodeError, IndexError):
        return None
    return names if len(names) == count else None


@dataclass(frozen=True, slots=True, eq=False)
class Monitoring:
    """Monitoring is a MonitoringMode and the MonitoringParameters but for the handle. Items that are alike share it."""

    mode: int
    sampling: float
    filter: object
    queue_size: int
    discard_oldest: bool

    @classmethod
    def of(cls, mode: int, given: ua.MonitoringParameters) -> Self:
        return cls(mode, given.SamplingInterval, given.Filter, given.QueueSize, given.DiscardOldest)


NewItem = tuple[str | ua.ReadValueId, bytes, Monitoring]
"""A MonitoredItemCreateRequest: its target as in a Read, the client's encoded handle, and the rest."""


class CreateParameters(NamedTuple):
    """The parameters of CreateMonitoredItems."""

    SubscriptionId: int
    TimestampsToReturn: int
    ItemsToCreate: list[NewItem]


async def decode_create(body: Reader, most: int) -> CreateParameters:
    subscription, timestamps, count = _take_start(body, _CREATE, most)
    items: list[NewItem] = []
    known: dict[bytes, Monitoring] = {}
    pacer = Pacer()
    while len(items) < count:
        await pacer.pause_if_due()
        start = body.place
        items.append(item := _take_item(body, known))
        target, _, monitoring = item
        if isinstance(target, str) and isinstance(monitoring.filter, uaprotocol_auto.DataChangeFilter | None):
            items += _take_alike(body, start, monitoring, min(count - len(items), _ALIKE_AT_ONCE))
    return CreateParameters(subscription, timestamps, items)


def _take_alike(body: Reader, model: int, monitoring: Monitoring, most: int) -> list[NewItem]:
    """The next items that differ only in name and handle from the one just taken, which starts at `model`."""
    data, place, end, head = body.data, body.place, body.end, _NAME.size
    tail = data[model + head + _NAME.unpack_from(data, model)[1] : place]
    before, after, size = tail[:_HANDLE_START], tail[_HANDLE_END:], len(tail)
    items: list[NewItem] = []
    with contextlib.suppress(struct.error, UnicodeDecodeError):  # the general way finds the fault
        for _ in range(most):
            form, length = _NAME.unpack_from(data, place)
            stop = place + head + length
            if form != _STRING_ID or not length:
                break
            if not (data.startswith(before, stop) and data.startswith(after, stop + _HANDLE_END, end)):
                break
            name, handle = data[place + head : stop].decode(), data[stop + _HANDLE_START : stop + _HANDLE_END]
            items.append((name, handle, monitoring))
            place = stop + size
    body.place = place
    return items


def _take_item(body: Reader, known: dict[bytes, Monitoring]) -> NewItem:
    target = _take_name(body) or body.take(ua.ReadValueId)
    if (found := _USUAL_MONITORING.match(body.data, body.place, body.end)) is None:
        mode, given = body.take(ua.MonitoringMode), body.take(ua.MonitoringParameters)
        return target, encoding.uint32(given.ClientHandle), Monitoring.of(mode, given)
    body.place = found.end()
    mode, handle, rest = found.groups()
    if (monitoring := known.get(mode + rest)) is None:
        monitoring = known[mode + rest] = _usual_monitoring(mode + rest)
    return target, handle, monitoring


def _usual_monitoring(encoded: bytes) -> Monitoring:
    if len(encoded) == _UNFILTERED.size:
        mode, sampling, size, discard_oldest = _UNFILTERED.unpack(encoded)
        return Monitoring(mode, sampling, None, size, discard_oldest)
    mode, sampling, trigger, band_type, band, size, discard_oldest = _FILTERED.unpack(encoded)
    return Monitoring(mode, sampling, uaprotocol_auto.DataChangeFilter(trigger, band_type, band), size, discard_oldest)


class BrowseParameters(NamedTuple):
    """The parameters of a Browse. Each node comes with a description, whose own NodeId is not used."""

    View: ua.ViewDescription
    RequestedMaxReferencesPerNode: int
    NodesToBrowse: list[tuple[encoding.Key | None, ua.BrowseDescription]]


async def decode_browse(body: Reader, most: int) -> BrowseParameters:
    """Nodes that follow each other and are browsed in the same way share their description."""
    view, most_references, count = body.take(ua.ViewDescription), body.take(ua.UInt32), body.take(ua.Int32)
    if count > most:
        raise Fault(Status.BadTooManyOperations)
    nodes: list[tuple[encoding.Key | None, ua.BrowseDescription]] = []
    ending = b""
    async for part in paced_parts(range(count)):
        for _ in part:
            if ending and (name := _take_name(body, ending, len(ending))):
                nodes.append((name, nodes[-1][1]))
                continue
            start = body.place
            wanted = body.take(ua.BrowseDescription)
            key = encoding.key_of(wanted.NodeId)
            ending = b""
            if isinstance(key, str) and body.data.startswith(node_id := encoding.node_id(key), start):
                ending = body.data[start + len(node_id) : body.place]
            nodes.append((key, wanted))
    return BrowseParameters(view, most_references, nodes)


def _take_start(body: Reader, layout: struct.Struct, most: int) -> tuple[Any, int, int]:
    """A field of the service's own, TimestampsToReturn, and the length of the list."""
    if len(body) < layout.size:
        raise Fault(Status.BadDecodingError)
    first, timestamps, count = layout.unpack(body.peek(layout.size))
    if count > most:
        raise Fault(Status.BadTooManyOperations)
    body.advance(layout.size)
    return first, timestamps, count


def _take_name(body: Reader, ending: bytes | tuple[bytes, ...] = _WHOLE_VALUE, size: int = _WHOLE_VALUE_SIZE) -> str:
    """The name in a NodeId of the tags' namespace, if an `ending` of that size follows. Else nothing is taken."""
    data, start = body.data, body.place + _NAME.size
    try:
        form, length = _NAME.unpack_from(data, body.place)
        end = start + length
        if form != _STRING_ID or not length or not data.startswith(ending, end, body.end):
            return ""
        name = data[start:end].decode()
    except (struct.error, UnicodeDecodeError):
        return ""
    body.place = end + size
    return name
