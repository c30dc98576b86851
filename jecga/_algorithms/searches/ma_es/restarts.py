"""The global search of one block at a time: MA-ES with a large population, from a wide start."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jecga._algorithms.numerics.bounds import COLLAPSED, NEAR_STEP, WIDE_STEP, in_ranges
from jecga._algorithms.numerics.rounding import blur
from jecga._algorithms.numerics.sizes import LARGEST_BLOCK, ROWS
from jecga._algorithms.protocol import Search, Start, Status, Step
from jecga._algorithms.ranges import in_start_range
from jecga._algorithms.searches.contexts import BlockContext
from jecga._algorithms.searches.ma_es.blocks import PATIENCE, BlockMaEs
from jecga._algorithms.searches.ma_es.distribution import Distribution, Recombined
from jecga._algorithms.searches.ma_es.ranks import Ranks, Stagnation
from jecga._kernels import draw
from jecga._kernels.control import pick
from jecga._kernels.index import iota, take
from jecga._kernels.order import argmax
from jecga._kernels.shapes import BoolScalar, IntScalar, Point, Points, Scalar
from jecga.parts import Evaluated

_AFTER_SAME = 0.01  # a block's claim to a restart, after one that found the same value again


class BlockRestarts(Search[BlockContext]):
    """The restart of one block that is under way, and each block's claim to another.

    Values are counted from the block's at the start, since other blocks change meanwhile.
    """

    name: IntScalar  # of the block
    distribution: Distribution
    incumbent_value: Scalar
    stagnation: Stagnation
    running: BoolScalar
    discount: Point  # by name: the logarithm of what is left of each block's claim

    @classmethod
    def init(cls, step: Step) -> Self:
        """Return a state in which no restart is under way."""
        none, no = jnp.zeros(LARGEST_BLOCK), jnp.array(False)
        blank = Distribution(none, none[0], jnp.diag(none), none)
        return cls(jnp.int32(0), blank, none[0], Stagnation.begin(), no, jnp.zeros(step.space.dim))

    def able(self, context: BlockContext) -> BoolScalar:
        """Return whether there is any block."""
        return jnp.any(context.blocks.size > 0)

    def start(self, start: Start, context: BlockContext) -> Self:
        """Resume, or else restart the block whose values vary most, anywhere or in place."""
        weights = jnp.nan_to_num(context.state.of(BlockMaEs).accounts.weight)
        weights = jnp.where(weights > 0, weights, weights.max())  # it may have begun on a plateau
        claim = jnp.log(weights.clip(jnp.finfo(weights.dtype).tiny)) + self.discount
        name = argmax(jnp.where(context.blocks.size > 0, claim, -jnp.inf))
        members, _ = context.blocks.members(name, LARGEST_BLOCK)
        space, share = context.part(members), draw.uniform(context.key, (LARGEST_BLOCK + 1,))
        afresh = (share[0] < 0.5) | (take(self.discount, name) == 0)
        point = jnp.where(afresh, in_start_range(share[1:], space), take(start.point, members))
        sigma = in_ranges(jnp.where(afresh, WIDE_STEP, NEAR_STEP), context.space)
        distribution, yes = Distribution.around(point, sigma, space), jnp.array(True)
        new = type(self)(name, distribution, jnp.zeros(()), Stagnation.begin(), yes, self.discount)
        return pick(self.running, self, new)

    def ask(self, context: BlockContext) -> tuple[Points, int]:
        """Return a generation of copies of the incumbent, each with the block drawn anew."""
        members, real, draws = self._drawn(context)
        values = self.distribution.sample(draws, context.part(members))
        return context.trials(members[None], values, real), ROWS

    def tell(self, batch: Evaluated, context: BlockContext) -> tuple[Self, Status]:
        """Adapt the block's distribution, and end its restart if that has converged."""
        (members, real, draws), best = self._drawn(context), context.incumbent_fitness
        offset = jnp.where(best < jnp.finfo(best.dtype).max, best, 0)
        ranks = Ranks.of(batch.fitness - offset + self.incumbent_value, np.ones(ROWS, bool))
        sums, linked = Recombined.of(draws, ranks), real[:, None] & real
        distribution = self.distribution.adapted(sums, linked, context.part(members))
        stagnation = self.stagnation.after(ranks.median)
        ended = ranks.spread <= jnp.maximum(context.schedule.abandon * abs(ranks.best), blur(best))
        ended |= ~(distribution.sigma > COLLAPSED) | (
            stagnation.generations > PATIENCE + real.sum()
        )
        kept = jnp.where(abs(ranks.best) <= ranks.spread + blur(best), _AFTER_SAME, 0.5)
        discount = self.discount.at[self.name].add(ended * jnp.log(kept))
        value = jnp.minimum(self.incumbent_value, ranks.best)
        return type(self)(self.name, distribution, value, stagnation, ~ended, discount), Status(
            ended
        )

    def _drawn(self, context: BlockContext) -> tuple[Array, Array, Float[Array, "N K"]]:
        """Return the block's padded variables, which of those are real, and this step's draws."""
        members, real = context.blocks.members(self.name, LARGEST_BLOCK)
        draws = draw.normal_rows(context.key, iota(ROWS), LARGEST_BLOCK)
        return members, real, draws * real
