"""Improving each individual a group at a time, with values drawn from the population."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jecga._kernels import draw
from jecga._kernels.index import take
from jecga.parts._histogram import Histogram
from jecga.parts._model import Model, Offspring
from jecga.parts._replacement import Replacement, overwrite
from jecga.parts._split_on_demand import SplitOnDemand
from jecga.parts._types import Evaluated, Population, Space

_BINS = Histogram(discretizer=SplitOnDemand(gamma=0.2, epsilon=1))
_FROM_BINS, _FROM_ANYWHERE = 0.25, 0.08  # shares of the offspring; differences make the rest
_LEADERS = 0.2  # the share of the population that differences pull towards
_SCATTERED, _SCATTER_RATE = 0.25, 0.1  # offspring that change further variables, and how many


class GroupMixing(Model):
    """Offspring i is individual i with one variable, or that variable's group, drawn anew.

    The values come from SoD's bins, from anywhere in the range, or from the differences between
    individuals. It needs the whole population as `selected`, and the groups as its memory.
    """

    def breed(
        self,
        key: PRNGKeyArray,
        selected: Population,
        size: Int[Array, ""],
        generation: Int[Array, ""],
        space: Space,
        memory: Int[Array, " D"],
    ) -> Offspring:
        bins_key, source_key, anywhere_key, difference_key, mask_key = draw.split(key, 5)
        bins, _ = _BINS.encode(bins_key, selected, generation, space, None)
        binned = _BINS.sample(bins_key, bins, selected, size, memory)
        anywhere = space.frame_lower + draw.uniform(anywhere_key, binned.shape) * space.width
        source = draw.uniform(source_key, (selected.capacity, 1))
        drawn = jnp.where(
            source < _FROM_ANYWHERE, anywhere, _stepped(difference_key, selected, space)
        )
        drawn = jnp.where(source > 1 - _FROM_BINS, binned, drawn)
        changed = _changed_variables(mask_key, selected.capacity, memory, space)
        return Offspring(jnp.where(changed, drawn, selected.points), memory, memory)


class Pairwise(Replacement):
    """Offspring i replaces selected individual i, unless it is worse."""

    def survivors(
        self, population: Population, selected: Population
    ) -> tuple[Population, Int[Array, ""]]:
        return selected._replace(origin=None), jnp.int32(0)

    def merge(
        self, key: PRNGKeyArray, survivors: Population, offspring: Evaluated, space: Space
    ) -> Population:
        wins = offspring.counted & (offspring.fitness <= survivors.fitness)
        return overwrite(survivors, offspring, wins)


def _stepped(key: PRNGKeyArray, ranked: Population, space: Space) -> Float[Array, "N D"]:
    """Differential evolution's current-to-pbest step, stopping halfway to a bound in its way."""
    pair_key, leader_key, scale_key = draw.split(key, 3)
    points, rows = ranked.points, lax.iota(np.int32, ranked.capacity)
    one, other = take(points, draw.rotations(pair_key, ranked.size, rows, rows[:2]))
    leaders = jnp.maximum((_LEADERS * ranked.size).astype(np.int32), 2)
    leader = take(points, draw.below(leader_key, rows.shape, leaders))
    cauchy = jnp.tan(np.pi * (draw.uniform(scale_key, (len(rows), 1)) - 0.5))
    moved = points + jnp.minimum(abs(0.6 + 0.3 * cauchy), 1) * ((one - other) + (leader - points))
    inside = jnp.clip(moved, space.lower, space.upper)
    if space.integer is not None:
        moved = jnp.where(space.integer, inside, moved)
    return jnp.where(moved == inside, moved, points + (inside - points) / 2)


def _changed_variables(
    key: PRNGKeyArray, capacity: int, groups: Int[Array, " D"], space: Space
) -> Bool[Array, "N D"]:
    choice_key, scatter_key = draw.split(key)
    place, whole, scattered = draw.uniform(choice_key, (3, capacity, 1))
    free = jnp.cumsum(space.width > 0)
    variable = jnp.minimum(jnp.sum(free <= place * free[-1], axis=1, keepdims=True), space.dim - 1)
    group = groups == take(groups, variable)
    # The larger a group, the less likely it is that changing all of it will gain.
    whole = whole < jnp.clip(2 / group.sum(axis=1, keepdims=True), 0.05, 0.6)
    further = (scattered < _SCATTERED) & (draw.uniform(scatter_key, group.shape) < _SCATTER_RATE)
    return (jnp.arange(space.dim) == variable) | (whole & group) | further
