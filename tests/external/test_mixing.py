"""Python functions and programs as models of one problem, declared in either place."""

import re
from pathlib import Path

import pytest
from external.declaring import declared
from scipy import stats

import hpcmf
from hpcmf.config.importing import load_problem

FORMULAS = """
ready = []

def power(x, exponent=1):
    return x[0] ** exponent + len(ready)

def noisy(x, noise):
    return x[:, 0] + noise.uniform(1)[:, 0]

def prepared(x, offset):
    return offset + len(ready)

prepared.setup = ready.append
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "mixed_formulas.py").write_text(FORMULAS)
    return tmp_path


def test_functions_beside_a_command_share_their_module(folder):
    tables = """command = "echo {x}"
    [[models]]
    name = "square"
    function = "mixed_formulas.py:power"
    parameters = { exponent = 2 }
    [[models]]
    name = "noisy"
    function = "mixed_formulas.py:noisy"
    vectorized = true
    stochastic = true
    [[models]]
    name = "prepared"
    function = "mixed_formulas.py:prepared"
    parameters = { offset = 10 }"""
    problem = declared(folder, tables)
    assert [problem.evaluate(name, [3, 0])[0] for name in ("m", "square", "prepared")] == [3, 9, 11]
    assert problem.evaluate("square", [3, 0]) == 10
    assert 3 < problem.evaluate("noisy", [3, 0]) < 4


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('function = "mixed_formulas.py:pwer"', "Did you mean 'power'"),
        ('function = "mixed_formulas.py:ready"', "is a list"),
        ('function = "mixed_formulas.py:power"\nparameters = { exponnt = 2 }', "Did you mean 'exponent'"),
    ],
)
def test_a_wrong_function_is_refused(folder, keys, message):
    with pytest.raises(hpcmf.InputError, match=message):
        declared(folder, keys)


def test_a_command_in_a_python_problem_gets_its_transformed_inputs():
    models = [
        hpcmf.command("program", ["awk", "BEGIN { print {a} * {b} }"], 10),
        hpcmf.Model("formula", lambda x: x[0] * x[1] + 0.1 * x[0], 0.01),
    ]
    inputs = {"a": stats.uniform(), "b": stats.uniform()}
    problem = hpcmf.Problem(inputs, ["y"], models, transform=lambda z: z[:, [0, 0]])
    result = hpcmf.run(problem, budget=200, pilot=8, progress=False)
    assert abs(result.mean["y"] - 1 / 3) < 3 * result.stderr["y"] < 0.03


def test_a_command_finds_its_files_beside_the_calling_file(tmp_path):
    (tmp_path / "deck.tmpl").write_text("y = {a}\n")
    (tmp_path / "mixed_problem.py").write_text(
        "import hpcmf\nfrom scipy import stats\n"
        "model = hpcmf.command('m', 'cat deck', template='deck.tmpl')\n"
        "problem = hpcmf.Problem({'a': stats.norm()}, ['y'], [model])"
    )
    assert load_problem("mixed_problem.py", tmp_path).evaluate("m", [2.5]) == 2.5


def test_a_command_takes_python_s_own_types_and_the_current_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("deck.tmpl").write_text("CL is {a} at {seed}\n")
    patterns = {"y": re.compile(r"cl is (\S+)", re.IGNORECASE)}
    model = hpcmf.command("m", ("cat", Path("deck")), template=Path("deck.tmpl"), patterns=patterns)
    problem = hpcmf.Problem({"a": stats.norm()}, ["y"], [model])
    assert problem.models[0].stochastic
    assert problem.with_models([hpcmf.Model("other", sum)]).evaluate("m", [2.5]) == 2.5


def test_mistakes_in_python_are_named():
    with pytest.raises(hpcmf.InputError, match=r"hpcmf.command\('m'\).*Did you mean 'template'"):
        hpcmf.command("m", "echo {a}", templat="deck")
    with pytest.raises(hpcmf.InputError, match="Model 'm': Unknown placeholder 'b'"):
        hpcmf.Problem({"a": stats.norm()}, ["y"], [hpcmf.command("m", "echo {b}")])
