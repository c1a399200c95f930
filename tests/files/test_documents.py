from typing import Literal

import pytest

from hpcmf.errors import InputError
from hpcmf.files.documents import read_json, read_toml
from hpcmf.files.durations import Duration
from hpcmf.files.schema import Section, validated


def saved(tmp_path, text):
    (tmp_path / "file").write_text(text)
    return tmp_path / "file"


def test_toml_slips_with_one_meaning_are_read_and_text_is_left_alone(tmp_path):
    text = 'a = 1.0D-3\nb = 0,5 # half\nc = True\nd = [.5, 1,2]\ne = "1.0D-3 True"\nf = 01:30:00\n'
    read = read_toml(saved(tmp_path, text))
    assert str(read.pop("f")) == "01:30:00"
    assert read == {"a": 1e-3, "b": 0.5, "c": True, "d": [0.5, 1, 2], "e": "1.0D-3 True"}


def test_json_slips_with_one_meaning_are_read_and_text_is_left_alone(tmp_path):
    text = '// costs\n{"a": [1.0D-3, None, 2,], "b": "http://x,]", /* old */}'
    assert read_json(saved(tmp_path, text)) == {"a": [1e-3, None, 2], "b": "http://x,]"}


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_toml, "seed = 1\nbudget = 5,000\n", "(?s)line 2.*5,000.*decimal point"),
        (read_toml, "method = mlblue", "in quotes"),
        (read_toml, "method = “mc”", "curly"),
        (read_toml, 'problem = "C:\\Users\\m.py"', "backslash"),
        (read_toml, "a = 1\na = 2\n", "already given"),
        (read_json, '{"a": 1,\n"b": 0,5}', "(?s)line 2.*decimal point"),
        (read_json, '{"a": 1, "a": 2}', "twice"),
        (read_json, "[" * 100_000, "nested too deeply"),
        (read_json, "", "empty"),
    ],
    ids=range(9),
)
def test_syntax_errors_name_line_and_fix(tmp_path, read, text, message):
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path, text))


class Stage(Section):
    samples: int
    max_time: Duration | None = None


class Plan(Section):
    method: Literal["mc", "acv-is"] = "mc"
    budget: float = 1
    pilot: int | Stage = 3
    stages: list[Stage] = []


def test_keys_and_choices_match_in_any_case():
    data = {"METHOD": "ACV_IS", "Budget": "1,5", "pilot": {"Samples": 2, "Max-Time": "2m"}}
    assert validated(Plan, data, "f") == Plan(
        method="acv-is", budget=1.5, pilot=Stage(samples=2, max_time=120)
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"budgte": 1}, "f: Unknown key 'budgte'. Did you mean 'budget'?"),
        ({"Pilot": {"sample": 1}}, "f, Pilot: Unknown key 'sample'. Did you mean 'samples'?"),
        ({"stages": [{"samples": 1}, {}]}, "f, stages[2].samples: This key is missing. Add it."),
        ({"method": "acvis"}, "f: Unknown method 'acvis'. Did you mean 'acv-is'?"),
        ({"budget": True}, "f: budget is true; give a number."),
        ({"budget": float("inf")}, "f, budget: inf will not do. It should be a finite number."),
        ({"budget": 1, "Budget": 2}, "f: The key 'budget' is given twice, once as 'Budget'. Keep one."),
        ([1], "f: [1] will not do. It should be a table."),
    ],
)
def test_one_error_names_place_and_fix(data, message):
    with pytest.raises(InputError) as caught:
        validated(Plan, data, "f")
    assert str(caught.value) == message
