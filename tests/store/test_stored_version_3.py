"""What 5428a1c stored in format version 3, at revision 16 of `auto`, opens and goes on.

Each `checkpoint-3-NAME` is the function NAME below, with `fails_at=CUT`. `log-1.csv` is of
`meshed` with seed 0, and `study-3-auto` has one finished run and one that was cut short.
"""

import csv
import functools
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, assert_same_runs

import jecga
from jecga.studies import run_study

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]

STORED = ROOT / "tests" / "stored"
SOD = jecga.preset("sod", population_size=10)
CUT, BUDGET = 105, 200
SIZES = {"fine.msh": 1, "coarse.msh": 5}
VARIABLES = {
    "mesh": jecga.Choice([Path(name) for name in SIZES]),
    "law": jecga.Choice([lambda a: a * a, functools.partial(pow, exp=4), lambda a: 1 + a * a]),
    "wood": jecga.Choice(["oak", None, 2.5]),
    "a": jecga.Real(-1, 1),
}


def cost(v):
    return SIZES[v["mesh"].name] + v["law"](v["a"]) + (v["wood"] is None)


def bowl(x, centre=0.3):
    return np.sum((x - centre) ** 2)


def watched(function, calls, fails_at):
    def objective(*arguments):
        calls.append(arguments[0])
        if len(calls) == fails_at:
            raise TimeoutError
        return function(*arguments)

    return objective


def meshed(calls, fails_at=None, seed=1, **files):
    problem = jecga.Problem.from_python(watched(cost, calls, fails_at), variables=VARIABLES)
    return jecga.run_batch(problem, [seed], algorithm=SOD, budget=BUDGET, **files)


def choices(folder, calls, fails_at=None):
    files = {"checkpoint": folder, "log": folder / "log.csv", "initial": STORED / "log-1.csv"}
    return meshed(calls, fails_at, **files)


def known(folder, calls, fails_at=None):
    problem = jecga.Problem.from_python(watched(bowl, calls, fails_at), -1, 1, dim=2)
    points = np.array([[0.9, 0.9], [0.5, 0], [0.25, 0.25], [0.5, 0]])
    given = {"initial": points, "initial_values": [bowl(point) for point in points]}
    return jecga.run_batch(problem, [0], algorithm=SOD, budget=BUDGET, checkpoint=folder, **given)


def noisy(folder, calls, fails_at=None):
    random = np.random.default_rng(fails_at or 0)
    objective = watched(lambda x: bowl(x) + 0.01 * random.normal(), calls, fails_at)
    problem = jecga.Problem.from_python(objective, -1, 1, dim=2, noise=True)
    return jecga.run_batch(problem, [0], algorithm=SOD, budget=BUDGET, checkpoint=folder)


def minimize(folder, calls, fails_at=None):
    objective, given = watched(bowl, calls, fails_at), {"args": (np.array([0.3, 0.3]),)}
    found = jecga.minimize(
        objective, [(-1, 1)] * 2, x0=[0.9, 0], budget=BUDGET, checkpoint=folder, **given
    )
    return found.result


@pytest.mark.parametrize("run", [choices, known, noisy, minimize])
def test_an_unfinished_run_goes_on(run, tmp_path):
    shutil.copytree(STORED / f"checkpoint-3-{run.__name__}", tmp_path, dirs_exist_ok=True)
    with np.load(tmp_path / "running-0.npz") as old:
        spent, best = old[".ledger.evaluations"][0], old[".ledger.best_value"][0]
    result = run(tmp_path, calls := [])
    assert CUT / 2 < spent < result.evaluations[0] <= BUDGET
    assert len(calls) < result.evaluations[0] - spent + 30  # a few know the problem again
    if run is noisy:
        assert bowl(result.best_solution[0]) < 0.1
        return
    true = cost(result.best_variables[0]) if run is choices else bowl(result.best_solution[0])
    assert result.best_fitness[0] == true <= best
    if run is choices:
        rows = csv.DictReader((tmp_path / "log.csv").read_text().splitlines())
        numbers = [int(row["evaluation"]) for row in rows if not row["error"]]
        assert numbers == list(range(1, result.evaluations[0] + 1))


def test_a_log_with_choices_is_read():
    rows = csv.DictReader((STORED / "log-1.csv").read_text().splitlines())
    least = min(float(row["value"]) for row in rows)
    problem = jecga.Problem.from_python(cost, variables=VARIABLES)
    result = jecga.run_batch(problem, [1], algorithm=SOD, budget=12, initial=STORED / "log-1.csv")
    assert cost(result.best_variables[0]) == result.best_fitness[0] <= least


def test_a_study_goes_on_to_the_unbroken_rows(tmp_path):
    shutil.copytree(STORED / "study-3-auto", tmp_path, dirs_exist_ok=True)
    stored = jecga.load(next(tmp_path.glob("results/*/runs-0-*")))
    with np.load(next(tmp_path.glob("results/*/running-0.npz"))) as old:
        spent, best = old[".ledger.evaluations"][0], old[".ledger.best_value"][0]
    (resumed,) = run_study(tmp_path / "study.toml", tmp_path).values()
    assert 0 < spent < resumed.evaluations[1]
    assert resumed.best_fitness[1] < best
    np.testing.assert_array_equal(resumed.best_solution[0], stored.best_solution[0])
    (whole,) = run_study(tmp_path / "study.toml", tmp_path / "afresh").values()
    # The finished run shows whether this machine and revision take the steps that were taken then.
    if np.array_equal(whole.best_solution[0], stored.best_solution[0]):
        assert_same_runs(resumed, whole)
