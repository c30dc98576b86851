"""What `AskTell` is handed: in any form, and in any order."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import small, space

import jecga
from jecga._ask_tell.matching import Evidence, matched
from jecga._user.values import given_numbers, given_values

KEY = jax.random.key(0)
ROWS, DIM = 8, 4
BOX = space(-3, 3, DIM)
FAILED = np.array([False, True, False])
match = jax.jit(matched)


@pytest.mark.parametrize(
    "values",
    [
        [1.0, None, 0],
        (True, None, np.float32(0)),
        [jnp.ones(()), None, jnp.zeros(())],
        [np.ones(1), None, np.zeros(1)],
        [1, np.ma.masked, 0.0],
        [[1.0], [np.nan], [0.0]],
        np.array([1, None, 0]),
        np.ma.array([1, -5, 0], mask=FAILED),
        np.ma.array([True, False, False], mask=FAILED),
        np.ma.array([1, "failed", 0], object, mask=FAILED),
        jnp.array([1, np.nan, 0], jnp.bfloat16),
    ],
)
def test_a_missing_value_is_nan(values):
    np.testing.assert_array_equal(given_values("fitness", values), [1, np.nan, 0])


def test_a_missing_value_of_pandas_is_nan():
    import pandas as pd

    for values in (
        pd.Series([1, None, 0], [7, 3, 5], "Int64"),
        pd.Series([True, None, False], dtype="boolean"),
        pd.DataFrame({"loss": [1, pd.NA, 0]}),
    ):
        np.testing.assert_array_equal(given_values("fitness", values), [1, np.nan, 0])


def test_lists_may_hold_traced_numbers_and_missing_points():
    values = jax.jit(lambda x: given_values("fitness", [x, None, 0]))(1.0)
    np.testing.assert_array_equal(values, [1, np.nan, 0])
    points = given_numbers("population", [None, np.ones(2), [2, None]])
    np.testing.assert_array_equal(points, [[np.nan] * 2, [1, 1], [2, np.nan]])


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: x + 1j,
        lambda x: jnp.asarray(x) + 1j,
        lambda x: [None, *(x[1:] + 1j)],
        lambda x: np.ma.array(x + 1j),
        lambda x: x.astype(str),
        lambda x: importlib.import_module("pandas").DataFrame(x.astype(str)),
        lambda x: [RuntimeError(), *x[1:]],
        lambda x: dict(enumerate(x)),
    ],
)
def test_what_is_not_a_real_number_is_refused(spoil):
    strategy, points, values = jecga.AskTell(0, 1, dim=2), np.ones((250, 2)), np.ones(250)
    for given in (spoil(points), values), (points, spoil(values)):
        with pytest.raises(jecga.InputError, match="real numbers"):
            strategy.tell(KEY, *given, None)
        with pytest.raises(jecga.InputError, match="real numbers"):
            strategy.init(KEY, *given, None)


def test_traced_complex_values_and_faulty_starts_are_refused():
    strategy = jecga.AskTell(0, 1, dim=2)
    with pytest.raises(jecga.InputError, match="real numbers"):
        jax.jit(strategy.tell)(KEY, np.ones((250, 2)), np.ones(250) + 1j, None)
    with pytest.raises(jecga.InputError, match="one value for each point"):
        strategy.init(KEY, np.ones((3, 2)), [1, 2], None)
    with pytest.raises(jecga.InputError, match="a number for every variable"):
        strategy.init(KEY, [0.5, None])


def test_a_missing_value_or_point_ranks_last():
    strategy = jecga.AskTell([0, 0], [1, 9], algorithm=small("fwh"), integer=[False, True])
    key = jax.random.PRNGKey(0)
    points, state = strategy.ask(key, strategy.init(key, [0.25, 4]))
    state, _ = strategy.tell(key, [None, *points[1:]], [0, None, *range(2, 60)], state)
    assert state.best_fitness == 2
    assert np.isfinite(state.generation.population.points).all()


def blocks(random):
    """As `auto` asks: spread out, close together, finite differences, and with copies."""
    for _ in range(10):
        centre, wide = random.uniform(-2, 2, DIM), random.uniform(-3, 3, (ROWS, DIM))
        yield wide
        yield centre + 1e-4 * wide
        yield centre + 1e-8 * np.r_[np.eye(DIM), -np.eye(DIM)]
        yield wide[random.integers(3, size=ROWS)]


PROJECTIONS = {
    "none": lambda x: x,
    "float32": lambda x: x.astype(np.float32).astype(float),
    "text": lambda x: np.char.mod("%.5g", x).astype(float),
    "grid": lambda x: np.round(4 * x) / 4,
    "clipped": lambda x: x.clip(-1, 1),
}
OTHER_REPAIRS = {
    "onto a plane": lambda x: x - x.mean(axis=1, keepdims=True),
    "normalized": lambda x: abs(x) / abs(x).sum(axis=1, keepdims=True),
    "sorted": np.sort,
    "halved": lambda x: x / 2,
    "unrelated": lambda x: 3 * np.sin(1e12 * x),
    "partly unrelated": lambda x: np.where(x[:, :1] > 0, -abs(np.sin(1e12 * x)), x),
    "infinite": lambda x: np.where(x > 2, np.inf, x),
}


@pytest.mark.parametrize("name", PROJECTIONS | OTHER_REPAIRS)
def test_points_in_the_asked_order_stay_there(x64, name):
    random, evidence = np.random.default_rng(0), Evidence.none()
    for asked in blocks(random):
        for count in ROWS, random.integers(1, ROWS):
            told = (PROJECTIONS | OTHER_REPAIRS)[name](asked)
            rows, evidence = match(asked, np.arange(ROWS) < count, told, evidence, BOX)
            assert rows.tolist() == list(range(ROWS))
    assert not evidence.reorders


@pytest.mark.parametrize("name", PROJECTIONS)
def test_shuffled_points_go_back_to_their_rows(x64, name):
    random, evidence = np.random.default_rng(0), Evidence.none()
    for step, asked in enumerate(blocks(random)):
        repaired, wanted = PROJECTIONS[name](asked), np.arange(ROWS) < ROWS - (step % 3 == 2)
        told = random.permutation(repaired)
        rows, evidence = match(asked, wanted, told, evidence, BOX)
        assert sorted(rows.tolist()) == list(range(ROWS))
        if step >= (16 if name in ("grid", "clipped") else 0):  # by then there is no doubt
            np.testing.assert_array_equal(told[rows], repaired)
