import json
import os
import shutil
import subprocess
import threading
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import toy
from hypothesis import given
from hypothesis import strategies as st
from invoking import hpcmf as command
from invoking import hpcmf_json
from store.preloading import preloading

import hpcmf
from hpcmf.errors import HpcmfError
from hpcmf.store import claim, committer, paths
from hpcmf.store.directory import DirectoryStore
from hpcmf.store.memory import KeptSamples
from hpcmf.store.reading import Stored
from hpcmf.tasks import Batch, Outcome


def batch(start, stop):
    return Batch(4, 0, start, np.arange(2.0 * start, 2 * stop).reshape(-1, 2))


@given(st.lists(st.tuples(st.integers(0, 60), st.integers(1, 20)), min_size=1, max_size=12))
def test_overlapping_batches_read_as_their_union(spans):
    archive = KeptSamples({}, {}, [batch(start, start + count) for start, count in spans]).archive()
    expected = sorted({index for start, count in spans for index in range(start, start + count)})
    assert archive.table["count"].sum() == len(expected)
    assert [i for start, stop in archive.ranges(4, 0) for i in range(start, stop)] == expected
    for start, stop in archive.ranges(4, 0):
        assert np.array_equal(archive.read(4, 0, start, stop), batch(start, stop).values)


def test_compaction_keeps_the_files_few_while_a_reader_always_sees_everything(tmp_path, monkeypatch):
    monkeypatch.setattr(committer, "FAN_IN", 4)
    with closing(DirectoryStore(tmp_path)) as store:
        for start in range(100):
            store.add(Outcome([batch(start, start + 1)]))
            store.save({})
            with Stored(tmp_path).archive() as archive:
                assert archive.ranges(4, 0) == [(0, start + 1)]
        assert len(paths.segments(tmp_path)) < 25
    with Stored(tmp_path).archive() as archive:
        assert np.array_equal(archive.read(4, 0, 0, 100), batch(0, 100).values)


def test_a_claim_from_another_machine_is_judged_by_its_heartbeat(tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "SILENCE_SECONDS", 1.0)
    foreign, done = tmp_path / "claim-7", threading.Event()
    foreign.write_text(
        json.dumps({"host": "node042", "machine": "elsewhere", "pid": os.getpid(), "job": "91"})
    )

    def beat():
        while not done.wait(0.05):
            foreign.touch()

    (heart := threading.Thread(target=beat)).start()
    with pytest.raises(hpcmf.InputError, match=r"in use by process \d+ on node042 \(SLURM job 91\)"):
        claim.Claim(tmp_path)
    done.set()
    heart.join()
    taken = claim.Claim(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["claim-8"]
    taken.release()


def test_of_many_writers_that_race_for_a_dead_claim_one_wins(tmp_path):
    (dead := tmp_path / "claim-1").write_text('{"machine": "elsewhere"}')
    os.utime(dead, (0, 0))
    winners, start = [], threading.Barrier(8)

    def contend():
        start.wait()
        try:
            winners.append(claim.Claim(tmp_path))
        except hpcmf.InputError:
            return

    threads = [threading.Thread(target=contend) for _ in range(8)]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    assert len(winners) == 1 and winners[0].held()
    winners[0].release()


def test_a_writer_that_has_been_taken_over_writes_no_more(tmp_path):
    store = DirectoryStore(tmp_path)
    store.add(Outcome([batch(0, 1)]))
    store.save({})
    (tmp_path / "claim-2").write_text("{}")
    store.add(Outcome([batch(1, 2)]))
    with pytest.raises(HpcmfError, match="taken over"):
        store.close()
    assert len(paths.segments(tmp_path)) == 1 and (tmp_path / "claim-2").exists()


@pytest.fixture
def small_disk(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    mounted = (
        subprocess.run(
            ["mount", "-t", "tmpfs", "-o", "size=64k", "tmpfs", disk], capture_output=True
        ).returncode
        == 0
    )
    yield disk, mounted
    if mounted:
        subprocess.run(["umount", disk], check=True)


@pytest.mark.parametrize("kilobytes", [600, 2000])
def test_a_full_disk_is_reported_and_loses_nothing(tmp_path, small_disk, kilobytes):
    """The smaller disk fills while sampling, and the larger while results.h5 is written."""
    disk, mounted = small_disk
    toy.campaign_file(tmp_path, "budget = 1e5\npilot = 12")
    run = ["run", "campaign.toml", "--dir", disk / "run"]
    if mounted:
        subprocess.run(["mount", "-o", f"remount,size={kilobytes}k", disk], check=True)
    # Where nothing can be mounted, a limit on file size makes the same writes fail.
    limit = [] if mounted else ["prlimit", f"--fsize={kilobytes * 300}"]
    stderr = command(*run, cwd=tmp_path, status=1, launcher=limit).stderr
    assert "free some space" in stderr and "Traceback" not in stderr
    assert hpcmf.load(disk / "run").state == "stopped"
    shutil.copytree(disk / "run", tmp_path / "roomy")
    resumed = hpcmf_json(*run[:-1], "roomy", cwd=tmp_path)
    assert (
        resumed["mean"] == hpcmf.run(toy.problem(), budget=1e5, pilot=12, seed=3).mean
        and not resumed["warnings"]
    )


def test_no_file_lock_is_ever_asked_for(tmp_path):
    source = "#include <stdlib.h>\nint flock(int file, int operation) { abort(); }\n"
    toy.campaign_file(tmp_path)
    options = {"cwd": tmp_path, "environment": preloading(tmp_path, source)}
    for arguments in (
        ["run", "campaign.toml"],
        ["run", "campaign.toml", "--budget=3e4"],
        ["status", "runs/campaign"],
    ):
        assert hpcmf_json(*arguments, **options)["state"] == "complete"


@pytest.mark.parametrize("name", ["finished", "unfinished"])
def test_campaigns_stored_in_format_1_open_and_go_on(tmp_path, name):
    """These files are never regenerated: each format version keeps its own."""
    shutil.copytree(Path(__file__).parent / "format-1" / name, tmp_path / name)
    before = hpcmf.load(tmp_path / name)
    assert abs(before.mean["q"] - toy.MEAN) < 4 * before.stderr["q"]
    after = hpcmf.run(toy.problem(log=tmp_path / "log"), tmp_path / name, budget=8000, pilot=12, seed=3)
    assert after.state == "complete" and after.stderr["q"] < before.stderr["q"] and not after.warnings
    assert len(toy.logged(tmp_path / "log")) == after.evaluations["fine"] - before.evaluations["fine"] + 1
