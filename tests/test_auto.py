import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import bowl, space

import jecga
from jecga import problems
from jecga._algorithms.auto.gaussian import fold, unfold
from jecga._algorithms.auto.probe import Sweep, joined, sweep_cost


@pytest.mark.parametrize("bias", [0, 1e6])
def test_a_sweep_finds_exactly_the_pairs_that_interact(x64, bias):
    sweep = Sweep.draw(jax.random.key(0), space(-1, 1, 6))
    x = sweep.points(jnp.arange(sweep_cost(6))).T
    values = bias + x[0] * x[4] + jnp.exp(x[4] - x[2]) + jnp.sin(9 * x[1]) + x[3] ** 2
    links = sweep._replace(values=values).interactions()
    assert np.argwhere(np.triu(links, 1)).tolist() == [[0, 4], [2, 4]]
    assert joined(jnp.arange(6), links).tolist() == [0, 1, 0, 3, 0, 5]


def test_folding_by_hand(x64):
    box = space(10, 20, 1)
    # The parabolas touch the bounds at -0.05 and 1.05; beyond them is a mirror image.
    positions = jnp.array([[0.5], [-0.05], [0.0], [1.05], [-0.4], [2.7]])
    np.testing.assert_allclose(fold(positions, box)[:, 0], [15, 10, 10.125, 20, 13, 15])
    points = jnp.linspace(10, 20, 101)[:, None]
    np.testing.assert_allclose(fold(unfold(points, box), box), points)


@pytest.mark.parametrize(
    "number", [3, 5, 7, 9], ids=["ill-conditioned", "on the bounds", "unbounded", "multimodal"]
)
def test_the_default_solves(number):
    problem = problems.cec2005(number)
    result = jecga.run_batch(problem, range(5), target=problem.accuracy)
    assert result.info["algorithm"] == "auto"
    assert np.sum(result.status == "target") >= 4


def test_noise_is_not_taken_for_linkage_and_does_not_stop_it(quick_compile):
    result = jecga.run_batch(problems.cec2005(4), range(3), target=1e-6)
    assert (result.status == "target").all()


@pytest.mark.parametrize("problem", [problems.rdp(30, shuffle=0), problems.traps(40, 4, shuffle=0)])
def test_deception_needs_no_population_size(problem, quick_compile):
    result = jecga.run_batch(problem, range(5), target=1e-9)
    assert (result.status == "target").all()
    assert sum(groups == problem.groups for groups in result.linkage) >= 4


def test_a_small_budget_goes_to_local_search(quick_compile):
    assert np.median(jecga.run_batch(bowl(), range(5), budget=300).error) < 1e-4
