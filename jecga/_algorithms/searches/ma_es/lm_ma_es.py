"""LM-MA-ES (Loshchilov, Glasmachers and Beyer, 2019), on the groups too large for a matrix.

We depart from it in these ways. Each variable also has a scale, learned as in diagonal CMA-ES, but
only as fast as the scales show a trend: on a rotated problem they would wander, and bend the
directions. The mean joins the incumbent when others gain more. It restarts by itself.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jecga._algorithms.numerics.bounds import COLLAPSED, first_step, fold, unfold
from jecga._algorithms.numerics.recombination import Ranks
from jecga._algorithms.numerics.rounding import blur
from jecga._algorithms.numerics.stagnation import Stagnation
from jecga._algorithms.protocol import Regrouping, Search, Start, Status, Step
from jecga._algorithms.ranges import in_start_range
from jecga._algorithms.searches.contexts import BlockContext
from jecga._algorithms.searches.ma_es.limited_memory import LimitedMemory, population
from jecga._kernels import draw
from jecga._kernels.control import pick, when
from jecga.parts import Evaluated

_UNGROUPED_EVERY = 3  # so many restarts, one moves all variables: the probes may have missed a link
_STEP_DECADES = 3  # restarts that start at the best point try all scales down by so many
_PATIENCE = 50  # evaluations for each variable without a better median


class LmMaEs(Search[BlockContext]):
    distribution: LimitedMemory
    restarts: Int[Array, ""]
    stagnation: Stagnation  # its medians are those since it last joined the incumbent
    outside_gain: Float[Array, ""]  # by other searches, since then
    best_fitness: Float[Array, ""]  # the run's, after its last step

    @classmethod
    def init(cls, step: Step) -> Self:
        space, zero = step.space, jnp.zeros(())
        blank = LimitedMemory.around(space.start_lower, zero, jnp.zeros(space.dim, bool), space)
        return cls(blank, jnp.int32(0), Stagnation.begin(), zero, zero)

    @classmethod
    def _at(cls, point: Array, sigma: Array, restarts: Array, context: BlockContext) -> Self:
        large, space = context.blocks.large, context.space
        ungrouped = ~large.any() | ((restarts + 1) % _UNGROUPED_EVERY == 0)
        own = LimitedMemory.around(point, sigma, large | (ungrouped & (space.width > 0)), space)
        return cls(own, restarts, Stagnation.begin(), jnp.zeros(()), context.incumbent_fitness)

    def regroup(self, change: Regrouping, context: BlockContext) -> Self:
        new = self._at(context.history.best_point, change.step, jnp.int32(0), context)
        return pick(change.large_groups_changed, new, self)

    def start(self, start: Start, context: BlockContext) -> Self:
        """Unless others gain more it is left alone: a wide distribution needs long to overtake."""
        first, best, generations = self.stagnation
        gain = self.outside_gain + jnp.nan_to_num(self.best_fitness - context.incumbent_fitness)
        behind = gain > jnp.nan_to_num(first - best)
        joined = self._replace(
            distribution=self.distribution._replace(mean=unfold(start.point, context.space)),
            stagnation=Stagnation.begin()._replace(generations=generations),
        )
        return pick(behind, joined, self)._replace(outside_gain=gain * ~behind)

    def ask(self, context: BlockContext) -> tuple[Float[Array, "N D"], int]:
        points = self.distribution.sample(
            context.key, _size(context), context.incumbent, context.space
        )
        return points, len(points)

    def tell(self, batch: Evaluated, context: BlockContext) -> tuple[Self, Status]:
        space, size, noisy = context.space, _size(context), context.task.noisy
        ranks = Ranks.of(batch.fitness[:size], np.arange(size) > 0)
        told = self._replace(
            distribution=self.distribution.adapted(context.key, ranks, noisy, space),
            stagnation=self.stagnation.after(ranks.median),
            best_fitness=jnp.minimum(context.incumbent_fitness, batch.fitness.min()),
        )

        def restart(old: Self) -> Self:
            share = draw.uniform(context.key, (space.dim + 1,), draw.UNUSED // space.dim)
            anywhere = in_start_range(share[1:], space)
            # With noise the best point is only a lucky one, and the mean is better.
            best = jnp.where(noisy, fold(self.distribution.mean, space), context.incumbent)
            afresh = (old.restarts % 2 == 1) & (~noisy | (ranks.best == ranks.median))
            sigma = first_step(space, jnp.where(afresh, 1, 10 ** (-_STEP_DECADES * share[0])))
            return self._at(jnp.where(afresh, anywhere, best), sigma, old.restarts + 1, context)

        ended = ~(ranks.spread > blur(ranks.best)) | ~(told.distribution.widest > COLLAPSED**1.25)
        ended |= size * told.stagnation.generations > _PATIENCE * space.dim
        return when(ended, restart, told), Status(False)


def _size(step: Step) -> int:
    """A slot's rows are what its population is to be."""
    return step.rows if step.parallel else population(step.space.dim)
