"""Finding a model's outputs in what a program printed.

The layout is decided first, and then read strictly. Whatever is in doubt is refused with advice, since a
failed sample is seen and a misread one is not.
"""

import re
from collections.abc import Mapping, Sequence

from hpcmf.errors import InputError
from hpcmf.models.adapters.printed.bare import bare_numbers, without_stray_none
from hpcmf.models.adapters.printed.cells import (
    Found,
    all_numeric,
    heading_above,
    numbers_of,
    refuse_scaling_note,
)
from hpcmf.models.adapters.printed.damage import (
    refuse_cut_number,
    refuse_damage_after,
    refuse_empty_step,
    refuse_unfinished_step,
)
from hpcmf.models.adapters.printed.labels import Labels
from hpcmf.models.adapters.printed.patterns import last_match
from hpcmf.models.adapters.printed.structured import Document, document_of
from hpcmf.models.adapters.printed.tables import last_columns
from hpcmf.models.adapters.printed.verdicts import refuse_error_above, refuse_error_line


def read_outputs(
    text: str,
    sizes: Mapping[str, int],
    patterns: Mapping[str, re.Pattern[str]],
    keys: Mapping[str, str] | None = None,
    *,
    suffix: str = "",
    stderr: str = "",
    succeeded: bool = False,
) -> list[float]:
    """The numbers of each output in `sizes`, in that order. Where one is printed twice, the last counts.

    Args:
        keys: what the program calls an output, where that is not its name.
        suffix: of the file that held the text.
        succeeded: the run is known to be good, whatever error messages it printed.
    """
    if not text.strip():
        raise InputError("It is empty.")
    keys = keys or {}
    wanted = {keys.get(name, name): size for name, size in sizes.items() if name not in patterns}
    lines = text.split("\n") if patterns else without_stray_none(text.split("\n"), wanted)
    nested = any("." in key or "[" in key for key in wanted) and bool(keys)
    document = document_of(text, suffix.lower(), nested) if wanted else None
    keyed = _from_document(document, lines, wanted) if document else {}
    labels = {key: Labels(lines, key, size, wanted) for key, size in wanted.items() if key not in keyed}
    named = _from_lines(lines, labels)
    bare = not (patterns or keys or keyed or named)
    if bare:
        read = {"": bare_numbers(lines, sizes)}
        for each in labels.values():
            each.refuse_rival_of(read[""], any_qualifier=True)
    else:
        read = {
            name: _one(name, size, text, lines, patterns, keys, keyed | named) for name, size in sizes.items()
        }
    numbers = numbers_of([cell for found in read.values() for cell in found.cells])
    for found in {each.line: each for each in (read if bare else named).values()}.values():
        refuse_damage_after(lines, found)
    for found in read.values():
        refuse_cut_number(lines, found)
    refuse_unfinished_step(read)
    if wanted:
        refuse_scaling_note(lines)
    if not succeeded:
        last = max(read.values(), key=lambda found: found.line)
        refuse_empty_step(lines, min(found.line for found in read.values()), last.line)
        refuse_error_line(lines[last.line + 1 :], any_trouble=bare)
        beside = (
            document.verdicts(wanted) if document and keyed else [_remark(lines, last, [*sizes, *wanted])]
        )
        refuse_error_line(beside, any_trouble=False)
        if bare:
            refuse_error_line(stderr.strip().split("\n")[-1:], any_trouble=False)
            refuse_error_above(heading_above(lines, last.line - len(last.cells) + 1))
            refuse_error_above(heading_above(lines, last.line))
    factors = (found.factor for found in read.values() for _ in found.cells)
    return [number * factor for number, factor in zip(numbers, factors, strict=True)]


def _remark(lines: Sequence[str], found: Found, names: Sequence[str]) -> str:
    """What follows a value on its line, such as `(not converged)`. An output may be called `failure`."""
    rest = lines[found.line].rpartition(found.cells[-1])[2]
    return re.sub(rf"(?i)(?<!\w)(?:{'|'.join(map(re.escape, names))})(?!\w)", "", rest)


def _from_document(document: Document, lines: Sequence[str], wanted: Mapping[str, int]) -> dict[str, Found]:
    # Labels below a JSON object supersede it, as they would a table.
    below = lines[document.line + 1 :]
    found = {
        key: each
        for key, size in wanted.items()
        if (each := document.find(key, size, wanted)) and not Labels(below, key, size, wanted).last()
    }
    if not document.certain and not all(all_numeric(each.cells) for each in found.values()):
        return {}
    refuse_unfinished_step(found)
    for key, each in found.items():
        held = (at for at in reversed(range(document.line + 1)) if each.cells[-1] in lines[at])
        line = next(held, document.line)
        found[key] = Found(each.cells, line, [(line, cell) for _, cell in each.earlier])
    return found


def _from_lines(lines: Sequence[str], labels: Mapping[str, Labels]) -> dict[str, Found]:
    """Each output from its last table, or from a label below that."""
    tabled = last_columns(lines, {key: each.size for key, each in labels.items()}) if labels else {}
    found = {}
    for key, each in labels.items():
        if labelled := each.last(after=tabled[key].line if key in tabled else -1):
            found[key] = labelled
        elif key in tabled:
            each.refuse_rival_of(tabled[key], any_qualifier=False)
            found[key] = tabled[key]
    return found


def _one(
    name: str,
    size: int,
    text: str,
    lines: Sequence[str],
    patterns: Mapping[str, re.Pattern[str]],
    keys: Mapping[str, str],
    named: Mapping[str, Found],
) -> Found:
    if name in patterns:
        found = last_match(patterns[name], text, lines, size)
        missing = f": nothing matches {patterns[name].pattern!r}."
    elif name in keys:
        found, missing = named.get(keys[name]), f": no key, column or label is {keys[name]!r}."
    else:
        found = named.get(name)
        missing = f". Print a line like '{name} = 1.5', or give the model `keys` or `patterns`."
    if found is None:
        raise InputError(f"Output {name!r} is missing{missing}")
    if len(found.cells) != size:
        raise InputError(f"Output {name!r} has {len(found.cells)} numbers and must have {size}.")
    return found
