"""The quick ways through Read and CreateMonitoredItems give what the general ones do, and never anything stale."""

import dataclasses
import functools
import math
import random
import struct
from unittest.mock import Mock

import pytest
from asyncua import ua
from asyncua.common.connection import SecureConnection, TransportLimits
from asyncua.ua import ua_binary

from bridge.live_tags import LiveTags
from bridge.runtime.store import TagStore
from bridge.storage.users import UserFile
from bridge.users import Role
from bridge.values import DataType, Quality
from northbound.opcua import limits
from northbound.opcua.status import Fault
from northbound.opcua.wire import encoding, shortcuts
from northbound.opcua.wire.channel import POLICIES, Mode
from northbound.opcua.wire.chunks import Chunks
from northbound.opcua.wire.decoding import Reader, decode
from northbound.opcua.wire.tag_values import RecentChanges, TagValues
from tests.northbound.opcua.bench import TAGS, Attribute, browse_description, item, node_id, refused, spec
from tests.northbound.opcua.parties import Party
from tests.plant import until

NEITHER = ua.TimestampsToReturn.Neither


def wanted(*names):
    return [ua.ReadValueId(node_id(name), Attribute.Value) for name in names]


async def poll(peer):
    """The same bytes each time, as an HMI sends them."""
    answers = []
    for _ in range(4):  # by then the list and its values are kept
        found = await peer.read_all(wanted("level", "count", "flow", "label", "sensor"))
        answers.append([(data.Value.Value, data.StatusCode.name) for data in found[:2]])
    assert answers[1:] == answers[:-1]
    return answers[0]


async def test_a_repeated_read_follows_a_change_a_lost_device_and_a_reload(bench, peer):
    assert await poll(peer) == [(None, "BadWaitingForInitialData")] * 2
    bench.set("level", 1.0)
    bench.set("count", 2)
    assert await poll(peer) == [(1.0, "Good"), (2, "Good")]
    bench.set("level", 3.0, quality=Quality.UNCERTAIN)
    assert await poll(peer) == [(3.0, "Uncertain"), (2, "Good")]
    bench.device.suspend("it is lost.")
    assert await poll(peer) == [(None, "BadNoCommunication")] * 2
    bench.set("level", 4.0)
    bench.set("count", 5)
    assert await poll(peer) == [(4.0, "Good"), (5, "Good")]
    bench.define([spec("level", DataType.INT16)], [])
    assert [(value, status[:3]) for value, status in await poll(peer)] == [(None, "Bad")] * 2
    bench.set("level", -6)
    assert await poll(peer) == [(-6, "Good"), (None, "BadNodeIdUnknown")]
    bench.define(TAGS)
    bench.set("count", 7)
    assert (await poll(peer))[1] == (7, "Good")


async def test_a_repeated_read_has_a_tag_fetched_once_a_reload_has_made_its_scan_slow(bench, peer):
    bench.set("level", 1.0)
    await poll(peer)
    assert not bench.requests
    bench.define([dataclasses.replace(TAGS[0], scan=60.0), *TAGS[1:]])
    await poll(peer)
    assert {tuple(request.job.addresses) for request in bench.requests} == {("level",)}


async def test_a_repeated_read_is_bad_as_soon_as_the_worker_is_overdue(bench, peer):
    """As after the main process has stood still: the store has not marked anything yet."""
    bench.set("level", 1.0)
    bench.set("count", 2)
    assert await poll(peer) == [(1.0, "Good"), (2, "Good")]
    bench.device.believe_until(0.0)
    assert await poll(peer) == [(None, "BadNoCommunication")] * 2
    bench.device.believe_until(math.inf)
    assert await poll(peer) == [(1.0, "Good"), (2, "Good")]


async def test_a_repeated_read_gives_each_user_the_rights_of_the_moment(bench):
    operator, viewer = await bench.peer("operator"), await bench.peer("viewer")
    for _ in range(2):
        assert [await peer.value("level", Attribute.UserAccessLevel) for peer in (operator, viewer)] == [3, 1]
        assert await poll(operator) == await poll(viewer)
    UserFile(bench.state).set_rights("operator", Role.VIEWER, [])
    await until(lambda: len(bench.server.sessions) == 1)
    with pytest.raises((ua.UaError, ConnectionError)):
        await poll(operator)
    await (demoted := await bench.channel()).create_session()
    await demoted.activate("operator")
    assert await demoted.value("level", Attribute.UserAccessLevel) == 1


async def decode_read(decoder, body, most):
    """As the dispatcher does."""
    return decoder.at_once(body, most) or await decoder.decode(body, most)


async def test_the_remembered_lists_are_bounded(monkeypatch):
    monkeypatch.setattr(limits, "REMEMBERED_READS", 4000)
    monkeypatch.setattr(limits, "NOTICED_READS", 20)
    decoder = shortcuts.ReadDecoder()
    for name in [*(f"t{number}" for number in range(50)), *range(50), "t49", 49, "long" * 2000]:
        body = ua_binary.struct_to_binary(ua.ReadParameters(NodesToRead=wanted(name)))
        for _ in range(3):
            *_, nodes = await decode_read(decoder, Reader(body), 10)
            assert [_target(each)[0] for each in nodes.wanted] == [node_id(name)]
        assert len(decoder._seen_once) <= 20
        assert 0 < sum(map(len, decoder._known)) < decoder.size <= 4000


@pytest.mark.parametrize("inner", ["", "\3\2\0\5\0\0\0rig.a"])
async def test_a_name_that_holds_the_bytes_between_two_names_stays_one_name(inner):
    ending = "\r" + "\0" * 13
    names = [f"rig.a{ending}{inner}", "rig.b"]
    listed = b"".join(encoding.node_id(name) + ending.encode() for name in names)
    *_, nodes = await decode_read(shortcuts.ReadDecoder(), Reader(struct.pack("<dii", 0, 2, 2) + listed), 10)
    assert nodes.wanted == names
    with pytest.raises(Fault):
        await decode_read(shortcuts.ReadDecoder(), Reader(struct.pack("<dii", 0, 2, 3) + listed), 10)


def _target(target):
    if isinstance(target, str):
        return ua.NodeId(target, 2), Attribute.Value, None, None
    return target.NodeId, target.AttributeId, target.IndexRange or None, target.DataEncoding.Name or None


def _read(parameters):
    if isinstance(parameters, tuple):
        return *parameters[:2], [*map(_target, parameters[2].wanted)]
    return parameters.MaxAge, parameters.TimestampsToReturn, [*map(_target, parameters.NodesToRead)]


def _browse(parameters):
    nodes = [
        each if isinstance(each, tuple) else (encoding.key_of(each.NodeId), each) for each in parameters.NodesToBrowse
    ]
    nodes = [(key, dataclasses.replace(how, NodeId=None)) for key, how in nodes]
    return parameters.View, parameters.RequestedMaxReferencesPerNode, nodes


def _create(parameters):
    items = []
    for each in parameters.ItemsToCreate:
        if isinstance(each, tuple):
            target, handle, how = each
        else:
            target, handle = each.ItemToMonitor, encoding.uint32(each.RequestedParameters.ClientHandle)
            how = shortcuts.Monitoring.of(each.MonitoringMode, each.RequestedParameters)
        sieve = None if isinstance(how.filter, ua.ExtensionObject) and how.filter.TypeId.is_null() else how.filter
        items.append((_target(target), handle, dataclasses.replace(how, filter=sieve)))
    return parameters.SubscriptionId, parameters.TimestampsToReturn, items


async def _outcome(decoding, summary):
    try:
        return repr(summary(await decoding)).replace("<AttributeIds.Value: 13>", "13")
    except Fault as fault:
        return fault.status


@pytest.mark.parametrize("service", ["Read", "Read of attributes", "CreateMonitoredItems", "Browse"])
async def test_a_request_with_any_byte_changed_or_cut_short_is_decoded_as_asyncua_does(service):
    items = [
        item("level"),
        item("größe", queue=1),
        item("ä", handle=3, queue=1),
        item("c", handle=4, queue=1),
        item("level", handle=2, filter=ua.DataChangeFilter(ua.DataChangeTrigger.StatusValue, 1, 0.5)),
        item("a", index_range="1"),
        item(2258),
        item("b", Attribute.DataType),
    ]
    if service.startswith("Read"):
        parameters = ua.ReadParameters(NodesToRead=[each.ItemToMonitor for each in items[:2]] * 2)
        if service == "Read of attributes":
            parameters.NodesToRead = [each.ItemToMonitor for each in items[-4:]]
        quick, summary = functools.partial(decode_read, shortcuts.ReadDecoder()), _read
    elif service == "Browse":
        parameters = ua.BrowseParameters(NodesToBrowse=[browse_description(name) for name in ("a", "größe", 85, "b")])
        quick, summary = shortcuts.decode_browse, _browse
    else:
        parameters, quick, summary = ua.CreateMonitoredItemsParameters(1, 2, items), shortcuts.decode_create, _create
    whole, choose = ua_binary.struct_to_binary(parameters), random.Random(0).choice
    for place in range(len(whole) + 1):
        for body in (whole[:place], whole[:place] + bytes([choose([0, 1, 3, 255])]) + whole[place + 1 :]):
            general = await _outcome(decode(type(parameters), Reader(body), 100), summary)
            assert await _outcome(quick(Reader(body), 100), summary) == general, body


@pytest.mark.parametrize("timestamps", list(encoding.TRIMS))
def test_tags_are_encoded_together_as_they_are_one_by_one(timestamps, monkeypatch):
    monkeypatch.setattr("time.time", lambda: 2e9)
    choose, store, trim = random.Random(0).choice, TagStore(), encoding.TRIMS[timestamps] or bytes
    store.define("rig", [spec(f"t{number}", choose(list(DataType))) for number in range(30)])
    tags, fitting = list(store), {DataType.STRING: ["", "größe"], DataType.BYTES: [b"\0"]}
    for _ in range(200):
        for tag in tags:
            tag.value = choose([None, *fitting.get(tag.spec.type, [0, 1, 1, 1])])
            tag.source_time, tag.server_time = choose([1e9, 1.5e9]), choose([1e9, 1.5e9, 1.7e9])
            tag.quality = choose([Quality.GOOD] * 10 + list(Quality))
        odd = choose(tags)
        odd.value, odd.source_time = choose([odd.value, -1, 70_000, 1.5, 1e300, "text"]), choose([0.0, 1e9, 1e9])
        store.freshness["rig"].until = choose([math.inf] * 5 + [0.0])
        values, server_time = TagValues(tags).encode(RecentChanges(LiveTags(store)), timestamps)
        assert [data + server_time for data in values] == [trim(encoding.tag_value(tag, 2e9)) for tag in tags]


def test_kept_values_are_those_of_the_moment_whatever_happens_between_reads(monkeypatch):
    clock, dice, store = [1e9], random.Random(0), TagStore()
    monkeypatch.setattr("time.time", lambda: clock[0])
    monkeypatch.setattr(limits, "NOTED_CHANGES", 40)
    specs = [spec(f"t{number}", DataType.INT16 if number else DataType.STRING) for number in range(20)]
    store.define("rig", specs)
    changes, tags, reused = RecentChanges(LiveTags(store)), list(store), 0
    changes.follow()
    lists = [(TagValues(each), each) for each in (tags, tags[:8], tags[5:9] * 2)]
    for _ in range(4000):
        clock[0] += dice.choice([1, 1, 1, 0, -1])
        some, throw = dice.sample(tags[1:], dice.randint(1, 4)), dice.random()
        if throw < 0.25:
            quality = dice.choice([Quality.GOOD] * 3 + [Quality.UNCERTAIN])
            store.update(some, [dice.randrange(33_000) for _ in some], quality, clock[0])
        elif throw < 0.28:
            store.update(tags[:1], ["x" * dice.choice([1, 2, 1000])], Quality.GOOD, clock[0])
        elif throw < 0.32:
            store.mark_bad(some, dice.choice([Quality.NO_COMMUNICATION, Quality.SENSOR_FAILURE]))
        elif throw < 0.37:
            store.freshness["rig"].until = dice.choice([0.0, math.inf, math.inf])
        elif throw < 0.372 and len(specs) > 15:
            store.define("rig", specs := specs[:-1])
        else:
            (together, listed), timestamps = dice.choice(lists), dice.choice([2] * 20 + list(encoding.TRIMS))
            kept, trim = together._kept, encoding.TRIMS[timestamps] or bytes
            values, server_time = together.encode(changes, timestamps)
            reused += values is kept
            expected = [trim(encoding.tag_value(tag, clock[0])) for tag in listed]
            assert [data + server_time for data in values] == expected
            assert sum(map(len, together._kept)) < 1000
        assert len(changes._tags) <= 40
    assert reused > 300


def test_a_list_of_which_most_changes_is_packed_as_its_tags_are_one_by_one(monkeypatch):
    monkeypatch.setattr("time.time", lambda: 2e9)
    dice, store = random.Random(0), TagStore()
    kinds = [kind for kind in DataType if kind not in (DataType.STRING, DataType.BYTES)]
    store.define("rig", [spec(f"t{number}", kind) for number, kind in enumerate(kinds)])
    changes, tags, packed = RecentChanges(LiveTags(store)), list(store), 0
    changes.follow()
    together = TagValues(tags)
    for turn in range(2000):
        some, odd, throw = dice.sample(tags, dice.choice([0, 1, *[len(tags)] * 6])), [dice.choice(tags)], dice.random()
        store.update(some, [dice.randrange(2) for _ in some], Quality.GOOD, 1e9 + turn)
        if throw < 0.1:
            store.update(odd, [dice.choice([None, -1, 1e300])], Quality.GOOD, dice.choice([0.0, 1e9]))
        elif throw < 0.13:
            store.update(odd, [1], Quality.UNCERTAIN, 1e9)
        elif throw < 0.16:
            store.mark_bad(odd, Quality.SENSOR_FAILURE)
        store.freshness["rig"].until = dice.choice([math.inf] * 20 + [0.0])
        timestamps = dice.choice([2] * 5 + list(encoding.TRIMS))
        if whole := together.encode_changing(changes, timestamps):
            packed += 1
        else:
            values, server_time = together.encode(changes, timestamps)
            whole = server_time.join([*values, b""])
        assert whole == b"".join((encoding.TRIMS[timestamps] or bytes)(encoding.tag_value(tag, 2e9)) for tag in tags)
    assert packed > 300


async def test_a_repeated_read_of_values_that_all_change_shows_each_change_and_a_lost_device(bench, peer):
    for number in range(6):
        bench.set("level", float(number))
        bench.set("count", number + 10)
        found = await peer.read_all(wanted("level", "count"))
        assert [data.Value.Value for data in found] == [number, number + 10]
    bench.spoil("level")
    bench.spoil("count")
    found = await peer.read_all(wanted("level", "count"))
    assert [data.StatusCode.name for data in found] == ["BadNoCommunication"] * 2


@pytest.mark.parametrize("mask", [63, 0, 8, 21, 42])
async def test_tags_are_browsed_as_their_nodes_describe_them(bench, peer, mask, monkeypatch):
    more = [spec("größe.tür", DataType.BOOL, states={0: "zu", 1: "auf"}), spec("erase.last.time"), spec("count.a.b")]
    bench.define([*TAGS, *more])
    nodes = ["", "count", "größe", "loop", "erase", "erase.last", "none", "level", 85, 2253]
    asked = [browse_description(name, ResultMask=mask) for name in nodes]
    asked += [browse_description(name, ResultMask=mask, NodeClassMask=4, BrowseDirection=2) for name in nodes]
    quick = (await peer.ask("Browse", NodesToBrowse=asked)).Results
    monkeypatch.setattr("northbound.opcua.services.browse._HAS_COMPONENT", None)
    assert quick == [(await peer.ask("Browse", NodesToBrowse=[each])).Results[0] for each in asked]
    assert sum(len(each.References or ()) for each in quick) > 30


@pytest.mark.parametrize("others", [0, 3, 30])
async def test_a_read_of_tags_and_other_things_keeps_their_order(bench, peer, others):
    bench.set("level", 1.0)
    bench.set("label", "text")
    tags = wanted("level", "label", "count") * 5
    rest = [*wanted("none", 2259), ua.ReadValueId(node_id("level"), Attribute.DataType)] * (others // 3)
    asked = random.Random(0).sample(tags + rest, len(tags + rest))
    alone = [(await peer.read_all([each], NEITHER))[0] for each in asked]
    assert [await peer.read_all(asked, NEITHER) for _ in range(2)] == [alone] * 2


async def test_a_read_of_many_long_texts_is_refused_before_it_is_built(bench, peer, monkeypatch):
    bench.set("label", "x" * 1_000_000)
    built = []
    monkeypatch.setitem(encoding.PACKERS, DataType.STRING, lambda *_: built.append(1) or bytes(1_000_000))
    with refused("BadResponseTooLarge"):
        await peer.read_all(wanted("label") * 100)
    assert len(built) < 10


@pytest.mark.parametrize("mode", [Mode.Sign, Mode.SignAndEncrypt], ids=lambda mode: mode.name)
@pytest.mark.parametrize("policy", list(POLICIES.values()), ids=lambda policy: policy.__name__)
def test_chunks_are_the_bytes_that_asyncua_makes_and_takes(policy, mode, monkeypatch):
    monkeypatch.setattr(ua.utils, "create_nonce", lambda size: bytes(size))  # so both ends have the same keys
    party, dice = Party(), random.Random(0)

    def opened(kind):
        end = kind(policy(party.certificate, party.certificate, party.key, mode), TransportLimits(8192, 8192, 0, 0))
        end.open(ua.OpenSecureChannelParameters(ClientNonce=bytes(32)), Mock(get_new_channel_id=lambda: 7))
        return end

    ours, theirs = opened(Chunks), opened(SecureConnection)
    ours._sequence_number = theirs._sequence_number = 2**32 - 100
    for size in [*range(1, 70), *range(ours.per_chunk - 1, ours.per_chunk + 2), 2 * ours.per_chunk, 20_000] * 2:
        body = dice.randbytes(size)
        ours._peer_sequence_number = ours._sequence_number % (2**32 - 1)
        chunk = theirs.message_to_binary(body, request_id=size)
        assert ours.wrap(body, ua.MessageType.SecureMessage, size) == chunk
        if size <= ours.per_chunk:
            place = dice.randrange(len(chunk))
            assert ours.take_whole(chunk[:place] + bytes([chunk[place] ^ 1]) + chunk[place + 1 :]) is None
            assert ours.take_whole(chunk) == (size, body)


@pytest.mark.parametrize("encrypted", [False, True])
async def test_a_chunk_that_is_repeated_or_altered_ends_the_connection(bench, encrypted):
    secure = Party().trusted_by(bench).secure(bench) if encrypted else None
    channel, token, sequence, last = 8, 12, 16, -1
    for place in (None, channel, token, sequence, *([last] if encrypted else [])):
        peer = await bench.peer(secure=secure)
        await poll(peer)
        protocol, refused = peer.client.uaclient.protocol, bench.server.counts["connections_refused"]
        chunk = bytearray(protocol._connection.message_to_binary(ua_binary.struct_to_binary(ua.ReadRequest())))
        if place is None:
            chunk *= 2
        else:
            chunk[place] ^= 0x40
        protocol.transport.write(chunk)
        await until(lambda before=refused: bench.server.counts["connections_refused"] > before)
        peer.drop()
