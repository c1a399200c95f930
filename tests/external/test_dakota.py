"""Analysis drivers written for Dakota. The expected files are what Dakota 6.24 wrote for these values."""

import math
import re

import numpy as np
import pytest
from external.declaring import declared
from invoking import hpcmf_json
from scipy import stats

import hpcmf
from hpcmf.models.adapters.dakota import parameters_text, read_results

STANDARD = """\
                                          4 variables
                     -1.407595933414996e-03 x
                      9.662786806002259e-01 a_long_name_for_a_variable
                                          0 n
                                        a b s
                                          3 functions
                                          1 ASV_1:f
                                          1 ASV_2:p_1
                                          1 ASV_3:p_2
                                          2 derivative_variables
                                          1 DVV_1:x
                                          2 DVV_2:a_long_name_for_a_variable
                                          1 analysis_components
                                   mesh.exo AC_1:./drv.sh
                                          1 eval_id
                                          0 metadata
"""
APREPRO = """\
                    { DAKOTA_VARS     =                      4 }
                    { x               = -1.407595933414996e-03 }
                    { a_long_name_for_a_variable =  9.662786806002259e-01 }
                    { n               =                      0 }
                    { s               =                      "a b" }
                    { DAKOTA_FNS      =                      3 }
                    { ASV_1:f         =                      1 }
                    { ASV_2:p_1       =                      1 }
                    { ASV_3:p_2       =                      1 }
                    { DAKOTA_DER_VARS =                      2 }
                    { DVV_1:x         =                      1 }
                    { DVV_2:a_long_name_for_a_variable =                      2 }
                    { DAKOTA_AN_COMPS =                      1 }
                    { AC_1:./drv.sh   =                      "mesh.exo" }
                    { DAKOTA_EVAL_ID  =                      1 }
                    { DAKOTA_METADATA =                      0 }
"""


def script(path, text):
    path.write_text(text)
    path.chmod(0o755)


@pytest.mark.parametrize(
    ("form", "expected"), [("standard", STANDARD), ("aprepro", APREPRO)], ids=["standard", "aprepro"]
)
def test_the_parameters_file_is_dakotas_to_the_column(tmp_path, monkeypatch, form, expected):
    monkeypatch.chdir(tmp_path)
    script(tmp_path / "drv.sh", f'#!/bin/sh\ncp "$1" {tmp_path}/seen\necho "1.5 f 2 p_1 3 p_2" > "$2"\n')
    keys = {"parameters": {"s": "a b"}, "analysis_components": "mesh.exo", "parameters_format": form}
    inputs = {"x": stats.norm(), "a_long_name_for_a_variable": stats.uniform(), "n": stats.poisson(3)}
    model = hpcmf.command("m", "./drv.sh", interface="dakota", **keys)
    problem = hpcmf.Problem(inputs, ["f", hpcmf.Field("p", 2)], [model])
    assert list(problem.evaluate("m", [-1.407595933414996e-03, 9.662786806002259e-01, 0])) == [1.5, 2, 3]
    for seen, line in zip((tmp_path / "seen").read_text().split("\n"), expected.split("\n"), strict=True):
        if "eval_id" in line.lower():
            seen = re.sub(r"\d+", lambda number: "1".rjust(len(number[0])), seen)
        assert seen == line


def test_the_evaluation_number_differs_between_samples_and_repeats():
    texts = [parameters_text([("x", x)], ["f"], [], False) for x in [0.5, *np.linspace(0, 1, 101).tolist()]]
    numbers = [int(re.search(r"(\d+) eval_id", text)[1]) for text in texts]
    assert len(set(numbers)) == 101 and min(numbers) > 0 and max(numbers) < 2**31


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n0.25\n",
        " 1.5 .25",
        "1.5 lift\n0.25 drag\n",
        "0.25 drag\n1.5 lift\n",
        "0.25 DRAG\n1.5 Lift\n",
        "1.5 f1\n0.25 f2\n",
        "1.5 lift\n0.25\n",
        "0.15D+01\n2.5E-001 drag\n",
        "1.5 lift\n0.25 drag\n[ 1 2 ]\n[3 4]\n[[ 1 0\n 0 1 ]]\n",
        "9 moment\n1.5 lift\n0.25 drag\n12 seconds\n",
    ],
)
def test_results_with_and_without_labels(text):
    assert read_results(text, ["lift", "drag"]) == [1.5, 0.25]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("FAIL", "wrote 'FAIL'"),
        ("\n failed to converge\n1 2", "wrote 'failed'"),
        ("1.5 0.25\nfail\n", "wrote 'fail'"),
        ("", "holds 0 values"),
        ("1.5 0.25 3", "holds 3 values"),
        ("1.5 *******", "holds 1 values"),
        ("1.5 drag 0.25 f2", "'drag' is in the place of 'lift'"),
        ("1 lift 2 drag 1.5 lift 0.25 drag", "holds 4 values"),
        ("lift 1.5 drag 0.25", "'lift' is where a number"),
        ("1,5 0,25", "'1,5' is where a number"),
        ("nan 0.25", "not a finite number"),
    ],
)
def test_results_that_fail_the_sample(text, message):
    with pytest.raises((hpcmf.InputError, hpcmf.ModelError), match=message):
        read_results(text, ["lift", "drag"])


def test_a_label_that_begins_like_the_mark_is_a_label():
    assert read_results("2 failure_load", ["failure_load"]) == [2]


def test_a_driver_finds_what_dakota_would_give_it(tmp_path):
    """No `#!`, a helper with no path, the files' names in the environment, and an old result lying about."""
    script(tmp_path / "helper", '#!/bin/sh\nawk \'$2 == "x" { print 2 * $1 }\' "$1"\n')
    script(
        tmp_path / "driver",
        'helper "$DAKOTA_PARAMETERS_FILE" >> "$DAKOTA_RESULTS_FILE"; test "$1" = in.dat\n',
    )
    (tmp_path / "results.out").write_text("7\n")
    keys = 'command = "driver"\ninterface = "dakota"\nparameters_file = "in.dat"\nfiles = "results.out"'
    assert declared(tmp_path, keys).evaluate("m", [0.25, 0]) == [0.5]


def test_a_stochastic_driver_gets_a_seed(tmp_path):
    script(tmp_path / "driver", "#!/bin/sh\nawk '$2 == \"seed\" { print $1 }' $1 > $2\n")
    problem = declared(tmp_path, 'command = "driver"\ninterface = "dakota"\nstochastic = true')
    seeds = [problem.evaluate("m", [0, 0], seed=seed)[0] for seed in (1, 1, 2)]
    assert seeds[0] == seeds[1] != seeds[2]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('parameters_format = "aprepro"', 'Add interface = "dakota"'),
        ('interface = "dacota"', "Did you mean 'dakota'"),
        ('interface = "dakota"\nparameters_file = "../p"', "shared by all samples"),
        ('interface = "dakota"\noutput_file = "params.in"', "same file"),
    ],
)
def test_mistaken_keys(tmp_path, keys, message):
    with pytest.raises(hpcmf.InputError, match=message):
        declared(tmp_path, f'command = "true"\n{keys}')


def test_a_campaign_with_a_solution_level_and_failures(tmp_path):
    script(
        tmp_path / "driver",
        """#!/bin/sh
awk '{ v[$2] = $4 } END {
    if (v["w"] > 0.9) { print "FAIL"; exit }
    for (k = 0; k < v["terms"]; k++) { term = k ? term * v["x"] / k : 1; sum += term }
    printf "%.15g growth\\n", sum }' "$1" > "$2"
""",
    )
    models = "".join(
        f'[[models]]\nname = "{name}"\ncommand = "driver"\ninterface = "dakota"\ncost = {cost}\n'
        f'parameters_format = "aprepro"\nparameters = {{ terms = {terms} }}\n'
        for name, terms, cost in (("fine", 20, 10), ("coarse", 4, 1))
    )
    uniform = '{ distribution = "uniform", low = 0, high = 1 }'
    (tmp_path / "c.toml").write_text(
        f'outputs = ["growth"]\nbudget = 350\non_failure = "drop"\nretries = 0\n[inputs]\nx = {uniform}\n'
        f"w = {uniform}\n{models}"
    )
    found = hpcmf_json("run", "c.toml", cwd=tmp_path, environment={"TMPDIR": str(tmp_path)})
    assert abs(found["mean"]["growth"] - (math.e - 1)) < 4 * found["stderr"]["growth"] < 0.5
    assert found["failed"] and all(each["inputs"]["w"] > 0.9 for each in found["failures"])
    assert "wrote 'FAIL'" in found["failures"][0]["message"]
