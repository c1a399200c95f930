"""Words by which a program says that its run failed, although it exits with status 0."""

import re
from collections.abc import Iterable, Sequence

from hpcmf.errors import InputError
from hpcmf.models.adapters.printed.cells import NUMBER, quoted

_FLAG = (
    r"\b(?:converged|success(?:ful)?)\"? *[=:] *[\".]?(?:false|no|f)\b"
    r"|\bstatus\"? *[=:] *\"?(?:fail|error)"
)
_FAILURE = re.compile(
    r"(?-i:\b(?:ERROR|FATAL)\b)|^\W*(?:\w+:? ){0,2}\w*(?:error|exception|fatal)(?= *[:!\]])|^\W*error(?= in )"
    r"|^\W*fail(?:ed|ure)?\W*$|\b(?:solve|solver|run|job|simulation|analysis|step|iteration) failed"
    r"|\btraceback \(|\bsegmentation fault|\bcore dumped"
    r"|\bforrtl: severe|\bSIG(?:SEGV|FPE|ABRT)|\babort(?:ed|ing)\b|\bdiverged|\bdivergence detected"
    r"|\b(?:not|failed to) converged?\b|\b(?:no |non-?)convergence|\bunconverged|\bconvergence fail"
    # Gaussian, LS-DYNA and Abaqus
    r"|\b(?:error|abnormal) termination|\be r r o r\b|\bhas not been completed"
    rf"|{_FLAG}",
    re.IGNORECASE,
)
TROUBLE = re.compile(
    rf"{_FAILURE.pattern}|\b(?:errors?|fail(?:ed|ure|s)?|fatal|abort|exception|singular|invalid|killed|panic"
    r"|cannot|can't|could not|couldn't|unable to|out of (?:memory|range|bounds)|abnormal\w*|unstable"
    r"|stop(?= [1-9])|diverg(?:es|ing)|bl(?:ew|own?)[ -]?up|crash(?:ed)?|timed out|nans?(?= detected| in )"
    r"|no such file|not found|denied|no space left|illegal|infeasible|too (?:small|large|many)|giving up"
    r"|max\w*\.? (?:\w+ ){0,2}iter\w* (?:\w+ )?(?:reached|exceeded)|ierr(?= *= *-?[1-9])"
    r"|fehler|erreur|errore)\b|^\W*terminated\W*$|^E:|^(?-i:E +[a-z]{2}|[EF]\d{4} \d\d:)",
    re.IGNORECASE,
)
_HARMLESS = re.compile(r"\W*(?:warn|note|info)", re.IGNORECASE)
_RECOVERED = re.compile(
    r"\b(?:retry|retrie|trying|restart|recover|resum|continu|ignor|skip|halving|reducing|switching|using"
    r"|fall\w* ?back|converged|succe|done|finished|complete|result|final)",
    re.IGNORECASE,
)
# "0 errors" and "L2 ERROR"
_DENIED = re.compile(r"\b(?:no|0|zero|without|not|never)(?: +\w+)? +$", re.IGNORECASE)
_NORM = re.compile(
    r"\b(?:[LH][\d_]+|Linf|max(?:imum)?|mean|rms|rel(?:ative)?|abs(?:olute)?|standard|estimated)\.? +$",
    re.IGNORECASE,
)
# "error: 1e-3", "ERROR NORM 1e-9", "diverged: false" and "error below tolerance", but not "ERROR: 42"
_MEASURED = re.compile(
    r"(?! code| *[=:] *-?[1-9]\d* *$|: \d*[1-9]\d* |: \S+ (?:is|exceeds) )"
    rf"(?:[\w ()\[\]]*\"? *[=:] *(?:(?:{NUMBER}\b *\S*|(?:false|no|none|null)\W*?) *(?:$|[,;(]|\w+ *=))"
    r"|:? +(?:norm|count 0|estimate|bound|tol|is|was|below|within|summary|[<0]|\d[\d.]*(?:\.|e[+-]?)\d))",
    re.IGNORECASE,
)


def refuse_error_line(lines: Iterable[str], any_trouble: bool) -> None:
    """`any_trouble` widens the search, for numbers that nothing else vouches for."""
    for line in lines:
        harmless = not any_trouble or _HARMLESS.match(line)
        for word in (_FAILURE if harmless else TROUBLE).finditer(line):
            if not _is_innocent(word):
                raise InputError(
                    f"The last value is followed by {quoted(line)}. If that is no failure, "
                    "give the model a `success_pattern` that marks a good run."
                )


def refuse_error_above(lines: Sequence[str]) -> None:
    """A program that prints an error and then a bare number may be printing a default, or its status."""
    for line in reversed(lines):
        if _RECOVERED.search(line) and not re.search(r"\b(?:not?|fail\w*)\b.*converge\w*\W*$", line, re.I):
            return
        if not _HARMLESS.match(line) and not all(map(_is_innocent, _FAILURE.finditer(line))):
            raise InputError(
                f"The last value follows {quoted(line)}, and nothing says that the run recovered. If that is "
                "no failure, give the model a `success_pattern` that marks a good run."
            )


def _is_innocent(word: re.Match[str]) -> bool:
    line = word.string
    error = re.search(r"errors?$", word[0], re.IGNORECASE)
    is_norm = error is not None and _NORM.search(line[: word.start() + error.start()])
    return bool(is_norm or _DENIED.search(line[: word.start()]) or _MEASURED.match(line, word.end()))
