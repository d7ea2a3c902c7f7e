"""Frames and requests, against the examples of the Modbus application protocol V1.1b3."""

import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from northbound.modbus import codec
from northbound.modbus.codec import Code, Frame, Framer, MaskWrite, NotModbus, Read, ReadWrite, Refusal, Table, Write
from tests.northbound.modbus.rig import frame

REGISTER, COIL = Table.REGISTER, Table.COIL


@pytest.mark.parametrize(
    ("pdu", "request_"),
    [
        ("01 0013 0013", Read(COIL, 19, 19)),
        ("02 00c4 0016", Read(COIL, 196, 22)),
        ("03 006b 0003", Read(REGISTER, 107, 3)),
        ("04 0008 0001", Read(REGISTER, 8, 1)),
        ("05 00ac ff00", Write(COIL, 172, b"1")),
        ("06 0001 0003", Write(REGISTER, 1, b"\0\3")),
        ("0f 0013 000a 02 cd01", Write(COIL, 19, b"1011001110")),
        ("10 0001 0002 04 000a0102", Write(REGISTER, 1, b"\0\x0a\1\2")),
        ("16 0004 00f2 0025", MaskWrite(4, 0xF2, 0x25)),
        ("17 0003 0006 000e 0003 06 00ff00ff00ff", ReadWrite(Read(REGISTER, 3, 6), Write(REGISTER, 14, b"\0\xff" * 3))),
    ],
)
def test_requests(pdu, request_):
    assert codec.decode(bytes.fromhex(pdu)) == request_


def test_the_first_coil_is_the_lowest_bit():
    assert codec.read_reply(1, COIL, b"1011001111010110101").hex(" ") == "01 03 cd 6b 05"


@pytest.mark.parametrize(
    ("head", "most", "size"), [("0f 0000", 1968, 1 / 8), ("10 0000", 123, 2), ("17 000000010000", 121, 2)]
)
def test_the_longest_writes(head, most, size):
    def pdu(quantity):
        count = -int(-quantity * size // 1)
        return bytes.fromhex(head) + quantity.to_bytes(2) + bytes([count]) + bytes(count)

    assert codec.decode(pdu(most))
    with pytest.raises(Refusal) as refusal:
        codec.decode(pdu(most + 1))
    assert refusal.value.code is Code.ILLEGAL_VALUE


@given(st.sampled_from(codec.Function) | st.integers(0, 255), st.binary(max_size=12))
def test_any_pdu_is_a_request_or_gets_01_or_03(function, body):
    try:
        assert isinstance(codec.decode(bytes([function]) + body), codec.Request)
    except Refusal as refusal:
        assert refusal.code in (Code.ILLEGAL_FUNCTION, Code.ILLEGAL_VALUE)


@given(st.lists(st.binary(min_size=1, max_size=codec.MAX_PDU), max_size=5), st.integers(1, 30))
def test_frames_are_found_however_the_stream_is_cut(pdus, size):
    stream, framer = b"".join(map(frame, pdus)), Framer()
    found = [each for start in range(0, len(stream), size) for each in framer.feed(stream[start : start + size])]
    assert (found, framer.partial) == ([Frame(7, 1, pdu) for pdu in pdus], b"")


@given(st.lists(st.binary(max_size=40) | st.just(bytes(5))))
def test_any_stream_gives_frames_or_is_not_modbus(pieces):
    framer = Framer()
    with contextlib.suppress(NotModbus):
        for piece in pieces:
            assert all(each.pdu for each in framer.feed(piece))
            assert len(framer.partial) < codec.HEADER.size + codec.MAX_PDU
