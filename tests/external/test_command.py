import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from external.declaring import STUBBORN, declared
from invoking import alive, eventually

from hpcmf.errors import InputError, ModelError


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "modèle à {moi}").mkdir()
    return tmp_path / "modèle à {moi}"


def scripted(folder, script, more=""):
    (folder / "sim").write_text(f"#!/bin/sh\n{script}\n")
    (folder / "sim").chmod(0o755)
    return declared(folder, f'command = ["./sim", "{{x}}", "{{here}}"]\nscratch = "work"\n{more}')


def test_inputs_arrive_with_every_digit_and_nothing_is_left(folder):
    assert scripted(folder, 'echo "$1"; touch litter').evaluate("m", [0.1 + 0.2, 0]) == 0.1 + 0.2
    assert not list((folder / "work").iterdir())


def test_templates_files_and_an_output_file(folder):
    (folder / "deck.in.tmpl").write_text("{ block }\r\n{x:.2f} {y:d} {cells} ${x} {{x}}\r\n", "utf-16")
    (folder / "offset.dat").write_text("100")
    (folder / "out.txt").write_text("-1")
    (folder / "sim.sh").write_text(
        'cp deck.in "$(dirname "$0")/seen"; cat offset.dat >out.txt; echo changed >offset.dat'
    )
    model = """command = "sh sim.sh offset.dat out.txt"
    template = "deck.in.tmpl"
    parameters = { cells = 64 }
    output-file = "out.txt" """
    assert declared(folder, model).evaluate("m", [0.125, 3]) == 100
    assert (folder / "seen").read_text() == "{ block }\n0.12 3 64 ${x} {x}\n"
    assert (folder / "offset.dat").read_text() == "100"


def test_a_result_copied_in_is_not_read_back(folder):
    (folder / "case").mkdir()
    (folder / "case/out").write_text("1")
    problem = scripted(folder, "true", 'files = "case"\noutput_file = "case/out"')
    with pytest.raises(ModelError, match="wrote no file 'case/out'"):
        problem.evaluate("m", [0, 0])


def test_arguments_meet_no_shell(folder):
    model = """command = ["sh", "-c", 'printf %s "$1" | wc -c', "{x}", "{label}"]
    parameters = { label = "$(id); `id` *" }"""
    assert declared(folder, model).evaluate("m", [0, 0]) == len("$(id); `id` *")


def test_launcher_variables_are_removed(folder, monkeypatch):
    for name in ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_SIZE", "SLURM_PROCID", "LICENCE"):
        monkeypatch.setenv(name, "7")
    script = "echo $PMI_RANK$PMIX_RANK$OMPI_COMM_WORLD_SIZE$SLURM_PROCID$LICENCE$ADDED"
    assert scripted(folder, script, "environment = { ADDED = 2 }").evaluate("m", [0, 0]) == 72


def test_the_seed_follows_the_address(folder):
    problem = declared(folder, 'command = "echo {seed}"')
    first, again, other = (problem.evaluate("m", [0, 0], seed=seed)[0] for seed in (1, 1, 2))
    assert first == again != other


def test_failures_keep_stderr_and_a_few_work_directories(folder):
    problem = scripted(folder, "echo 1; echo mesh is tangled >&2; exit 3")
    for _ in range(8):
        with pytest.raises(ModelError, match="(?s)status 3.*mesh is tangled"):
            problem.evaluate("m", [0, 0])
    assert [path.read_text() for path in folder.glob("work/*/hpcmf.stderr")] == ["mesh is tangled\n"] * 5


def test_a_value_that_overflows_its_columns_fails_the_sample(folder):
    problem = declared(folder, 'command = ["echo", "{x:8.3f}"]')
    assert problem.evaluate("m", [9999.5, 0]) == 9999.5
    with pytest.raises(ModelError, match="'10000.500', which overflows its 8 columns"):
        problem.evaluate("m", [10000.5, 0])


@pytest.mark.parametrize(
    ("script", "keys", "message"),
    [
        ("echo f = 1; echo mesh inverted >&2", "failure_pattern = 'inver'", "'mesh inverted', which matches"),
        ("echo inverted", "failure_pattern = 'inver'\noutput_file = 'out'", "which matches"),
        ("echo f = 1", "success_pattern = '^Normal end'", "nothing that matches"),
        ("echo 128; echo ERROR: diverged >&2", "", "followed by 'ERROR: diverged'"),
    ],
)
def test_a_run_fails_by_what_it_prints(folder, script, keys, message):
    with pytest.raises(ModelError, match=message):
        scripted(folder, script, keys).evaluate("m", [0, 0])


def test_a_success_pattern_vouches_for_a_run(folder):
    script = "echo 2; echo ERROR: no display; echo Normal end >&2"
    assert scripted(folder, script, "success_pattern = '^Normal end'").evaluate("m", [0, 0]) == 2


def test_a_nested_key_in_an_output_file(folder):
    script = """printf 'wing:\\n  f: %s\\ntail:\\n  f: 9\\n' "$1" >out.yaml"""
    keys = 'output_file = "out.yaml"\nkeys = { f = "wing.f" }'
    assert scripted(folder, script, keys).evaluate("m", [0.25, 0]) == 0.25


def test_an_interruption_ends_the_whole_group(folder):
    def interrupt(*_):
        if (folder / "pids").exists():
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise KeyboardInterrupt

    problem, previous = scripted(folder, STUBBORN), signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, 0.1, 0.1)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            problem.evaluate("m", [0, 0])
    finally:
        signal.signal(signal.SIGALRM, previous)
    assert "stuck" in caught.value.__notes__[0]
    eventually(lambda: not any(map(alive, (folder / "pids").read_text().split())), 5)


def test_a_killed_worker_leaves_no_simulator(folder):
    script = f"""
from pathlib import Path
from external.test_command import STUBBORN, scripted
scripted(Path({str(folder)!r}), STUBBORN).evaluate("m", [0, 0])"""
    tests = {"PYTHONPATH": os.pathsep.join(map(str, Path(__file__).parents[1:3]))}
    with subprocess.Popen([sys.executable, "-c", script], env=os.environ | tests) as worker:
        try:
            eventually((folder / "pids").exists, 60)
            pids = (folder / "pids").read_text().split()
            assert all(map(alive, pids))
        finally:
            worker.kill()
    eventually(lambda: not any(map(alive, pids)))
    assert not list((folder / "work").iterdir())


def test_the_version_follows_the_definition_unless_given(folder):
    def version(model):
        return declared(folder, model).models[0].version

    assert version('command = "echo {x}"') == version('command = "echo {x}"\ncost = 2')
    assert version('command = "echo {x}"') != version('command = "echo {y}"')
    assert version('command = "echo {x}"') != version('command = "echo {x}"\nenvironment = { N = 2 }')
    assert version('command = "echo {x}"') != version('command = "echo {x}"\nkeys = { f = "a.f" }')
    assert version('command = "echo {x}"') == "definition-a4c51e412e"  # as in stored campaigns
    assert version('command = "echo {x}"\nversion = 2') == "2"


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("", "either a `command`"),
        ('command = "echo {xx}"', "Unknown placeholder 'xx'. Did you mean 'x'"),
        ('command = "echo 1"', "No input reaches"),
        ('command = "echo {x} > out"', "No shell"),
        ('command = "no-such-solver {x}"', "no program 'no-such-solver'"),
        ('command = "echo {x}"\nstochastic = true', "{seed}"),
        ('command = "echo {x}"\noutput_file = "../out"', "shared by all samples"),
        ('command = "echo {x}"\npatterns = { f = "f=.*" }', "one group"),
        ('command = "echo {x}"\nconfig = { level = 1 }', "`config` has no effect"),
        ('command = "echo {x}"\ntimeuot = 3', r"models\[1\]: Unknown key 'timeuot'. Did you mean 'timeout'"),
        ('command = "echo {x:12}"', "needs a last letter"),
        ('command = "echo {x}"\nkeys = { g = "a.b" }', "Unknown output in `keys`"),
        ('command = "echo {x}"\nfailure_pattern = "*ERROR"', "not a regular expression"),
        ('command = "echo {x}"\nfunction = "m.py:f"', "either a `command`"),
        ('function = "m.py"', "names no function"),
        ('function = "m.py:f"', "no file .*m.py. `function` is relative"),
        ('function = "m.py:f"\ntemplate = "deck"', "`template` has no effect on a model with a function"),
        ('url = "localhost:4242"', "needs a scheme"),
    ],
)
def test_mistakes_are_refused_before_anything_runs(folder, model, message):
    with pytest.raises(InputError, match=message):
        declared(folder, model)
