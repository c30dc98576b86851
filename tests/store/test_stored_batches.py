"""A result and a `checkpoint=` folder of version 2, with names, constraints and remembered points.

Both are of `problem(fails_at=220)`, whose second run was cut short. `checkpoint-2-witnesses` is of
the same problem, and `checkpoint-2-jax` is of `limited()`, from before there were fingerprints.
"""

import shutil

import numpy as np
import pytest
from support import ROOT, small

import jecga

STORED = ROOT / "tests" / "stored"
OPTIONS = {"seeds": [3, 8], "budget": 150}


def problem(calls, fails_at=None, least=2):
    def cost(v):
        calls.append(v)
        if len(calls) == fails_at:
            raise TimeoutError
        return v["size"] * v["count"] + (v["wood"] == "oak")

    variables = {
        "size": jecga.Real(0.1, 10, log=True),
        "count": jecga.Integer(1, 9),
        "wood": jecga.Choice(["oak", "ash"]),
    }
    return jecga.Problem.from_python(
        cost, variables=variables, inequalities=lambda v: least - v["size"]
    )


def limited(folder, first=3, **options):
    limits = np.append(first, np.full(59, 3))
    problem = jecga.Problem(lambda x: x @ x, -1, 1, dim=2, inequalities=lambda x: x[0] - limits)
    algorithm = small("fwh", local_search=None)
    return jecga.run_batch(
        problem, [0], algorithm=algorithm, budget=300, checkpoint=folder, **options
    )


def test_the_result_opens_whole():
    stored = jecga.load(STORED / "result-2.npz")
    assert stored.status.tolist() == ["budget", "stopped"]
    assert stored.evaluations.tolist() == [150, 70]
    assert stored.feasible.all()
    np.testing.assert_allclose(problem([]).evaluate(stored.best_variables), stored.best_fitness)
    assert {name for group in stored.linkage[0] for name in group} == {"size", "count", "wood"}


def test_a_result_from_before_constraints_is_feasible():
    assert jecga.load(STORED / "result-1.npz").feasible.tolist() == [True, True]


@pytest.mark.parametrize(("name", "least"), [("checkpoint-2", 9), ("checkpoint-2-witnesses", 1)])
def test_the_checkpoint_goes_on(tmp_path, quick_compile, name, least):
    shutil.copytree(STORED / name, tmp_path, dirs_exist_ok=True)
    with pytest.raises(jecga.InputError, match="other values"):
        jecga.run_batch(problem([], least=least), checkpoint=tmp_path, **OPTIONS)
    calls, before = [], jecga.load(next(tmp_path.glob("runs-*.npz")))
    result = jecga.run_batch(problem(calls), checkpoint=tmp_path, **OPTIONS)
    assert result.evaluations.tolist() == [150, 150]
    assert 80 <= len(calls) < 130
    np.testing.assert_array_equal(result.best_solution[0], before.best_solution[0])


def test_a_jax_checkpoint_without_a_fingerprint_is_known_by_its_metadata(tmp_path, quick_compile):
    shutil.copytree(STORED / "checkpoint-2-jax", tmp_path, dirs_exist_ok=True)
    with pytest.raises(jecga.InputError, match="inequality_0 was"):
        limited(tmp_path, first=2)
    spent = []
    result = limited(tmp_path, callback=lambda now: spent.append(now.evaluations[0]))
    assert spent[0] > 100
    assert result.evaluations[0] == limited(tmp_path).evaluations[0] == 300
