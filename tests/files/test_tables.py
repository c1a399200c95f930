import numpy as np
import pytest

from hpcmf.errors import InputError
from hpcmf.files.tables import read_table

PLAIN = "model,cost,correlation\nfine,44.395,1\ncoarse,0.5,0.998\n"
FORMS = {
    "plain": PLAIN,
    "semicolons and decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": PLAIN.replace(",", "\t").replace(".", ","),
    "aligned": "model    cost  correlation\n  fine 44,395  1\ncoarse\t0,5   0,998\n",
    "capitals and padding": PLAIN.replace("model,cost", " MODEL , Cost "),
    "title": "Wing study, run 3, March\n\n" + PLAIN,
    "spreadsheet title": "Wing study,,\n,,\n" + PLAIN + ",,\n",
    "offset": "".join(f",{line},\n" for line in PLAIN.splitlines()),
    "declared delimiter": "sep=;\n" + PLAIN.replace(",", ";"),
    "comments": "# costs in seconds\n" + PLAIN + "#old,1,0.5\n",
    "commented header": "# " + PLAIN.replace(",", " "),
    "quoted decimal commas": 'model,cost,correlation\nfine,"44,395",1\ncoarse,"0,5","0,998"\n',
    "fortran and percent": PLAIN.replace("44.395", "4.4395D+01").replace("0.998", "99.8%"),
    "units": PLAIN.replace("fine", ",[s],(-)\nfine"),
    "repeated header": PLAIN.replace("coarse", "model,cost,correlation\ncoarse"),
    "markdown": "|model|cost|correlation|\n|---|---|---|\n|fine|44.395|1|\n|coarse|0.5|0.998|\n",
}


@pytest.fixture
def table(tmp_path):
    def read(text):
        (tmp_path / "t.csv").write_text(text)
        return read_table(tmp_path / "t.csv")

    return read


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_alike(table, form):
    read = table(FORMS[form])
    assert [name.lower() for name in read.header] == ["model", "cost", "correlation"]
    assert read.column("model") == ["fine", "coarse"]
    assert read.numbers("cost").tolist() == [44.395, 0.5]
    assert read.numbers("correlation").tolist() == [1, 0.998]


def test_one_column_with_decimal_commas(table):
    assert table("lift\n0,5\n1,25\n").numbers("lift").tolist() == [0.5, 1.25]


def test_columns_named_by_numbers_and_rows_named_with_a_hash(table):
    read = table("model,1,2\n#1,4,5\n#2,6,7\n")
    assert read.column("model") == ["#1", "#2"]
    assert read.numbers("2").tolist() == [5, 7]


def test_thousands_follow_their_column(table):
    assert table("a;b\n1.234;1\n2.000,5;2\n").numbers("a").tolist() == [1234, 2000.5]
    assert table('a,b\n"1,234",0.5\n').numbers("a").tolist() == [1234]


def test_missing_cells_only_on_request(table):
    read = table("a,b\n1,2\n3\n5,NA\n")
    np.testing.assert_array_equal(read.numbers("b", allow_missing=True), [2, np.nan, np.nan])
    with pytest.raises(InputError, match="line 3, column 'b': The cell is empty"):
        read.numbers("b")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a;b\n1.234;0,5\n", "line 2, column 'a': '1.234' is ambiguous"),
        ("a;b\n1,234;5\n", "ambiguous"),
        ("a,b\n\n1,2\nfast,3\n", "line 4, column 'a': 'fast'"),
        ("a,b\n1,5,0,9\n2,5,0,8\n", "line 2 has 4 cells"),
        ("a b c\n1 2 3\n4 5 6\n7 8\n", "line 4 has 2 cells"),
        ("a,a\n1,2\n", "2 columns named"),
        ("x,y\n1,2\n", "no column 'a', only 'x', 'y'"),
        ("1,2\n3,4\n", "Add a header"),
        ("", "needs a header"),
    ],
)
def test_errors_name_line_and_value(table, text, message):
    with pytest.raises(InputError, match=message):
        table(text).numbers("a")
