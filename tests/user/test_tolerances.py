"""The default tolerance follows the size of a small equality, and a given one is absolute."""

import numpy as np
import pytest

import jecga
from jecga import Problem
from jecga._user.problem import tolerances_of

pytestmark = pytest.mark.usefixtures("quick_compile")


def total(x):
    return x[0] + x[1]


@pytest.mark.parametrize("make", [Problem, Problem.from_python])
def test_each_equality_gets_its_own(make):
    def equalities(x):
        ordinary = total(x) + 1  # from 1 to 3
        always_met = (x[0] + 1) - 1 - x[0]
        return [ordinary, 3e-9 * ordinary, 3e-3 * ordinary, always_met, 0 * x[0]]

    found = tolerances_of(make(total, 0, 1, dim=2, equalities=equalities))
    np.testing.assert_allclose(found, [1e-4, 1e-14, 1e-8, 1e-4, 1e-4])
    given = make(total, 0, 1, dim=2, equalities=equalities, tolerance=1e-4)
    assert tolerances_of(given).tolist() == [1e-4] * 5


@pytest.mark.parametrize("make", [Problem, Problem.from_python])
def test_a_repair_does_not_make_an_equality_small(make):
    keywords = {"repair": lambda x: x / (total(x) + 1e-7), "equalities": lambda x: total(x) - 1}
    assert tolerances_of(make(total, 1, 2, dim=2, **keywords)) == 1e-4


def test_an_ordinary_equality_is_called_once():
    calls = []
    problem = Problem.from_python(total, 1, 2, dim=2, equalities=lambda x: calls.append(x) or x[0])
    assert (tolerances_of(problem), len(calls)) == (1e-4, 1)


@pytest.mark.parametrize("size", [1e-3, 1e-9, 1e-19])
def test_a_tiny_equality_is_met(size):
    problem = Problem.from_python(
        lambda x: x @ x, -2, 2, dim=2, equalities=lambda x: size * (total(x) - 1)
    )
    result = jecga.run_batch(problem, [0], budget=2000)
    assert result.feasible[0]
    np.testing.assert_allclose(result.best_solution[0], 0.5, atol=1e-4)
