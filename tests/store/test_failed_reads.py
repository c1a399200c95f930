"""Input/output errors on sound files."""

import errno
import json
import os

import pytest
import toy
from invoking import hpcmf as command
from invoking import hpcmf_json
from store.preloading import preloading

import hpcmf
from hpcmf.errors import HpcmfError
from hpcmf.store import retrying

OPTIONS = {"budget": 4000, "pilot": 12, "seed": 3}
# Every seventh read of results.h5 fails, whichever call the reader uses.
FLAKY = r"""
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

static int fails(int file) {
    static int count;
    char link[64], path[4096] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    if (readlink(link, path, sizeof path - 1) < 0 || !strstr(path, "results.h5") || count++ % 7) return 0;
    fputs("EIO\n", stderr);
    errno = EIO;
    return 1;
}
#define WRAP(name) ssize_t flaky_##name(int file, void *to, long a, long b, long c) __asm__(#name); \
    ssize_t flaky_##name(int file, void *to, long a, long b, long c) { \
        ssize_t (*real)(int, void *, long, long, long) = dlsym(RTLD_NEXT, #name); \
        return fails(file) ? -1 : real(file, to, a, b, c); }
WRAP(read) WRAP(pread64) WRAP(preadv64) WRAP(preadv64v2)
"""


def test_reads_that_fail_now_and_then_lose_nothing(tmp_path):
    toy.campaign_file(tmp_path, "budget = 4000\npilot = 12\nverify = false", log="log")
    before = hpcmf_json("run", "campaign.toml", cwd=tmp_path)
    flaky = preloading(tmp_path, FLAKY)
    done = command("run", "campaign.toml", "--budget=8000", "--json", cwd=tmp_path, environment=flaky)
    after = json.loads(done.stdout)
    assert "EIO" in done.stderr and os.listdir(tmp_path / "runs/campaign") == ["results.h5"]
    assert before["evaluations"]["fine"] < after["evaluations"]["fine"] == len(toy.logged(tmp_path / "log"))
    assert not after["warnings"]


@pytest.mark.parametrize("call", ["preadv", "listdir"])
def test_an_outage_from_any_read_on_leaves_the_file_as_it_is(tmp_path, monkeypatch, call):
    expected, real = hpcmf.run(toy.problem(), tmp_path, **OPTIONS), getattr(os, call)
    content = (tmp_path / "results.h5").read_bytes()
    monkeypatch.setattr(retrying, "PAUSES", (0, 0))
    for good in range(1000):
        calls = iter(range(good))

        def failing(*arguments, calls=calls):
            if next(calls, None) is None:
                raise OSError(errno.EIO, os.strerror(errno.EIO))
            return real(*arguments)

        with monkeypatch.context() as outage:
            outage.setattr(os, call, failing)
            try:
                assert hpcmf.run(toy.problem(), tmp_path, **OPTIONS).mean == expected.mean
                break
            except HpcmfError as error:
                assert "Input/output error" in str(error) and "left as it is" in str(error)
        assert [(path.name, path.read_bytes()) for path in tmp_path.rglob("*.h5*")] == [
            ("results.h5", content)
        ]
    assert 3 < good < 999
