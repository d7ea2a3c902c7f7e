"""Values in registers."""

import contextlib
import math
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bridge.values import INTEGER_BOUNDS, DataType
from northbound.modbus.formats import DoesNotFit, Format
from northbound.modbus.settings import Order

T = DataType


@pytest.mark.parametrize(
    ("kind", "value", "abcd", "badc", "cdab", "dcba"),
    [
        (T.BOOL, True, "0001", "0100", "0001", "0100"),
        (T.INT8, -2, "fffe", "feff", "fffe", "feff"),
        (T.UINT8, 200, "00c8", "c800", "00c8", "c800"),
        (T.INT16, -258, "fefe", "fefe", "fefe", "fefe"),
        (T.UINT16, 0xA1B2, "a1b2", "b2a1", "a1b2", "b2a1"),
        (T.INT32, -0x01020305, "fefdfcfb", "fdfefbfc", "fcfbfefd", "fbfcfdfe"),
        (T.UINT32, 0xA1B2C3D4, "a1b2c3d4", "b2a1d4c3", "c3d4a1b2", "d4c3b2a1"),
        (T.INT64, -2, "fffffffffffffffe", "fffffffffffffeff", "fffeffffffffffff", "feffffffffffffff"),
        (T.UINT64, 0xF102030405060708, "f102030405060708", "02f1040306050807", "070805060304f102", "08070605040302f1"),
        (T.FLOAT32, 123456.0, "47f12000", "f1470020", "200047f1", "0020f147"),
        (T.FLOAT64, 123456789.0, "419d6f3454000000", "9d41346f00540000", "000054006f34419d", "00000054346f9d41"),
        (T.STRING, "ab°", "6162b000", "626100b0", "6162b000", "626100b0"),
        (T.BYTES, b"\1\0\3", "01000300", "00010003", "01000300", "00010003"),
    ],
)
def test_every_type_in_every_order(kind, value, abcd, badc, cdab, dcba):
    for order, expected in zip(Order, [abcd, badc, cdab, dcba], strict=True):
        form = Format(kind, order, 3 if kind in (T.STRING, T.BYTES) else 0)
        assert form.encode(value).hex() == expected
        assert form.width == len(expected) // 4
        assert form.decode(bytes.fromhex(expected), kind) == value


@given(st.sampled_from(list(INTEGER_BOUNDS)), st.sampled_from(Order), st.integers(-(2**65), 2**65) | st.floats())
def test_a_number_is_served_to_the_nearest_whole_or_not_at_all(kind, order, value):
    form, (low, high) = Format(kind, order), INTEGER_BOUNDS[kind]
    if math.isfinite(value) and low <= round(value) <= high:
        assert form.decode(form.encode(value), kind) == round(value)
    else:
        with pytest.raises(DoesNotFit):
            form.encode(value)


@pytest.mark.parametrize(
    ("form", "value"),
    [(Format(T.FLOAT32), 1e39), (Format(T.STRING, length=3), "abcd"), (Format(T.UINT16, multiplier=10), -0.06)],
)
def test_what_does_not_fit_is_refused(form, value):
    with pytest.raises(DoesNotFit):
        form.encode(value)


def test_multiplier_and_offset_work_both_ways():
    form = Format(T.UINT16, multiplier=100, offset=4000)
    assert form.encode(-12.34) == (2766).to_bytes(2)
    assert form.decode((2766).to_bytes(2), T.FLOAT64) == -12.34
    assert Format(T.INT16, multiplier=0.1).decode((3).to_bytes(2), T.INT32) == 30


def test_a_float32_means_the_decimal_that_was_typed_unless_the_tag_is_an_integer():
    form = Format(T.FLOAT32)
    assert form.decode(form.encode(0.1), T.FLOAT64) == 0.1
    assert form.decode(form.encode(123456792), T.INT32) == 123456792


@pytest.mark.parametrize("order", Order)
def test_the_direct_way_gives_what_encode_gives_or_nothing(order):
    values = [True, 0, -1, 2, 258, 0x8000, 0x10000, 0x01020304, 2**63, 2**64, 0.5, 2.5, 1e39, math.inf, math.nan]
    compared = 0
    for kind in DataType:
        form = Format(kind, order, 3 if kind in (T.STRING, T.BYTES) else 0)
        for value in values if form.direct else ():
            with contextlib.suppress(struct.error, OverflowError):
                direct = form.direct.pack(value)
                assert direct == form.encode(value)
                compared += 1
    assert compared
    assert Format(T.UINT16, order, multiplier=10).direct is None
