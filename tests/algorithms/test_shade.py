"""L-SHADE by itself, and where the portfolio gives it the budget."""

import jax.numpy as jnp
import numpy as np
import pytest
from by_hand import context_of, steps_of
from support import bowl

from jecga._algorithms.portfolio import arms
from jecga._algorithms.searches.differential.shade import Shade, remembered

pytestmark = pytest.mark.usefixtures("x64")


def test_it_shrinks_as_planned_stays_within_the_bounds_and_finds_an_optimum_beside_one():
    context, centre = context_of(bowl(dim=12), 60_000), np.linspace(0.001, 0.9, 12)

    def objective(points):
        return jnp.sum(jnp.cumsum(points - centre, axis=1) ** 2, axis=1)

    last, (states, batches, status) = steps_of(Shade.init(context), objective, context, 1500)
    assert ((batches.points >= 0) & (batches.points <= 1)).all()
    assert status.done[-1] and not status.done[100]
    planned = np.interp(states.members.told, [0, 21_000], [21_000 / 230, 8])
    np.testing.assert_allclose(states.members.size, planned, atol=1.5)
    np.testing.assert_allclose(last.members.points[0], centre, atol=1e-5)


def test_it_remembers_the_lehmer_means_of_the_rates_that_gained():
    memory, rates = jnp.full((4, 2), 0.1), jnp.array([[0.2, 0.5], [0.8, 0.5], [1, 1]])
    newest = remembered(memory, rates, jnp.array([3.0, 1, 0]))[-1]
    np.testing.assert_allclose(newest, [(3 * 0.04 + 0.64) / (3 * 0.2 + 0.8), 0.5])
    np.testing.assert_array_equal(remembered(memory, rates, jnp.zeros(3)), memory)


@pytest.mark.parametrize(
    ("dim", "budget", "keywords", "used"),
    [
        (20, 100_000, {}, True),
        (20, 200_000, {}, False),  # there is room for many restarts
        (20, 40_000, {}, False),  # its population would be too small
        (10, 40_000, {}, False),
        (20, 100_000, {"repair": lambda x: x}, False),
        (20, 100_000, {"integer": True}, False),
    ],
)
def test_it_is_for_many_variables_and_few_restarts(dim, budget, keywords, used):
    context = context_of(bowl(dim=dim, **keywords), budget)
    outlook = arms.ArmContext(context, jnp.int32(0), jnp.ones(()), jnp.zeros(3), False)
    able = Shade.applies(context) and Shade.init(context).able(context)
    assert bool(able and arms.shade(outlook).weight > 0) == used
    assert arms.shade(outlook._replace(restarts=jnp.int32(1))).weight == 0
