"""Factors and measuring units in the labels of unit tables and loss tables."""

import re

import numpy as np
import pytest

from jecga import InputError, problems

pytestmark = pytest.mark.filterwarnings("error")

PLAIN = {
    "pmin (MW)": [40, 20],
    "pmax (MW)": [260, 140],
    "a ($/MW^2h)": [0.012, 0.031],
    "b ($/MWh)": [18, 24],
    "c ($/h)": [1210, 750],
    "e ($/h)": [300, 200],
    "f (rad/MW)": [0.03, 0.04],
}
HEADERS, NUMBERS = list(PLAIN), np.array(list(PLAIN.values()))
B, B0, B00 = np.array([[9e-5, 1e-5], [1e-5, 14e-5]]), np.array([2e-3, -1e-3]), 0.05


def table(headers=HEADERS, factors=1, below=None):
    rows = [["unit", *headers], *([below] if below else [])]
    rows += [[f"G{n}", *row] for n, row in enumerate(NUMBERS.T / factors)]
    return "".join(";".join(map(str, row)) + "\n" for row in rows)


def relabelled(column, header, factor=1):
    headers = [header if n == column else usual for n, usual in enumerate(HEADERS)]
    return table(headers, np.where(np.arange(7) == column, factor, 1))


@pytest.fixture
def read(tmp_path):
    def read(units, losses=None, demand=300, **options):
        (tmp_path / "units.csv").write_text(units, "utf-8")
        if losses:
            (tmp_path / "loss.csv").write_text(losses, "utf-8")
            options["losses"] = tmp_path / "loss.csv"
        return problems.dispatch(tmp_path / "units.csv", demand, decimal=".", **options)

    return read


def assert_is_plain(problem):
    np.testing.assert_allclose(problem.args[0], NUMBERS, rtol=1e-12)


FACTORS = [
    (0, 1e-3, "Pmin (kW)|pmin_kw|Pmin kW|Pmin, kW|P(min) in kW|Pmin (k W)|Pmin/kW"),
    (1, 1e3, "Pmax [GW]|Pmax (10^3 MW)|Pmax (1000 MW)|Pmax (x1,000 MW)"),
    (2, 1e-3, "a (x 1e-3)|a (\xd710^-3)|a \xd710⁻\xb3|a (10^{-3} $/MW\xb2h)|a*1E-03"),
    (2, 1e-3, "a (x 0.001)|a (10**-3)|c2 (x 10^(\u22123))"),
    (2, 1e6, "a ($/kW^2h)|a ($/kW\xb2h)|quadratic $/(kW)2h"),
    (3, 1e3, "b ($/kWh)|b (k$/MWh)|b_usd_per_kwh"),
    (3, 10, "b (\xa2/kWh)|b (cents/kWh)"),
    (3, 1e-3, "b ($/GWh)"),
    (4, 1e3, "c (k$/h)|c k$/h|c [kUSD/h]|c (thousand $/h)|c in thousands|c_kusd"),
    (4, 1e3, "c (10\xb3 $/h)|c (x1000)|c (1000 $/h)|c (1 000 $/h)"),
    (4, 1e6, "c (M$/h)|c (million $)|c (MUSD/h)"),
    (4, 1 / 24, "c ($/day)"),
    (5, 1e3, "e (k$/h)"),
    (6, 1e-2, "f (x 1e-2 rad/MW)"),
    (6, np.pi / 180, "f (deg/MW)|f (\xb0/MW)"),
    (6, 1e3, "f (1/kW)"),
    (0, 1, "Min MW|P_min|Pmin (MWe)|pminmw|PMIN\uff08MW\uff09"),
    (2, 1, "a2|a ($/MW2h)|a ($/h/MW 2)|a ($/(MWh)^2)"),
    (3, 1, "c1|b (US$/MWh)|b ($/MW-hr)|b (per MWh)|b ($/MW)"),
    (4, 1, "c0|c ($)|no load ($/hr)"),
    (6, 1, "f (1/MW)|f (MW^-1)"),
]
UNREAD = [
    (0, "pmin (%)|pmin (p.u.)|pmin [10]|Pmin (winter 2020/21)|Pmin (w/o reserve)"),
    (1, "pmax (MW at 10 C)|pmax at 10 C|pmax 100|pmax (100 MW)|Pmax (MW) at 1000 m|pmax (MVA)"),
    (1, "pmax (hp)|pmax (MWh)|pmax (2 x 100 MW)|pmax %|pmax ($)|pmax (MW/day)|pmax (deg)"),
    (2, "a (x 10e-3)|a (x10-3)|a (0.001)|10^-3 a|a (1)|a ($/MWh)"),
    (3, "b ($/100 MWh)|b (2020 $/MWh)|b ($/h/MW^2)|b ($/MMBtu)|b (at 100% load)"),
    (4, "c (x103)|c (/1000)|c (m$/h)|c ($/kW)|c ($/year)|c (k)|c ($'000)"),
]


@pytest.mark.parametrize(
    ("column", "header", "factor"),
    [(c, h, f) for c, f, headers in FACTORS for h in headers.split("|")],
)
def test_a_header_s_factor_is_applied(read, column, header, factor):
    assert_is_plain(read(relabelled(column, header, factor)))


@pytest.mark.parametrize(("column", "header"), [(c, h) for c, hs in UNREAD for h in hs.split("|")])
def test_any_other_header_is_refused_by_name(read, column, header):
    with pytest.raises(InputError, match=re.escape(repr(header))):
        read(relabelled(column, header))


def test_a_column_that_the_user_names_keeps_its_unit_and_gets_no_factor(read):
    for header, factor in ("pmax (MW at 10 C)", 1), ("Capacity (summer) (kW)", 1e-3):
        assert_is_plain(read(relabelled(1, header, factor), columns={header: "pmax"}))
    for header in "pmax (kW at 10 C)", "kW capacity", "pmax (100 MW)":
        with pytest.raises(InputError, match="may have a factor or a unit"):
            read(relabelled(1, header), columns={header: "pmax"})


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    "below", [";kW;GW;1e-3 $/MW2h;$/MWh;k$/h;$/h;rad/MW", "factor;0.001;1000;1e-3;1;1000;;"]
)
def test_a_row_of_units(read, below, transposed):
    headers = ["pmin" if "kW" in below else "pmin (MW)", "pmax", *"abcef"]
    text = table(headers, [1e-3, 1e3, 1e-3, 1, 1e3, 1, 1], below.split(";"))
    if transposed:
        rows = [line.split(";") for line in text.splitlines()]
        text = "\n".join(map(";".join, zip(*rows, strict=True)))
    assert_is_plain(read(text))


def test_dashes_are_no_unit_and_x_may_be_one(read):
    assert_is_plain(read(table(below=["-"] * 8)))
    assert read("unit,pmin,pmax,b\nX,10,100,1\nY,10,100,10\n", demand=50).unit_names == ["X", "Y"]


def test_ramps_and_zones_are_converted(read):
    text = "pmin (MW),pmax (MW),b ($/MWh),p0 (GW),up (kW/h),down (MW),zones (GW)\n"
    problem = read(text + "10,100,1,0.05,20000,30,0.01-0.025\n", demand=50)
    assert (problem.lower[0], problem.upper[0]) == (25, 70)
    with pytest.raises(InputError, match="MW/min"):
        read(text.replace("kW/h", "MW/min") + "10,100,1,0.05,2,30,\n", demand=50)


def test_a_table_in_kilowatts_throughout(read):
    text = table(["pmin (kW)", "pmax (kW)", *"abcef"], [1e-3, 1e-3, 1e6, 1e3, 1, 1, 1e3])
    assert_is_plain(read(text))
    with pytest.raises(InputError, match="demand=300000 may be in kW or in MW"):
        read(text, demand=300_000)
    problem = read(text, demand=300_000, demand_unit="kW")
    assert_is_plain(problem)
    assert problem.demand == 300


def test_a_demand_that_fits_in_two_units_needs_its_unit(read):
    text = "pmin (kW),pmax (kW),b\n0,500000,1\n"
    with pytest.raises(InputError, match="demand_unit="):
        read(text)
    assert [read(text, demand_unit=unit).demand for unit in ("kW", "MW")] == [0.3, 300]


@pytest.mark.parametrize(
    "title",
    [
        "Table 10-4: a 1000 MW plant, 2 x 500 MW",
        "Source: IEEE Trans. 10(3), pp. 100-110, doi:10.1109/59.1000",
        "Prices of 2026-01-10 in $/MWh for 10 000 households",
        "Note: losses of 0.1% are ignored, as are 3x100 MW of wind",
        "Note: a city of 2 million people with a 2 GW plant",
        "Max/min limits as exported on 01/10/2026 (page 1/10)",
    ],
)
def test_titles_and_notes_without_a_factor(read, title):
    assert_is_plain(read(f"{title}\n{table()}{title}\n"))
    assert read(table(), f"{title}\n{rows(B)}").loss([1, 0]) == B[0, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (relabelled(2, "a x 10^3"), r"both to multiply and to divide. Write \(x 0.001\)"),
        (relabelled(4, "c x 10^-3"), "both to multiply and to divide"),
        (relabelled(4, "c (EUR/h)"), "mix EUR and USD"),
        (table(["pmin", "pmax", "a", "b", "c (k$/h)", "e", "f"]), "'b' names no money"),
        (table(["pmin", "pmax", "a", "b ($/kWh)", *"cef"]), "'pmin' names no unit of power"),
        (table(["pmin", "pmax (GW)", *"abcef"]), "'pmin' names no unit of power"),
        ("All costs in k$\n" + table(), "outside the columns' headers"),
        ("All limits in kW\n" + table(["pmin", "pmax", *"abcef"]), "outside the columns'"),
        (table() + "Note: values are per unit\n", "outside the columns' headers"),
        (table(below=["", "hp", "hp"]), "holds 'hp'"),
        (table(below=["", "MW", "MW at 10 C"]), "holds 'MW at 10 C'"),
        (table().replace("G1", "Scale"), "holds '20.0' in a row of units or factors"),
        (table(below=["", "kW"]), "two different factors or units"),
        ("Fixed costs in thousands\n" + table(), "outside the columns' headers"),
        (table() + "Note: a is x 1e-3\n", "outside the columns' headers"),
        (table().replace("unit", "unit (x 1000)"), "outside the columns' headers"),
    ],
)
def test_labels_in_doubt_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def rows(matrix, labels=("G0", "G1"), between=","):
    pairs = zip(labels, np.atleast_2d(matrix), strict=True)
    return "".join(between.join([label, *map(str, row)]).strip() + "\n" for label, row in pairs)


@pytest.mark.parametrize(
    "text",
    [
        "B (x 1e-4),G0,G1\n" + rows(B / 1e-4),
        "\xd710⁻⁴,1,2\n" + rows(B / 1e-4, "12"),
        "B (10^-4 MW^-1)\n,G0,G1\n" + rows(B / 1e-4),
        "B (x 1e-4 1/MW)\n" + rows(B / 1e-4),
        "factor,0.0001\n" + rows(B / 1e-4),
        rows(B / 1e-4) + "Note: B (x 1e-4)\n",
        rows(B / 1e-4, ["B x 1e-4", ""]),
        "Loss coefficients (x 1e-4)\n" + rows(B / 1e-4, ["", ""], " "),
        "B (1/kW),G0,G1\n" + rows(B / 1e3),
        "B (1/GW),G0,G1\n" + rows(B * 1e3),
        "Per unit on 50 MVA\n" + rows(B * 50),
        "B (x 1e-3 p.u.),G0,G1\nbase (MVA),100\n" + rows(B * 100 / 1e-3),
        "Losses of the 400 MW system (2 x 2)\n,Unit 10,Unit 100\n" + rows(B),
    ],
)
def test_the_factor_of_a_loss_table(read, text):
    np.testing.assert_allclose(read(table(), text).losses.quadratic, B)


@pytest.mark.parametrize(
    "text",
    [
        "B (x 1e-4),G0,G1\n"
        + rows(B / 1e-4)
        + rows(B0 / 1e-3, ["B0 x 10^-3"])
        + rows(B00 * 1e3, ["B00 (kW)"]),
        f"B x 1e-4\n{rows(B / 1e-4)}B0 (x 0.01)\n{rows(B0 * 100, [''])}B00 (MW)\n{B00}\n",
        f"Bij (x 1e-4),G0,G1\n{rows(B / 1e-4)}{rows(B0, ['B0 (x 1)'])}B00 (x 1),{B00}\n",
        f"B (1/kW)\n{rows(B / 1e3)}{rows(B0, ['B0 (p.u.)'])}B00,{B00 * 1e3}\n",
    ],
)
def test_each_term_of_the_losses_has_its_own_factor(read, text):
    for found, expected in zip(read(table(), text).losses, (B, B0, B00), strict=True):
        np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("B x 10^4,G0,G1\n" + rows(B * 1e4), "both to multiply and to divide"),
        ("x 1e-4,G0,G1\n" + rows(B / 1e-4) + rows(B0, ["B0"]), "for B alone, or for B0 too"),
        (",G0,G1 (x 1e-4)\n" + rows(B), r"'G1 \(x 1e-4\)' may give"),
        (rows(B) + "All values are multiplied by 10^-4\n", "'All values .* may give"),
        (rows(B) + "B00 = 0.05\n", "'B00 = 0.05' may give"),
        (rows(B) + "B0,#REF!,#REF!\n", "0 rows of B0"),
        (rows(B * 50), "per MW, or per unit"),
        ("B (1/MW)\n" + rows(B) + "base,100\n", "do not agree on the base"),
        (rows(np.triu(B)), "one side of its diagonal"),
        (rows(B, ["G1", "G0"]), "in the order"),
        (rows(B, ["Unit 2", "Unit 1"]), "in the order"),
        (",2,1\n" + rows(B, "21"), "in the order"),
        ("x 1e-3\nB (x 1e-4),G0,G1\n" + rows(B), "two different factors"),
        ("B (p.u.),G0,G1\n" + rows(B), "per MW, or per unit"),
    ],
)
def test_loss_labels_in_doubt_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(table(), text)
