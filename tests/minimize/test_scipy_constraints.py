import math

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen

import jecga
from jecga import InputError

pytestmark = pytest.mark.usefixtures("quick_compile")
UNIT = [(0, 1)] * 2
WAYS = [{}, {"vectorized": True}, {"workers": map}]


def solved(fun, constraints, bounds=UNIT, **keywords):
    return jecga.minimize(fun, bounds, constraints=constraints, budget=2000, **keywords)


@pytest.mark.parametrize("way", WAYS)
def test_keep_feasible_is_honoured(way):
    seen = []

    def cost(x):
        seen.extend(np.atleast_1d(x[0] + x[1]))
        return (x[0] - 1) ** 2 + (x[1] - 0.8) ** 2

    found = solved(cost, LinearConstraint([[1, 1]], ub=1, keep_feasible=True), **way)
    assert max(seen) <= 1
    assert len(seen) == found.nfev < found.result.evaluations[0]
    assert found.fun == pytest.approx(0.32, abs=1e-5)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    "root", [np.vectorize(math.sqrt), np.vectorize(lambda v: float(v) ** 0.5, "O")]
)
def test_failing_where_it_is_infeasible_does_not_end_the_search(way, root):
    def cost(x):
        return (root(x[0] - x[1]) - 0.5) ** 2 + (x[1] - 0.3) ** 2

    found = solved(cost, LinearConstraint([[1, -1]], lb=0.1), **way)
    assert found.x == pytest.approx([0.55, 0.3], abs=1e-5)
    with pytest.raises(ValueError, match=r"domain|nonnegative|real number"):
        solved(cost, LinearConstraint([[1, -1]], lb=-0.5), **way)


def test_violations_are_scipys():
    limits = [LinearConstraint([[1, -1]], ub=5), NonlinearConstraint(lambda x: x, [2, 4], np.inf)]
    found = solved(rosen, limits)
    assert not found.success
    np.testing.assert_allclose(found.constr[0], [0])
    np.testing.assert_allclose(found.constr[1], [1, 3])
    assert found.maxcv == found.constr_violation == pytest.approx(3)
    assert np.isinf(found.population_energies).all()


def test_booleans_and_masks():
    for limit in (
        {"type": "ineq", "fun": lambda x: x[0] > 0.5},
        {"type": "eq", "fun": lambda x: [x[0] == x[1], 0.0]},
        NonlinearConstraint(lambda x: x[0] > 0.5, 0, np.inf),
    ):
        with pytest.raises(InputError, match="True or False"):
            solved(rosen, limit)
    with pytest.warns(UserWarning, match="True or False"):
        assert (
            solved(lambda x: x @ x, NonlinearConstraint(lambda x: x[0] > 0.5, 1, np.inf)).x[0] > 0.5
        )
    masked = NonlinearConstraint(lambda x: np.ma.sqrt(x[:1] - 0.5), -np.inf, 0.8)
    assert solved(lambda x: x @ x, masked).x == pytest.approx([0.5, 0], abs=1e-3)
    for wrong in None, 1j, "0":
        with pytest.raises(InputError, match="real numbers"):
            solved(rosen, NonlinearConstraint(lambda x, wrong=wrong: wrong, 0, 1))


@pytest.mark.parametrize("size", [1, 1e-5, 4e-9, 1e-20])
def test_the_tolerance_of_an_equality_shrinks_with_its_numbers(size):
    def cost(x):
        return np.array([1, 3]) @ (x / size) ** 2

    total, ratio = (
        LinearConstraint([[1, 1]], size, size),
        {"type": "eq", "fun": lambda x: x.sum() - size},
    )
    for limit in total, ratio:
        found = solved(cost, limit, [(0, size)] * 2)
        assert (found.success, found.maxcv) == (True, 0)
        assert found.x / size == pytest.approx([0.75, 0.25], abs=1e-4)
    wide = solved(cost, total, [(0, 1e5 * size)] * 2)
    assert wide.x.sum() / size == pytest.approx(1, abs=1e-4)


def test_a_workers_error_need_not_survive_pickling():
    class Diverged(Exception):
        def __init__(self, code, text):
            super().__init__(f"{code}: {text}")

    def cost(x):
        if x[0] < x[1]:
            raise Diverged(7, "too thin")
        return x[0]

    found = jecga.minimize(
        cost, UNIT, constraints=LinearConstraint([[1, -1]], lb=0.1), budget=200, workers=2
    )
    assert found.fun == pytest.approx(0.1)
    with pytest.raises(Diverged, match="7: too thin"):
        jecga.minimize(cost, UNIT, budget=200, workers=2)
