"""Input to `Problem`, `with_args` and `AskTell` is read one way, or refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jecga import AskTell, InputError, Problem

pytestmark = pytest.mark.usefixtures("quick_compile")
COLUMN = pd.Series([1.0, 2, 4], ["a", "b", "c"])


class Metres(np.ndarray):
    unit = Ellipsis  # any object that is no text


@pytest.mark.parametrize("make", [lambda *b: Problem(jnp.sum, *b), AskTell])
@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ([([0, 1], [5, 6])], "may be two .* pairs"),
        ([(np.zeros(2), np.ones(2))], "may be two .* pairs"),
        ([(-5, 5), (-5, 5)], "may be two .* pairs"),
        ([(0, 1), (0, 5)], "may be two .* pairs"),
        ([COLUMN - 9, COLUMN[::-1]], "another order"),
        ([0, np.ones(2).view(Metres)], "upper has the unit"),
    ],
)
def test_bounds_with_two_readings(make, bounds, message):
    with pytest.raises(InputError, match=message):
        make(*bounds)


@pytest.mark.parametrize(
    ("bounds", "lower", "upper"),
    [
        ([[(0, 1), (5, 6)]], [0, 5], [1, 6]),
        ([((0, 1), (5, 6))], [0, 5], [1, 6]),
        ([[[0, 1], [5, 6]]], [0, 5], [1, 6]),
        ([([-5, 5], [-5, 5])], [-5, -5], [5, 5]),
        ([(0, 1), (5, 6)], [0, 1], [5, 6]),
        ([(0, 0), (0, 6)], [0, 0], [0, 6]),
        ([[0, 1], [0, 5]], [0, 1], [0, 5]),
        ([COLUMN[:2], COLUMN[:2] + 1], [1, 2], [2, 3]),
    ],
)
def test_bounds_with_one(bounds, lower, upper):
    problem = Problem(jnp.sum, *bounds)
    assert (problem.lower.tolist(), problem.upper.tolist()) == (lower, upper)


@pytest.mark.parametrize(
    ("keyword", "remedy"),
    [
        ("bounds", "lower="),
        ("x0", "initial="),
        ("constraints", "inequalities="),
        ("maximise", "'maximize'"),
    ],
)
@pytest.mark.parametrize("make", [Problem, Problem.from_python])
def test_a_foreign_keyword_gets_the_name_in_its_place(make, keyword, remedy):
    with pytest.raises(InputError, match=remedy):
        make(jnp.sum, **{keyword: 1})


def product(x, a, b):
    return x[0] * (a * b).sum()


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (COLUMN[::-1], r"args\[0\].*another order.*args\[1\]"),
        (np.ones(3).view(Metres), "has the unit"),
        (np.ones((3, 3)).view(np.matrix), "numpy.matrix"),
    ],
)
def test_args_that_would_lose_their_meaning(other, message):
    problem = Problem(product, 0, 1, dim=1, args=(COLUMN, COLUMN))
    assert problem.evaluate([[1]]) == 21
    with pytest.raises(InputError, match=message):
        problem.with_args(COLUMN, other)


def test_data_sets_are_not_paired_against_their_labels():
    problem = Problem.from_python(product, 0, 1, dim=1, args=(COLUMN, COLUMN[::-1]))
    assert problem.evaluate([[1]]) == 21
    with pytest.raises(InputError, match="another order"):
        problem.with_args(COLUMN, COLUMN[::-1], in_axes=0)


@pytest.mark.parametrize("make", [Problem, Problem.from_python])
def test_a_dict_in_args_keeps_its_order(make):
    def cost(x, prices):
        return sum(amount * price for amount, price in zip(x, prices.values(), strict=True))

    problem = make(cost, 0, 1, dim=2, args=({"wood": 1.0, "steel": 10.0},))
    assert problem.evaluate([[1, 0]]) == 1
    assert problem.with_args({"steel": 10.0, "wood": 1.0}).evaluate([[1, 0]]) == 10
    each = problem.with_args({"wood": np.array([1.0, 2]), "steel": np.zeros(2)}, in_axes=0)
    assert each.evaluate([[1, 0], [1, 0]]).tolist() == [1, 2]


def test_a_point_that_is_moved_into_the_bounds_loses_its_value():
    strategy = AskTell(0, 3, dim=2, integer=[False, True])
    points = [[-1, 1], [0.5, 1.5], [0.5, 2]]
    state = strategy.init(jax.random.key(0), points, [1, 2, 3], None)
    assert (state.best_solution.tolist(), state.best_fitness) == ([0.5, 2], 3)
