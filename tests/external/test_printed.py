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
        "DRAG: 0.002 N\nLift = 1.5\nmaximum lift = 7\n",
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
    ],
)
def test_doubtful_output_is_never_taken_for_a_value(text, message):
    with pytest.raises(InputError, match=message):
        read_outputs(text, TWO, {})
