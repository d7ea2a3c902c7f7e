import asyncio
import contextlib
import socket
import struct
from unittest.mock import Mock

import pytest
from asyncua import ua
from asyncua.ua import ua_binary
from hypothesis import given
from hypothesis import strategies as st

from bridge.errors import UserError
from bridge.mapping.loader import load
from northbound.opcua import limits
from northbound.opcua.plugin import OpcUaPlugin
from northbound.opcua.services.table import services
from northbound.opcua.status import Fault
from northbound.opcua.wire.decoding import Reader, decode
from tests.northbound.opcua.bench import Id, node_id, refused
from tests.northbound.opcua.client import section, url
from tests.plant import PATIENCE, until

HELLO = ua_binary.uatcp_to_binary(b"HEL", ua.Hello(EndpointUrl="opc.tcp://x"))
PIC = {"driver": "comm900", "port": "/dev/ttyUSB0", "arrays": {"DINT": 2}}


@contextlib.asynccontextmanager
async def dial(bench):
    reader, writer = await asyncio.open_connection(*bench.server.settings.listen)
    try:
        yield reader, writer
    finally:
        writer.transport.abort()


async def error_of(reader):
    while True:
        kind, size = struct.unpack("<4sI", await asyncio.wait_for(reader.readexactly(8), PATIENCE))
        body = await reader.readexactly(size - 8)
        if kind == b"ERRF":
            assert await reader.read() == b""
            return ua.StatusCode(int.from_bytes(body[:4], "little")).name


async def test_endpoints_have_the_url_that_the_client_dialled(bench):
    peer = await bench.channel()
    for asked, expected in [
        ("opc.tcp://gateway.example:14840/ua", "opc.tcp://gateway.example:14840/ua"),
        ("opc.tcp://shift1:secret@[::1]:1", "opc.tcp://[::1]:1"),
        ("opc.tcp://x:port", url(bench)),
        (None, url(bench)),
    ]:
        endpoints = (await peer.ask("GetEndpoints", EndpointUrl=asked)).Endpoints
        assert {each.EndpointUrl for each in endpoints} == {expected}
        assert (await peer.ask("FindServers", EndpointUrl=asked)).Servers[0].DiscoveryUrls == [expected]
    assert [each.SecurityLevel for each in endpoints] == [0, 2, 3, 4, 5, 6, 7]
    assert (await peer.ask("GetEndpoints", ProfileUris=["https"])).Endpoints == []
    assert (await peer.ask("FindServers", ServerUris=["urn:other"])).Servers == []


async def test_what_is_not_opc_ua_gets_an_error_and_the_door(bench, peer):
    for data, status in [
        (b"GET / HT", "BadTcpMessageTypeInvalid"),
        (b"HELF\xff\xff\xff\xff", "BadTcpMessageTooLarge"),
        (b"HELF\x00\x00\x00\x00", "BadTcpMessageTooLarge"),
        (b"HELF\x09\x00\x00\x00\x00", "BadDecodingError"),
        (ua_binary.uatcp_to_binary(b"HEL", ua.Hello(ReceiveBufferSize=100)), "BadTcpNotEnoughResources"),
        (HELLO + b"MSGF\x18\0\0\0" + bytes(16), "BadTcpSecureChannelUnknown"),
        (HELLO + b"MSGF\x00\x00\x01\x00", "BadTcpMessageTooLarge"),
    ]:
        async with dial(bench) as (reader, writer):
            writer.write(data)
            assert await error_of(reader) == status
    assert await peer.value(Id.Server_ServiceLevel) == 255


def get_endpoints(protocol, number):
    request = ua_binary.struct_to_binary(ua.GetEndpointsRequest())
    return protocol._connection.message_to_binary(request, request_id=number)


async def test_requests_are_served_in_order_however_their_bytes_arrive(bench, monkeypatch):
    """In pieces, or more at once than is read ahead. Those that came before the end of the stream are served too."""
    monkeypatch.setattr("northbound.opcua.wire.connection._READ_AHEAD", 100)
    protocol, answered = (await bench.channel()).client.uaclient.protocol, []
    (connection,) = bench.server.connections
    connection.send = lambda number, _body: answered.append(number)
    for byte in get_endpoints(protocol, 0):
        connection.data_received(bytes([byte]))
    for number in range(1, 30):
        protocol.transport.write(get_endpoints(protocol, number))
        await asyncio.sleep(0)
    protocol.transport.write_eof()
    await until(lambda: not bench.server.connections)
    assert answered == list(range(30))


async def test_idle_sockets_neither_stay_nor_keep_a_client_out(make_bench, monkeypatch):
    bench = await make_bench(max_sessions=2)
    first = await bench.peer()
    async with contextlib.AsyncExitStack() as stack:
        idle = [await stack.enter_async_context(dial(bench)) for _ in range(limits.SPARE_CONNECTIONS + 1)]
        second = await bench.peer()
        assert await error_of(idle[0][0]) == "BadTcpServerTooBusy"
        monkeypatch.setattr(limits, "LOGIN_TIME", 0.0)
        assert await error_of(idle[-1][0]) == "BadTimeout"
    assert [await peer.value(Id.Server_ServiceLevel) for peer in (first, second)] == [255, 255]


async def test_a_channel_whose_token_is_not_renewed_is_closed(bench, monkeypatch):
    monkeypatch.setattr(limits, "CHANNEL_LIFETIME", (0.01, 0.01))
    await bench.channel()
    await until(lambda: not bench.server.connections, timeout=limits.LOGIN_TIME - 5)


async def test_requests_have_a_size_limit_which_is_lower_before_login(bench, peer, monkeypatch):
    assert peer.session.MaxRequestMessageSize == limits.MAX_REQUEST
    assert await peer.write("label", "x" * 1_000_000) == "BadOutOfRange"
    monkeypatch.setattr(limits, "MAX_REQUEST", 100_000)
    for each, size in ((peer, 200_000), (await bench.channel(), 400_000)):
        answer = each.ask("GetEndpoints", EndpointUrl="x" * size)
        with pytest.raises((ua.UaError, ConnectionError)):
            await answer
    assert bench.server.counters()["connections_refused_total"] == 2


async def test_a_request_that_lies_about_its_lengths_is_refused_at_once(bench, peer, monkeypatch):
    encode = ua_binary.struct_to_binary
    marker = ua_binary.variant_to_binary(ua.Variant("marker"))
    for lie, status in [
        (b"\x80\xff\xff\xff\x7f", "BadDecodingError"),  # two thousand million nulls
        (b"\x8c\xff\xff\xff\x7f\xfc\xff\xff\xff", "BadDecodingError"),  # as many strings, each of length -4
        (b"\x98\x01\0\0\0" * 2000 + b"\0", "BadDecodingError"),  # arrays within arrays
        (b"\x97\x50\xc3\0\0" + bytes(50_000), "BadEncodingLimitsExceeded"),  # 50,000 DataValues of one byte
    ]:
        with monkeypatch.context() as patch:
            patch.setattr(
                "asyncua.client.ua_client.struct_to_binary", lambda r, lie=lie: encode(r).replace(marker, lie)
            )
            answer = peer.send_write("label", "marker")
        with refused(status):
            await answer
    assert await peer.write("label", "marker") == "Good"


@given(st.sampled_from(sorted(service.name for service in services(*[Mock()] * 7))), st.data())
def test_any_bytes_decode_or_give_a_fault(name, data):
    piece = st.sampled_from([b"\0", b"\1", bytes(4), b"\1\0\0\0", b"\xff" * 4]) | st.binary(max_size=6)
    body = b"".join(data.draw(st.lists(piece, max_size=40)))
    kind = getattr(ua, f"{name}Request")
    try:
        assert type(asyncio.run(decode(kind, Reader(body), 100))).__name__.startswith(name)
    except Fault as fault:
        assert str(fault) in ("BadDecodingError", "BadTooManyOperations")


async def test_stopping_tells_waiting_clients(bench, peer):
    await peer.subscribe(keep_alive=100_000)
    await peer.publish()
    waiting = peer.publish()
    await peer.read(node_id("level"))
    await bench.server.stop()
    with refused("BadShutdown"):
        await waiting


async def test_the_defaults_are_closed_and_tags_are_listed(make_plant):
    plant = await make_plant({"opcua": None, "devices": {"cutter": PIC}})
    mapping = load(plant.path)
    settings = mapping.sections["opcua"]
    assert (str(settings.listen), settings.security, settings.anonymous) == ("127.0.0.1:4840", "encrypted", "none")
    assert OpcUaPlugin.listing(settings, mapping, plant.state)["cutter.DINT1"] == {"node_id": "ns=2;s=cutter.DINT1"}


def test_mistakes_and_doubts_in_the_section(tmp_path):
    path = tmp_path / "plant.yaml"
    path.write_text("version: 1\nopcua:\n  listen: 0.0.0.0:4840\n  security: None\n  anonymous: write\ndevices: {}\n")
    assert any("plant.yaml:5" in str(each) and "anybody" in str(each) for each in load(path).warnings)
    path.write_text("version: 1\nopcua:\n  hosts: opc.tcp://gateway:4840\ndevices: {}\n")
    with pytest.raises(UserError, match=r"plant.yaml:3.*without opc.tcp://"):
        load(path)


async def test_a_port_in_use_gets_one_clear_line(make_plant):
    plant = await make_plant({"opcua": section(), "devices": {"cutter": PIC}})
    with (
        socket.create_server(load(plant.path).sections["opcua"].listen),
        pytest.raises(UserError, match="port is in use"),
    ):
        await plant.embed()
