"""Points and tag specs share what they have in common, and must not show it."""

import copy
import dataclasses
import json
import pickle
import types
import weakref

import pytest

from bridge.mapping import compact
from bridge.mapping.config import DeviceConfig
from bridge.mapping.layout import lay_out
from bridge.mapping.loader import load
from bridge.mapping.problems import MappingError
from bridge.points import Kind, Offer, Point
from bridge.tags import TagSpec
from bridge.values import DataType


def test_a_point_is_a_frozen_dataclass_as_ever():
    point = Point("a", DataType.INT16, True, unit="V", range=(0, 10), texts={0: "off"}, ref=[1])
    for same in (dataclasses.replace(point), pickle.loads(pickle.dumps(point)), copy.deepcopy(point)):
        assert (same, hash(same), repr(same), same.ref) == (point, hash(point), repr(point), [1])
    assert point == dataclasses.replace(point, ref=2, repeatable=False)
    for change in ({"address": "b"}, {"description": "d"}, {"unit": "A"}, {"kind": Kind.PARAMETER}):
        assert point != dataclasses.replace(point, **change)
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(point, *next(iter(change.items())))


def test_a_driver_may_add_fields_to_a_point():
    @dataclasses.dataclass(frozen=True)
    class Channel(Point):
        gain: int = 1

    channel = Channel("a", DataType.INT16, unit="V", gain=2)
    assert (channel.address, channel.unit, channel.kind, channel.gain) == ("a", "V", Kind.PROCESS, 2)
    assert channel != dataclasses.replace(channel, gain=3)


@dataclasses.dataclass(frozen=True, slots=True)
class WithSlots(Point):
    gain: int = 1


@dataclasses.dataclass(frozen=True)
class WithDefaults(Point):
    unit: str = "mA"
    station: str = "s0"


class WithConstants(Point):
    unit = "mA"


@pytest.mark.parametrize("subclass", [WithSlots, WithDefaults, WithConstants])
def test_each_point_of_a_subclass_gives_its_tag_its_own_fields(subclass):
    points = [subclass(name, DataType.INT16, unit=unit, station=f"s{unit}") for name, unit in ("aV", "bA", "cV")]
    driver = types.SimpleNamespace(offer=lambda *_: Offer(points))
    layout = lay_out(DeviceConfig("d", "third", driver, None), None)
    assert [(spec.name, spec.unit) for spec in layout.tags if not spec.status] == [("a", "V"), ("b", "A"), ("c", "V")]
    assert layout.stations == ["sV", "sA"]
    assert pickle.loads(pickle.dumps(points)) == points


def test_values_that_are_merely_equal_are_not_mixed_up():
    ranges = [(0, 1), (0.0, 1.0), *((0, number) for number in range(2 * compact.MAX_RECORDS))]
    assert repr([Point("a", DataType.INT16, range=span).range for span in ranges]) == repr(ranges)


def test_a_change_of_one_spec_leaves_its_neighbour_alone():
    point = Point("a", DataType.INT16)
    first, second = TagSpec("a", point, point.type), TagSpec("b", point, point.type)
    assert compact.shared_part(first) is compact.shared_part(second)
    first.repeat = False
    assert (first.repeat, second.repeat, TagSpec("c", point, point.type).repeat) == (False, None, None)


PIC = """\
version: 1
devices:
  d:
    driver: comm900
    port: /dev/null
    arrays: {DINT: 9, BOOL: 9}
    writable: [b]
    tags:
"""


def test_entries_with_the_same_rules_keep_what_is_their_own(tmp_path):
    text = """\
      a: {address: DINT1, unit: V, description: One}
      b: {Address: DINT2, UNIT: V, x-note: [1]}
      c: {address: DINT2.3, unit: V}
      dint4: {unit: V, description: ""}
      e: {address: BOOL1, unit: V}
"""
    mapping = load(tmp_path, source=PIC + text)
    listed = {spec.name: spec for spec in mapping.layouts["d"].tags if spec.listed}
    assert {name: (spec.address, spec.type, spec.writable, spec.unit) for name, spec in listed.items()} == {
        "a": ("DINT1", DataType.INT32, False, "V"),
        "b": ("DINT2", DataType.INT32, True, "V"),
        "c": ("DINT2.3", DataType.BOOL, False, "V"),
        "DINT4": ("DINT4", DataType.INT32, False, "V"),
        "e": ("BOOL1", DataType.BOOL, False, "V"),
    }
    assert (listed["a"].description, listed["b"].description) == ("One", listed["b"].point.description)
    config = mapping.devices["d"]
    assert config.tags["a"].model_dump(exclude_unset=True) == {"address": "DINT1", "unit": "V", "description": "One"}
    assert config == pickle.loads(pickle.dumps(config)) == load(tmp_path, source=PIC + text).devices["d"]
    assert config.tags.copy() == config.tags | {} == {} | config.tags == dict(config.tags)
    assert type(config.tags) is dict  # as in version 0.1.0
    assert json.loads(json.dumps(config.tags, default=dict))["a"]["description"] == "One"
    assert dataclasses.replace(config, tags={}) != config == dataclasses.replace(config)
    assert list(reversed(config.tags)) == list(config.tags)[::-1]
    for old, new in (("One", "Two"), ("DINT1", "DINT5"), ("UNIT: V", "UNIT: A"), ("e: {", "f: {")):
        assert config != load(tmp_path, source=PIC + text.replace(old, new)).devices["d"]


def test_a_mistake_that_entries_share_is_reported_on_each_line(tmp_path):
    text = """\
      a: {address: DINT1, deadband: 1}
      b: {address: BOOL1, deadband: 1}
      c: {address: BOOL2, deadband: 1}
      d: {address: DINT1, deadband: x}
      e: {address: DINT2, deadband: x}
"""
    with pytest.raises(MappingError) as caught:
        load(tmp_path, source=PIC + text)
    assert [(problem.line, problem.key) for problem in caught.value.problems] == [
        (line, f"devices.d.tags.{name}.deadband") for line, name in enumerate("bcde", 10)
    ]


def test_what_points_share_is_freed_with_the_last_of_them():
    ref = weakref.ref(kept := {"any object"})
    point = Point("a", DataType.INT16, True, unit="V", ref=None, texts=kept)
    Point("b", DataType.INT16, True)  # the latest record is always kept
    del kept
    assert ref()
    del point
    assert ref() is None
