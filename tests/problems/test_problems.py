import random

import numpy as np
import pytest
from optproblems import cec2005 as published
from scipy.optimize import rosen

from jecga import problems

TOLERANCES = dict.fromkeys([1, 2, 4, 6, 7, 8, 9, 10, 12, 13, 14], 1e-10)
TOLERANCES |= dict.fromkeys([22, 24, 25], 1e-7)


@pytest.mark.parametrize("dim", [2, 10, 30, 50])
def test_cec2005_agrees_with_optproblems(dim, monkeypatch):
    monkeypatch.setattr(random, "gauss", lambda *_: 0.0)
    generator = np.random.default_rng(dim)
    for number in range(1, 26):
        if (number, dim) == (5, 2):
            continue  # the sources disagree; see the next test
        ours, theirs = (
            problems.cec2005(number, dim, noise=False),
            getattr(published, f"F{number}")(dim),
        )
        best = np.array(theirs.get_optimal_solutions()[0].phenome)
        points = generator.uniform(*ours.start, (4, dim))
        points = np.array([best, best + 0.01 * generator.normal(size=dim), *points])
        expected = np.array([theirs.objective_function(list(point)) for point in points])
        errors = abs(ours.evaluate(points) - expected) / np.maximum(1, abs(expected))
        assert errors.max() <= TOLERANCES.get(number, 1e-9), number
        assert expected[0] == pytest.approx(ours.optimum, abs=1e-8)
        assert ((ours.lower <= best) & (best <= ours.upper)).all()


def test_f5_in_two_dimensions_follows_the_c_code():
    assert problems.cec2005(5, 2).evaluate([[100, 100]]).tolist() == [-310]


def test_f25_far_from_every_centre_is_finite():
    assert np.isfinite(problems.cec2005(25, noise=False).evaluate(np.full((6, 10), 200))).all()


@pytest.mark.parametrize(("number", "level"), [(4, 0.4), (17, 0.2)])
def test_noise_multiplies_the_error(number, level):
    noisy, quiet = (problems.cec2005(number, 2, noise) for noise in (True, False))
    points = np.ones((4000, 2))
    ratio = (noisy.evaluate(points) - noisy.optimum) / (
        quiet.evaluate(points[:6])[0] - quiet.optimum
    )
    assert ratio.min() >= 1
    assert ratio.mean() == pytest.approx(1 + level * np.sqrt(2 / np.pi), abs=0.015)


def test_f24_is_noisy_only_in_its_last_component():
    centres = np.array(published.F24.offsets)[:, :2]
    values = problems.cec2005(24, 2).evaluate(np.repeat([centres[0], centres[9] + 0.5], 3, axis=0))
    assert np.ptp(values[:3]) < 1e-9 < np.ptp(values[3:])


def test_accuracy_levels_and_start_ranges():
    assert [problems.cec2005(n, 2).accuracy for n in (5, 6, 16, 17)] == [1e-6, 1e-2, 1e-2, 1e-1]
    for number, start in ((7, [0, 600]), (25, [2, 5])):
        problem = problems.cec2005(number, 2)
        assert np.isinf([problem.lower, problem.upper]).all()
        assert [side[0] for side in problem.start] == start


def _rastrigin(x):
    return np.sum(x**2 - 10 * np.cos(2 * np.pi * x) + 10)


def _waves(x):
    return sum(0.5**k * np.cos(2 * np.pi * 3.0**k * (x + 0.5)) for k in range(21))


CLASSIC = {
    "sphere": (lambda x: x @ x, 0),
    "rosenbrock": (rosen, 1),
    "ackley": (
        lambda x: (
            20
            + np.e
            - 20 * np.exp(-0.2 * np.mean(x**2) ** 0.5)
            - np.exp(np.cos(2 * np.pi * x).mean())
        ),
        0,
    ),
    "griewank": (lambda x: x @ x / 4000 - np.cos(x / np.sqrt([1, 2, 3, 4])).prod() + 1, 0),
    "weierstrass": (lambda x: np.sum(_waves(x) - _waves(0)), 0),
    "rastrigin": (_rastrigin, 0),
    "noncontinuous-rastrigin": (
        lambda x: _rastrigin(np.where(abs(x) < 0.5, x, np.round(2 * x) / 2)),
        0,
    ),
    "schwefel": (lambda x: 418.9829 * 4 - x @ np.sin(np.sqrt(abs(x))), 420.968746),
}


@pytest.mark.parametrize("name", CLASSIC)
def test_classic_functions_are_the_printed_ones(name):
    formula, best = CLASSIC[name]
    problem = problems.get(name, 4)
    points = np.r_[np.full((1, 4), best), np.random.default_rng(0).uniform(*problem.start, (50, 4))]
    values = problem.evaluate(points)
    np.testing.assert_allclose(values, [formula(x) for x in points], rtol=1e-10, atol=1e-10)
    assert values[0] == pytest.approx(problem.optimum, abs=1e-10)


def test_deceptive_functions_by_hand():
    np.testing.assert_allclose(
        problems.rdp(4).evaluate([[0.8, 1, 0, 0], [0.7, 0.1, 0.9, 0.9]]), [1.8, 1.3]
    )
    assert problems.traps(8, 4).evaluate(
        [[1, 1, 1, 1, 0, 1, 0, 0], [0] * 5 + [1] * 3]
    ).tolist() == [1.5, 0.75]


def test_shuffling_moves_the_groups():
    problem = problems.rdp(10, shuffle=3)
    assert problem.groups != problems.rdp(10).groups
    point = np.isin(range(10), problem.groups[0])
    assert problem.evaluate([point])[0] == pytest.approx(1 + 4 * 0.8)


def test_exploration_by_hand():
    points = np.array([[0], [0.45], [0.9], [0.95], [1]])
    np.testing.assert_allclose(
        problems.get("triangular").evaluate(points), [1, 0.5, 0, 0.55, 1.1], atol=1e-12
    )
    np.testing.assert_allclose(
        problems.exploration().evaluate(points), [1, -0.5, 0, -0.55, 1.1], atol=1e-12
    )
