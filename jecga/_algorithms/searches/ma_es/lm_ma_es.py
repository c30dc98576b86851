"""LM-MA-ES (Loshchilov, Glasmachers and Beyer, 2019), on the groups too large for a matrix.

We depart from it in these ways. Each variable also has a scale, learned as in diagonal CMA-ES, but
only as fast as the scales show a trend: on a rotated problem they would wander, and bend the
directions. The mean joins the incumbent when others gain more. It restarts by itself.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jecga._algorithms.numerics.bounds import COLLAPSED, WIDE_STEP, fold, in_ranges, unfold
from jecga._algorithms.numerics.rounding import blur
from jecga._algorithms.protocol import Search, Start, Status, Step
from jecga._algorithms.ranges import in_start_range
from jecga._algorithms.searches.contexts import BlockContext
from jecga._algorithms.searches.ma_es.limited_memory import LimitedMemory
from jecga._algorithms.searches.ma_es.ranks import Ranks, Stagnation
from jecga._algorithms.searches.ma_es.search import UNGROUPED_EVERY
from jecga._kernels import draw
from jecga._kernels.control import pick, when
from jecga._kernels.shapes import IntScalar, Point, Points, Scalar
from jecga.parts import Evaluated

_SHORTEST_STEP = 1e-3  # of the widest: restarts at the best point try all scales down to it
_PATIENCE = 50  # evaluations for each variable without a better median


def population(dim: int) -> int:
    """Return the points of a generation. Among very many variables, more are as efficient."""
    return 24 if dim < 500 else 48


class LmMaEs(Search[BlockContext]):
    """The state of LM-MA-ES."""

    distribution: LimitedMemory
    restarts: IntScalar
    stagnation: Stagnation  # its medians are those since it last joined the incumbent
    outside_gain: Scalar  # by other searches, since then
    best_fitness: Scalar  # the run's, after its last step

    @classmethod
    def init(cls, step: Step) -> Self:
        """Return a state with a placeholder for the distribution."""
        space, zero = step.space, jnp.zeros(())
        blank = LimitedMemory.around(space.start_lower, zero, jnp.zeros(space.dim, bool), space)
        return cls(blank, jnp.int32(0), Stagnation.begin(), zero, zero)

    def prepare(self, context: BlockContext) -> Self:
        """Begin the first restart at the best point."""
        return self._restarted(context.incumbent, context.first_step, context)

    def start(self, start: Start, context: BlockContext) -> Self:
        """Resume, and move the mean to the incumbent if other searches have gained more.

        Otherwise the mean is left alone, since a wide distribution needs long to overtake.
        """
        first, best, generations = self.stagnation
        gain = self.outside_gain + jnp.nan_to_num(self.best_fitness - context.incumbent_fitness)
        behind = gain > jnp.nan_to_num(first - best)
        joined = self._replace(
            distribution=self.distribution._replace(mean=unfold(start.point, context.space)),
            stagnation=Stagnation.begin()._replace(generations=generations),
        )
        return pick(behind, joined, self)._replace(outside_gain=gain * ~behind)

    def ask(self, context: BlockContext) -> tuple[Points, int]:
        """Return the mean, and then a generation that is sampled around it."""
        size = _size(context)
        return self.distribution.sample(context.key, size, context.incumbent, context.space), size

    def tell(self, batch: Evaluated, context: BlockContext) -> tuple[Self, Status]:
        """Adapt the distribution to a generation's ranks, and restart if it has stalled."""
        space, size, noisy = context.space, _size(context), context.task.noisy
        ranks = Ranks.of(batch.fitness[:size], np.arange(size) > 0)
        told = self._replace(
            distribution=self.distribution.adapted(context.key, ranks, noisy, space),
            stagnation=self.stagnation.after(ranks.median),
            best_fitness=jnp.minimum(context.incumbent_fitness, batch.fitness.min()),
        )

        def restart(old: Self) -> Self:
            share = draw.uniform(draw.split(context.key)[0], (space.dim + 1,))
            # With noise the best point is only a lucky one, and the mean is better.
            best = jnp.where(noisy, fold(self.distribution.mean, space), context.incumbent)
            afresh = (old.restarts % 2 == 0) & (~noisy | (ranks.best == ranks.median))
            sigma = in_ranges(WIDE_STEP * _SHORTEST_STEP ** (share[0] * ~afresh), space)
            point = jnp.where(afresh, in_start_range(share[1:], space), best)
            return old._restarted(point, sigma, context)

        ended = ~(ranks.spread > blur(ranks.best)) | ~(told.distribution.widest > COLLAPSED**1.25)
        ended |= size * told.stagnation.generations > _PATIENCE * space.dim
        return when(ended, restart, told), Status(False)

    def _restarted(self, point: Point, sigma: Array, context: BlockContext) -> Self:
        """Return the search begun afresh at a point. Some restarts move all the variables."""
        large, space, restarts = context.blocks.large, context.space, self.restarts + 1
        ungrouped = ~large.any() | (restarts % UNGROUPED_EVERY == 0)
        own = LimitedMemory.around(point, sigma, large | (ungrouped & (space.width > 0)), space)
        return type(self)(
            own, restarts, Stagnation.begin(), jnp.zeros(()), context.incumbent_fitness
        )


def _size(step: Step) -> int:
    """Return the points of a generation, which with `parallel` are all the rows of its slot."""
    return step.rows if step.parallel else population(step.space.dim)
