"""`auto` as a whole, on few variables."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ortho_group
from support import bowl, space

import jecga
from jecga import problems
from jecga._algorithms.numerics.bounds import fold, unfold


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


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 14, 17, 33])
def test_the_sizes_at_which_its_kernels_change(dim):
    stretch = np.logspace(0, 1, dim)
    problem = jecga.Problem(lambda x: jnp.sum((stretch * x) ** 2), -1, 2, dim=dim, optimum=0)
    assert jecga.run_batch(problem, [0], budget=1000 * dim, target=1e-10).status[0] == "target"


def test_wide_bounds_do_not_hide_ripples_beside_the_best(quick_compile):
    stretched = ortho_group.rvs(6, random_state=0) * np.logspace(0, 1, 6)[:, None]

    def rastrigin(x):
        z = stretched @ (x - 137)
        return jnp.sum(z**2 + 10 - 10 * jnp.cos(2 * jnp.pi * z))

    problem = jecga.Problem(rastrigin, -500, 500, dim=6, optimum=0)
    result = jecga.run_batch(problem, range(16), budget=150_000, target=1e-8)
    assert np.sum(result.status == "target") >= 12
