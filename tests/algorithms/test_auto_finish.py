"""When `auto` stops its probes, BFGS and CMA-ES, and when it goes on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from by_hand import ASK, answered, context_of
from scipy.stats import ortho_group
from support import bowl, space

import jecga
from jecga._algorithms.searches.cma_es.distribution import Distribution
from jecga._algorithms.searches.cma_es.finish import Finish

pytestmark = pytest.mark.usefixtures("x64", "quick_compile")
DIM = 4


def narrow_distribution(step, box):
    return Distribution.around(
        jnp.full(DIM, 0.01), jnp.float64(step), jnp.zeros(DIM, np.int32), box
    )


def finished(objective):
    """Whether the two runs of BFGS agree, and the best value that they saw."""
    box, best, tell = space(-1, 1, DIM), np.float64(np.inf), jax.jit(Finish.tell)
    finish, narrow = Finish.begin(box), narrow_distribution(0.015, box)
    for _ in range(2):
        finish = finish.following(narrow, box)
        while finish.under_way and not finish.at_an_end:
            batch = answered(objective, *ASK(finish.bfgs.trial, box, 9))
            best = min(best, batch.fitness.min())
            finish = tell(finish, batch, best, box)
    return bool(finish.agrees(narrow, best, box)), best


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: np.sum(x**2 + 0.001 * np.cos(2000 * x)),
        lambda x: np.sum(np.round(300 * x) ** 2),
        lambda x: abs(ortho_group.rvs(DIM, random_state=0) @ x).max() ** 0.5,
        lambda x: 1.0,
        lambda x: np.inf,
    ],
    ids=["ripples", "steps", "kinks", "level", "undefined"],
)
def test_cma_es_goes_on_where_bfgs_cannot_find_the_bottom(objective):
    assert not finished(objective)[0]


def test_an_attempt_waits_for_a_narrow_distribution_and_for_the_evaluations():
    box = space(-1, 1, DIM)
    finish = Finish.begin(box)

    def after(*ends):
        later = finish
        for over in ends:
            later = later._replace(bfgs=later.bfgs._replace(over=np.bool_(over)))
            later = later.following(narrow_distribution(0.01, box), box)
        return later

    def due(step, length, budget=200 * DIM**2):
        context = context_of(bowl(-1, 1, DIM), budget, began=-length)
        return bool(finish.due(narrow_distribution(step, box), context))

    assert [due(0.03, 1000), due(0.01, 1000, 3000), due(0.01, 1000)] == [False, False, True]
    finish = after(True, True, True)._replace(spent=jnp.int32(300))
    assert finish.under_way == 0
    assert [due(0.01, 2000), due(0.001, 1000), due(0.001, 2000)] == [False, False, True]
    finish = after(True, False)  # it was cut short
    assert finish.under_way == 0
    assert not due(1e-9, 2000)


def test_wide_bounds_do_not_hide_ripples_beside_the_best():
    stretched = ortho_group.rvs(6, random_state=0) * np.logspace(0, 1, 6)[:, None]

    def rastrigin(x):
        z = stretched @ (x - 137)
        return jnp.sum(z**2 + 10 - 10 * jnp.cos(2 * jnp.pi * z))

    problem = jecga.Problem(rastrigin, -500, 500, dim=6, optimum=0)
    result = jecga.run_batch(problem, range(16), budget=150_000, target=1e-8)
    assert np.sum(result.status == "target") >= 12
