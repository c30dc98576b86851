"""From an arm's plan to where a restart begins: its point, step, population and scales."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jecga._algorithms.numerics import scales, sizes
from jecga._algorithms.numerics.bounds import first_step, fold, unfold
from jecga._algorithms.portfolio.arms import Plan
from jecga._algorithms.protocol import Step
from jecga._algorithms.ranges import anywhere
from jecga._kernels import draw
from jecga.parts import Space

_FEW_MOVE, _FEW_FURTHER = 0.4, 6  # some hops move few variables, and those much further
_WITH_NOISE = 2  # times the population
_LOGS_AHEAD, _LOGS_BEHIND = 0.75, 0.35  # their chance, by whether the best point seems to need them


def logarithmic(
    plan: Plan, first: Array, best: Float[Array, " D"], chance: Array, space: Space
) -> Bool[Array, " D"]:
    """The variables that the restart sees on a logarithmic scale."""
    low = scales.in_low_decades(best, space)
    tries = chance < jnp.where(low.any(), _LOGS_AHEAD, _LOGS_BEHIND)
    tries = jnp.where(first, jnp.logical_not(plan.linear_at_first), tries)
    return jnp.where(plan.at_best, low, tries & scales.spans_decades(space))


def point(
    keys: Sequence[PRNGKeyArray], plan: Plan, best: Float[Array, " D"], space: Space
) -> Array:
    (choice_key, step_key), dim = draw.split(keys[1]), space.dim
    centre = jnp.where(plan.at_best, best, anywhere(keys[0], 1, space)[0])
    shares = draw.uniform(choice_key, (1 + dim,))
    few = shares[1:] <= jnp.maximum(1 / dim, shares[1:].min())
    reach = plan.reach * jnp.where(shares[0] < _FEW_MOVE, _FEW_FURTHER * few, 1)
    hop = reach * draw.normal_rows(step_key, jnp.zeros(1, np.int32), dim)[0]
    return jnp.where(plan.perturbed, fold(unfold(centre, space) + hop, space), centre)


def step_size(plan: Plan, space: Space) -> Float[Array, ""]:
    return jnp.where(plan.reach > 0, plan.reach, first_step(space, plan.step))


def population(plan: Plan, step: Step) -> Int[Array, ""]:
    """No larger than leaves enough generations to converge."""
    dim, left = step.space.dim, step.task.budget - step.history.evaluations
    usual, multiple = sizes.default_population(dim), jnp.maximum(plan.population, 1)
    multiple *= jnp.where(step.task.noisy, _WITH_NOISE, 1)
    affordable = jnp.minimum(left / sizes.generations_to_converge(dim), sizes.LARGEST_POPULATION)
    return sizes.multiple_of(usual, jnp.minimum(multiple * usual, affordable))
