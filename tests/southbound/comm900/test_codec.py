import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from southbound.comm900.codec import Area, Command, FrameError, Framer, Response, decode
from tests.framing import decodes_however_split

# The worked example of the manual's appendix C: write -33024 to DINT5, and its response.
WRITE = bytes.fromhex("F0 00 01 12 01 00 C0 0B 04 05 00 00 7F FF FF AB FB 81")
WRITTEN = bytes.fromhex("F0 01 00 0E 01 00 40 0B 04 00 00 B1 FE 81")
COMMAND = Command(1, True, Area.DINT, 5, 4, (-33024).to_bytes(4, "little", signed=True))


def test_the_manuals_example():
    assert COMMAND.encode() == WRITE
    assert COMMAND.answer().encode() == WRITTEN
    decodes_however_split(lambda: Framer().feed, WRITE, COMMAND)
    decodes_however_split(lambda: Framer().feed, WRITTEN, Response(1, True, Area.DINT, 0, 4))


def test_all_28_types_have_the_manuals_codes():
    assert [area.value for area in Area] == list(range(0x1C))
    assert (Area.USINT, Area.INT, Area.STRING, Area.TIME, Area.CUST8) == (0x05, 0x0A, 0x0F, 0x13, 0x1B)


def test_a_frame_may_hold_start_codes_stop_codes_and_even_a_frame():
    response = Response(0x81F0, False, Area.BYTE, 0, 18, b"\xf0\x81" + WRITTEN + b"\x81\xf0")
    decodes_however_split(lambda: Framer().feed, response.encode(), response)


@pytest.mark.parametrize("bit", range(0, len(WRITE) * 8, 7))
def test_a_flipped_bit_gives_no_frame(bit):
    assert Framer().feed((int.from_bytes(WRITE) ^ 1 << bit).to_bytes(len(WRITE))) == []


def test_a_frame_is_found_after_noise_and_after_half_a_frame():
    framer = Framer()
    assert framer.feed(b"\x00\xf0\xf0\xff\x81\x12" + WRITTEN[:9] + WRITE) == [COMMAND]
    assert (framer.skipped, framer.pending) == (15, 0)


@pytest.mark.parametrize(
    ("status", "words"),
    [(0x81, "data type"), (0x82, "past the end"), (0x84, "240 bytes"), (0x85, "DATA structure"), (0x99, "status 99")],
)
def test_every_remote_error_is_in_words(status, words):
    assert words in decode(COMMAND.answer(status=status).encode()).complaint


def test_more_than_240_bytes_are_not_framed():
    with pytest.raises(FrameError, match="240"):
        Command(1, True, Area.BYTE, 0, 241, bytes(241)).encode()


@given(st.lists(st.one_of(st.binary(max_size=300), st.sampled_from([WRITE[:11], WRITTEN, b"\xf0"]))))
def test_any_bytes_give_frames_or_a_frame_error(chunks):
    framer = Framer()
    for chunk in chunks:
        with contextlib.suppress(FrameError):
            assert chunk.startswith(decode(chunk).encode()[:10])
        assert all(str(frame) for frame in framer.feed(chunk))
        assert framer.pending < 254


@given(st.integers(0, 0xFFFF), st.sampled_from(Area), st.integers(0, 998), st.binary(min_size=1, max_size=240))
def test_what_is_encoded_is_decoded(sequence, area, index, data):
    command = Command(sequence, True, area, index, len(data), data)
    assert decode(command.encode() + b"\0\0\0") == command
    assert decode(command.answer(data).encode()).answers(command)
