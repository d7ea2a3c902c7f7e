"""The whole address space: the standard nodes, the Server object and the tags, joined."""

import dataclasses
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from asyncua import ua

from bridge.server import BridgeView
from bridge.tags import Tag
from northbound.opcua.sessions import Session
from northbound.opcua.space import redundant_set, server_object, standard
from northbound.opcua.space.conditions import Conditions
from northbound.opcua.space.nodes import Attribute, Node, References
from northbound.opcua.space.tree import TagTree
from northbound.opcua.status import Fault, Status
from northbound.opcua.wire import encoding
from northbound.opcua.wire.encoding import Key
from northbound.opcua.wire.tag_values import RecentChanges

Id = ua.ObjectIds
_VALUE = int(Attribute.Value)
_RULES = (
    Id.ModellingRule_Mandatory,
    Id.ModellingRule_Optional,
    Id.ModellingRule_ExposesItsArray,
    Id.ModellingRule_OptionalPlaceholder,
    Id.ModellingRule_MandatoryPlaceholder,
)


class AddressSpace:
    """The address space finds any node, its references and its attributes."""

    def __init__(self, bridge: BridgeView, aggregates: Sequence[int]) -> None:
        self._bridge = bridge
        self._live_tags = bridge.tags
        self.changes = RecentChanges(bridge.tags)
        self._aggregates = aggregates
        self._values = dict(server_object.CONSTANTS)
        self._session_values: dict[int, Callable[[Session], Any]] = {}
        self.tree = TagTree(bridge.tags.by_name, lambda: bridge.devices, self.historizes)
        self.conditions = Conditions(bridge.alarms, self.tree)
        standard.rows()  # now, while this runs in a thread

    def supply(self, values: Mapping[int, Callable[[], Any] | object]) -> None:
        """Give standard variables their values. For one that changes, give a function."""
        self._values.update(values)

    def supply_by_session(self, values: Mapping[int, Callable[[Session], Any]]) -> None:
        """The same for variables whose value depends on who reads them."""
        self._session_values.update(values)

    @property
    def tags(self) -> Mapping[str, Tag]:
        """By name, after those that have gone stale have turned Bad."""
        return self._live_tags.by_name

    def historizes(self, tag: Tag) -> bool:
        history = self._bridge.history
        return history is not None and history.records(tag)

    def find(self, node_id: ua.NodeId) -> Node | None:
        return self.node(encoding.key_of(node_id))

    def require(self, node_id: ua.NodeId) -> Node:
        key = encoding.key_of(node_id)
        node = self.node(key)
        if node is None:
            raise Fault(self.why_missing(key))
        return node

    def is_awaited(self, key: Key | None) -> bool:
        return isinstance(key, str) and self.tree.is_awaited(key)

    def why_missing(self, key: Key | None) -> int:
        """Clients give up a node that is unknown, so none is called that before its device has been discovered."""
        return int(Status.BadNoCommunication if self.is_awaited(key) else Status.BadNodeIdUnknown)

    def node(self, key: Key | None) -> Node | None:
        if isinstance(key, str):
            return self.tree.node(key) or self.conditions.node(key)
        node = None if key is None else standard.node(key)
        if key is not None and key in redundant_set.NODES and self._bridge.redundancy:
            node = redundant_set.node(key)
        if node is None:
            return None
        if key in self._values:
            get, kind = self._values[key], standard.variant_type(node.data_type)
            return dataclasses.replace(
                node, value=lambda: ua.Variant(get() if callable(get) else get, kind), live=callable(get)
            )
        if key in self._session_values:
            return dataclasses.replace(node, live=True)
        if key in server_object.METHODS:
            return dataclasses.replace(node, executable=True)
        return dataclasses.replace(node, notifier=True) if key == Id.Server else node

    def references(self, node: Node, named: str | None = None) -> list[References]:
        key = node.key
        if isinstance(key, str):
            if found := self.conditions.locate(key):
                return self.conditions.own_references(node, *found)
            return [*self.tree.references(node, named), *self.conditions.references_from(node, named)]
        if key in redundant_set.NODES and self._bridge.redundancy:
            return redundant_set.references(key)
        added = []
        if key in (Id.ObjectsFolder, Id.Server):
            added = [References(Id.HasNotifier if key == Id.Server else Id.Organizes, True, self.tree.devices())]
        elif key in server_object.AGGREGATE_FOLDERS:
            added = [References(Id.Organizes, True, self._aggregates)]
        elif key in self._aggregates:
            added = [References(Id.Organizes, False, server_object.AGGREGATE_FOLDERS)]
        elif key == Id.Server_ServerCapabilities_ModellingRules:
            added = [References(Id.Organizes, True, _RULES)]
        elif key in _RULES:
            added = [References(Id.Organizes, False, [Id.Server_ServerCapabilities_ModellingRules])]
        return [*standard.references(key), *added]

    def read(self, key: Key | None, attribute: int, session: Session) -> bytes:
        """An encoded DataValue, or `Fault`. Its server time is now: a Good value is one that is still confirmed."""
        if attribute == _VALUE and isinstance(key, str) and (tag := self._live_tags.by_name.get(key)):
            return encoding.tag_value(tag, time.time())
        node = self.node(key)
        if node is None:
            if attribute == _VALUE and self.is_awaited(key):
                return encoding.bad_value(Status.BadWaitingForInitialData)
            raise Fault(self.why_missing(key))
        if isinstance(key, int) and key in self._session_values:
            get, kind = self._session_values[key], standard.variant_type(node.data_type)
            node = dataclasses.replace(node, value=lambda: ua.Variant(get(session), kind))
        return node.read(attribute, session.rights)
