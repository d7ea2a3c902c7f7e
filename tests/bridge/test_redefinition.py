"""A large device's new tags are worked out in a thread, before they are put into the store."""

from bridge.points import Point
from bridge.runtime.store import TagStore
from bridge.tags import TagSpec
from bridge.values import DataType, Quality


def specs(count, kind=DataType.INT16, **keys):
    return [TagSpec(f"t{number}", Point(f"t{number}", kind), kind, **keys) for number in range(count)]


async def test_prepared_tags_show_only_once_they_are_defined():
    store, told = TagStore(), []
    store.define("d", specs(1500))
    kept, gone = store.tags["d.t0"], store.tags["d.t1499"]
    store.reshaped.connect(lambda *news: told.append(news))
    new = [*specs(1499, unit="V"), TagSpec("new", kept.spec.point, DataType.INT16)]
    await store.prepare({"d": new})
    store.update([kept, gone], [1, 2], Quality.GOOD, 5.0)
    assert (told, kept.spec.unit, gone.quality, store.find("d.new")) == ([], "", Quality.GOOD, None)
    store.define("d", new)
    assert told == [("d", [store.tags["d.new"]], [gone])]
    assert (store.tags["d.t0"], kept.value, kept.spec.unit, gone.quality) == (kept, 1, "V", Quality.CONFIGURATION_ERROR)
    assert store.tags["d.new"].server_time == gone.server_time > 5.0


async def test_what_was_prepared_is_not_used_if_the_device_has_changed_since():
    store, new = TagStore(), specs(1500)
    store.define("d", specs(1200))
    await store.prepare({"d": new})
    store.define("d", found := specs(1600, DataType.BOOL))  # as after a discovery
    await store.prepare({"d": found})
    store.define("d", new)
    assert [tag.spec for tag in store] == new == [tag.spec for tag in store.devices["d"].values()]
    store.update(list(store), [1] * 1500, Quality.GOOD, 5.0)
    store.freshness["d"].until = 0.0
    assert {tag.quality for tag in store} == {Quality.NO_COMMUNICATION}
