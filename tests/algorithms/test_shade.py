"""L-SHADE by itself, and where the portfolio gives it the budget."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from by_hand import context_of
from support import bowl

from jecga._algorithms.portfolio import arms
from jecga._algorithms.protocol import Start
from jecga._algorithms.searches.shade import Shade
from jecga.parts import Evaluated

pytestmark = pytest.mark.usefixtures("x64")


def test_it_shrinks_as_planned_stays_within_the_bounds_and_finds_an_optimum_beside_one():
    first = context_of(bowl(dim=12), 60_000)
    centre = np.linspace(0.001, 0.9, 12)

    def step(carry, key):
        search, spent, over = carry
        history = first.history._replace(evaluations=spent)
        context = dataclasses.replace(first, key_fn=lambda: key, history=history)
        points, count = search.ask(context)
        counted = np.arange(context.rows) < count
        values = jnp.sum(jnp.cumsum(points - centre, axis=1) ** 2, axis=1)
        batch = Evaluated(points, jnp.where(counted, values, jnp.inf), counted)
        told, status = search.tell(batch, context)
        inside = jnp.all((points >= 0) & (points <= 1))
        return (told, spent + count, over | status.done), (spent, told.size, inside, over)

    keys = jax.random.split(jax.random.key(0), 1500)
    search = Shade.init(first).start(Start(keys[0], *jnp.zeros(4)), first)
    begun = search, jnp.int32(0), jnp.array(False)
    (search, *_), (spent, sizes, inside, over) = jax.lax.scan(step, begun, keys)
    assert inside.all() and over[-1]
    planned = np.interp(spent, [0, 21_000], [21_000 / 230, 10])
    np.testing.assert_allclose(sizes, planned, atol=1.5)
    np.testing.assert_allclose(search.points[0, 0], centre, atol=1e-5)


def test_it_remembers_the_lehmer_means_of_the_rates_that_gained():
    search = Shade.init(context_of(bowl(dim=12)))
    rates = search.rates.at[:3].set(jnp.array([[0.2, 0.5], [0.8, 0.5], [1, 1]]))
    search, none = search._replace(rates=rates), jnp.zeros(len(rates))
    remembered = search._remembered(none.at[:2].set(jnp.array([3.0, 1.0])))
    np.testing.assert_allclose(remembered[-1], [(3 * 0.04 + 0.64) / (3 * 0.2 + 0.8), 0.5])
    np.testing.assert_array_equal(search._remembered(none), search.memory)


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
    outlook = arms.Outlook(context, jnp.int32(0), jnp.ones(()), arms.Chances(*jnp.zeros(4)))
    able = Shade.applies(context) and Shade.init(context).able(context)
    assert bool(able and arms.shade(outlook).weight > 0) == used
    assert arms.shade(outlook._replace(restarts=jnp.int32(1))).weight == 0
