"""Signs that the last readable value is not the last one that the program meant to print."""

import re
from collections.abc import Iterator, Mapping, Sequence

from hpcmf.errors import InputError
from hpcmf.models.adapters.printed.cells import NO_VALUE, NUMBER, Found, quoted
from hpcmf.models.adapters.printed.verdicts import TROUBLE

_PIECE = re.compile(
    rf"(?P<number>{NUMBER}(?!\.?[\d.]|\.?#|\0|[edq][+-]?(?!\w)))"
    rf"|(?P<broken>[+-]?\.?\d[\d.]*(?:#\w*|[edq][+-]?(?!\w))?|\*+(?:\.\**)?|\0+|{NO_VALUE}(?!\w| *=))"
    r"|(?P<word>[^\W\d]+)|\S",
    re.IGNORECASE,
)
_PLAIN_ROW = re.compile(rf"[\s,;|]*+(?:(?>{NUMBER})(?:[\s,;|]++|$))++", re.IGNORECASE)

_TIME_STAMP = re.compile(r"\W*(?:\d{4}-\d\d-\d\d|\d\d?:\d\d:\d\d)")
# The heading of a step, and CalculiX's "displacements for set TIP and time 1".
_STEP = re.compile(rf"\W*(?:step|increment|.* for .*time)[ =:]*{NUMBER}\W*", re.IGNORECASE)
# "lift done" is a remark, and "lift oops" is a value that went wrong.
_ALL_IS_WELL = re.compile(
    r"ok(?:ay)?|done|ready|good|final|complete|written|results?|output|history|(?!un|fail|err)\w{2,}ed",
    re.IGNORECASE,
)
# A number cut after so many digits is still right to about 1e-9.
_ENOUGH_DIGITS = 10


def damaged(line: str) -> InputError:
    return InputError(
        f"{quoted(line)} looks like a later value that cannot be read. If it overflowed or ran into its "
        "neighbour, widen the program's format. If it is whole, give the model `patterns`."
    )


def mended_lines(lines: Sequence[str], index: int, span: tuple[int, int]) -> Iterator[tuple[int, str, bool]]:
    """Later lines that are built like `lines[index]`, which holds a value in the columns `span`.

    Each comes with its index, as it would be with that value in it, and with whether it was damaged.
    """
    model = lines[index]
    pieces = list(_PIECE.finditer(model))
    last = next(at for at in reversed(range(len(lines))) if lines[at].strip())
    adjacent = True
    for at in range(index + 1, last + 1):
        line = lines[at]
        if model[0].isalpha() and line.lstrip()[:1] != model[0]:
            adjacent = False
            continue
        plain = at < last and _PLAIN_ROW.fullmatch(line) and _PLAIN_ROW.fullmatch(lines[at + 1])
        if plain and len(line.split()) == len(model.split()):
            continue  # the inside of a long table needs no closer look
        if _TIME_STAMP.match(line) and not _TIME_STAMP.match(model):
            adjacent = False
            continue
        expected = adjacent or at == len(lines) - 1
        mended = _mended(line, model, pieces, span, expected, at == last) if line.strip() else None
        adjacent = adjacent and mended is not None
        if mended is not None:
            yield at, *mended


def _mended(
    line: str, model: str, pieces: list[re.Match[str]], span: tuple[int, int], expected: bool, last: bool
) -> tuple[str, bool] | None:
    """`expected` says that another such line would be no surprise here."""
    theirs = list(_PIECE.finditer(line))
    words, own = ([each[0] for each in some if each.lastgroup == "word"] for some in (theirs, pieces))
    if words and words == own and _count(theirs) < _count(pieces) and len(theirs) < len(pieces):
        return model, True
    same_columns = len(line) == len(model) and "  " in model
    # Whole numbers may say which node or step a line is about, so a damaged line keeps them.
    text, whole, end, model_end, labelled = "", "", 0, 0, False
    for ours, piece in zip(pieces, [*theirs, None], strict=False):
        is_value = ours.start() < span[1] and ours.end() > span[0]
        announced = is_value and labelled and text.endswith(("=", ":"))
        completed = whole + model[model_end:], True
        if piece is None:
            plausible = announced or expected or (labelled and last) or same_columns
            return completed if plausible and re.search(r"\w", line) else None
        if ours.lastgroup == "number" and piece.lastgroup == "broken":
            # A rule or a banner of stars is no overflow.
            rule = not line.strip("*# \t") and len(pieces) > 1 and not same_columns
            return completed if end or not (rule or set(words) - set(own)) else None
        if ours.lastgroup == "number" and piece.lastgroup != "number":
            rest = line[end:].strip()
            in_its_place = ours is pieces[-1] and rest.isalpha() and not _ALL_IS_WELL.fullmatch(rest)
            word = is_value and labelled and (in_its_place or TROUBLE.fullmatch(rest))
            stands_in = word or rest in ("+", "-", ".", "-.")
            return completed if announced or stands_in else None
        if ours.lastgroup != "number" and piece[0] != ours[0]:
            cut = ours[0].startswith(line[piece.start() :]) and (expected or last) and end
            return completed if cut else None
        touches = is_value and end == piece.start() > 0 and model_end < ours.start() and text[-1].isalpha()
        if touches and len(theirs) == len(pieces) and ("." in piece[0] or len(line) == len(model)):
            return completed
        labelled = labelled or ours.lastgroup == "word"
        gap = line[end : piece.start()] or model[model_end : ours.start()]
        text += gap + (ours[0] if is_value and (labelled or expected or last) else piece[0])
        whole += gap + (piece[0] if piece[0].isdigit() and ours[0].isdigit() else ours[0])
        end, model_end = piece.end(), ours.end()
    # A remark after the last row, such as "converged", hides that row from a reader.
    remark = len(pieces) > 1 and (expected or labelled) and len(words) > len(own)
    return text + line[end:], remark


def _count(pieces: list[re.Match[str]]) -> int:
    return sum(piece.lastgroup == "number" for piece in pieces)


def refuse_damage_after(lines: Sequence[str], found: Found) -> None:
    start = lines[found.line].rfind(found.cells[-1])
    for at, _, broken in mended_lines(lines, found.line, (start, start + len(found.cells[-1]))):
        if broken:
            raise damaged(lines[at])


def refuse_cut_number(lines: Sequence[str], found: Found) -> None:
    """The text ends inside a number if that has no line end, and lacks digits that those before it have."""
    cell = found.cells[-1]
    if found.line < len(lines) - 1 or not lines[-1].endswith(cell):
        return
    before = [each for _, each in found.earlier] or found.cells[:-1]
    tail, tails = _tail_of(cell), {_tail_of(each) for each in before}
    if not tails or not all(each.startswith(tail) and each != tail for each in tails):
        return
    lost = min(tails, key=len)[len(tail) :]
    fixed_format = len(tails) == 1 and len(before) > 1
    if "e" in lost or "e" in tail or (len(tail) <= _ENOUGH_DIGITS and (fixed_format or len(lost) > 1)):
        raise InputError(
            f"It ends in {quoted(lines[-1])}, with no line end and fewer digits than before, so it may be "
            "cut off. If it is whole, have the program end the line."
        )


def _tail_of(cell: str) -> str:
    """The form of a number after its whole part: `.00e+00` for -12.34D-05."""
    tail = re.sub(r"^[+-]?\d*", "", cell.strip().lower())
    return re.sub(r"\d", "0", tail).translate(str.maketrans("dq-", "ee+"))


def refuse_unfinished_step(found: Mapping[str, Found]) -> None:
    """Outputs that were printed in turn, step after step, must all come from the last step."""
    for name, ahead in found.items():
        if len(ahead.earlier) < 2 or ahead.earlier[-1][1] == ahead.cells[-1]:
            continue
        steps = [line for line, _ in ahead.earlier] + [ahead.line]
        for other, behind in found.items():
            if len(behind.earlier) + 1 == len(ahead.earlier) and behind.line < ahead.line:
                turns = [line for line, _ in behind.earlier] + [behind.line]
                if all(a <= b < c for a, b, c in zip(steps, turns, steps[1:], strict=False)):
                    raise InputError(
                        f"Every step prints {name!r} and then {other!r}, but the last has no {other!r}. "
                        "Find out why the program stopped."
                    )


def refuse_empty_step(lines: Sequence[str], first: int, last: int) -> None:
    """The text ends with a heading like the one above the values, which are on lines `first` to `last`."""
    ending = next((line for line in reversed(lines[last + 1 :]) if line.strip()), "")
    if _STEP.fullmatch(ending):
        above = next((line for line in reversed(lines[:first]) if re.search(r"[^\W\d]{3}", line)), ending)
        if above != ending and re.sub(r"[\d ]", "", above) == re.sub(r"[\d ]", "", ending):
            raise InputError(
                f"It ends with {quoted(ending)}, before that step's values. If the run is whole, "
                "give the model a `success_pattern` that marks a good run."
            )
