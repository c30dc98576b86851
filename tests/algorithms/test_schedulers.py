"""How the two schedulers share the budget, with one slot or with one for each arm."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from by_hand import context_of
from support import bowl

import jecga
from jecga._algorithms.portfolio.algorithm import Auto, LargeAuto
from jecga._algorithms.protocol import Status
from jecga._algorithms.schedule import Schedule
from jecga._batch.job import Job
from jecga._kernels import fuse
from jecga._run.history import new_history

pytestmark = pytest.mark.usefixtures("x64")


def place_of(name, scheduler):
    return [arm.name for arm in scheduler.arms].index(name)


def after_a_turn(context, name, **record):
    """The scheduler, and the state after a turn of 1,000 evaluations of this arm."""
    scheduler = (LargeAuto if context.space.dim > 100 else Auto).scheduler.applicable(context)
    own = np.arange(len(scheduler.arms)) == place_of(name, scheduler)
    slot = context.slot._replace(spent=jnp.int32(1000), **jax.tree.map(jnp.asarray, record))
    state, status = context.state._replace(slots=slot), Status(True).as_arrays(context.space.dim)
    return scheduler, scheduler.closed(state, own, 1000 * own, status, context)


def test_the_least_local_share_still_leaves_a_search_that_is_able():
    schedule = Schedule(local_share=1e-300, mixing_share=0, global_share=0)
    problem = bowl(dim=10, integer=True)
    with jax.enable_x64(False):
        context = context_of(problem, precision="float32", schedule=schedule)
        scheduler = Auto.scheduler.applicable(context)
        urgency = scheduler.ranked(context.state, context)[1]
    able = [arm.name for arm, own in zip(scheduler.arms, urgency, strict=True) if own < np.inf]
    assert able == ["differential grouping", "local MA-ES"]


def test_choosing_an_arm_can_be_part_of_a_kernel():
    """One other operation in any arm's plan would halve the speed on a cheap objective."""
    context = context_of(bowl(dim=12))

    def chosen(state):
        scheduler, state = after_a_turn(dataclasses.replace(context, state=state), "mixing")
        state, urgency = scheduler.ranked(state, context)
        return scheduler.begun(state, urgency.argmin().astype(np.int32), context.key, context)

    traced = jax.make_jaxpr(chosen)(context.state)
    assert {equation.primitive.name for equation in fuse.equations(traced.jaxpr)} <= fuse._SAFE


def test_an_arm_that_improves_the_best_point_earns_a_larger_share():
    def odds(best, **settings):
        context = context_of(bowl(dim=10), schedule=Schedule(**settings))
        scheduler, state = after_a_turn(context, "mixing", best=best, incumbent_fitness=5.0)
        mixing, shares = place_of("mixing", scheduler), state.shared.shares(jnp.ones(1), context)
        assert state.shared.spent.sum() == state.shared.spent[mixing] == 1000
        return float(shares[mixing] / shares[0])

    assert odds(4.0) == pytest.approx(7)  # 1 + 9 times a credit of 1 in 1.5
    assert odds(4.0, leader_bonus=1) == odds(5 - 1e-9) == odds(6.0) == 1


@pytest.mark.parametrize(("descended", "refined"), [(3.0, False), (3.1, True)])
def test_a_best_point_is_refined_unless_a_descent_has_ended_there(descended, refined):
    context = context_of(bowl(dim=10))
    history = context.history._replace(best_fitness=jnp.float64(3), evaluations=jnp.int32(1000))
    context = dataclasses.replace(context, history=history)
    scheduler, state = after_a_turn(context, "BFGS", best=descended)
    urgency = scheduler.ranked(state, context)[1]
    assert (urgency[place_of("BFGS refinement", scheduler)] < np.inf) == refined


@pytest.mark.parametrize(
    ("name", "fitness", "moved", "merged"),
    [
        ("L-BFGS", 2.0, [0], [5, 7, 0]),  # no other has moved its variables
        ("L-BFGS", 2.0, [0, 1], [0, 7, 0]),  # one has, and it does not lead
        ("L-BFGS", 1.0, [0, 1], [5, 5, 0]),  # it leads
        ("coordinates", 2.0, [0, 1], [5, 5, 0]),
    ],
)
def test_whose_changes_are_merged_into_the_incumbent(name, fitness, moved, merged):
    context, origin = context_of(bowl(dim=120), 100_000), jnp.zeros(120)
    shared = context.state.shared._replace(incumbent=origin.at[1].set(7))
    context = dataclasses.replace(
        context,
        state=context.state._replace(shared=shared),
        history=context.history._replace(best_fitness=jnp.float64(1)),
    )
    own = origin.at[np.array(moved)].set(5)
    _, state = after_a_turn(context, name, incumbent=own, incumbent_fitness=fitness)
    assert state.shared.incumbent[:3].tolist() == merged


@pytest.mark.parametrize(
    ("dim", "budget", "keywords", "arm"),
    [
        (20, 100_000, {}, "L-SHADE"),
        (12, 100_000, {"integer": True}, "ECGA"),
        (4, 200, {"integer": True}, "Bayesian optimization"),
        (4, 400, {}, "MA-ES with a surrogate"),
        (120, 100_000, {}, "MA-ES restarts"),
    ],
)
def test_parallel_has_a_slot_for_every_arm(dim, budget, keywords, arm):
    problem, wide = bowl(dim=dim, **keywords), jecga.preset("auto", parallel=64)
    context, job = context_of(problem, budget), Job.checked(problem, wide, budget)
    alone = (LargeAuto if dim > 100 else Auto).scheduler.applicable(context)
    slots = job.algorithm.slots(context.key, context.task, new_history(context.task))
    names = {each.name for each in slots.scheduler.arms}
    assert arm in names
    assert names == {each.name for each in alone.arms} - {"initial design"}
