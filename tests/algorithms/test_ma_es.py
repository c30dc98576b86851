"""MA-ES among few variables, by itself and with its surrogate."""

import jax.numpy as jnp
import numpy as np
import pytest
from by_hand import context_of, start_at, steps_of, with_groups
from scipy.stats import ortho_group, rankdata
from support import bowl

from jecga._algorithms.numerics.bounds import fold
from jecga._algorithms.searches.ma_es.ranks import Ranks
from jecga._algorithms.searches.ma_es.search import MaEs
from jecga._algorithms.searches.ma_es.surrogate import SurrogateMaEs

pytestmark = pytest.mark.usefixtures("x64")


def weights_of(values):
    preference = np.log((len(values) + 1) / 2 / rankdata(values, "ordinal")).clip(0)
    return preference / preference.sum()


def started(kind, population, groups=(0, 0, 0, 0), budget=None):
    context = with_groups(context_of(bowl(-1, 1, 4), budget), groups)
    return kind.init(context).start(start_at(np.zeros(4), 0.05, population), context), context


def test_ranks_with_ties_failures_and_padding():
    ranks = Ranks.of(jnp.array([3, np.inf, 1, 3, 2, 9, 0, 0]), np.arange(8) < 6)
    np.testing.assert_allclose(ranks.positive, [*weights_of([3, np.inf, 1, 3, 2, 9]), 0, 0])
    assert (ranks.best, ranks.median, ranks.negative.argmax()) == (1, 3, 1)


@pytest.mark.parametrize(("population", "steps", "size"), [(8, 1, 8), (32, 1, 32), (120, 3, 40)])
def test_the_mean_moves_once_a_generation_to_its_recombined_members(population, steps, size):
    search, context = started(MaEs, population)
    _, (states, batches, status) = steps_of(search, lambda x: x[:, 0], context, steps)
    assert status.iterated.tolist() == [False] * (steps - 1) + [True]
    assert (batches.counted.sum(axis=1) == size).all()
    expected = np.mean([weights_of(x[:size, 0]) @ x[:size] for x in batches.points], axis=0)
    np.testing.assert_allclose(
        fold(states.distribution.mean[-1], context.space), expected, atol=1e-7
    )


@pytest.mark.parametrize("population", [8, 120])
def test_its_covariance_becomes_the_inverse_hessian_within_the_groups(population):
    root = np.eye(4)
    root[:3, :3] = ortho_group.rvs(3, random_state=0) * [1, 10, 100]
    search, context = started(MaEs, population, groups=(0, 0, 0, 3))
    last, _ = steps_of(search, lambda x: jnp.sum((x @ root) ** 2, axis=1), context, 90)
    factor = last.distribution.factor
    assert not factor[3, :3].any() and not factor[:3, 3].any()
    assert np.linalg.cond(root.T @ factor) < 5  # from 100


def asks_of_the_surrogate(objective):
    search, context = started(SurrogateMaEs, 8, budget=400)
    return steps_of(search, objective, context, 20)[1][1].counted.sum(axis=1).tolist()


def test_the_surrogate_is_trusted_only_as_far_as_it_predicts():
    def hashed(x):
        return jnp.sin(1e7 * x[:, 0])

    assert max(asks_of_the_surrogate(lambda x: jnp.sum(jnp.cumsum(x - 0.3, 1) ** 2, 1))[-10:]) <= 4
    assert np.mean(asks_of_the_surrogate(hashed)) > 12
    assert asks_of_the_surrogate(lambda x: np.inf) == [16] * 20
    assert asks_of_the_surrogate(lambda x: 1.0) == [16] * 20
