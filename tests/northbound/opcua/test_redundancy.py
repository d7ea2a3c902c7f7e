"""Non-transparent warm redundancy, as a client sees it."""

from asyncua import ua

from bridge.role import Role
from bridge.state import State
from northbound.opcua.certificates.own import OwnCertificate
from tests.northbound.opcua.bench import Attribute, Id
from tests.northbound.opcua.test_server_object import health
from tests.northbound.roles import HandSetRole, give_role

URIS = Id.Server_ServerRedundancy_ServerUriArray


async def links(peer, node, kind, **fields):
    found = await peer.browse(node, ReferenceTypeId=ua.NodeId(kind), **fields)
    return [(each.NodeId.Identifier, each.BrowseName.Name) for each in found.References]


async def test_a_lone_server_is_in_no_redundant_set(peer):
    assert await links(peer, Id.Server_ServerRedundancy, Id.HasTypeDefinition) == [(2034, "ServerRedundancyType")]
    assert (await peer.read(URIS)).StatusCode.name == "BadNodeIdUnknown"


async def test_a_client_finds_the_partner(make_bench, monkeypatch):
    partner = HandSetRole("edge-b", Role.ABSENT)
    role = give_role(monkeypatch, HandSetRole(partner=partner))
    bench = await make_bench()
    peer, own = await bench.peer(), bench.server.guard.identity.uri
    assert role.announced == {"opcua": {"uri": own, "urls": bench.server.urls()}}
    partner.announce("opcua", {"uri": 5})
    assert await peer.value(URIS) == [own]

    partner.announce("opcua", {"uri": "urn:!b", "urls": ["opc.tcp://edge-b.example:4840"]})
    assert await peer.value(URIS) == ["urn:!b", own]
    assert await peer.value(Id.Server_ServerArray) == [own, "urn:!b"]
    assert await peer.value(Id.Server_ServerRedundancy_RedundancySupport) == 2
    assert (await peer.value(URIS, Attribute.DataType), await peer.value(URIS, Attribute.ValueRank)) == (
        ua.NodeId(12),
        1,
    )
    assert await links(peer, 2296, Id.HasTypeDefinition) == [(2039, "NonTransparentRedundancyType")]
    assert await links(peer, 2296, Id.HasProperty) == [(3709, "RedundancySupport"), (11314, "ServerUriArray")]
    assert await links(peer, URIS, Id.HasProperty, BrowseDirection=1) == [(2296, "ServerRedundancy")]
    children = (await peer.browse(Id.Server)).References
    assert [each.TypeDefinition.Identifier for each in children if each.NodeId.Identifier == 2296] == [2039]
    assert [each.ApplicationUri for each in await peer.client.find_servers()] == [own, "urn:!b"]
    (found,) = await peer.client.find_servers(["urn:!b"])
    assert found.DiscoveryUrls == ["opc.tcp://edge-b.example:4840"]

    assert bench.server.healthy
    partner.announce("opcua", {"uri": own, "urls": []})
    assert not bench.server.healthy
    assert "edge-b has the same ApplicationUri" in bench.server.status()
    assert str(OwnCertificate(bench.state).private.relative_to(bench.state.folder)) in bench.server.status()


async def test_the_active_server_always_has_the_highest_level(make_bench, monkeypatch):
    monkeypatch.setattr("northbound.opcua.subscriptions.feeds.Feeds.poll", lambda _: _nothing())
    role = give_role(monkeypatch, HandSetRole(role=Role.NO_CONTACT))
    bench = await make_bench()
    peer = await bench.peer()
    await (await peer.subscribe()).monitor(Id.Server_ServiceLevel)
    levels = await peer.values()
    for each in (Role.MAINTENANCE, Role.STANDBY, Role.ACTIVE):
        role.become(each)
        levels += [
            each.Value.Value.Value
            for each in (await peer.news()).NotificationMessage.NotificationData[0].MonitoredItems
        ]
    assert levels == [1, 0, 50, 255]
    bench.device.online = {"": False}
    assert await health(peer) == ("Running", 100)
    role.role = Role.STANDBY
    assert await health(peer) == ("Running", 50)


async def _nothing():
    """In place of the periodic poll, so that only the change of role can bring a new level."""


def test_two_bridges_on_one_computer_get_different_uris(tmp_path):
    a, b = (OwnCertificate(State(tmp_path / name), name).ensure([]).uri for name in ("a", "b 2"))
    assert (a, b) == (f"{a.removesuffix(':a')}:a", f"{a.removesuffix(':a')}:b%202")
