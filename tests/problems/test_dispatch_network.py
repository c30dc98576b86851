"""Dispatch with losses, ramp limits and prohibited zones, checked from the files alone."""

import csv
import itertools
import json

import jax
import numpy as np
import pytest
from support import ROOT

import jecga
from jecga import InputError, problems
from jecga._cli.main import main
from jecga._user.problem import definition

DATA = ROOT / "jecga" / "problems" / "_dispatch" / "data"
ZONED = "pmin,pmax,b,zones\n0,100,1,10-90\n0,40,2,5-35\n0,12,3,1-11\n"


def rows_of(name):
    return list(csv.DictReader((DATA / name).read_text().splitlines()))


def coefficients(size):
    *matrix, linear, constant = (
        [float(x or 0) for x in list(r.values())[1:]] for r in rows_of(f"loss{size}.csv")
    )
    return np.array(matrix), np.array(linear), constant[0]


def checked_cost(size, demand, power):
    loss, cost = 0, 0
    if size != 140:
        (matrix, linear, constant), p = coefficients(size), power / 100
        loss = 100 * (p @ matrix @ p + linear @ p + constant)
    assert power.sum() - loss == pytest.approx(demand, rel=1e-12)
    for row, output in zip(rows_of(f"units{size}.csv"), power, strict=True):
        zones = [zone.split("-") for zone in row.pop("zones").split(";") if zone]
        _, pmin, pmax, a, b, c, e, f, p0, up, down = map(float, row.values())
        assert max(pmin, p0 - down) <= output <= min(pmax, p0 + up)
        assert not any(float(low) < output < float(high) for low, high in zones)
        cost += a * output**2 + b * output + c + abs(e * np.sin(f * (pmin - output)))
    return cost


def repaired(problem, count):
    points = np.random.default_rng(0).uniform(problem.lower, problem.upper, (count, problem.dim))
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), count)
        return np.array(jax.jit(definition(problem).repair.over_rows)(keys, points, problem.args))


@pytest.mark.parametrize(
    ("size", "demand"), [(6, 720), (6, 1100), (6, 1415), (15, 1400), (15, 2900), (140, 49342)]
)
def test_every_repaired_point_meets_every_constraint(size, demand):
    problem = problems.get(f"dispatch{size}", demand=demand)
    points = repaired(problem, 100)
    costs = [checked_cost(size, demand, point) for point in points]
    np.testing.assert_allclose(problem.evaluate(points), costs, rtol=1e-12)


@pytest.mark.parametrize(("size", "demand"), [(6, 1100), (15, 1950)])
def test_it_finds_the_proven_optimum_where_zones_bind(size, demand, quick_compile):
    problem = problems.get(f"dispatch{size}", demand=demand)
    result = jecga.run_batch(problem, range(3), budget=100_000, target=0.01)
    for power in result.best_solution:
        assert checked_cost(size, demand, power) == pytest.approx(problem.optimum, abs=0.01)


def test_exactly_the_demands_in_no_gap_are_accepted(tmp_path):
    (path := tmp_path / "units.csv").write_text(ZONED)
    segments = [(0, 10), (90, 100)], [(0, 5), (35, 40)], [(0, 1), (11, 12)]
    spans = [np.sum(choice, axis=0) for choice in itertools.product(*segments)]
    for demand in np.arange(0, 153, 4.0):
        if any(low <= demand <= high for low, high in spans):
            problems.dispatch(path, demand)
        else:
            below = max(high for _, high in spans if high < demand)
            above = min(low for low, _ in spans if low > demand)
            with pytest.raises(InputError, match=f"0 to 152 MW.* {below} and {above} MW"):
                problems.dispatch(path, demand)
    points = repaired(problems.dispatch(path, 61), 200)
    np.testing.assert_allclose(points.sum(axis=1), 61)
    assert (points >= [0, 35, 11]).all()
    assert (points <= [10, 40, 12]).all()


def test_the_reachable_range_allows_for_ramps_and_losses():
    top = np.array([500, 200, 265, 150, 200, 120])
    most = top.sum() - problems.get("dispatch6").loss(top)
    with pytest.raises(InputError, match=f"to {most:.10g} MW"):
        problems.get("dispatch6", demand=1430)


def lines(rows, delimiter=","):
    return "\n".join(delimiter.join(map(str, row)) for row in rows)


MATRIX, LINEAR, CONSTANT = coefficients(6)


@pytest.mark.parametrize(
    ("text", "base"),
    [
        ((DATA / "loss6.csv").read_text(), None),
        (lines([*MATRIX, LINEAR, [CONSTANT]], " "), 100),
        (lines([*MATRIX / 100, LINEAR, [100 * CONSTANT]], ";").replace(".", ","), None),
        (lines([["B"], *MATRIX, ["B0"], LINEAR, ["B00"], [CONSTANT]], "\t"), 100),
        (lines([*MATRIX / 10, ["B0", *LINEAR], ["B00", 10 * CONSTANT], ["base", 10]]), None),
        (lines([*MATRIX / 10, LINEAR, [10 * CONSTANT]]), 10),
    ],
    ids=["labelled", "bare", "per MW", "headings", "stated base", "given base"],
)
def test_loss_tables(tmp_path, text, base):
    (tmp_path / "loss.csv").write_text(text)
    problem = problems.dispatch(
        DATA / "units6.csv", 1263, losses=tmp_path / "loss.csv", loss_base=base
    )
    best = [447.503818, 173.318220, 263.462817, 139.065289, 165.473355, 87.134742]
    assert problem.loss(best) == pytest.approx(12.958241)


@pytest.mark.parametrize(
    ("rows", "base", "message"),
    [
        (MATRIX / 10, None, "per MW, or per unit\\?.*loss_base="),
        (MATRIX, "MW", "a further MW from unit . can lose"),
        (MATRIX[:5], None, "5 rows of B, for 6 units"),
        (MATRIX[:, :5], None, "row 1: it has 5 numbers"),
        ([*MATRIX[:2], [1, "x", 1, 1, 1, 1], *MATRIX[3:]], None, "row 3: column 2 holds 'x'"),
    ],
)
def test_loss_tables_that_are_refused(tmp_path, rows, base, message):
    (tmp_path / "loss.csv").write_text(lines(rows))
    with pytest.raises(InputError, match=message):
        problems.dispatch(DATA / "units6.csv", 1263, losses=tmp_path / "loss.csv", loss_base=base)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("50,20,30,", (20, 70)),
        (",,,[5 20] [90 120]", (20, 90)),
        ("50,20,30,60 to 80; 10-25", (25, 60)),
        ("50,20,30,0-100", "zones leave no output"),
        ("0,5,5,", "row 2: its ramps from p0 .* leave no output"),
        ("50,20,-30,", "without a sign"),
        ("50,,30,", "column 'UR' is empty"),
        (',,,"10,15-20,25"', "Write zones as text"),
        (",,,60-40", "each from low to high"),
    ],
)
def test_ramps_and_zones_in_a_table(tmp_path, cells, expected):
    (path := tmp_path / "units.csv").write_text(f"pmin,pmax,b,P0,UR,DR,POZ\n10,100,1,{cells}\n")
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            problems.dispatch(path, 50)
    else:
        problem = problems.dispatch(path, 50)
        assert (problem.lower[0], problem.upper[0]) == expected


def test_the_schedule_shows_the_loss(tmp_path, capsys, quick_compile):
    words = [
        "run",
        DATA / "units6.csv",
        "--losses",
        DATA / "loss6.csv",
        "--demand=1263",
        "--runs=1",
    ]
    words = [*map(str, words), "--budget=20000", f"--out={tmp_path / 'schedule.csv'}"]
    assert main(words) == 0
    assert capsys.readouterr().out.split()[-2] == "loss"
    rows = list(csv.DictReader((tmp_path / "schedule.csv").read_text("utf-8-sig").splitlines()))
    assert sum(float(row["output_mw"]) for row in rows) == pytest.approx(1263)
    main([*words, "--json"])
    assert json.loads(capsys.readouterr().out)["loss"] == pytest.approx(12.958, abs=0.01)
