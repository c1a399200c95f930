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
        "it lift drag\n1 1.5 0.002\n### END ###\n",
        "1.5\n0.002\n####################\n",
        "dt x 1000 = 2\n1.5 0.002\n2024-01-01 12:00:00 done\n",
        "lift,drag\n1.5,0.002\n####################\n",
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
        "# Time \tdrag \tlift \tdrag(f)\tdrag(r)\n1\t0.002\t1.5\t9\t9\n",
        "# Time drag lift lift(f) lift(r)\n1 0.002 1.5 9 9\n",
        "{'drag': np.float64(0.002), 'lift': 1.5, 'converged': True, 'note': None}\n",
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


ONE = {"y": 1}


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n0 errors\nError estimate: 1e-3\nWarning: cannot open display\n0.3s\n",
        "mesh 10 x 10\n1.5\n",
        "128\n[1.5]\n",
        "y = 0.25\ny = 1.5",
        "scale = 1000\ny = 1.5\nNone\n",
        "factor: 10\n1.5\nNone\n",
        "Scaled the mesh by 0.001\nit y\n1 1.5\nNone\n",
        "it y\n1 1.5\nmissing = 0\n12 s\n",
        "scale factor 1e3\nit load\n1 2\n\nit y\n1 1.5\n",
        "y 1.5\ny done\n",
        "Step failed, retrying\n1.5\n",
        "ERROR: Newton diverged\nConverged after 3 halvings\n1.5\n",
        "y = 1.5 +/- 0.1\nERROR NORM 1e-9\nfailed steps: 0\n**** END ****\ny written to file\n",
        "ERROR: retrying\ny(100) = 1.5\ny2 = 7\n",
        "y =\n\n    1.5000\n\n",
        "y =\n\n   1.0e+02 *\n\n    0.0150\n",
        "1.5 y\n[ 0.25 ]\n[[ 1 ]]\n",
        "it y\n1 9\nrestart\n2 1.5\nmean 5.25\nConverged in 2 iterations\n",
        "x y\n(1/s) [m/s^2]\n1 1.5\n",
        "%eval_id interface y\n1 NO_ID 1.5\n",
        "Step 1:\n  y: 9\nStep 2:\n  y: 1.5\n",
        "Initial:\n  y: 9\nFinal:\n  y: 1.5\n",
        "Initial state:\n  y = 9\nEnd state:\n  y = 1.5\n",
        "result:\n  y: 1.5 m\n",
        '{"start": {"y": 0}, "result": {"y": 1.5}}',
        '{"y": 9}\n{"y": 1.5}\n{"done": true}\nbye\n',
        '{"y": 1.5, "z": nan}',
        '{"y": 9}\ny = 1.5\n',
        '<?xml version="1.0"?>\n<run><output name="y" value="1.5"/></run>\n',
        "<log>\ny = 1.5\n</log>",
        "y = 1.5\n     0  ERROR MESSAGES\nL2 ERROR   H1 ERROR\n",
        "1.5\nmax error = 1e-3 at node 5\n",
        "x y\n0 1\n y = 1.5\n",
        "y = 1.5000\ny is 1.50\ny 3 times written\n",
        "Step 1: solving\ny = 1.5\nStep 2: writing\n",
        "time = 0.1\ny = 1.5\ntime = 0.2\n",
        '{"inputs": {"y": 3}, "outputs": {"y": 1.5}, "error": null, "status": "ok"}',
        '{"y": 9, "converged": false}\n{"y": 1.5, "converged": true, "error": 3}\n',
    ],
)
def test_harmless_surroundings_do_not_stop_a_reading(text):
    assert read_outputs(text, ONE, {}) == [1.5]


def test_an_output_may_be_named_like_a_failure():
    assert read_outputs("0 failure\n", {"failure": 1}, {}) == [0]
    assert read_outputs('{"error": "1e-3", "converged": 0}', {"error": 1, "converged": 1}, {}) == [1e-3, 0]


def test_fortran_drops_the_letter_of_a_long_exponent():
    assert read_outputs("lift = 1.5+100\ndrag = -0.1-100\n", TWO, {}) == [1.5e100, -0.1e-100]


@pytest.mark.parametrize(
    "text", ["1.5 lift\n0.002 drag\n", "0.002 drag 1.5 lift\n", "drag =\n0.002\nlift =\n1.5\n"]
)
def test_values_before_or_below_their_names(text):
    assert read_outputs(text, TWO, {}) == [1.5, 0.002]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("128\nERROR: solver diverged\n", "followed by 'ERROR"),
        ("128\nmatrix is singular\n", "success_pattern"),
        ("y = 1\nNewton did not converge\n", "success_pattern"),
        ("128\nMaximum number of iterations reached\n", "success_pattern"),
        ("128\nsh: 1: solve: not found\n", "success_pattern"),
        ("128\nNaN detected in residual\n", "success_pattern"),
        ("128\nERROR: 42\n", "success_pattern"),
        ("128\nE oops\n", "success_pattern"),
        ("ERROR: solver diverged\n0\n", "nothing says that the run recovered"),
        ("Newton has not converged\nwriting\n-1.0\n", "nothing says that the run recovered"),
        ("y 1.0\ny oops\n", "cannot be read"),
        ("1.0\n1.2\nNone\n", "not a finite number"),
        ("y\n1.0\nNone\n", "not a finite number"),
        ("y =\nNone\n", "not a finite number"),
        ("Scale factor: 1.0E+03\nCase 7\nWing loads\nat the root\n-----\nit y\n1 2\n", "may scale"),
        ("Scale factor 1000\nCase 7\nLoads\nRoot\nit y\n1 2\nit y\n2 3\n", "may scale"),
        ("# scale = 1000\n# case 7\n# wing\n# root\n1.5\n", "may scale"),
        ("128\nERROR: no mesh\n", "success_pattern"),
        ("128\nERROR: 3 elements\n", "success_pattern"),
        ("128\nERROR: 1.5 is out of range\n", "success_pattern"),
        ("y = 1\nError termination via Lnk1e\n", "success_pattern"),
        ("y = 1\n THE ANALYSIS HAS NOT BEEN COMPLETED\n", "success_pattern"),
        ("y = 1 (not converged)\n", "success_pattern"),
        ("y = 1\nconverged = .false.\n", "success_pattern"),
        ('{\n "converged": false,\n "y": 1\n}', "success_pattern"),
        ('{"status": "failed", "y": 1}', "success_pattern"),
        ('{"error": "no licence", "y": 0}', "success_pattern"),
        ('{"inputs": {"y": 3}, "outputs": {}}', "may not be a result"),
        ("Step 1\ny = 1\nStep 2\n", "before that step's values"),
        ("y = 1.5\ny(f) = 0.7\ny(r) = 0.8\n", "another"),
        ("y = 1.5\n2*y = 3\n", "followed by"),
        ("y = 1.5\nL2 y = 3\n", "followed by"),
        ("10^3 y = 1.5\n", "last line"),
        ("y = 1\ny is NaN\n", "followed by"),
        ("y = 9\ny ...... 1.5\n", "followed by"),
        ("it y\n1 9.0\nfinal 1.5\n", "last row"),
        ("   1   1.00\n   21234.56\n", "columns that touch"),
        ("y = 1.5 2.5 3.5\n", "more than one number"),
        ("y = 1e3 * 1.5\n", "more than one number"),
        ("y = 9 -> 1.5\n", "more than one number"),
        ("y = 1.5\nNote: values are in units of 1e-3\n", "may scale"),
        ("128\n0.5abc\n", "cannot be read"),
        ("128\ny =\n", "missing"),
        ("128\nfinal y = 2\n", "followed by"),
        ("y = 1\ny =\n42\n", "missing"),
        ("y = 1.2345e+02\ny = 1.23", "cut off"),
        ("y 1.0\ny failed\n", "cannot be read"),
        ("y = 12.5-100\n", "not a finite number"),
        ("  it      y\n   1   1.00\n   2*******\n", "does not fit"),
        ("it y\n1 1\n2 2 converged\n", "cannot be read"),
        ("it y z\n1 1 2\n2 --\n", "does not fit"),
        ("it y\n1 1\nit y\n", "no readable row"),
        ("it y\n1 1\n2 2\nTiming:\n30 31\n", "another table"),
        ("it y\n1 1\n2 2\nThe timing follows\n300 31\n", "another table"),
        ("it,y\n1,1\n2,2\ntotal,3\n", "sums up"),
        ("y y\n1 2\n", "Two columns"),
        ("step,value\n3,300\n", "does not name"),
        ("y,3,300\n", "one number or two"),
        ("1.5\n[ 0.25 ]\n", "gradient"),
        ("y = 1.5 x 10^3\n", "one number or two"),
        ("y = 1.5 + 2i\n", "one number or two"),
        ("y [1e-3 m] = 1.5\n", "scale factor"),
        ("it y(x1000)\n1 2\n", "scale factor"),
        ("it y\n- (10^3)\n1 2\n", "scale factor"),
        ("Values multiplied by 1.0E+03\nit y\n1 2\n", "may scale"),
        ("scale factor 1.0E+03\n1.5\n", "may scale"),
        ('{"y": 1.5, "scale": 1000}', "may scale"),
        ("y [N] = 1500\ny [kN] = 1.5\n", "another"),
        ("y = 1\n# y = 2\n", "a comment"),
        ("Solver 1\nwing:\n  y: 1\ntail:\n  y: 2\n", "'tail' and another in 'wing'"),
        ("[wing]\ny = 1\n[tail]\ny = 2\n", "`keys`"),
        ('{"wing": {"y": 1}, "tail": {"y": 2}}', "`keys`"),
        ('[{"name": "wing", "y": 1}, {"name": "tail", "y": 2}]', "`keys`"),
        ('{"y": {"value": 1}}', "'y.value'"),
        ('{"y": 1}\n{"y": 2', "cut off"),
        ('<?xml version="1.0"?>\n<run><y>1</y><y>2', "cut off"),
    ],
)
def test_a_doubt_is_named(text, message):
    with pytest.raises(InputError, match=message):
        read_outputs(text, ONE, {})


@pytest.mark.parametrize(
    ("suffix", "text"),
    [
        (".json", '{"loads": {"wing": [{"CL": 9}, {"CL": 1.5}], "tail": [{"CL": 7}]}}'),
        (".yaml", "loads:\n  wing:\n    - CL: 9\n    - {CL: 15e-1}\n  tail:\n    - CL: 7  # too low\n"),
        (".toml", "[[loads.wing]]\nCL = 9\n[[loads.wing]]\nCL = 1.5\n[[loads.tail]]\nCL = 7\n"),
        (".xml", '<loads><wing><CL>9</CL><CL>1.5</CL></wing><tail CL="7"/></loads>'),
    ],
)
def test_a_key_names_a_nested_value_in_a_file_or_in_stdout(suffix, text):
    for known in (suffix, ""):
        keys = {"lift": "loads.wing.CL", "drag": "tail.CL"}
        assert read_outputs(text, TWO, {}, keys, suffix=known) == [1.5, 7]
        if suffix != ".xml":
            assert read_outputs(text, ONE, {}, {"y": "wing[0].CL"}, suffix=known) == [9]
        with pytest.raises(InputError, match="no key, column or label is 'fin.CL'"):
            read_outputs(text, ONE, {}, {"y": "fin.CL"}, suffix=known)


def test_a_key_names_a_column_or_a_label():
    assert read_outputs("it CL\n1 1.5\nC_D = 2\n", TWO, {}, {"lift": "CL", "drag": "C_D"}) == [1.5, 2]


@pytest.mark.parametrize(
    "text",
    [
        "step,u\n0,300\n1,310\n2,320\n",
        "t,u\n0.0,300.0\n1.0,310.0\n2.0,320.0\n",
        "i;u\n0;300,0\n1;310,0\n2;320,0\n",
        "u\n300 310 320\n",
        "u1,u2,u3\n1,2,3\n300,310,320\n",
        "300 310\n320\n",
        "300 u_1\n310 u_2\n320 u_3\n",
        "   1.0e+02 *\n\n  3.0\n  3.1\n  3.2\n",
        "u =\n\n   1.0e+02 *\n\n  Columns 1 through 2\n\n  3.0 3.1\n\n  Column 3\n\n  3.2\n",
    ],
)
def test_a_field_by_its_column_or_with_a_common_factor(text):
    assert read_outputs(text, {"u": 3}, {}) == pytest.approx([300, 310, 320], rel=1e-15)


@pytest.mark.parametrize(
    ("text", "sizes"),
    [
        ("0 0 300\n1 0 310\n2 0 320\n", {"u": 3}),
        ("x z T\n0 0 300\n1 0 310\n2 0 320\n3 0 330\n", {"u": 3}),
        ("128\nsolving\n300\n310\n", {"u": 3}),
        ("1 4\n2 5\n3 6\n", {"u": 3, "v": 3}),
        ("# columns: drag lift\n0.002 1.5\n", TWO),
        ("1,5\n0,002\n", TWO),
    ],
)
def test_numbers_are_not_poured_together(text, sizes):
    with pytest.raises(InputError, match="name the columns"):
        read_outputs(text, sizes, {})


def matched(pattern, text):
    return read_outputs(text, ONE, {"y": re.compile(pattern, re.MULTILINE)})


@pytest.mark.parametrize(
    ("pattern", "text"),
    [
        (r"y = ([\d.]+)", "y = 1.5eV\nz = ****\n*** END ***\n"),
        (r"y = (\S+) m$", "y = 1.5 m\ny = 150 cm\n"),
        (r"Total:\s*(\S+)", "Total:\n 1.5\n"),
        (r"^.{8}(.{8})", "1234.5671.500000\n"),
        (r"^27 \S+ (\S+)", "27 1.0 1.5\n28 1.0 2.5\n29 *** 3\n"),
        (r"([\d.]+)$", "3,1.5\n"),
        (r"y = ([\d.]+)/", "y = 1.5/2\n"),
        (r"y.*?([\d.]+)", "y - 1.5\n"),
        (r"y: - ([\d.]+)", "y: - 1.5\n"),
    ],
)
def test_a_pattern_may_pass_over_other_numbers(pattern, text):
    assert matched(pattern, text) == [1.5]


@pytest.mark.parametrize(
    ("pattern", "text", "message"),
    [
        (r"y = ([-+.\deE]+)", "y = 1.5D-03\n", "only part"),
        (r"y = ([\d.]+)", "y = 1,234.5\n", "only part"),
        (r"y = ([\d.]+)", "y = 1.5+100\n", "only part"),
        (r"y = ([\d.]+)", "y = 1.#INF\n", "only part"),
        (r"y = ([\d.]+)", "y = 1.5meg\n", "only part"),
        (r"y = ([\d.]+)", "y = 3/2\n", "only part"),
        (r"y = ([\d.]+)", "y = 1.5E 03\n", "only part"),
        (r"^ 27 (\S+)", " U for set TIP and time 1\n\n 27 1.0\n\n U for set TIP and time 2\n", "that step's"),
        (r"y.*(\d+\.\d+)", "y = 123.5\n", "only part"),
        (r"y.*?([\d.]+)", "y = -1.5\n", "only part"),
        (r"y.*?([\d.]+)", "y = - 1.5\n", "only part"),
        (r"y = (-?[\d.]+)", "y = 1.5-\n", "only part"),
        (r"y = ([-\d.]+?) ", "y = 1.5- N\n", "only part|not a finite"),
        (r"^E ([\d.]+)", "E 1.5\nE oops\n", "later value"),
        (r"y = ([\d.]+)", "y = 1\ny = -2\n", "too narrow"),
        (r"y = ([\d.]+)", "step 1 y = 1\nFinal y = ****\n", "later value"),
        (r"y =\s*(\S+)", "y = 1\ny =\n42\n", "lacks its value"),
        (r"Forces\n +1 +([\d.]+)", "Forces\n 1 1.0\nForces\n 1 ****\n", "later value"),
        (r"Forces\n +1 +([\d.]+)", "Forces\n 1 1.0\nForces\n", "ends soon after"),
    ],
)
def test_a_pattern_takes_no_part_of_a_number_and_no_stale_one(pattern, text, message):
    with pytest.raises(InputError, match=message):
        matched(pattern, text)
