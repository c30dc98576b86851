import itertools
import re
import zipfile

import jax
import numpy as np
import openpyxl
import pytest
from support import small

import jecga
from jecga import InputError, problems

CLEAN = """unit,pmin,pmax,a,b,c,e,f
Süd,100,600,0.001562,7.92,561,300,0.0315
River,100,400,0.00194,7.85,310,200,0.042
Harbour,50,200,0.00482,7.97,78,150,0.063
"""
ROWS = [line.split(",") for line in CLEAN.splitlines()]


@pytest.fixture
def read(tmp_path):
    def read(content, demand=850, **options):
        path = tmp_path / "units.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return problems.dispatch(path, demand, **options)

    return read


def with_header(header):
    return CLEAN.replace("unit,pmin,pmax,a,b,c,e,f", header)


def assert_is_the_clean_table(problem):
    assert problem.unit_names == ["Süd", "River", "Harbour"]
    np.testing.assert_array_equal(problem.args[0], np.array([row[1:] for row in ROWS[1:]], float).T)


def test_the_known_optimum_has_its_cost():
    problem, best = problems.get("dispatch3"), [300.2669, 400, 149.7331]
    assert problem.evaluate([best])[0] == pytest.approx(8234.0717, abs=1e-3)
    by_hand = 0.00194 * 400**2 + 7.85 * 400 + 310 + abs(200 * np.sin(0.042 * -300))
    assert problem.schedule(best)[1] == ("2", 400, pytest.approx(by_hand, rel=1e-14))


@pytest.mark.parametrize("start", [[150, 150, 60], [600, 390, 190]])
def test_repair_is_equation_5_in_every_order_equally(x64, start):
    problem = problems.get("dispatch3")

    def literal(order):
        power = np.array(start, float)
        for unit in order:
            power[unit] = np.clip(
                850 - power.sum() + power[unit], problem.lower[unit], problem.upper[unit]
            )
        return tuple(power)

    expected = [literal(order) for order in itertools.permutations(range(3))]
    repaired = problem._repair.over_rows(
        jax.random.split(jax.random.key(0), 6000),
        np.tile(np.float64(start), (6000, 1)),
        problem.args,
    )
    outcomes, counts = np.unique(repaired, axis=0, return_counts=True)
    assert set(map(tuple, outcomes)) == set(expected)
    np.testing.assert_allclose(
        counts, [1000 * expected.count(tuple(o)) for o in outcomes], rtol=0.1
    )


@pytest.mark.parametrize(
    "algorithm",
    [
        "auto",
        small("mixture"),
        small("sod", local_search="both"),
        small("sod", local_search="lbfgs"),
    ],
    ids=["auto", "mixture", "simplex", "gradient"],
)
def test_every_schedule_is_feasible(read, algorithm, quick_compile):
    fixed = CLEAN.replace("100,400", "333,333")
    for table, demand in ((CLEAN, 850), (CLEAN, 250), (CLEAN, 1200), (fixed, 850)):
        problem = read(table, demand)
        best = jecga.run_batch(problem, range(3), algorithm=algorithm, budget=3000).best_solution
        np.testing.assert_allclose(best.sum(axis=1), demand, rtol=1e-13)
        assert ((problem.lower <= best) & (best <= problem.upper)).all()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN + "Summe,250,1200,0.008322,23.74,949,650,0.1365\n",
        CLEAN.encode("utf-16-be"),
        "pmin and pmax are in MW and a b c d e f are costs\n" + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";").replace("\n", ";\n"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "  "),
        CLEAN.replace(",", ";").replace(".", ","),
        "\n".join(",".join(f'"{cell.replace(".", ",")}"' for cell in row) for row in ROWS),
        "Units, winter 2026\n\n"
        + CLEAN.replace("\n", "\n,,,\n")
        + "Total,250,1200\nSource: our records",
        "\n".join(",".join(reversed(row)) for row in ROWS),
        with_header("Name,Pmin (MW),P_max,A,b [$/MWh],c_i,d,e"),
        with_header(
            "unit,Min MW,Max MW,quadratic,linear,constant,amplitude,frequency\n,MW,MW,$/MW2h,,,,"
        ),
    ],
)
def test_tables_as_people_save_them(read, content):
    assert_is_the_clean_table(read(content))


@pytest.mark.parametrize("name", ["Total Energies 2", "Fleet Street", "All Saints", "Summit", "W"])
def test_a_unit_may_be_named_like_a_total(read, name):
    assert read(CLEAN.replace("River", name)).upper.tolist() == [600, 400, 200]


def test_an_empty_first_column_makes_no_row_a_total(read):
    assert read(",pmin,pmax,b\n,0,6,1\n,0,4,2\n,0,2,3\n", 5).upper.tolist() == [6, 4, 2]


def test_a_unit_in_a_worksheet_s_name_is_questioned(tmp_path):
    book = openpyxl.Workbook()
    book.active.title = "Limits in kW"
    for row in ROWS:
        book.active.append(row)
    book.save(tmp_path / "units.xlsx")
    with pytest.raises(InputError, match="'kW' outside the columns' headers"):
        problems.dispatch(tmp_path / "units.xlsx", 850)


def test_a_legacy_code_page_is_read_and_never_guessed(read):
    with pytest.raises(InputError, match="encoding=cp1252"):
        read(CLEAN.encode("cp1252"))
    assert_is_the_clean_table(read(CLEAN.encode("cp1252"), encoding="cp1252"))
    assert_is_the_clean_table(read("Données\n".encode("cp1252") + CLEAN.encode()))
    assert (
        read(CLEAN.replace("Süd", "Юг").encode("cp1251"), encoding="cp1251").unit_names[0] == "Юг"
    )


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "units.xlsx"
    for name in ROWS[0]:
        book.active.append([name, "what it means"])
    sheet = book.create_sheet("winter")
    for row in [["Units"], [], ROWS[0], *([name, *map(float, rest)] for name, *rest in ROWS[1:])]:
        sheet.append(row)
    book.save(path)
    assert_is_the_clean_table(problems.dispatch(path, 850))
    book.copy_worksheet(sheet)["G4"] = "=1+1"
    book.save(path)
    with pytest.raises(InputError, match="choose one with sheet="):
        problems.dispatch(path, 850)
    with pytest.raises(InputError, match=r"row 4: column 'e' holds '=1\+1'"):
        problems.dispatch(path, 850, sheet="winter Copy")


def test_formulas_that_show_as_blank_are_empty_cells(tmp_path):
    book, plain, path = openpyxl.Workbook(), tmp_path / "plain.xlsx", tmp_path / "units.xlsx"
    for row in [ROWS[0], *([name, *map(float, rest)] for name, *rest in ROWS[1:]), ['=""'] * 8]:
        book.active.append(row)
    book.save(plain)
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(path, "w") as saved:
        for name in source.namelist():  # as Excel stores them
            saved.writestr(
                name, re.sub(rb'(<c r="\w5")(><f>)', rb'\1 t="str"\2', source.read(name))
            )
    assert_is_the_clean_table(problems.dispatch(path, 850))


@pytest.mark.parametrize("terms", ["b", "a,b,c"])
def test_a_unit_that_adds_up_by_chance_is_a_unit(read, terms):
    costs = {"b": ["3", "3", "6"], "a,b,c": ["0.1,3,5", "0.1,3,5", "0.2,6,7"]}[terms]
    rows = map(",".join, zip("ABC", ["10,50", "10,50", "20,100"], costs, strict=True))
    assert read("\n".join([f"unit,pmin,pmax,{terms}", *rows]), 90).upper.tolist() == [50, 50, 100]


def test_no_valve_columns(read):
    problem = read("pmin,pmax,a,b,c\n0,10,1,2,3\n", 10)
    assert problem.evaluate([[10]]).tolist() == [123]


@pytest.mark.parametrize("corner", ["Parameter", "unit", ""])
def test_a_column_for_each_unit(read, corner):
    table = "Our units\n" + "\n".join(map(",".join, zip(*ROWS, strict=True)))
    assert_is_the_clean_table(read(table.replace("unit,", f"{corner},")))
    with pytest.raises(InputError, match=r"read transposed.*row 3: column 'b' holds 'x'"):
        read(table.replace("7.85", "x"))


def test_missing_cost_terms_are_zero_unless_a_letter_is_in_doubt(read):
    assert read("pmin,pmax,b\n0,10,2\n", 10).evaluate([[10]]).tolist() == [20]
    with pytest.raises(InputError, match=r"'a' \(it may be the quadratic or the constant"):
        read("pmin,pmax,a,b\n0,10,1,2\n", 10)
    assert read("pmin,pmax,a,b\n0,10,1,2\n", 10, columns={"a": "constant"}).evaluate([[10]]) == 21


@pytest.mark.parametrize("header", ["unit,Qmin,Qmax,MinUp,status,b", "Who,Least,Most,X,Y,Z"])
def test_one_refusal_quotes_all_headers_and_guesses_nothing(read, header):
    with pytest.raises(InputError, match="no pmin column and no pmax column") as refusal:
        read(f"{header}\nG,1,2,3,1,5\n")
    assert all(repr(name) in str(refusal.value) for name in header.split(","))


def test_swapped_letters_are_questioned_and_can_be_settled(read):
    swapped = with_header("unit,pmin,pmax,c,b,a,e,f")
    with pytest.raises(InputError, match=r"looks like the constant.*columns=\{'a': 'constant'\}"):
        read(swapped)
    assert_is_the_clean_table(read(swapped, columns={"a": "constant"}))
    swapped = with_header("unit,pmin,pmax,a,b,c,f,e")
    assert_is_the_clean_table(read(swapped, columns={"e": "frequency"}))
    assert_is_the_clean_table(read(with_header("unit,pmin,pmax,c ($/MW^2h),b,a ($/h),e,f")))


def test_an_ambiguous_number_is_questioned_and_can_be_settled(read):
    table = "pmin;pmax;a;b;c\n0;1,200;0;2;3\n"
    with pytest.raises(InputError, match=r"'1,200' could be 1200 or 1\.2"):
        read(table, 1)
    assert [read(table, 1, decimal=mark).upper[0] for mark in ".,"] == [1200, 1.2]


@pytest.mark.parametrize(
    ("content", "demand", "message"),
    [
        (CLEAN, 1201, "demand=1201 is outside .* 250 to 1200 MW"),
        (CLEAN, None, "needs a demand"),
        (CLEAN.replace("7.85", "n/a"), 850, "row 3: column 'b' holds 'n/a'"),
        (CLEAN.replace(",200,0.042", ",,0.042"), 850, "row 3: column 'e' is empty"),
        (CLEAN.replace("50,200", "250,200"), 850, "row 4: pmin 250 is above"),
        (CLEAN.replace("7.85", "7,85"), 850, "row 3: it has more cells"),
        (CLEAN + "Quarry\n", 850, "row 5: column 'pmin' is empty"),
        (CLEAN.replace(",f\n", ",f,Loss factor\n"), 850, "transmission losses"),
        (CLEAN.replace(",f\n", ",f,UR (MW/h)\n"), 850, "no p0 column and no down column"),
        (CLEAN.replace(",f\n", ",f,Ramp rate\n"), 850, "ramp limits need the columns"),
        (CLEAN.replace(",f\n", ",f,Forbidden zone\n"), 850, "prohibited zones"),
        (CLEAN.replace(",f\n", ",f,d\n"), 850, "'f' .a valve term has two numbers"),
        (CLEAN.replace(",f\n", ",f,Pmax\n"), 850, "mean the same"),
        (CLEAN.replace(",f\n", ",notes\n"), 850, "'e' .a valve term has two numbers"),
        (CLEAN.replace("pmax", "pmaxx"), 850, "not understood: 'pmaxx'"),
        (CLEAN + "Quarry,?,?,?,?,?,?,?\n", 850, "row 5: column 'pmin' holds"),
        (CLEAN + CLEAN, 850, "row 5: column 'pmin' holds 'pmin'"),
        (CLEAN.replace("\n", ",2\n").replace("f,2", "f,Fuel"), 850, "include the fuel's price"),
        (with_header("unit,pmin (kW),pmax (MW),a,b,c,e,f"), 850, "MW and kW, .*names no unit"),
        (with_header("unit,pmin,pmax,c0,c1,c2,e,f"), 850, "c2 looks like the constant"),
        (with_header("unit,pmin,pmax,a,b,c,f,e"), 850, "e looks like the frequency"),
        (CLEAN + "All,250,1200,0.008322,23.74,949,650,0.1365\n", 850, "their total or a unit"),
        (CLEAN + ",250,1200,0.003,7.9,316,200,0.04\n", 850, "their total or a unit"),
        (CLEAN + "Total (3 units),250,1200,0,0,0,0,0\n", 850, "row 5: it is the sum of other"),
        (CLEAN.replace("f\n", "f\nAll,250,1200,0,8,0,0,0\n"), 850, "row 2: it is the sum"),
        ("unit,pmin,pmax,b\nA,0,9,1\nB,0,8,2\nEast total,0,17,3\nC,0,5,1\n", 9, "row 4: it is"),
        ("name,units,pmin,pmax,b\nA,2,0,9,1\nB,3,0,8,2\n", 9, "each row is one unit"),
        ("unit,pmin,pmax,b,notes\nA,0,900,1,kW\nB,0,800,2,kW\n", 9, "'kW' outside the columns'"),
        (CLEAN.replace("River", "Total"), 850, "row 3: 'Total' has a cost like a unit"),
        (CLEAN.replace("River", "# River"), 850, "row 3: '# River' may be commented out"),
        (CLEAN + "St. Mary;50;200;0.004;7.9;78;150;0.06\n", 850, "row 5: column 'pmin' is empty"),
        (CLEAN.replace("River,", '"River,'), 850, "row 3 opens a quotation mark"),
        ("Quarry,1,2,3,4,5,6,7\n" + CLEAN, 850, "row 1: it has numbers above the header"),
        ("pmin;pmax;b;zones\n0;2000;1;1.200-1.300\n", 850, "'1.200' could be"),
        (with_header("unit,pmin,pmax,a,b,c,,notes"), 850, "row 2: it has more cells"),
        ("Costs in $/MWh\npmin (kW),pmax (kW),b\n0,9000,20\n", 5, "'MWh' outside the columns'"),
        ("", 850, "has no table"),
    ],
)
def test_refusals(read, content, demand, message):
    with pytest.raises(InputError, match=message):
        read(content, demand)
