"""Folders of version 3 with a journal of calls, and a result with standard errors.

`checkpoint-3-parallel` is `simulated(fails_at=150)` at revision 1 of `parallel`: its first run has
ended, and its second was cut short. `result-2-noise` is of three runs on a sphere with unit noise.
"""

import csv
import shutil

import numpy as np
from support import ROOT

import jecga

STORED = ROOT / "tests" / "stored"


def simulated(folder, calls, fails_at=None, budget=100):
    def cost(x):
        calls.append(x)
        if len(calls) == fails_at:
            raise TimeoutError
        return x @ x

    problem = jecga.Problem.from_python(cost, -2, 2, dim=2, inequalities=lambda x: 0.5 - x[0])
    algorithm = jecga.preset("auto", parallel=4)
    files = {"checkpoint": folder / "checkpoint", "log": folder / "log.csv"}
    return jecga.run_batch(problem, [0, 1], algorithm=algorithm, budget=budget, **files)


def test_both_runs_go_on_with_more_budget(tmp_path, quick_compile):
    shutil.copytree(STORED / "checkpoint-3-parallel", tmp_path / "checkpoint")
    ended, calls = jecga.load(next(tmp_path.glob("*/runs-*.npz"))), []
    result = simulated(tmp_path, calls, budget=380)
    assert result.evaluations.tolist() == [380, 380]
    assert 0 <= len(calls) - (2 * 380 - 149) < 10  # a few know the problem again
    assert result.feasible.all()
    assert result.best_fitness[0] <= ended.best_fitness[0]
    np.testing.assert_allclose(result.best_fitness, 0.25, atol=1e-3)
    rows = list(csv.DictReader((tmp_path / "log.csv").read_text().splitlines()))
    assert sum(not row["error"] for row in rows) == 2 * 380


def test_standard_errors_open():
    stored = jecga.load(STORED / "result-2-noise.npz")
    true = np.sum(stored.best_solution**2, axis=1)
    assert np.all(abs(stored.best_fitness - true) < 4 * stored.standard_error)
    assert np.all(stored.standard_error < 0.5)
    assert "standard error" in stored.summary()
