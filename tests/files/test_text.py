import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcmf.errors import InputError
from hpcmf.files.durations import parse_duration
from hpcmf.files.text import parse_number, read_text
from hpcmf.limits import MAX_FILE_BYTES

quick = settings(max_examples=150)
TEXT = "modèle = 1\ncoût = 2\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends_read_alike(tmp_path, caplog, encoding, line_end):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT
    assert not caplog.text


def test_a_code_page_is_read_with_a_warning(tmp_path, caplog):
    (tmp_path / "a").write_bytes(TEXT.encode("cp1252"))
    assert read_text(tmp_path / "a") == TEXT
    assert "'modèle' on line 1" in caplog.text


def test_unreadable_files_name_the_cause(tmp_path):
    (tmp_path / "book.xlsx").write_bytes(b"PK\x03\x04rest")
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    for name, message in {
        "book.xlsx": "as CSV",
        "bok.xlsx": "Did you mean .*book.xlsx",
        "huge": "limit of 64 MiB",
        ".": "is a directory",
    }.items():
        with pytest.raises(InputError, match=message):
            read_text(tmp_path / name)


NUMBERS = {
    "1.0D-3": 1e-3,
    "-.5d+2": -50,
    "0.1234-100": 0.1234e-100,
    "5.": 5,
    " 0,125 ": 0.125,
    "1,234E-3": 1.234e-3,
    "\u22121.5": -1.5,
    "1.234": 1.234,
    "1,234.5": 1234.5,
    "1.234,5": 1234.5,
    "1\xa0234,5": 1234.5,
    "1'234'567": 1234567,
    "1.234.567": 1234567,
    "1,234,567": 1234567,
}


@pytest.mark.parametrize(("text", "value"), NUMBERS.items())
def test_spellings_of_numbers(text, value):
    assert parse_number(text) == value


@pytest.mark.parametrize(
    "text", ["", "nan", "inf", "1e999", "1 2", "1,2,3", "100-200", "1.2.3", "****", "3 s"]
)
def test_what_is_no_number_is_refused(text):
    with pytest.raises(InputError, match="not a finite number"):
        parse_number(text)


def test_a_comma_before_three_digits_needs_settling():
    with pytest.raises(InputError, match="1234 or 1.2340"):
        parse_number("1,234")
    assert (parse_number("1,234", ","), parse_number("1,234", ".")) == (1.234, 1234)


@quick
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_every_float_reads_back_exactly(value):
    assert parse_number(repr(value)) == value
    assert parse_number(f"{value:.17E}".replace("E", "D").replace(".", ",")) == value


@quick
@given(st.text("0123456789.,+-eEdD '_", max_size=10))
def test_a_number_agrees_with_python_or_is_refused(text):
    try:
        value, expected = parse_number(text), float(text)
    except ValueError:
        return
    assert value == expected


DURATIONS = {
    90: 90,
    "90s": 90,
    "10 Min": 600,
    "1,5h": 5400,
    "1h30m": 5400,
    "1-12:00:00": 129600,
    "2-0": 172800,
}


@pytest.mark.parametrize(("text", "seconds"), [*DURATIONS.items(), ("00:01:30", 90), ("1e3", 1000)])
def test_durations(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize("text", ["soon", "5 parsecs", 0, "-3s", True, "1:30", "1:99:00"])
def test_bad_durations_show_how_to_write_one(text):
    with pytest.raises(InputError, match="Write"):
        parse_duration(text)


def test_one_stray_byte_does_not_garble_the_rest(tmp_path):
    (tmp_path / "mixed").write_bytes("modèle ".encode() + "été".encode("cp1252"))
    assert read_text(tmp_path / "mixed") == "modèle été"
