import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bridge.points import Action, Argument, Point
from bridge.tags import ActionSpec, Scale, TagSpec
from bridge.values import INTEGER_BOUNDS, DataType, Rejected, Verdict, parse, show, single


def tag(kind, scale=None, limits=None, **point):
    scale = scale and Scale(raw=scale[0], to=scale[1])
    shown = DataType.FLOAT64 if scale else kind
    return TagSpec("t", Point("p", kind, True, **point), shown, True, scale=scale, limits=limits)


def verdict(check, value):
    with pytest.raises(Rejected) as rejection:
        check(value)
    return rejection.value.outcome.verdict


@pytest.mark.parametrize("kind", INTEGER_BOUNDS)
def test_an_integer_is_never_wrapped_or_cut(kind):
    low, high = INTEGER_BOUNDS[kind]
    assert high - low + 1 == 256**kind.size
    to_raw = tag(kind).to_raw
    assert (to_raw(low), to_raw(high), to_raw(5.0)) == (low, high, 5)
    assert {verdict(to_raw, value) for value in (low - 1, high + 1, math.inf, math.nan)} == {Verdict.OUT_OF_RANGE}
    assert {verdict(to_raw, value) for value in (1.5, "1", True, None, [1])} == {Verdict.TYPE_MISMATCH}


def test_scaling_goes_both_ways_and_rounds_to_the_nearest_count():
    spec = tag(DataType.INT16, ((0, 10000), (100, 0)))
    assert (spec.scale.forward(2500), spec.to_raw(75), spec.to_raw(99.994)) == (75, 2500, 1)
    assert verdict(spec.to_raw, -300) is Verdict.OUT_OF_RANGE  # 40000 counts


def test_the_limits_of_the_mapping_and_of_the_point_both_hold():
    spec = tag(DataType.FLOAT64, ((4, 20), (0, 0.3)), limits=(-1, 0.3), range=(4, 20))
    assert (spec.to_raw(0), spec.to_raw(0.3)) == (4, 20)
    assert verdict(spec.to_raw, 0.3001) is verdict(spec.to_raw, -0.01) is Verdict.OUT_OF_RANGE


def test_a_32_bit_float_can_reach_its_limit_and_no_further():
    spec = tag(DataType.FLOAT32, limits=(0, 0.1))
    assert spec.to_raw(single(0.1)) == single(0.1) > 0.1
    assert verdict(spec.to_raw, 0.1001) is verdict(tag(DataType.FLOAT32).to_raw, 1e39) is Verdict.OUT_OF_RANGE


def test_enumerations_texts_and_read_only_tags():
    assert verdict(tag(DataType.UINT8, texts={0: "off", 2: "on"}).to_raw, 1) is Verdict.OUT_OF_RANGE
    assert verdict(tag(DataType.STRING, length=2).to_raw, "abc") is Verdict.OUT_OF_RANGE
    assert verdict(tag(DataType.BOOL).to_raw, 2) is Verdict.OUT_OF_RANGE
    assert verdict(TagSpec("t", Point("p", DataType.BOOL, True), DataType.BOOL).to_raw, True) is Verdict.NOT_WRITABLE


def test_an_actions_arguments_are_checked():
    action = Action("nudge", (Argument("percent", DataType.FLOAT64, limits=(-10, 10)),))
    check = ActionSpec(action, allowed=True).check
    assert check([3]) == [3.0]
    assert verdict(check, [11]) is Verdict.OUT_OF_RANGE
    assert verdict(check, []) is verdict(check, ["3"]) is Verdict.TYPE_MISMATCH
    assert verdict(ActionSpec(action, allowed=False).check, [3]) is Verdict.NOT_WRITABLE


@given(st.floats(width=32, allow_nan=False))
def test_a_32_bit_float_is_shown_short_and_reads_back_the_same(value):
    assert single(parse(DataType.FLOAT32, show(DataType.FLOAT32, value))) == value
    assert show(DataType.FLOAT32, single(0.1)) == "0.1"
