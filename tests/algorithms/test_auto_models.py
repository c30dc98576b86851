"""The quadratics of `auto`: the response surface. And its logarithmic scales."""

import jax
import numpy as np
import pytest
from by_hand import answered, context_of, with_groups
from scipy.stats import ortho_group
from support import bowl, space

import jecga
from jecga._algorithms.numerics import scales
from jecga._algorithms.searches.response_surface import ResponseSurface
from jecga._kernels.small import solve

pytestmark = pytest.mark.usefixtures("x64", "quick_compile")


def test_solve():
    random = np.random.default_rng(0)
    root, vector = random.normal(size=(5, 5)), random.normal(size=5)
    np.testing.assert_allclose(solve(root @ root.T, vector), np.linalg.solve(root @ root.T, vector))
    assert np.isnan(solve(np.diag([1.0, 2, -1, 1, 1]), vector)).all()


def surface_of(objective, lower, upper, groups):
    context = with_groups(context_of(bowl(lower, upper, 4), 10**6), groups)
    random, surface = np.random.default_rng(0), ResponseSurface.init(context)
    tell = jax.jit(lambda surface, batch: surface.tell(batch, context)[0])
    while not surface.over:
        surface = tell(surface, answered(objective, random.uniform(lower, upper, (48, 4)), 48))
    return surface


def test_the_surface_sees_through_ripples_and_failures():
    rotation, centre = ortho_group.rvs(3, random_state=0), np.array([3, -2, 1])

    def objective(x):
        z = rotation @ (x[:3] - centre)
        return np.inf if x[0] * 1e3 % 1 < 0.1 else 1e6 + np.sum(z**2 - 3 * np.cos(2 * np.pi * z))

    surface = surface_of(objective, [-5, -5, -5, 2], [5, 5, 5, 2], [0, 0, 0, 3])
    np.testing.assert_allclose(surface.lowest, [*centre, 2], atol=0.3)


def test_the_surface_ends_early_without_a_bowl():
    surface = surface_of(lambda x: x[0] ** 2 - x[1] ** 2, -1, 1, [0, 0, 0, 0])
    assert np.isnan(surface.lowest).all()
    assert surface.told == 4 * 48  # the first look is after 12 points for each of 15 terms


def test_scales_by_hand():
    box = space([1e-4, -1e3, 0, 1, 1], [1e2, -1e-1, 1e6, 100, 1e4], integer=[*[False] * 4, True])
    logs = scales.spans_decades(box)
    assert logs.tolist() == [True, True, False, False, False]
    middle = (box.lower + box.upper) / 2
    np.testing.assert_allclose(bent := scales.bent(middle, logs, box), [0.1, -10, *middle[2:]])
    np.testing.assert_allclose(scales.straightened(bent, logs, box), middle)


def run(objective, lower, upper, budget, runs=10, **options):
    problem = jecga.Problem.from_python(objective, lower, upper, dim=4)
    return jecga.run_batch(problem, range(runs), budget=budget, **options).best_fitness


def test_bounds_that_span_decades_need_no_telling():
    times = np.logspace(-4, 2, 40)

    def growth(x):
        return x[0] * times / (x[1] + times) + x[2] * times / (x[3] + times)

    measured = growth([2, 3e-3, 0.5, 4])
    misfits = run(lambda x: np.mean((growth(x) - measured) ** 2), 1e-5, 1e4, 5000)
    assert np.sum(misfits < 1e-8) >= 9


def test_an_optimum_in_the_top_decade_loses_nothing():
    def objective(x):
        return np.sum(np.cumsum(x - [0.3, 0.5, 0.7, 0.9]) ** 2)

    assert run(objective, 1e-9, 1, 120).max() < 1e-10


def test_a_small_budget_is_used_well_where_gradients_are_of_no_use():
    def printed(x):  # as a simulator that reports three digits
        return float(f"{np.sum((np.cumsum(x - 1) * [1, 3, 10, 30]) ** 2):.2e}")

    assert np.median(run(printed, -5, 5, 400, runs=50)) < 1e-6


def test_a_small_budget_refines_the_starting_point_first():
    start, seen = np.array([3.1, 2.9, 3.05, 2.9]), []

    def objective(x):  # a narrow well, far from a wide one
        seen.append(x)
        return min(1 + x @ x, 50 * np.sum((x - 3) ** 2))

    assert run(objective, -5, 5, 800, runs=1, initial=start) < 1e-12
    assert abs(seen[1:9] - start).max() < 0.01
    assert min(map(objective, seen[:60])) < 1e-8
