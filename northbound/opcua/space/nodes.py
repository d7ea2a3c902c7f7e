"""A node, and its attributes as Part 3 gives them to each class."""

import functools
import struct
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

from asyncua import ua

from bridge.tags import ActionSpec, Tag
from bridge.users import Role, User
from bridge.values import DataType
from northbound.opcua import limits
from northbound.opcua.status import Fault, Status
from northbound.opcua.wire import encoding
from northbound.opcua.wire.encoding import Key

Class = ua.NodeClass
Attribute = ua.AttributeIds
Type = ua.VariantType
SCALAR = -1
# Looking up an enumeration's member is slow.
_VALUE, _DEFINITION, _INVERSE_NAME = int(Attribute.Value), int(Attribute.DataTypeDefinition), int(Attribute.InverseName)
_ALL_RIGHTS = User("", Role.ENGINEER, "")


class Access(IntEnum):
    """The bits of the AccessLevel attribute."""

    READ = 1
    WRITE = 2
    HISTORY_READ = 4


class References(NamedTuple):
    """The references of one type and direction are grouped, so that a browse can skip them together."""

    type: int
    forward: bool
    targets: Sequence[Key]


@dataclass(slots=True)
class Node:
    """A node holds the attributes of any node class."""

    key: Key
    node_class: int
    name: str
    namespace: int = 0
    """Of its BrowseName."""
    definition: int = 0
    description: str = ""
    data_type: int = ua.ObjectIds.BaseDataType
    rank: int = SCALAR
    dimensions: Sequence[int] = ()
    abstract: bool = False
    symmetric: bool = False
    inverse_name: str = ""
    notifier: bool = False
    value: Callable[[], ua.Variant] | None = None
    """For a variable that is not a tag. It may raise `Fault`."""
    live: bool = False
    """`value` changes by itself, so a monitored item must poll it."""
    sampling: float = 0.0
    """Its MinimumSamplingInterval in seconds, unless it is `live`."""
    historizing: bool = False
    type_definition: bytes = b""
    """The DataTypeDefinition attribute, as an encoded Variant."""
    tag: Tag | None = None
    action: ActionSpec | None = None
    executable: bool = False
    allows: Callable[[User], bool] | None = None
    """Who may call a method that is no action. Default: everybody."""

    @property
    def browse_name(self) -> bytes:
        return self.namespace.to_bytes(2, "little") + encoding.string(self.name)

    @property
    def minimum_sampling(self) -> float:
        return limits.POLL_INTERVAL if self.live else self.sampling

    def may_write(self, user: User) -> bool:
        return self.tag is not None and self.tag.spec.writable and user.may_write(self.tag)

    def may_call(self, user: User) -> bool:
        if self.allows:
            return self.allows(user)
        return self.executable and (self.action is None or user.may_call(str(self.key)))

    def has(self, attribute: int) -> bool:
        if attribute == _DEFINITION:
            return bool(self.type_definition)
        if attribute == _INVERSE_NAME:
            return bool(self.inverse_name)
        return attribute in _ATTRIBUTES and bool(self.node_class & _ATTRIBUTES[attribute].classes)

    def read(self, attribute: int, user: User) -> bytes:
        """An encoded DataValue with both timestamps where it has them. A tag's value is not read here."""
        if not self.has(attribute):
            raise Fault(Status.BadAttributeIdInvalid)
        now = time.time()
        if attribute == _VALUE:
            try:
                return encoding.data_value(encoding.any_variant(self.value()) if self.value else b"", 0, now, now)
            except Fault as fault:
                return encoding.bad_value(fault.status)
        if attribute == _DEFINITION:
            return encoding.data_value(self.type_definition, 0, 0.0, now)
        _, encode, get = _ATTRIBUTES[attribute]
        return encoding.data_value(encode(get(self, user)), 0, 0.0, now)


def access_level(node: Node, user: User = _ALL_RIGHTS) -> int:
    """Without a user: the most that any may do."""
    access: int = Access.READ
    if node.may_write(user):
        access |= Access.WRITE
    if node.historizing:
        access |= Access.HISTORY_READ
    return int(access)


def _full_access(node: Node, _user: User) -> int:
    return access_level(node)


def _variant(kind: DataType) -> Callable[[Any], bytes]:
    return functools.partial(struct.Struct(f"<B{kind.code}").pack, encoding.BUILT_IN[kind])


_bool, _byte, _int32, _uint32, _double = map(
    _variant, (DataType.BOOL, DataType.UINT8, DataType.INT32, DataType.UINT32, DataType.FLOAT64)
)
_NODE_ID, _NAME, _TEXT = (bytes([kind.value]) for kind in (Type.NodeId, Type.QualifiedName, Type.LocalizedText))


def _text(text: str) -> bytes:
    return _TEXT + encoding.localized(text)


def _node_id(key: Key) -> bytes:
    return _NODE_ID + encoding.node_id(key)


def _dimensions(lengths: Sequence[int]) -> bytes:
    return encoding.any_variant(ua.Variant(list(lengths), Type.UInt32)) if lengths else b"\0"


class _Rule(NamedTuple):
    """The node classes that have an attribute, how to encode its value as a Variant, and how to get that value."""

    classes: int
    encode: Callable[[Any], bytes]
    get: Callable[..., Any]


SUBSCRIBE_AND_READ = 1 | 4
"""The bits of EventNotifier: events can be subscribed to, and their history read."""
_ALL = 0xFF
_VALUED = Class.Variable | Class.VariableType
_TYPES = Class.ObjectType | Class.VariableType | Class.ReferenceType | Class.DataType
_ATTRIBUTES = {
    Attribute.NodeId: _Rule(_ALL, _node_id, lambda node, _: node.key),
    Attribute.NodeClass: _Rule(_ALL, _int32, lambda node, _: int(node.node_class)),
    Attribute.BrowseName: _Rule(_ALL, bytes, lambda node, _: _NAME + node.browse_name),
    Attribute.DisplayName: _Rule(_ALL, _text, lambda node, _: node.name),
    Attribute.Description: _Rule(_ALL, _text, lambda node, _: node.description),
    Attribute.WriteMask: _Rule(_ALL, _uint32, lambda *_: 0),
    Attribute.UserWriteMask: _Rule(_ALL, _uint32, lambda *_: 0),
    Attribute.IsAbstract: _Rule(_TYPES, _bool, lambda node, _: node.abstract),
    Attribute.Symmetric: _Rule(Class.ReferenceType, _bool, lambda node, _: node.symmetric),
    Attribute.InverseName: _Rule(Class.ReferenceType, _text, lambda node, _: node.inverse_name),
    Attribute.EventNotifier: _Rule(Class.Object, _byte, lambda node, _: SUBSCRIBE_AND_READ * node.notifier),
    Attribute.Value: _Rule(_VALUED, bytes, lambda *_: None),
    Attribute.DataType: _Rule(_VALUED, _node_id, lambda node, _: node.data_type),
    Attribute.ValueRank: _Rule(_VALUED, _int32, lambda node, _: node.rank),
    Attribute.ArrayDimensions: _Rule(_VALUED, _dimensions, lambda node, _: node.dimensions),
    Attribute.AccessLevel: _Rule(Class.Variable, _byte, _full_access),
    Attribute.AccessLevelEx: _Rule(Class.Variable, _uint32, _full_access),
    Attribute.UserAccessLevel: _Rule(Class.Variable, _byte, access_level),
    Attribute.MinimumSamplingInterval: _Rule(Class.Variable, _double, lambda node, _: node.minimum_sampling * 1000),
    Attribute.Historizing: _Rule(Class.Variable, _bool, lambda node, _: node.historizing),
    Attribute.Executable: _Rule(Class.Method, _bool, lambda node, _: node.executable),
    Attribute.UserExecutable: _Rule(Class.Method, _bool, Node.may_call),
}
