"""Text and numbers as editors, spreadsheets and simulators write them."""

import codecs
import logging
import math
import os
import re
from difflib import get_close_matches
from pathlib import Path

from hpcmf.errors import InputError
from hpcmf.limits import MAX_FILE_BYTES

log = logging.getLogger(__name__)

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x89HDF", b"\x93NUMPY")
# Marks left by joining files, DOS's end of file, and a terminal's colour codes.
_INVISIBLE = re.compile(r"[\ufeff\x1a]|\x1b\[[\d;]*[mK]")
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}

_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " "})
# Fortran writes D for E, and drops the letter altogether when the exponent has three digits.
_NUMBER = re.compile(
    r"(?P<sign>[+-]?)(?P<digits>[.,]?\d(?:[\d.,'’_ ]{0,400}[\d.,])?)"
    r"(?:[edq](?P<exponent>[+-]?\d+)|(?P<bare>[+-][1-9]\d\d))?",
    re.IGNORECASE | re.ASCII,
)
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,'’_ ])\d{3}(?:\1\d{3})*")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def read_text(path: str | os.PathLike[str]) -> str:
    """A file's text with Unix line ends, whatever its encoding."""
    try:
        with open(path, "rb") as file:
            data = b"" if os.fstat(file.fileno()).st_size > MAX_FILE_BYTES else file.read(MAX_FILE_BYTES + 1)
            more = file.read(1)
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. {_nearest_file(Path(path))}") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a directory. Give the name of a file.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if more or len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_FILE_BYTES >> 20} MiB. Give a smaller file.")
    text, guessed = decode(data)
    if data.startswith(_ARCHIVES) or "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text; from a spreadsheet, as CSV.")
    if guessed and (word := re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)):
        line = text.count("\n", 0, word.start()) + 1
        log.warning(
            f"{path} is not UTF-8 and was read as Windows-1252. "
            f"If {word[0]!r} on line {line} looks wrong, save the file as UTF-8."
        )
    return text


def decode(data: bytes) -> tuple[str, bool]:
    """The text, and whether its code page had to be guessed."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None:
        # UTF-16 with no mark: the high byte of every ASCII character is zero.
        even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
        wide = max(even, odd) > max(len(data[:2000]) // 4, 4 * min(even, odd))
        encoding = ("utf-16-be" if even > odd else "utf-16-le") if wide else "utf-8"
    try:
        text, guessed = data.decode(encoding), False
    except UnicodeDecodeError:
        # Files get pasted together, so whatever is valid UTF-8 stays that.
        text, guessed = data.decode("utf-8", errors="surrogateescape").translate(_WINDOWS_1252), True
    return re.sub(r"\r+\n|\r", "\n", _INVISIBLE.sub("", text)), guessed


class NotANumber(InputError):
    """Text that is no number in any reading, unlike an ambiguous one."""


def parse_number(text: str, decimal_mark: str | None = None) -> float:
    """A finite number such as `1e-3`, `1.0D-3`, `0,5` or `1 234.5`.

    `decimal_mark` settles forms like `1,234`. Without it a lone point is decimal and that form is refused.
    """
    cleaned = text.translate(_TYPOGRAPHY).strip()
    if decimal_mark is None and "," in cleaned and reads_either_way(cleaned):
        raise InputError(f"{text!r} is ambiguous. {both_readings(cleaned)}")
    if parts := _NUMBER.fullmatch(cleaned):
        mark = (decimal_mark if reads_either_way(cleaned) else decimal_mark_of(cleaned)) or "."
        whole, _, fraction = parts["digits"].partition(mark)
        if _GROUPED.fullmatch(whole):
            whole = re.sub(r"\D", "", whole)
        # Fortran puts at most one digit before the point. `12.5-100` is two columns that touch.
        if (whole + fraction).isdigit() and (not parts["bare"] or (fraction and len(whole) <= 1)):
            value = float(f"{parts['sign']}{whole}.{fraction}e{parts['exponent'] or parts['bare'] or 0}")
            if math.isfinite(value):
                return value
    raise NotANumber(f"{text[:60]!r} is not a finite number. Write it like 1234.5 or 1.2e-3.")


def reads_either_way(text: str) -> bool:
    """Whether the one point or comma in this number could as well separate thousands."""
    return _EITHER_WAY.fullmatch(text.translate(_TYPOGRAPHY)) is not None


def both_readings(text: str) -> str:
    return f"Write {re.sub('[.,]', '', text)} or {text.replace(',', '.')}0, whichever is meant."


def decimal_mark_of(text: str) -> str | None:
    """The decimal mark that this number's spelling proves, if it proves one."""
    marks = re.findall("[.,]", text)
    if not marks or reads_either_way(text) or not _NUMBER.fullmatch(text.translate(_TYPOGRAPHY)):
        return None
    last = marks[-1]
    return last if marks.count(last) == 1 else ".,".replace(last, "")


def _nearest_file(path: Path) -> str:
    try:
        nearest = get_close_matches(path.name, os.listdir(path.parent)[:2000], n=1, cutoff=0.75)
    except OSError:
        nearest = []
    return f"Did you mean {path.with_name(nearest[0])}?" if nearest else "Check the path."
