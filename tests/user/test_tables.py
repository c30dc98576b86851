"""The one reader of users' tables."""

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jecga import InputError
from jecga._user.tables import parse_number, read_table

CLEAN = "Δt,value,error\n0.5,1504,\n-2,0.125,late\n"
NAMES = ["Δt", "value"]


@pytest.fixture
def read(tmp_path):
    def read(content, names=NAMES):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        table = read_table(path, names)
        table = table.with_decimal(columns := list(map(table.column, names)))
        return [[table.number(row, column) for column in columns] for row in table.rows]

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-32")),
        ("title\n" + CLEAN).encode("utf-16-le"),
        CLEAN.encode().replace(b"late", b"sp\xe4t"),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n", "\n,,\n\n")),
        *(CLEAN.replace(",", delimiter) for delimiter in (";", "\t", "|", " , ", "  ")),
        CLEAN.rstrip(),
        CLEAN + CLEAN.partition("\n")[0],
        CLEAN.replace("value", " VALUE\xa0"),
        "Runs of May; 2, 3 and 4\n\n" + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace("late", '"late,\nand lost"'),
        CLEAN.replace("1504", '"1,504"'),
        CLEAN.replace("1504", "1 504"),
        CLEAN.replace("1504", "1.504E+03"),
        CLEAN.replace(",", ";").replace(".", ",").replace("1504", "1.504"),
    ],
)
def test_tables_as_people_save_them(read, content):
    assert read(content) == [[0.5, 1504], [-2, 0.125]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('Δt,value\n1,2\n\n1,"1,504"\n', r"row 4: '1,504' could be 1504 or 1\.504"),
        ('Δt,value\n1.250,"1,504"\n', "row 2: '1,504' could be"),
        ("Δt;value\n1;1.504\n", r"row 2: '1\.504' could be 1\.504 or 1504"),
        ("Δt;value\n0.5;1\n1;2,5\n", "row 3: .* but '0.5' in row 2"),
        ("Δt;value\n0.5;1\n1;1.234.567\n", "row 3: column 'value' holds"),
        ("Δt,value\n1,2,5\n", "row 2: it has more cells"),
        (CLEAN.replace("0.5", "0,5"), "row 2: it has more cells"),
        (CLEAN.replace("1504,", '1504,"open'), "row 2 opens a quotation mark"),
        (CLEAN.replace("1504", "1_504"), "row 2: column 'value' holds '1_504'"),
        (CLEAN.replace("error", "value"), "2 columns named 'value'"),
        (CLEAN.replace("value", "cost"), "needs a column named 'value', and has .*'cost'"),
        (CLEAN.encode("cp1253"), "save the file as UTF-8"),
        ("", "has no table"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_between_commas_a_point_is_a_decimal_point(read):
    assert read("Δt,value\n1,1.504\n") == [[1, 1.504]]


def test_names_that_differ_only_in_case(read):
    assert read("K,k\n1,2\n", ["k", "K"]) == [[2, 1]]
    with pytest.raises(InputError, match="letter case"):
        read("K,x\n1,2\n", ["k", "K"])


def test_a_workbook(read, tmp_path):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("runs")
    for row in (["Title"], [], ["value", "Δt"], [1.504, 2], [None, "-inf"]):
        sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    found = read((tmp_path / "book.xlsx").read_bytes())
    np.testing.assert_array_equal(found, [[2, 1.504], [-np.inf, np.nan]])


@given(st.floats(allow_nan=False))
def test_every_float_is_read_back(number):
    for text in (repr(number), f"{number:.17E}"):
        assert parse_number(text, ".") == parse_number(text.replace(".", ","), ",") == number
    assert parse_number(f"{number:,.2f}", ".") == float(f"{number:.2f}")
