import re

import pytest

from hpcmf.errors import InputError
from hpcmf.files.text import decode
from hpcmf.models.adapters.printed import read_outputs

TWO = {"lift": 1, "drag": 1}


@pytest.mark.parametrize(
    "text",
    [
        "1.5 0.002",
        "iteration 1\n9 9\n  1.5D+00\t2.0D-03\n\n",
        "1.5,0.002",
        decode(b"\x1b[32mlift = 1.5\x1b[0m\r\ndrag = 0.002\r\n")[0],
        "[1.5, 0.002]",
        "1,5;0,002",
        "1,500 0,002",
        "Solver 3.1\n1.5\n0.002\nDone\n",
        "maximum lift = 7\nDRAG: 0.002 N\nLift = 1.5\nuplift = 7\nnon-lift: none",
        "lift [N] = 1.5\ndrag (N): 0.002",
        "lift = 9\ndrag = 9\n[t=2] lift = 1.5\nINFO: drag = 0.002",
        "lift drag\n9 9\nlift = 1.5\ndrag = 0.002",
        "lift = 9\ndrag = 9\nlift drag\n---- ----\n1.5 0.002\nElapsed 3.2",
        "case,lift,drag,status\na,9,9,ok\nb,1.5,0.002,ok\n",
        "| lift | drag |\n|---|---|\n| 1.5 | 0.002 |\n",
        "Computing lift and drag\n1.5 0.002",
        "Computing lift\nlift = 1.5\ndrag = 0.002\n30 31",
        'time,lift,drag\n1,"1,234.5",9\n2,1.5,0.002',
        "lift\n1.5\ndrag\n0.002",
        "step 1 lift=9, drag=9\nstep 2 lift=1.5,drag=0.002\nbye",
        "drag 0,002\nlift 1,5\n",
        "drag,0.002\nlift,1.5\n",
        'log\n{"drag": 0.002, "lift": 1.5}',
        '{\n "drag": 0.002,\n "lift": 1.5,\n "start": {"lift": 0}\n}',
        "Forces\n\ntime;Drag;Lift\n0;9;9\n1;0,002;1,5\n",
        "# drag lift\n0.002 1.5\n",
        '"drag","lift"\n0.002,1.5\n',
        "drag,lift\n0.002,1.5\nDone\n",
        "drag (N), lift (N)\n0.002, 1.5\n",
    ],
)
def test_layouts_read_alike(text):
    assert read_outputs(text, TWO, {}) == [1.5, 0.002]


@pytest.mark.parametrize(
    "text", ["t = 1\nT = 2\nmax t = 3", '{"T": 2, "t": 1, "max t": 3}', "T,t,max t\n2,1,3"]
)
def test_similar_names_stay_apart(text):
    assert read_outputs(text, {"t": 1, "T": 1, "max t": 1}, {}) == [1, 2, 3]


def test_patterns_take_the_last_match():
    patterns = {"lift": re.compile(r"CL is (\S+)")}
    assert read_outputs("CL is 9\nCL is 1.5\ndrag = 2", TWO, patterns) == [1.5, 2]


@pytest.mark.parametrize("text", ["1 2 3\n4", "u = 1, 2, 3\nf = 4", '{"f": 4, "u": [1, 2, 3]}'])
def test_fields(text):
    assert read_outputs(text, {"u": 3, "f": 1}, {}) == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("1 2 3", "a line of 2 numbers"),
        ("1 2\nNaN 3", "'NaN' is not a finite number"),
        ("1 2\n****** 3", "not a finite number"),
        ("lift = 1\ndrag = 2\nlift = -nan", "'-nan'"),
        ("lift = 1\n3 4", "'drag' is missing"),
        ("1,234 5", "ambiguous"),
        ("drag lift\n1 2\n3", "header"),
        ("time,lift\n1,2", "'drag' is missing"),
        ("time,lift,drag\n1,2,", "'' is not a finite number"),
        ("lift,drag\n9,9\n1,ERROR", "'ERROR'"),
        ("lift drag\n1 2\ncpu wall\n30 31", "another table"),
        ("lift = 9\ndrag = 9\nFinal lift = 1", "followed by 'Final lift = 1'"),
        ("lift = 1 234,5\ndrag = 2", "one number or two"),
        ("lift = 1.5 E-3\ndrag = 2", "one number or two"),
        ("lift = 1.234\ndrag = 0,5", "ambiguous"),
    ],
)
def test_doubtful_output_is_never_taken_for_a_value(text, message):
    with pytest.raises(InputError, match=message):
        read_outputs(text, TWO, {})
