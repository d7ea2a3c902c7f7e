import contextlib
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bridge.sheets.cells import Exact, Mark, decimal_mark, number, protect, unprotect


@pytest.mark.parametrize("text", ["=1+1", "+24 V", "-", "@x", "007", "1-2", "1.5", "1E5", "TRUE", "#N/A", "'quoted"])
def test_what_a_spreadsheet_would_run_or_convert_is_protected(text):
    assert protect(text, numeric=False) == f"'{text}"


def test_numbers_and_ordinary_text_are_left_alone():
    assert [protect(text, numeric=True) for text in ("-5.5", "1e-05", "-1+1")] == ["-5.5", "1e-05", "'-1+1"]
    assert protect("1/min", numeric=False) == "1/min"
    assert unprotect("'tis so") == "'tis so"


@given(st.text("'=+-@\"1.ae #"), st.booleans())
def test_protection_can_be_undone(text, numeric):
    assert unprotect(protect(text, numeric=numeric)) == text


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        ("1,5", "1.5"),
        ("0,125", "0.125"),
        (",5", "0.5"),
        ("1234,567", "1234.567"),
        ("1.234,5", "1234.5"),
        ("1,234.50", "1234.5"),
        ("1.000.000", "1000000"),
        ("10 000", "10000"),
        ("10\u2019000.5", "10000.5"),
        ("\u221240,0", "-40"),
        ("+1,5E+03", "1500"),
        ("－４０．５", "-40.5"),
        ("1e-30", "1e-30"),
        ("000001", "000001"),
        (Exact("1.125"), "1.125"),
    ],
)
def test_a_clear_number_needs_no_convention(text, plain):
    assert {number(text, mark) for mark in (None, *Mark)} == {plain}


def test_an_ambiguous_number_follows_the_others_or_is_refused():
    assert number("1.250", decimal_mark(["1.250", "0,5"], Mark.POINT)) == "1250"
    assert number("1.250", decimal_mark(["1.250", "7"], Mark.POINT)) == "1.25"
    for others in (["7"], ["0,5", "0.5"]):
        with pytest.raises(ValueError, match=r"-1,250 may be -1\.25 or -1250"):
            number("-1,250", decimal_mark(others, None))


@pytest.mark.parametrize("text", ["1,2,3", "1.2.3", "12 34", "5 mm", "(5)", "nan", "-", "1,234.567,8", "\u0663"])
def test_what_is_no_number(text):
    with pytest.raises(ValueError, match="is not a number"):
        number(text, Mark.POINT)


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(Mark))
def test_any_float_is_read_back_exactly(value, mark):
    assert float(number(repr(value).replace(".", mark), mark)) == value


@given(st.text("019.,' e-+", max_size=9))
def test_any_text_is_a_number_or_refused(text):
    plain = "0"
    with contextlib.suppress(ValueError):
        plain = number(text, None)
    assert not math.isnan(float(plain))
