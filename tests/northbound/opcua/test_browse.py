import asyncio

from asyncua import ua

from northbound.opcua import limits, pacing
from tests.northbound.opcua.bench import TAGS, Id, browse_description, names, node_id, refused, spec

Direction = ua.BrowseDirection


def browse_names(result):
    return [reference.BrowseName.Name for reference in result.References]


async def follow(peer, result):
    """The names on each page."""
    pages = [browse_names(result)]
    while result.ContinuationPoint:
        (result,) = (
            await peer.ask("BrowseNext", ReleaseContinuationPoints=False, ContinuationPoints=[result.ContinuationPoint])
        ).Results
        pages.append(browse_names(result))
    return pages


async def test_the_dots_give_the_tree(peer):
    assert browse_names(await peer.browse(Id.ObjectsFolder)) == ["Server", "rig"]
    top = ["loop", "level", "flow", "count", "label", "sensor", "erase", "count.clear"]
    assert browse_names(await peer.browse("")) == top
    assert browse_names(await peer.browse("loop")) == ["gain", "mode", "ramp"]
    assert browse_names(await peer.browse("count")) == ["3"]
    assert browse_names(await peer.browse("level")) == ["EURange", "EngineeringUnits"]
    assert browse_names(await peer.browse("loop.ramp")) == ["InputArguments", "OutputArguments"]
    types = {each.BrowseName.Name: each.TypeDefinition.Identifier for each in (await peer.browse("")).References}
    assert [types[name] for name in top[:4]] == [61, 2368, 17497, 63]


async def test_each_reference_has_its_inverse_and_its_path(bench, peer):
    bench.define([*TAGS, spec("count.3.x"), spec("count.deep.x"), spec("erase.x"), spec("a.b.c.d")])
    waiting, seen = [ua.NodeId(Id.ObjectsFolder)], set()
    while waiting:
        parent = waiting.pop()
        for child in (await peer.browse(parent)).References:
            if child.NodeId.NamespaceIndex == 2:
                inverse = await peer.browse(child.NodeId, BrowseDirection=Direction.Inverse)
                assert (parent, child.ReferenceTypeId) in [(r.NodeId, r.ReferenceTypeId) for r in inverse.References]
                assert await translate(peer, parent, child.BrowseName) == [child.NodeId]
                waiting.append(child.NodeId)
                seen.add(child.NodeId.Identifier)
    assert seen > set(bench.bridge.store.tags)


async def translate(peer, start, *steps, inverse=False):
    kind = ua.NodeId(Id.HierarchicalReferences)
    steps = [ua.QualifiedName.from_string(step) if isinstance(step, str) else step for step in steps]
    path = ua.RelativePath([ua.RelativePathElement(kind, inverse, True, step) for step in steps])
    (result,) = (
        await peer.ask("TranslateBrowsePathsToNodeIds", BrowsePaths=[ua.BrowsePath(node_id(start), path)])
    ).Results
    return [target.TargetId for target in result.Targets] or result.StatusCode.name


async def test_browse_paths(peer):
    assert await translate(peer, Id.RootFolder, "0:Objects", "2:rig", "2:level", "0:EURange") == [
        node_id("level#EURange")
    ]
    assert await translate(peer, "loop.gain", "2:loop", "2:rig", inverse=True) == [node_id("")]
    for wrong in ("2:nothing", "0:level", "2:loop.gain"):
        assert await translate(peer, "", wrong) == "BadNoMatch"
    assert await translate(peer, "nothing", "2:x") == "BadNodeIdUnknown"
    assert await translate(peer, "") == "BadNothingToDo"
    assert await translate(peer, "", ua.QualifiedName()) == "BadBrowseNameInvalid"


async def test_filters_and_masks(peer):
    assert browse_names(await peer.browse("loop", NodeClassMask=ua.NodeClass.Method)) == ["ramp"]
    assert browse_names(await peer.browse("loop", IncludeSubtypes=False)) == []
    assert browse_names(await peer.browse("", ReferenceTypeId=ua.NodeId(Id.Organizes))) == ["loop"]
    everything = await peer.browse("count", ReferenceTypeId=ua.NodeId(), BrowseDirection=Direction.Both)
    assert browse_names(everything) == ["BaseDataVariableType", "3", "rig"]
    (bare,) = (await peer.browse("count", ResultMask=0)).References
    assert (bare.NodeId, bare.BrowseName.Name, bare.DisplayName.Text) == (node_id("count.3"), None, None)
    wrong = [
        await peer.browse("nothing"),
        await peer.browse("", BrowseDirection=9),
        await peer.browse("", ReferenceTypeId=ua.NodeId(Id.Server)),
    ]
    assert names(wrong) == ["BadNodeIdUnknown", "BadBrowseDirectionInvalid", "BadReferenceTypeIdInvalid"]
    with refused("BadViewIdUnknown"):
        await peer.ask("Browse", View=ua.ViewDescription(ua.NodeId(5)), NodesToBrowse=[browse_description("")])


async def test_continuation_points(bench, peer):
    bench.define([spec(f"t{number}") for number in range(30)], [])
    pages = await follow(peer, await peer.browse("", most=10))
    assert pages == [[f"t{number}" for number in range(start, start + 10)] for start in (0, 10, 20)]

    point = (await peer.browse("", most=10)).ContinuationPoint
    other = await bench.peer()
    assert names((await other.ask("BrowseNext", ContinuationPoints=[point])).Results) == ["BadContinuationPointInvalid"]
    released = await peer.ask("BrowseNext", ReleaseContinuationPoints=True, ContinuationPoints=[point, point])
    assert names(released.Results) == ["Good", "BadContinuationPointInvalid"]

    many = [browse_description("")] * (limits.MAX_CONTINUATION_POINTS + 1)
    results = (await peer.ask("Browse", NodesToBrowse=many, RequestedMaxReferencesPerNode=1)).Results
    assert names(results[-2:]) == ["Good", "BadNoContinuationPoints"]
    first = await peer.browse("", most=20)
    bench.define([spec(f"t{number}") for number in range(22)], [])
    assert (await follow(peer, first))[1] == ["t20", "t21"]


async def test_a_large_folder_comes_in_pages_that_the_client_can_take(bench):
    bench.define([spec(f"t{number}") for number in range(3000)], [])
    peer = await bench.peer(max_messagesize=65_536)
    first = await peer.browse("")
    assert 60_000 < peer.size <= 65_536
    assert [name for page in await follow(peer, first) for name in page] == [f"t{n}" for n in range(3000)]


async def test_long_requests_leave_turns_for_others(bench, peer, monkeypatch):
    monkeypatch.setattr(pacing, "SLICE", -1)
    bench.define([spec(f"t{number}") for number in range(500)], [])
    reader, other = await bench.peer(), await bench.peer()
    long = [peer.ask("Browse", NodesToBrowse=[browse_description("")])]
    long.append(reader.ask("Read", NodesToRead=[ua.ReadValueId(node_id("t0"), ua.AttributeIds.DataType)] * 500))
    assert await other.value(Id.Server_ServiceLevel) == 255
    assert not any(each.done() for each in long)
    await asyncio.gather(*long)


async def test_registered_nodes_can_be_used(bench, peer):
    bench.set("level", 3.0)
    (registered,) = (await peer.ask("RegisterNodes", NodesToRegister=[node_id("level")])).RegisteredNodeIds
    assert await peer.value(registered) == 3.0
    await peer.ask("UnregisterNodes", NodesToUnregister=[registered])
