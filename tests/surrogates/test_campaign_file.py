"""`[[surrogates]]` tables through the command line: on workers, after a kill, and typed untidily."""

import signal

import pytest
from invoking import hpcmf, hpcmf_json

from hpcmf import InputError
from hpcmf.config.file import read_campaign
from hpcmf.models.addresses import Purpose, stream_of
from hpcmf.store.reading import Stored

MODELS = """
import math, os, signal, time
from scipy import stats
import hpcmf

calls = 0

def fine(x):
    global calls
    calls += 1
    if calls == int(os.environ.get("KILL_AT", 0)):
        time.sleep(2)  # what has finished is durable within a second
        os.kill(os.getppid(), signal.SIGKILL)  # `hpcmf run`, which would start its child again
        os.kill(os.getpid(), signal.SIGKILL)
    with open("calls", "a") as log:
        print(*x, file=log)
    return math.exp(x[0]) * math.sin(3 * x[1])

problem = hpcmf.Problem({"x": stats.norm(), "y": stats.uniform()}, ["q"], [hpcmf.Model("fine", fine, 1.0)])
"""
HEAD = 'problem = "models.py:problem"\nbudget = 150\n'
TABLES = """
[[surrogates]]
cost = 0.01

[[surrogates]]
kind = "cubic"
cost = 0.02

[[surrogates]]
kind = "svr"
cost = 0.05
"""
TRAINING, RUNS = stream_of((0,), Purpose.TRAINING), 30 + 16


def written(folder, tables=TABLES):
    (folder / "models.py").write_text(MODELS)
    (folder / "campaign.toml").write_text(HEAD + tables)
    return folder / "campaign.toml"


def outcome(folder, *arguments):
    result = hpcmf_json("run", "campaign.toml", "--dir", "run", *arguments, cwd=folder)
    return {key: result[key] for key in ("mean", "stderr", "evaluations", "cost", "training_cost")}


def stored_runs(folder):
    with Stored(folder / "run").archive() as archive:
        return list(archive.batches(TRAINING, 0))


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return outcome(written(tmp_path_factory.mktemp("undisturbed")).parent)


def test_workers_make_the_runs_and_reach_the_same_result(tmp_path, undisturbed):
    written(tmp_path)
    assert outcome(tmp_path, "--workers", "2") == undisturbed
    assert {batch.worker for batch in stored_runs(tmp_path)} == {0, 1}
    assert undisturbed["training_cost"] == RUNS
    assert list(undisturbed["evaluations"]) == ["fine", "polynomial", "cubic", "svr"]


@pytest.mark.parametrize("call", [40, RUNS + 12])
def test_a_kill_during_or_after_training_repeats_no_stored_run(tmp_path, undisturbed, call):
    written(tmp_path)
    killed = {"environment": {"KILL_AT": str(call)}, "status": -signal.SIGKILL}
    hpcmf("run", "campaign.toml", "--dir", "run", cwd=tmp_path, **killed)
    kept = {" ".join(map(str, point)) for batch in stored_runs(tmp_path) for point in batch.points}
    assert len(kept) == RUNS if call > RUNS else 1 < len(kept) < RUNS
    (tmp_path / "calls").unlink()
    assert outcome(tmp_path) == undisturbed
    # A restart evaluates one stored sample again, to see that the model is the same.
    assert len(kept & set((tmp_path / "calls").read_text().splitlines())) <= 1


CLEAN = """
[[surrogates]]
name = "2"
kind = "cubic"
nodes = 5
cost = 0.5
outputs = ["q"]
bounds.x = [-2.5, 2]
"""


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("[[surrogates]]", "[[Surrogates]]"),
        ("[[surrogates]]", "[surrogates]"),
        ('"2"', "2"),
        ('kind = "cubic"', 'KIND = " Cubic"'),
        ("nodes = 5", 'nodes = "5"'),
        ("nodes = 5", "nodes = 5.0"),
        ("0.5", "0,5"),
        ("0.5", '"5.0D-1"'),
        ('["q"]', '"q"'),
        ("-2.5", '"-2,5"'),
    ],
)
def test_an_untidy_table_reads_like_a_clean_one(tmp_path, clean, typed):
    expected, found = (
        read_campaign(written(tmp_path, text)).problem().models[1]
        for text in (CLEAN, CLEAN.replace(clean, typed))
    )
    assert (found.name, found.cost, found.outputs, found.version) == ("2", 0.5, ["q"], expected.version)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("sampels = 9", r"surrogates\[2\]: Unknown key 'sampels'. Did you mean 'samples'"),
        ('kind = "cubik"', "Did you mean 'cubic'"),
        ('kind = "svr"\nKind = "cubic"', "given twice"),
        ("samples = 9.5", "samples: 9.5 will not do"),
        ("", "'polynomial'"),
    ],
)
def test_a_mistake_in_a_table_is_named(tmp_path, table, message):
    with pytest.raises(InputError, match=message):
        read_campaign(written(tmp_path, f"[[surrogates]]\n[[surrogates]]\n{table}\n")).problem()
