import asyncio
import contextlib
import errno
import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bridge.driver import Host
from bridge.errors import NoAnswer, Unreachable, UserError
from bridge.mapping.loader import load
from bridge.mapping.validation import from_keys
from southbound.comm900.arcnet import codec, interface, peer, simulator
from southbound.comm900.arcnet.codec import MessageType, Packet
from southbound.comm900.arcnet.driver import ArcnetDriver
from southbound.comm900.arcnet.settings import ArcnetSettings, NetworkSettings
from southbound.comm900.arcnet.simulator import ArcnetOptions, ArcnetSimulator
from southbound.comm900.codec import Area, Command, FrameError
from tests.plant import until

h = bytes.fromhex
UNUSED = "00 00 00 00 00 00 00"
WRITE = "F0 00 01 12 01 00 C0 0B 04 05 00 00 7F FF FF AB FB 81"
WRITTEN = "F0 01 00 0E 01 00 40 0B 04 00 00 B1 FE 81"


def test_the_manuals_frames_behind_the_manuals_header():
    command = Command(1, True, Area.DINT, 5, 4, h("00 7F FF FF"))
    assert Packet.carrying(command, 0, 1, 7).encode() == h(f"00 01 00 00  D7 01 07 {UNUSED}  {WRITE}")
    response = codec.decode(h(f"01 00 00 E8  D7 01 09 {UNUSED}  {WRITTEN}  00 00 00"))
    assert response.frame.answers(command)
    assert response.ack().encode() == h(f"00 01 00 00  D7 FE 09 {UNUSED}")
    assert str(response) == "node 1 to 0, ladder message 9: #1 DINT: written"
    assert [codec.next_number(number) for number in (0, 1, 254, 255)] == [1, 2, 255, 1]


@given(st.sampled_from([b"", h("06 03 00 00 D7"), h(f"06 03 00 00 D7 01 01 {UNUSED} F0")]), st.binary(max_size=40))
def test_any_bytes_give_a_packet_or_a_frame_error(start, rest):
    with contextlib.suppress(FrameError):
        packet = codec.decode(start + rest)
        assert codec.decode(packet.encode()) == packet


class Tapped(ArcnetSimulator):
    """`fate(packet)` says how many times each packet arrives."""

    def copies(self, packet):
        self.seen.append(packet)
        return self.fate(packet)


class Bench:
    async def read(self, address):
        (block,) = self.driver.plan([ArcnetDriver.locate(self.driver.settings, {}, address)])
        return (await self.driver.read(block))[0]

    async def write(self, address, value):
        await self.driver.write(ArcnetDriver.locate(self.driver.settings, {}, address), value)

    def ours(self, kind):
        return [packet for packet in self.simulator.seen if packet.source == 3 and packet.type is kind]

    def theirs(self, kind):
        return [packet for packet in self.simulator.seen if packet.source != 3 and packet.type is kind]

    def lose_first(self, source, kind):
        self.simulator.seen.clear()
        first = []

        def fate(packet):
            if (packet.source, packet.type) == (source, kind) and not first:
                first.append(packet)
                return 0
            return 1

        self.simulator.fate = fate


@pytest.fixture
async def make_bench(tmp_path):
    async with contextlib.AsyncExitStack() as stack:

        async def make(protocol="auto", nodes=(6,), **options):
            pic = {"arrays": {"DINT": 100, "USINT": 240}, "protocol": protocol}
            keys = {"interface": "arc0", "node": 3, "timeout": "20s", "nodes": dict.fromkeys(nodes, pic)}
            bench = Bench()
            options = from_keys(ArcnetOptions, {"animate": False, **options})
            bench.simulator = tapped = Tapped(from_keys(ArcnetSettings, keys), options, tmp_path)
            tapped.seen, tapped.fate = [], lambda packet: ArcnetSimulator.copies(tapped, packet)
            keys |= await tapped.start()
            stack.push_async_callback(tapped.stop)
            bench.driver = ArcnetDriver(from_keys(ArcnetSettings, keys), Host())
            stack.push_async_callback(bench.driver.close)
            await bench.driver.open()
            return bench

        yield make


async def test_numbers_roll_over_to_one_and_every_response_is_acknowledged(make_bench):
    bench = await make_bench()
    for _ in range(256):
        await bench.read("node6.DINT0")
    numbers = [packet.number for packet in dict.fromkeys(bench.ours(MessageType.LADDER))]
    assert numbers == [*range(1, 256), 1, 2]
    await until(lambda: [p.ack() for p in bench.theirs(MessageType.LADDER)] == bench.ours(MessageType.LADDER_ACK))


@pytest.mark.parametrize("lost", [(3, MessageType.LADDER), (6, MessageType.LADDER)], ids=["command", "response"])
async def test_a_lost_message_is_sent_again_unchanged_after_200_ms(make_bench, lost):
    bench = await make_bench()
    bench.lose_first(*lost)
    began = asyncio.get_running_loop().time()
    await bench.write("node6.DINT5", -33024)
    assert asyncio.get_running_loop().time() - began > 0.19
    first, *again = [packet for packet in bench.simulator.seen if (packet.source, packet.type) == lost]
    assert set(again) == {first}
    assert [(taken.address, taken.value) for taken in bench.simulator.taken] == [("node6.DINT5", -33024)]


async def test_an_acknowledged_command_is_not_sent_again(make_bench):
    bench = await make_bench()
    bench.driver.settings.__dict__["timeout"] = 0.5
    bench.simulator.pics["node6"].scanning = False
    bench.simulator.seen.clear()
    with pytest.raises(NoAnswer, match=r"acknowledges, but gives no answer\. Check that its ladder is scanning"):
        await bench.read("node6.DINT0")
    assert len(bench.ours(MessageType.LADDER)) == 1


async def test_a_duplicate_response_is_acknowledged_again_and_not_used(make_bench):
    bench = await make_bench()
    notes = []
    bench.driver.host.trace.sink = lambda entry: notes.append(entry.text)
    await until(lambda: bench.ours(MessageType.LADDER_ACK))
    bench.lose_first(3, MessageType.LADDER_ACK)
    await bench.read("node6.DINT0")
    await until(lambda: len(bench.ours(MessageType.LADDER_ACK)) >= 2)
    assert "message 2 from node 6 is a duplicate" in notes


async def test_a_restarted_pic_may_use_the_same_number_again(make_bench):
    bench = await make_bench()
    bench.simulator.reset()
    bench.simulator.set("node6.DINT0", 9)
    assert await bench.read("node6.DINT0") == 9
    assert {packet.number for packet in bench.theirs(MessageType.LADDER)} == {1}


@pytest.mark.parametrize("protocol", ["old", "auto"])
async def test_the_old_protocol_has_no_acknowledgments_and_no_resends(make_bench, protocol):
    bench = await make_bench(protocol, old=[6])
    await bench.write("node6.DINT5", 7)
    assert await bench.read("node6.DINT5") == 7
    assert {packet.type for packet in bench.simulator.seen} == {MessageType.LADDER}
    assert any(packet.number for packet in bench.simulator.seen) is (protocol == "auto")
    bench.driver.settings.__dict__["timeout"] = 0.3
    bench.lose_first(3, MessageType.LADDER)
    with pytest.raises(NoAnswer, match="no answer from node6"):
        await bench.write("node6.DINT5", 8)
    assert len(await until(lambda: bench.simulator.seen)) == 1


async def test_many_pics_under_loss_and_duplicates_take_each_write_once(make_bench, monkeypatch):
    for module in (peer, simulator):
        monkeypatch.setattr(module, "ACK_TIME", 0.02)
    monkeypatch.setattr(simulator, "RESENDS", 1000)
    nodes = [node for node in range(50, 90) if node != 65]
    bench = await make_bench("acknowledged", nodes, loss=0.2, duplicates=0.2)

    async def exercise(node):
        for step in range(5):
            await bench.write(f"node{node}.DINT5", node * 10 + step)
            assert await bench.read(f"node{node}.DINT5") == node * 10 + step

    await asyncio.gather(*map(exercise, nodes))
    expected = [(f"node{node}.DINT5", node * 10 + step) for node in nodes for step in range(5)]
    assert sorted((taken.address, taken.value) for taken in bench.simulator.taken) == expected
    assert len(set(bench.ours(MessageType.LADDER))) < len(bench.ours(MessageType.LADDER))


@pytest.mark.parametrize("size", [229, 230, 232, 240])
async def test_padded_packets(make_bench, size):
    bench = await make_bench()
    bench.simulator.set(f"node6.USINT{size - 1}", 0x81)
    assert (await bench.driver.ask("node6", Area.USINT, 0, size)).data == bytes(size - 1) + b"\x81"


async def test_only_a_sound_response_from_the_right_node_counts():
    """Against a peer of literal bytes."""
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        link.bind(("127.0.0.1", 0))
        link.setblocking(False)
        keys = {"interface": f"udp://127.0.0.1:{link.getsockname()[1]}", "timeout": "20s"}
        driver = ArcnetDriver(from_keys(ArcnetSettings, keys | {"nodes": {1: {"protocol": "acknowledged"}}}), Host())
        loop = asyncio.get_running_loop()
        await driver.connect()
        try:
            asking = asyncio.create_task(driver.exchange("node1", Command(1, True, Area.DINT, 5, 4, h("00 7F FF FF"))))
            request, sender = await loop.sock_recvfrom(link, 999)
            assert request == h(
                f"03 01 00 00  D7 01 01 {UNUSED}  F0 03 01 12 01 00 C0 0B 04 05 00 00 7F FF FF A8 FB 81"
            )
            for stray in (
                f"01 03 00 00  D7 FE 01 {UNUSED}",
                f"02 03 00 00  D7 01 11 {UNUSED} {WRITTEN}",
                f"01 04 00 00  D7 01 12 {UNUSED} {WRITTEN}",
                f"01 03 00 00  D4 01 13 {UNUSED} {WRITTEN}",
                f"01 03 00 00  D7 01 14 {UNUSED} {WRITTEN.replace('B1', 'B2')}",
                f"01 03 00 00  D7 02 15 {UNUSED} {WRITTEN}",
            ):
                link.sendto(h(stray), sender)
            assert await loop.sock_recv(link, 999) == h(f"03 01 00 00  D7 FF 15 {UNUSED}")
            assert not asking.done()
            link.sendto(h(f"01 03 00 00  D7 01 16 {UNUSED} {WRITTEN}"), sender)
            assert (await asking).status == 0
            assert await loop.sock_recv(link, 999) == h(f"03 01 00 00  D7 FE 16 {UNUSED}")
        finally:
            await driver.close()


@pytest.mark.parametrize(
    ("card", "complaint"),
    [
        ((7, b"\x03"), None),
        ((7, b"\x04"), "the card of arc0 is node 4, not 3"),
        ((1, bytes(6)), "arc0 is not an ARCNET interface"),
        (errno.EPERM, "needs the capability CAP_NET_RAW"),
        (errno.ENODEV, "there is no such interface"),
    ],
)
async def test_opening_a_card_that_a_datagram_socket_stands_in_for(monkeypatch, card, complaint):
    calls = []

    class Card(socket.socket):
        def __init__(self, *arguments):
            calls.append(arguments)
            super().__init__(type=socket.SOCK_DGRAM)

        def bind(self, address):
            calls.append(address)
            if isinstance(card, int):
                raise OSError(card, "refused")

        def getsockname(self):
            return ("arc0", 0x1A, 0, *card)

    settings = from_keys(NetworkSettings, {"interface": "arc0", "node": 3})
    with monkeypatch.context() as patch:
        patch.setattr(socket, "socket", Card)
        with pytest.raises(Unreachable, match=complaint) if complaint else contextlib.nullcontext():
            port, node = await interface.open_interface(settings)
            port.close()
            assert node == 3
    assert calls == [(socket.AF_PACKET, socket.SOCK_RAW, 0), ("arc0", 0x001A)]


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ("nodes: {65: {}}", "never 65"),
        ("nodes: {0: {}}", "1 to 255"),
        ("node: 0x41, nodes: {6: {}}", "never 65"),
        ("node: 6, nodes: {6: {}}", "the bridge's own node number"),
        ("nodes: {6: {}}, tags: {a: {address: node7.DINT0}}", "needs 7 under `nodes`"),
        ("nodes: {6: {arrays: {DINT: 10}}}, tags: {a: {address: node6.DINT10}}", "past the end of DINT"),
    ],
)
def test_mistakes_in_a_mapping(tmp_path, keys, complaint):
    text = f"version: 1\ndevices:\n  d: {{driver: comm900-arcnet, interface: arc0, {keys}}}\n"
    (path := tmp_path / "plant.yaml").write_text(text)
    with pytest.raises(UserError, match=complaint):
        load(path)
