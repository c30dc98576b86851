"""Differential grouping: sweeps of all pairs, and undoing a function over a sum."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from by_hand import answered, context_of
from support import bowl, space

import jecga
from jecga._algorithms.linkage.pairwise import PairwiseGrouping
from jecga._algorithms.linkage.sweep import changed_in_tests, joined, links_in, sweep_cost
from jecga._algorithms.linkage.transform import Transform, transform_tests

MATRICES = np.random.default_rng(0).normal(size=(24, 5, 5))
OUTERS = {
    "root": lambda total: 7 + np.sqrt(total / 3),
    "logarithm": lambda total: np.log10(1 + total) - 20,
    "cube root": np.cbrt,
    "reciprocal": lambda total: -1 / total,
}


def blocks(x):
    return np.sum(np.einsum("ngi,gij->ngj", (x - 0.3).reshape(-1, 24, 5), MATRICES) ** 2, (1, 2))


def transform_of(function):
    base, other = np.random.default_rng(1).uniform(-1, 1, (2, 120))
    points = np.where(transform_tests(jax.random.key(0), space(-1, 1, 120)), other, base)
    return Transform.fitted(jnp.asarray(function(points)))


@pytest.mark.parametrize("outer", OUTERS.values(), ids=OUTERS)
def test_undoing_a_transform_gives_the_sum_up_to_a_line(outer, x64):
    sums = blocks(np.random.default_rng(2).uniform(-1, 1, (20, 120)))
    undone = transform_of(lambda x: outer(blocks(x))).undone(jnp.asarray(outer(sums)))
    left, bend = (
        np.polyfit(sums, own, 1, full=True)[1] / np.var(own) for own in (undone, outer(sums))
    )
    assert left < 1e-4 * bend


def test_a_plain_sum_and_a_dense_function_have_no_transform(x64):
    dense = np.random.default_rng(3).normal(size=(120, 120))
    assert transform_of(blocks).curvature == 0
    assert transform_of(lambda x: np.sum((x @ dense) ** 2, axis=1)).curvature == 0


def test_groups_are_found_under_a_root_and_a_logarithm(quick_compile):
    for outer in OUTERS["root"], OUTERS["logarithm"]:
        problem = jecga.Problem.from_python(
            lambda x, outer=outer: outer(blocks(x)), -1, 1, dim=120, batched=True
        )
        result = jecga.run_batch(problem, [0], budget=30_000)
        assert result.linkage[0] == np.arange(120).reshape(24, 5).tolist()


def swept(objective, dim, reach, seed):
    base, other = np.random.default_rng(seed).uniform(-reach, reach, (2, dim))
    changed = np.any(changed_in_tests(dim)[..., None] == 1 + np.arange(dim), axis=0)
    values = [objective(x) for x in np.where(changed, other, base)]
    return links_in(jnp.array(values), dim, real=True)[0]


@pytest.mark.parametrize("bias", [0, 1e6])
def test_a_sweep_finds_exactly_the_pairs_that_interact(x64, bias):
    def objective(x):
        return bias + x[0] * x[4] + np.exp(x[4] - x[2]) + np.sin(9 * x[1]) + x[3] ** 2

    links = swept(objective, 6, 1, 0)
    assert np.argwhere(links).tolist() == [[0, 4], [2, 4]]
    assert joined(jnp.arange(6), links).tolist() == [0, 1, 0, 3, 0, 5]


@pytest.mark.parametrize("seed", range(3))
def test_a_sweep_sees_past_six_digits(x64, seed):
    def printed(x):
        return float(f"{np.sum(np.cos(3 * x) + x**2) + x[2] * x[5]:.5e}")

    assert np.argwhere(swept(printed, 8, 5, seed)).tolist() == [[2, 5]]


@pytest.mark.parametrize(
    ("affordable", "sweeps", "groups"), [(9, 5, [0, 0, 0, 0, 4]), (2.5, 2, [0, 0, 0, 3, 4])]
)
def test_sweeps_go_on_while_they_find_links_and_can_pay(affordable, sweeps, groups, x64):
    context = context_of(bowl(dim=5))
    share = affordable * sweep_cost(5) / context.task.budget
    grouping, made = PairwiseGrouping.init(dataclasses.replace(context, probe_share=share)), 0
    while not grouping.finished:
        linked = min(made, 2)  # each of the first three sweeps sees another link of a chain
        batch = answered(lambda x, i=linked: x[i] * x[i + 1], *grouping.ask(context))
        now = dataclasses.replace(context, key_fn=lambda made=made: jax.random.key(made))
        grouping, _ = grouping.tell(batch, now)
        made += 1
    assert (made, grouping.groups.tolist()) == (sweeps, groups)
