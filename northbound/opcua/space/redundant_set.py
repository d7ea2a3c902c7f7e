"""Non-transparent warm redundancy (Part 4, 6.6.2.4, and Part 5, 6.3.9): which servers are in the set."""

import dataclasses
from typing import NamedTuple

from asyncua import ua

from bridge.role import Redundancy
from northbound.opcua.space import standard
from northbound.opcua.space.nodes import Node, References

Id = ua.ObjectIds
SECTION = "opcua"
_OBJECT, _URIS = Id.Server_ServerRedundancy, Id.Server_ServerRedundancy_ServerUriArray
NODES = (_OBJECT, _URIS)
"""The nodes that differ from those of a server without redundancy."""


class PartnerServer(NamedTuple):
    """The OPC UA server of a partner, as it has announced itself."""

    bridge: str
    uri: str
    urls: list[str]


def partner_servers(redundancy: Redundancy | None) -> list[PartnerServer]:
    """An absent partner is listed too: a client that connects now must know where to go later."""
    found = []
    for partner in redundancy.partners if redundancy else ():
        match partner.servers.get(SECTION):
            case {"uri": str(uri), "urls": [*urls]}:
                found.append(PartnerServer(partner.name, uri, [url for url in urls if isinstance(url, str)]))
    return found


def server_uris(own: str, redundancy: Redundancy | None) -> list[str]:
    """This server's comes first, as ServerArray demands."""
    return list(dict.fromkeys([own, *(server.uri for server in partner_servers(redundancy))]))


def node(key: int) -> Node:
    """One of `NODES`."""
    model = standard.node(_OBJECT if key == _OBJECT else Id.NonTransparentRedundancyType_ServerUriArray)
    assert model
    if key == _OBJECT:
        return dataclasses.replace(model, definition=Id.NonTransparentRedundancyType)
    return dataclasses.replace(model, key=_URIS)


def references(key: int) -> list[References]:
    """Those of one of `NODES`."""
    definition = References(Id.HasTypeDefinition, True, [node(key).definition])
    if key == _URIS:
        return [definition, References(Id.HasProperty, False, [_OBJECT])]
    kept = [group for group in standard.references(_OBJECT) if group.type != Id.HasTypeDefinition]
    return [definition, *kept, References(Id.HasProperty, True, [_URIS])]
