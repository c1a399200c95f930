"""`hpcmf import` on files as they really come back."""

import shutil
import subprocess
import sys

import pytest
from offline.courier import bring, contents, requested, results, run, written

import hpcmf
from hpcmf.store.exchange import Exchange
from hpcmf.tools.importing import import_results


@pytest.fixture(scope="module")
def waiting(tmp_path_factory):
    run(directory := tmp_path_factory.mktemp("offline") / "run")
    return directory


@pytest.fixture
def directory(waiting, tmp_path):
    return shutil.copytree(waiting, tmp_path / "run")


FORMS = {
    "german": lambda text: text.replace(",", ";").replace(".", ","),
    "titled": lambda text: "Results, by id\n\n" + text.replace("\n", "\r\n\r\n"),
    "totalled": lambda text: f"```csv\n{text}Total,12.5,3.25\n```\n",
    "capitals": str.upper,
    "spaces": lambda text: text.replace(",", "   "),
}


@pytest.mark.parametrize("form", FORMS)
def test_spreadsheet_forms_with_a_failure_in_the_first_row(directory, form):
    first, *rows = results(directory)
    path = written(directory.parent / "r.csv", [[first[0], "FAIL", "FAIL"], *rows])
    path.write_text(FORMS[form](path.read_text()), encoding="utf-16")
    import_results(directory, [path])
    assert Exchange(directory).values == {key: values for key, *values in rows}
    assert list(Exchange(directory).failures) == [first[0]]


@pytest.mark.parametrize(
    "cells", [["failed", ""], ["#DIV/0!", 1], ["NA", "NA"], ["-inf", 2], ["", "", "yes"], [0, 0, 1]]
)
def test_marks_of_failure(directory, cells):
    counts = bring(directory, [[results(directory)[0][0], *cells]], ["id", "lift", "drag", "failed"])
    assert (counts["failed"], counts["imported"]) == (1, 0)


def test_blank_rows_stay_wanted_and_rounded_copies_agree(directory):
    rows = results(directory)
    counts = bring(directory, [rows[0], *([key, "", ""] for key, *_ in rows[1:])])
    assert (counts["blank"], counts["outstanding"]) == (len(rows) - 1, len(rows) - 1)
    assert bring(directory, [[rows[0][0], *(f"{value:.6g}" for value in rows[0][1:])]])["repeated"] == 1
    assert Exchange(directory).values[rows[0][0]] == rows[0][1:]


def test_a_faulty_file_changes_nothing(directory, tmp_path):
    (key, lift, drag), second, *rows = results(directory)
    bring(directory, [[key, lift, drag]])
    run(tmp_path / "other", seed=1)
    before = contents(directory)
    for row, message in (
        ([key, lift * 1.00002, drag], "line .*: .* but had"),
        ([key, round(lift, 1), drag], "but had"),
        ([rows[0][0], 1, 2], "but had"),
        ([key, "FAIL", ""], "has the result"),
        (["r0-0123456789", 1, 2], "unknown id 'r0-0123456789'"),
        (results(tmp_path / "other")[0], "unknown id"),
        ([second[0], 1, ""], "lacks 'drag'"),
        ([second[0], "1.5 m", 2], "column 'lift'"),
    ):
        with pytest.raises(hpcmf.InputError, match=f"{message}.* Nothing was imported"):
            bring(directory, [*rows, row])
    with pytest.raises(hpcmf.InputError, match="no column for the output 'drag'"):
        bring(directory, rows, ["id", "lift", "moment"])
    assert contents(directory) == before


def test_inputs_that_come_back_must_belong_to_their_ids(directory):
    inputs = [f"{float(row['a']):.3f}" for row in requested(directory)]
    rows, header = results(directory), ["id", "lift", "drag", "a"]
    with pytest.raises(hpcmf.InputError, match="was to be run at a = "):
        bring(directory, [[*row, a] for row, a in zip(rows, sorted(inputs), strict=True)], header)
    assert not bring(directory, [[*row, a] for row, a in zip(rows, inputs, strict=True)], header)[
        "outstanding"
    ]


def test_of_two_conflicting_imports_at_once_the_later_is_refused(directory):
    key, (first, second) = results(directory)[0][0], (Exchange(directory), Exchange(directory))
    first.add({key: [1.0, 2.0]}, {})
    with pytest.raises(hpcmf.InputError, match="at the same time"):
        second.add({key: [3.0, 2.0]}, {})
    assert Exchange(directory).values == {key: [1, 2]}


# Dies by SIGKILL just before its n-th call of the file system.
KILLED = """
import os, sys
from hpcmf.tools.importing import import_results

CALLS = {"open", "write", "fsync", "replace", "close", "unlink"}
for step in range(1000):
    if not (child := os.fork()):
        calls = iter(range(step))
        def watch(frame, event, function):
            if event == "c_call" and function.__name__ in CALLS and next(calls, None) is None:
                os.kill(os.getpid(), 9)
        sys.setprofile(watch)
        import_results(sys.argv[1], sys.argv[2:])
        os._exit(0)
    status = os.waitpid(child, 0)[1]
    from hpcmf.store.exchange import Exchange, Path
    print(len(Exchange(Path(sys.argv[1])).values))
    if not status:
        break
"""


def test_a_kill_at_any_step_leaves_all_of_the_file_or_none(directory):
    rows = results(directory)
    bring(directory, rows[:3])
    path = written(directory.parent / "rest.csv", rows[3:])
    done = subprocess.run(
        [sys.executable, "-c", KILLED, directory, path], capture_output=True, timeout=100, check=True
    )
    counts = list(map(int, done.stdout.split()))
    assert len(counts) > 6 and counts == sorted(counts) and set(counts) == {3, len(rows)}
    while (result := run(directory)).state == "stopped":
        bring(directory, results(directory))
    assert result.mean == run(None, offline=False).mean
