import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from by_hand import context_of
from support import bowl, space

import jecga
from jecga import problems
from jecga._algorithms.numerics.bounds import fold, unfold
from jecga._algorithms.portfolio.accounts import Accounts
from jecga._algorithms.portfolio.arms import ARMS, Chances
from jecga._algorithms.schedule import Schedule
from jecga._algorithms.searches.cma_es.distribution import Distribution, Recombined
from jecga._algorithms.searches.cma_es.generation import Generation
from jecga._algorithms.searches.cma_es.search import CmaEs
from jecga._algorithms.searches.mixing.search import Mixing
from jecga._kernels import fuse
from jecga.parts import Evaluated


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


@pytest.mark.parametrize("size", [8, 104])
def test_a_generation_over_several_steps_is_one_update_of_cma_es(x64, size):
    box, key = space(-np.ones(4), np.ones(4)), jax.random.key(3)
    distribution = Distribution.around(jnp.zeros(4), jnp.float64(0.05), jnp.zeros(4, np.int32), box)
    generation, seen = Generation.begin(key, distribution, jnp.int32(size)), []
    while not generation.complete:
        points, counted = generation.ask(48, box), np.arange(48) < generation.wanted
        seen.append(points[counted])
        generation = generation.tell(
            Evaluated(points, jnp.where(counted, points[:, 0], np.inf), counted)
        )
    after, outcome = jax.jit(Generation.following)(generation, np.True_, box)
    ranked = np.array(sorted(np.concatenate(seen).tolist()))
    assert len(np.unique(ranked, axis=0)) == size
    assert outcome == (ranked[0, 0], ranked[size // 2, 0])
    weights = np.log((size + 1) / 2 / np.arange(1, size + 1)).clip(0)
    np.testing.assert_allclose(
        fold(after.distribution.mean, box), weights @ ranked / weights.sum(), atol=1e-7
    )
    factor = after.distribution.factor
    np.testing.assert_allclose(factor.T @ factor, after.distribution.covariance, atol=1e-12)


def test_the_covariance_stays_symmetric_if_the_draws_were_rounded_in_two_ways(x64):
    box, skewed = space(-np.ones(4), np.ones(4)), np.eye(4) + 1e-7 * np.tri(4, k=-1)
    distribution = Distribution.around(jnp.zeros(4), jnp.float64(0.05), jnp.zeros(4, np.int32), box)
    sums = Recombined(jnp.float64(5), jnp.zeros(()), jnp.zeros(4), jnp.asarray(skewed))
    covariance = distribution.adapted(sums, box).covariance
    np.testing.assert_allclose(covariance, covariance.T, rtol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 14, 17, 33])
def test_the_sizes_at_which_its_kernels_change(dim):
    stretch = np.logspace(0, 1, dim)
    problem = jecga.Problem(lambda x: jnp.sum((stretch * x) ** 2), -1, 2, dim=dim, optimum=0)
    assert jecga.run_batch(problem, [0], budget=1000 * dim, target=1e-10).status[0] == "target"


def test_the_least_local_share_still_leaves_a_search_that_is_able():
    schedule = Schedule(local_share=1e-300, mixing_share=0, global_share=0)
    context = context_of(bowl(dim=10), precision="float32", schedule=schedule)
    able = np.array([arm.search in (CmaEs, Mixing) for arm in ARMS])
    arm, *_ = Accounts.empty(ARMS).next_arm(ARMS, able, Chances(*jnp.zeros(4)), context)
    assert ARMS[arm].name == "local CMA-ES"


def test_choosing_an_arm_can_be_part_of_a_kernel(x64):
    """One other operation in any arm's plan would halve the speed on a cheap objective."""
    context, able = context_of(bowl(dim=10)), np.ones(len(ARMS), bool)

    def chosen(accounts, chances):
        return accounts.next_arm(ARMS, able, chances, context)

    traced = jax.make_jaxpr(chosen)(Accounts.empty(ARMS), Chances(*jnp.zeros(4)))
    assert {equation.primitive.name for equation in fuse.equations(traced.jaxpr)} <= fuse._SAFE


def test_an_arm_that_improves_the_best_point_earns_a_larger_share(x64):
    context, mixing = context_of(bowl(dim=10)), [arm.name for arm in ARMS].index("mixing")
    history = context.history._replace(evaluations=jnp.int32(50_000))
    restart = context.restart._replace(arm=mixing, began=49_000, incumbent_fitness=jnp.float64(5))

    def odds(best, **settings):
        step = dataclasses.replace(context, history=history, schedule=Schedule(**settings))
        books = Accounts.empty(ARMS).closed(ARMS, restart._replace(best=best), np.False_, step)
        assert books.spent.tolist() == [1000 * (arm == mixing) for arm in range(len(ARMS))]
        shares = books.shares(jnp.ones(len(ARMS)), step)
        return float(shares[mixing] / shares[0])

    assert odds(4.0) == pytest.approx(7 * odds(6.0))  # 1 + 9 times a credit of 1 in 1.5
    assert odds(4.0, leader_bonus=1) == odds(5 - 1e-9) == odds(6.0)
