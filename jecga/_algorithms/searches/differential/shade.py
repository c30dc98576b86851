"""L-SHADE: differential evolution that adapts its rates, with a population that shrinks.

It follows Tanabe and Fukunaga, "Improving the Search Performance of SHADE Using Linear Population
Size Reduction" (2014). We depart from it in these ways, so that no step needs a sort. Trials
replace their parents a step's rows at a time. A tournament stands in for the choice among the best
few. The archive holds each member's last parent.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jecga._algorithms.numerics.sizes import USUAL_DIM, most_rows
from jecga._algorithms.protocol import Search, Start, Status, Step
from jecga._algorithms.searches.contexts import RestartContext
from jecga._algorithms.searches.differential.population import (
    Members,
    halfway_inside,
    scale_factors,
)
from jecga._kernels import draw
from jecga._kernels.index import iota, take
from jecga._kernels.shapes import BoolScalar, IntScalar, Points, Values
from jecga.parts import Evaluated

_SHARE, _OVERTIME = 0.35, 1.3  # of the budget, in which it shrinks; and it may go on so much longer
_PER_MEMBER = 230  # evaluations, for each member of the first population
_LEAST_PER_VARIABLE = 4  # members at first: it has not been tried with fewer
_MEMORY, _FIRST_RATES, _SCATTER = 12, (0.5, 0.8), 0.12
_LEVEL = 1e-3  # of the value: it ends when half its members are so close, and BFGS refines


class Shade(Search[RestartContext]):
    """The state of L-SHADE."""

    members: Members
    archive: Float[Array, "M D"]
    memory: Float[Array, "H 2"]  # of the scale factors and crossover rates that have succeeded

    @classmethod
    def applies(cls, step: Step) -> bool:
        """Return whether the problem has over ten variables, all real and with no limits."""
        plain = not (step.constrained or step.repaired or step.small_budget)
        return plain and step.space.integer is None and step.space.dim > USUAL_DIM

    @classmethod
    def init(cls, step: Step) -> Self:
        """Return a random population, of a size that suits the budget that is left."""
        length = jnp.minimum(_SHARE * step.task.budget, step.left / _OVERTIME).astype(float)
        capacity = 3 * most_rows(step.space.dim)
        members = Members.begin(step.key, capacity, length / _PER_MEMBER, length, step.space)
        return cls(members, members.points, jnp.tile(jnp.array(_FIRST_RATES, float), (_MEMORY, 1)))

    def able(self, context: RestartContext) -> BoolScalar:
        """Return whether there is no noise, and the budget allows a large enough population."""
        members = _SHARE * context.task.budget / _PER_MEMBER
        return ~context.task.noisy & (members >= _LEAST_PER_VARIABLE * context.space.dim)

    def start(self, start: Start, context: RestartContext) -> Self:
        """Begin a restart with a new random population."""
        return self.init(context)

    def ask(self, context: RestartContext) -> tuple[Points, IntScalar]:
        """Return trials made by current-to-pbest/1 mutation and binomial crossover."""
        members, rows = self.members, context.rows
        _, partner_key, archive_key, crossover_key = draw.split(context.key, 4)
        one, other, leader = members.partners(partner_key, rows)
        archived = draw.uniform(archive_key, (rows, 1)) < 0.5
        other = jnp.where(archived, take(self.archive, other), take(members.points, other))
        own, (scale, crossover) = take(members.points, members.parents(rows)), self._rates(context)
        way = take(members.points, leader) - own + take(members.points, one) - other
        chances = draw.uniform(crossover_key, own.shape)
        crossed = chances <= jnp.maximum(crossover, chances.min(axis=1, keepdims=True))
        mutants = halfway_inside(own + scale * way, own, context.space)
        return members.trials(crossed, mutants), jnp.minimum(members.size, rows)

    def tell(self, batch: Evaluated, context: RestartContext) -> tuple[Self, Status]:
        """Let trials replace their parents, remember the rates that gained, and shrink."""
        old, parents = self.members, self.members.parents(context.rows)
        members, before = old.selected(batch, parents), take(old.fitness, parents)
        archive = jnp.where((members.fitness < old.fitness)[:, None], old.points, self.archive)
        gains = jnp.where((batch.fitness < before) & (before < jnp.inf), before - batch.fitness, 0)
        memory = remembered(self.memory, jnp.hstack(self._rates(context)), gains)
        done = (members.level(_LEVEL) > 0.5) | (members.told > _OVERTIME * members.length)
        return type(self)(members.shrunk(), archive, memory), Status(done)

    def _rates(self, context: RestartContext) -> tuple[Float[Array, "N 1"], Float[Array, "N 1"]]:
        """Return this step's scale factors and crossover rates, drawn around remembered pairs."""
        entry_key, normal_key = draw.split(draw.split(context.key)[0])
        entry, chance = draw.uniform(entry_key, (2, context.rows, 1))
        scale, crossover = take(self.memory, (entry[:, 0] * _MEMORY).astype(np.int32)).T[..., None]
        normal = draw.normal_rows(normal_key, iota(context.rows), 1)
        return scale_factors(scale, _SCATTER, chance), (crossover + _SCATTER * normal).clip(0, 1)


def remembered(
    memory: Float[Array, "H 2"], rates: Float[Array, "N 2"], gains: Values
) -> Float[Array, "H 2"]:
    """Return the memory with its oldest entry replaced by the Lehmer means of rates that gained."""
    weighted = (gains / gains.max())[:, None] * rates
    means = jnp.sum(weighted * rates, axis=0) / weighted.sum(axis=0)
    return jnp.where(jnp.isfinite(means).all(), jnp.vstack([memory[1:], means]), memory)
