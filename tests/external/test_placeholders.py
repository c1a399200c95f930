import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from hpcmf.errors import InputError, ModelError
from hpcmf.models.adapters.placeholders import Template

VALUES = {"n": 5, "x": 0.25, "k": [1.5, -2.0], "metal": "steel"}


def filled(text, **values):
    return Template(text, VALUES | values).fill(VALUES | values)


@given(st.floats(-1e308, 1e308))
@example(7.851234567890123e-09)
@example(-0.00012345678901234567)
@example(-1.2345678901234567e-100)
def test_a_default_number_fits_the_field_of_calculix(value):
    text = filled("{x}", x=value)
    assert len(text) <= 20
    assert float(text) == pytest.approx(value, rel=5e-13, abs=0)
    assert text == repr(value) or len(repr(value)) > 20


def test_whole_numbers_words_and_vectors():
    assert filled("{n} {n:.1f} {metal:>6s}|{k}|{k[1]:5.1f}") == "5 5.0  steel|1.5 -2.0| -2.0"
    assert Template("{k}", VALUES).arguments(VALUES) == ["1.5", "-2.0"]
    assert Template("-k={k}", VALUES).arguments(VALUES) == ["-k=1.5 -2.0"]
    with pytest.raises(InputError, match="Count from 0 to 1"):
        filled("{k[2]}")


def test_other_braces_stay():
    assert filled("{a[0]} {x[0]} {a:10} {{x:10}} {{k[0]}}") == "{a[0]} {x[0]} {a:10} {x:10} {k[0]}"


@pytest.mark.parametrize("text", ["{x:8.3e}", "{x:03.2f}", "{metal:4s}", "{k:3.1f}", "{many:1d}"])
def test_a_stated_width_is_never_exceeded(text):
    with pytest.raises(ModelError, match="overflows"):
        filled(text, many=12)


def test_a_width_of_one_column_is_no_width_for_a_real_number():
    assert filled("{x:1.3e}") == "2.500e-01"
