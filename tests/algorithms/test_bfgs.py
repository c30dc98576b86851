"""BFGS, stepped by hand."""

import jax.numpy as jnp
import numpy as np
import pytest
from by_hand import ASK, TELL, answered
from scipy.optimize import lsq_linear, rosen
from scipy.stats import ortho_group
from support import space

import jecga
from jecga._algorithms.searches.bfgs import Bfgs

pytestmark = pytest.mark.usefixtures("x64", "quick_compile")


def descended(objective, start, box, eager=False, rows=6):
    """The last state, and every point that was asked for. Six rows take several steps a test."""
    bfgs, seen, record = (
        Bfgs.at(jnp.array(start, float), jnp.float64(0.1), box),
        [],
        np.inf,
    )
    while not bfgs.over and len(seen) < 3000:
        batch = answered(objective, *ASK(bfgs.trial, box, rows))
        seen, record = [*seen, *batch.points[batch.counted]], min(record, batch.fitness.min())
        bfgs = TELL(bfgs, batch, np.float64(record), eager, False, box)
    return bfgs, np.array(seen)


@pytest.mark.parametrize("eager", [False, True])
def test_bfgs_follows_a_curved_valley(eager):
    bfgs, seen = descended(rosen, [0.2, -0.3, 0.1, 0.5], space(-2, 2, 4), eager)
    np.testing.assert_allclose(bfgs.point, 1, atol=1e-5)
    assert len(seen) < 600


@pytest.mark.parametrize("seed", range(5))
def test_bfgs_agrees_with_bounded_least_squares(seed):
    random = np.random.default_rng(seed)
    matrix, wanted = random.normal(size=(6, 4)), 4 * random.normal(size=6)
    bfgs, seen = descended(
        lambda x: np.sum((matrix @ x - wanted) ** 2), [1, -1, 0, 0.5], space(-1, 1, 4)
    )
    assert abs(seen).max() <= 1
    assert bfgs.value == pytest.approx(2 * lsq_linear(matrix, wanted, (-1, 1)).cost, abs=1e-7)


def test_bfgs_moves_neither_integers_nor_fixed_variables():
    box = space([0, -1, 2, -1], [5, 1, 2, 1], integer=[True, False, False, False])
    bfgs, seen = descended(lambda x: np.sum((x - 0.5) ** 2), [3.2, 0, 2, 0], box)
    assert (seen[:, [0, 2]] == [3, 2]).all()
    np.testing.assert_allclose(bfgs.point, [3, 0.5, 2, 0.5], atol=1e-7)


@pytest.mark.parametrize("eager", [False, True])
@pytest.mark.parametrize("value", [0.0, 7.0, np.inf, np.finfo(float).max, None])
def test_bfgs_gives_up_where_gradients_say_nothing(value, eager):
    random = np.random.default_rng(0)
    objective = (lambda x: random.random()) if value is None else (lambda x: value)
    bfgs, seen = descended(objective, np.zeros(4), space(-1, 1, 4), eager)
    assert bfgs.over
    assert len(seen) < (120 if value is None else 12)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("height", [0, 1000])
def test_bfgs_reaches_the_bottom_of_a_smooth_basin(seed, height):
    matrix = ortho_group.rvs(4, random_state=seed) * np.logspace(0, 2, 4)[:, None]

    def basin(x):
        return height + np.sum(np.expm1(matrix @ x / 10) ** 2)

    _, seen = descended(basin, np.full(4, 0.03), space(-1, 1, 4), eager=True)
    assert min(map(basin, seen)) == pytest.approx(height, abs=1e-11)


@pytest.mark.parametrize("patient", [False, True])
def test_only_a_patient_bfgs_follows_a_valley_far_above_the_best(patient):
    def valley(x):
        return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    box = space(-2, 2, 4)
    bfgs = Bfgs.at(jnp.array([0.2, -0.3, 0.1, 0.5]), jnp.float64(0.1), box)
    while not bfgs.over:
        batch = answered(valley, *ASK(bfgs.trial, box, 9))
        bfgs = TELL(bfgs, batch, np.float64(-30), True, patient, box)
    assert (bfgs.value < 0.01) == patient


@pytest.mark.parametrize("budget", [200, 1000])
def test_bfgs_suits_its_differences_to_the_precision(budget):
    problem = jecga.Problem.from_python(lambda x: rosen(x[:2]) + x[2] ** 2, -2, 2, dim=3)
    for precision, level in ("float32", 1e-3), ("float64", 1e-8):
        result = jecga.run_batch(problem, range(5), budget=2 * budget, precision=precision)
        assert np.median(result.best_fitness) < level
