"""Logs, known values, and going on with a larger budget."""

import csv
import shutil
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from support import PRESETS, ROOT, assert_same_runs, bowl, small

import jecga
from jecga._batch.starting import checked_starts
from jecga._cli.main import main

SOD = small("sod")
VARIABLES = {
    "value": jecga.Real(1e-3, 10, log=True),
    "n": jecga.Integer(0, 9),
    "kind": jecga.Choice(["=a", None, abs]),
}


class Counted:
    def __init__(self, function=lambda x: np.sum(abs(x - 0.3), axis=-1)):
        self.function, self.calls = function, []

    def __call__(self, x):
        self.calls.append(x)
        return self.function(x)

    def problem(self, **keywords):
        return jecga.Problem.from_python(self, -1, 1, dim=2, **keywords)


def rows_in(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def named(counted, **keywords):
    return jecga.Problem.from_python(counted, variables=VARIABLES, **keywords)


def test_a_log_has_each_call_by_name_and_can_be_started_from(tmp_path, quick_compile):
    loss = Counted(lambda v: abs(np.log(v["value"])) + v["n"] + (v["kind"] is None))
    problem, path = named(loss, inequalities=lambda v: 2 - v["n"]), tmp_path / "new" / "log.csv"
    first = jecga.run_batch(problem, [7], algorithm=SOD, budget=120, log=path)
    rows = rows_in(path)
    header = "run seed evaluation variables.value n kind value inequality_0 seconds error"
    assert list(rows[0]) == header.split()
    for number, (row, v) in enumerate(zip(rows, loss.calls, strict=True), 1):
        assert (row["seed"], row["evaluation"], row["error"]) == ("7", str(number), "")
        assert (float(row["variables.value"]), int(row["n"])) == (v["value"], v["n"])
        assert row["kind"] == {"=a": "'=a", None: "None", abs: "abs"}[v["kind"]]
        assert (float(row["value"]), float(row["inequality_0"])) == (loss.function(v), 2 - v["n"])
    best = loss.function(first.best_variables[0])
    loss.calls.clear()
    second = jecga.run_batch(problem, [8], algorithm=SOD, budget=60, initial=path, log=path)
    assert len(loss.calls) == second.evaluations[0] == len(rows_in(path)) - 120 == 60
    assert second.history.best_fitness[0, 0] <= best
    with pytest.raises(jecga.InputError, match="not a log of this problem"):
        jecga.run_batch(Counted().problem(), [0], algorithm=SOD, log=path)


@pytest.mark.parametrize(
    "text",
    [
        "x0,x1,value\n0.5,0,2\n-0.25,1,1\n0,0,\n",
        "\ufeffvalue;x1;x0;note\r\n2;0;0,5;a\r\n\r\n1;1;-0,25;\r\nnan;0;0;b",
        "x0\tx1\tvalue\n0.5\t0\t2\n-0.25\t1\t1\n0\t0\t\n0.5\t0\t3\n0.7",
    ],
)
def test_tables_as_spreadsheets_save_them(text, tmp_path):
    (path := tmp_path / "log.csv").write_text(text, newline="")
    points, answers, _ = checked_starts(Counted().problem(), path, None)
    np.testing.assert_array_equal(points, [[-0.25, 1], [0.5, 0], [0, 0]])
    np.testing.assert_array_equal(answers, [[1], [2], [np.nan]])


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("", "needs a column named 'x0'"),
        ("x0,x1,value\n", "no row within"),
        ("x0,x1,value\n0,0,low\n", "row 2"),
        ("x0,x1,value\n0,5,0,1\n", "more cells than the header"),
        (
            "run,seed,evaluation,x0,x1,x2,value,seconds,error\n",
            "column 'x2' that this problem lacks",
        ),
    ],
)
def test_tables_that_are_refused(text, said, tmp_path):
    (path := tmp_path / "log.csv").write_text(text)
    with pytest.raises(jecga.InputError, match=said):
        checked_starts(Counted().problem(), path, None)


def test_other_refusals(tmp_path):
    with pytest.raises(jecga.InputError, match="log= needs a Python objective"):
        jecga.run_batch(bowl(), [0], log=tmp_path / "log.csv")
    with pytest.raises(jecga.InputError, match="give those as initial="):
        jecga.run_batch(bowl(), [0], initial_values=[1])
    with pytest.raises(jecga.InputError, match=r"makes shape \(2,\)"):
        jecga.run_batch(bowl(), [0], initial=np.zeros((2, 3)), initial_values=[1, 2, 3])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("batched", [False, True])
def test_after_an_exception_no_finished_call_is_repeated(batched, tmp_path):
    def fragile(x):
        if len(counted.calls) == (2 if batched else 100):
            raise RuntimeError("no licence")
        return np.sum(abs(x), axis=-1)

    counted, log = Counted(fragile), tmp_path / "log.csv"
    options = {"algorithm": SOD, "budget": 200, "log": log, "checkpoint": tmp_path / "state"}
    with pytest.raises(RuntimeError):
        jecga.run_batch(counted.problem(batched=batched), [0], **options)
    log.write_bytes(log.read_bytes()[:-45])  # as a kill may leave it
    jecga.run_batch(counted.problem(batched=batched), [0], **options)
    rows = rows_in(log)
    assert [int(row["evaluation"]) for row in rows if not row["error"]] == list(range(1, 201))
    if not batched:
        assert [row["error"] for row in rows if row["error"]] == ["RuntimeError: no licence"]
        assert len(counted.calls) == 200 + 1 + 4


@pytest.mark.parametrize("algorithm", ["auto", SOD, jecga.preset("auto", parallel=4)])
def test_known_points_but_the_best_are_free_and_their_number_compiles_nothing(
    algorithm, compiled, quick_compile
):
    counted = Counted()
    for count in 3, 40, 500:
        points = np.random.default_rng(count).uniform(-1, 1, (count, 2))
        values = counted.function(points)
        points[1], values[1] = 0.3, 0
        counted.calls.clear()
        compiled.clear()
        known = {"initial": points, "initial_values": values}
        result = jecga.run_batch(counted.problem(), [0], algorithm=algorithm, budget=100, **known)
        assert len(counted.calls) == result.evaluations[0] == 100
        assert (result.best_fitness[0], *result.best_solution[0]) == (0, *points[1])
        called = np.all(np.array(counted.calls)[:, None] == points, axis=2).any(axis=0)
        assert np.flatnonzero(called).tolist() == [1]
        assert count == 3 or not compiled


def test_a_jax_objective_is_evaluated_at_its_known_points(quick_compile):
    known = {"initial": [[0.9, 0.9, 0.9], [0.3, 0.3, 0.3]], "initial_values": [-7, 1]}
    result = jecga.run_batch(bowl(), [0], algorithm=SOD, target=1e-9, **known)
    assert (result.status[0], result.best_fitness[0], result.evaluations[0]) == ("target", 0, 60)


def test_integers_a_keyed_repair_and_calls_ahead_give_the_run_of_one_thread(quick_compile):
    def repair(x, key):
        repairs.append(None)
        return x + np.array([0, int(np.asarray(jax.random.key_data(key))[0]) % 2])

    results, repairs, counts = [], [], []
    with ThreadPoolExecutor(4) as pool:
        for executor in None, pool:
            counted = Counted(lambda x: np.sum((x - 17) ** 2))
            keywords = {"integer": True, "repair": repair, "executor": executor}
            problem = jecga.Problem.from_python(counted, 0, 300, dim=2, **keywords)
            algorithm = jecga.preset("auto", parallel=4)
            results.append(jecga.run_batch(problem, [0], algorithm=algorithm, budget=150))
            assert len({tuple(x) for x in counted.calls}) == len(counted.calls) == 150
            counts.append(len(repairs))
    assert_same_runs(*results)
    assert counts[1] == 2 * counts[0]


@pytest.mark.parametrize("name", PRESETS)
def test_a_larger_budget_goes_on(name, tmp_path, quick_compile):
    counted, options = Counted(), {"algorithm": small(name), "checkpoint": tmp_path}
    first = jecga.run_batch(counted.problem(), [0, 1], budget=250, **options)
    counted.calls.clear()
    more = jecga.run_batch(counted.problem(), [0, 1], budget=700, **options)
    assert more.evaluations.tolist() == [700, 700]
    assert len(counted.calls) == 2 * 450 + 4
    assert np.all(more.best_fitness <= first.best_fitness)
    both = np.intersect1d(first.history.evaluations, more.history.evaluations)
    before, after = (r.history.best_fitness[:, np.isin(r.history[0], both)] for r in (first, more))
    np.testing.assert_array_equal(before, after)
    assert np.all(np.diff(more.history.best_fitness) <= 0)
    assert_same_runs(jecga.run_batch(counted.problem(), [0, 1], budget=700, **options), more)
    with pytest.raises(jecga.InputError, match="budget was 700 and is now 250"):
        jecga.run_batch(counted.problem(), [0, 1], budget=250, **options)


def test_a_larger_budget_leaves_a_run_at_its_target_and_needs_the_last_states(tmp_path):
    options = {"algorithm": SOD, "target": 1e-5, "checkpoint": tmp_path / "kept"}
    first = jecga.run_batch(bowl(), range(8), budget=200, **options)
    shutil.copytree(tmp_path / "kept", tmp_path / "old", ignore=shutil.ignore_patterns("ended-*"))
    second = jecga.run_batch(bowl(), range(8), budget=4000, **options)
    third = jecga.run_batch(bowl(), range(8), budget=5000, **options)
    assert "budget" in first.status
    assert set(second.status) == {"target"}
    np.testing.assert_array_equal(second.evaluations, third.evaluations)
    with pytest.raises(jecga.InputError, match="give their best point as initial="):
        jecga.run_batch(bowl(), range(8), budget=4000, **options | {"checkpoint": tmp_path / "old"})


def test_minimize_has_them_too(tmp_path, quick_compile):
    def cost(x):
        if x[0] < -0.5:
            raise ValueError("no mesh")
        return np.sum((x - 0.3) ** 2)

    square, log = [(-1, 1)] * 2, tmp_path / "log.csv"
    options = {"workers": 2, "timeout": 60, "on_error": "skip", "checkpoint": tmp_path / "state"}
    found = jecga.minimize(cost, square, x0=[-0.9, 0], budget=150, log=log, **options)
    assert found.fun < 1e-6
    assert found.nfev == len(rows_in(log)) == 150
    assert f"{sum(bool(row['error']) for row in rows_in(log))} calls failed" in found.message
    again = jecga.minimize(cost, square, x0=[-0.9, 0], budget=150, **options)
    assert (again.fun, again.nfev) == (found.fun, 4)
    assert jecga.minimize(cost, square, x0=log, budget=20, on_error="skip").fun <= found.fun
    worse = Counted(lambda x: 1.0)
    for known in {"x0": log}, {"x0": [0, 0], "initial_values": 0.5}:
        with pytest.raises(jecga.InputError, match="those values are another function's"):
            jecga.minimize(worse, square, budget=20, **known)
    late = jecga.minimize(worse, square, budget=20, max_time=1e-9)
    assert (late.success, late.nfev, "max_time" in late.message) == (False, 0, True)


def test_the_command_runs_an_external_program(tmp_path, capsys, quick_compile):
    words = ["run", str(ROOT / "problems" / "external_program.py"), "--runs=1", "--budget=60"]
    words += ["--workers=2", "--timeout=30", "--on-error=skip", "--max-time=1000"]
    assert main([*words, f"--log={tmp_path / 'log.csv'}"]) == 0
    values = [float(row["value"] or "inf") for row in rows_in(tmp_path / "log.csv")]
    assert len(values) == 60
    assert f"{min(values):.10g}" in capsys.readouterr().out
    assert main(["run", "sphere", "--workers=2"]) == 2
    assert "workers is for a Python objective" in capsys.readouterr().err


def test_a_point_that_is_repaired_onto_a_known_one_is_not_called(quick_compile):
    counted, grid = Counted(), [[0.5, 0.5], [0, 0.5], [0.5, 0]]
    known = {"initial": grid, "initial_values": counted.function(np.array(grid))}
    problem = counted.problem(repair=lambda x: np.round(2 * x) / 2)
    result = jecga.run_batch(problem, [0], algorithm=SOD, budget=100, **known)
    assert len(counted.calls) == result.evaluations[0] > 0
    assert not any(point.tolist() in grid[1:] for point in counted.calls)


def test_a_known_value_is_not_reported_if_its_call_fails(quick_compile):
    problem, known = Counted(lambda x: 1 / 0).problem(), {"initial": [0, 1], "initial_values": 3}
    with pytest.raises(ZeroDivisionError) as caught:
        jecga.run_batch(problem, [0], algorithm=SOD, **known)
    assert np.isnan(caught.value.partial_result.best_fitness[0])
