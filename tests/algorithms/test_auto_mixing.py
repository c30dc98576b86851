"""The mixing search, and what it does beside a repair."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import space

import jecga
from jecga import problems
from jecga._algorithms.searches.differential.conserved import Conserved
from jecga._algorithms.searches.differential.population import Members
from jecga.parts import Evaluated

WEIGHTS = np.array([1, 3, 0.5, -2, 1.5, 1])
UPPER = np.array([1, 2, 10, 1, 5, 3])


def mixing_of(points, size, fitness=None, told=0):
    fitness = np.zeros(len(points)) if fitness is None else fitness
    return Members(points, fitness, jnp.int32(size), jnp.int32(told), jnp.float64(size), np.inf)


def inner_points(random):
    return UPPER * random.uniform(0.4, 0.6, (60, 6))


def on_the_plane(points):
    return points - np.outer((points - UPPER / 2) @ WEIGHTS, WEIGHTS) / (WEIGHTS @ WEIGHTS)


@pytest.mark.parametrize("rival", ["its parent", "the nearest"])
@pytest.mark.parametrize(("size", "told", "trials"), [(9, 4, 20), (14, 37, 10), (25, 0, 30)])
def test_each_member_meets_the_best_of_its_trials(x64, size, told, trials, rival):
    random, counted = np.random.default_rng(size), np.arange(60) < trials
    (points, offspring), (fitness, values) = (
        UPPER * random.random((2, 60, 6)),
        random.random((2, 60)),
    )
    members = mixing_of(points, size, fitness, told)
    if rival == "its parent":
        rivals, expected = members.parents(60), (told + np.arange(60)) % size
    else:
        rivals = members.nearest(offspring, space(0, UPPER))
        expected = np.linalg.norm((offspring[:, None] - points[:size]) / UPPER, axis=2).argmin(1)
    members = members.selected(
        Evaluated(offspring, np.where(counted, values, np.inf), counted), rivals
    )
    points, fitness = points[:size].copy(), fitness[:size].copy()
    for trial, met in enumerate(expected[:trials]):
        if values[trial] <= fitness[met]:
            points[met], fitness[met] = offspring[trial], values[trial]
    np.testing.assert_array_equal(members.points[:size], points)
    assert members.shrunk().size == size
    shrunk = members._replace(length=1.0).shrunk()
    assert shrunk.size == size - 1
    kept = np.argsort(shrunk.fitness[: size - 1])
    np.testing.assert_array_equal(shrunk.points[kept], points[np.argsort(fitness)[:-1]])


def test_the_weights_of_a_conserved_sum_are_learned(x64):
    random, box = np.random.default_rng(0), space(0, UPPER)
    # Some trials and some other parents fail, and so are not on the plane.
    failed, conserved = np.arange(60) < 5, Conserved.begin(box)
    parents = np.where(failed[::-1, None], 0, on_the_plane(inner_points(random)))
    mixing = mixing_of(parents, 60, np.where(failed[::-1], np.inf, 0))
    for _ in range(30):
        points = np.where(failed[:, None], 0, on_the_plane(inner_points(random)))
        batch = Evaluated(points, np.where(failed, np.inf, 0), np.ones(60, bool))
        conserved = conserved.tell(batch, mixing, box)
    learned = conserved.weights / UPPER
    np.testing.assert_allclose(learned / learned[0], WEIGHTS, rtol=1e-6)


@pytest.mark.parametrize("shared", [True, False], ids=["conserved", "no such sum"])
def test_one_more_variable_restores_the_sum(x64, shared):
    random, box = np.random.default_rng(0), space(0, UPPER)
    parents = on_the_plane(inner_points(random)) if shared else inner_points(random)
    trials = parents + np.eye(6)[random.integers(6, size=60)] * random.uniform(-0.1, 0.1, (60, 1))
    conserved = Conserved(WEIGHTS * UPPER / np.linalg.norm(WEIGHTS * UPPER))
    balanced = conserved.balanced(jax.random.key(0), trials, mixing_of(parents, 60), box)
    assert np.sum(balanced != trials, axis=1).tolist() == [int(shared)] * 60
    assert np.sum(balanced != parents, axis=1).tolist() == [1 + shared] * 60
    np.testing.assert_allclose(balanced @ WEIGHTS, (parents if shared else trials) @ WEIGHTS)


@pytest.mark.slow
def test_valve_point_dispatch_reaches_the_proven_optimum_in_most_runs():
    errors = jecga.run_batch(problems.get("dispatch40"), range(8), budget=200_000).error
    assert -1e-3 < errors.min() <= np.median(errors) < 0.01
    assert errors.mean() < 5


@pytest.mark.parametrize(("precision", "accuracy"), [("float64", 1e-8), ("float32", 1e-3)])
def test_a_weighted_total_beside_a_fixed_variable(quick_compile, precision, accuracy):
    best = np.array([0.2, 1.4, 3, 0.9, 2, 0])
    lower, upper = np.r_[0, 0, 0, 0, 2, 0], np.r_[1, 2, 10, 1, 2, 3]

    def settle(x):
        third = x[2] + WEIGHTS @ (best - x) / WEIGHTS[2]
        return x.at[2].set(jnp.where((third >= 0) & (third <= 10), third, jnp.nan))

    def rippled(x):
        return jnp.sum((x - best) ** 2 + 1 - jnp.cos(20 * (x - best)))

    problem = jecga.Problem(rippled, lower, upper, repair=settle, optimum=0)
    result = jecga.run_batch(problem, range(3), budget=20_000, precision=precision)
    assert result.error.max() < accuracy
