"""The global search of one block at a time: MA-ES with a large population, from a wide start.

As in IPOP-CMA-ES (Auger and Hansen, 2005), a block's population grows with each restart. Ours grows
by one step's rows, and does not double. Every other restart begins at the incumbent.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jecga._algorithms.numerics.bounds import AT_BEST, COLLAPSED, first_step, unfold
from jecga._algorithms.numerics.recombination import Ranks
from jecga._algorithms.numerics.rounding import blur
from jecga._algorithms.numerics.sizes import LARGEST_BLOCK, ROWS
from jecga._algorithms.numerics.stagnation import Stagnation
from jecga._algorithms.protocol import Regrouping, Search, Start, Status, Step
from jecga._algorithms.ranges import in_start_range
from jecga._algorithms.searches.contexts import BlockContext
from jecga._algorithms.searches.ma_es.distribution import Distribution
from jecga._kernels import draw
from jecga._kernels.control import when
from jecga._kernels.index import put, take
from jecga._kernels.order import argmax
from jecga.parts import Evaluated

_MOST_STEPS = 4  # in a generation: a block's population grows by one with each of its restarts
_VARIABLES_PER_STEP = 8  # and to no more than one for so many variables
_PATIENCE = 30  # generations without a better median, beside one for each variable
# A block's claim to another restart falls by these factors, after a new value or the same again.
_AFTER_NEW, _AFTER_SAME = 0.5, 0.01


class _Restart(NamedTuple):
    """Its values are counted from the block's at the start, since other blocks change meanwhile."""

    name: Int[Array, ""]
    distribution: Distribution
    steps: Int[Array, ""]  # in a generation
    told: Int[Array, ""]  # of those
    words: UInt32[Array, " 2"]  # the key of this generation's draws
    fitness: Float[Array, "S N"]
    incumbent_value: Float[Array, ""]
    stagnation: Stagnation

    @classmethod
    def begin(
        cls, name: Array, distribution: Distribution, steps: Array, key: PRNGKeyArray
    ) -> "_Restart":
        words, fitness = draw.bits(key, (2,), draw.UNUSED), jnp.zeros((_MOST_STEPS, ROWS))
        return cls(
            name,
            distribution,
            steps,
            jnp.int32(0),
            words,
            fitness,
            jnp.zeros(()),
            Stagnation.begin(),
        )

    def draws(self, rows: Int[Array, " N"], real: Bool[Array, " K"]) -> Float[Array, "N K"]:
        return draw.normal_rows(draw.key_of(self.words), rows, LARGEST_BLOCK) * real


class BlockRestarts(Search[BlockContext]):
    restart: _Restart
    running: Bool[Array, ""]
    restarts: Int[Array, " D"]  # for each block, by name
    discount: Float[Array, " D"]  # the logarithm of the factors so far

    @classmethod
    def init(cls, step: Step) -> Self:
        none, zero, dim = jnp.zeros(LARGEST_BLOCK), jnp.int32(0), step.space.dim
        distribution = Distribution(none, none[0], jnp.diag(none), none)
        blank = _Restart.begin(zero, distribution, zero, step.key)
        return cls(blank, jnp.array(False), jnp.zeros(dim, np.int32), jnp.zeros(dim))

    def regroup(self, change: Regrouping, context: BlockContext) -> Self:
        return self._replace(running=self.running & ~change.in_new_block.any())

    def able(self, context: BlockContext) -> Bool[Array, ""]:
        return jnp.any(context.blocks.size > 0)

    def start(self, start: Start, context: BlockContext) -> Self:
        """It resumes, or else restarts the heaviest block."""

        def begin(old: Self) -> Self:
            weights = jnp.nan_to_num(context.block_weights)
            # Among integers a first generation may have had no spread, which says nothing.
            weights = jnp.where(weights > 0, weights, weights.max())
            claim = jnp.log(weights.clip(jnp.finfo(weights.dtype).tiny)) + old.discount
            name = argmax(jnp.where(context.blocks.size > 0, claim, -jnp.inf))
            restart = _begun(start.key, name, take(old.restarts, name), context)
            return old._replace(restart=restart, running=jnp.array(True))

        return when(context.active & ~self.running, begin, self)

    def ask(self, context: BlockContext) -> tuple[Float[Array, "N D"], int]:
        restart = self.restart
        members, real = context.blocks.members(restart.name, LARGEST_BLOCK)
        draws = restart.draws(restart.told * ROWS + lax.iota(np.int32, ROWS), real)
        values = restart.distribution.sample(draws, context.part(members))
        return context.trials(members[None], values, real), ROWS

    def tell(self, batch: Evaluated, context: BlockContext) -> tuple[Self, Status]:
        restart, best = self.restart, context.incumbent_fitness
        offset = jnp.where(best < jnp.finfo(best.dtype).max, best, 0)
        values = batch.fitness - offset + restart.incumbent_value
        restart = restart._replace(
            fitness=put(restart.fitness, jnp.minimum(restart.told, _MOST_STEPS - 1), values),
            told=restart.told + 1,
            incumbent_value=jnp.minimum(restart.incumbent_value, values.min()),
        )
        told = self._replace(restart=restart)
        told = when(restart.told == restart.steps, lambda old: old._adapted(context), told)
        return told, Status(~told.running)

    def _adapted(self, context: BlockContext) -> Self:
        restart, rows = self.restart, lax.iota(np.int32, _MOST_STEPS * ROWS)
        members, real = context.blocks.members(restart.name, LARGEST_BLOCK)
        ranks = Ranks.of(restart.fitness.ravel(), rows < restart.steps * ROWS)
        draws, space = restart.draws(rows, real), context.part(members)
        distribution = restart.distribution.adapted(draws, ranks, real, space)
        stagnation = restart.stagnation.after(ranks.median)
        rounding = blur(context.incumbent_fitness)
        matters = jnp.maximum(context.schedule.abandon * abs(ranks.best), rounding)
        ended = (ranks.spread <= matters) | ~(distribution.sigma > COLLAPSED)
        ended |= stagnation.generations > _PATIENCE + real.sum()
        same = abs(ranks.best) <= ranks.spread + rounding
        own = ended & (lax.iota(np.int32, len(self.restarts)) == restart.name)
        words = draw.bits(context.key, (2,), draw.UNUSED)
        restart = restart._replace(
            distribution=distribution, told=jnp.int32(0), words=words, stagnation=stagnation
        )
        discount = self.discount + own * jnp.log(jnp.where(same, _AFTER_SAME, _AFTER_NEW))
        return type(self)(restart, ~ended, self.restarts + own, discount)


def _begun(key: PRNGKeyArray, name: Array, restarts: Array, context: BlockContext) -> _Restart:
    members, real = context.blocks.members(name, LARGEST_BLOCK)
    space, share = context.part(members), draw.uniform(key, (LARGEST_BLOCK,))
    afresh, factor = restarts % 2 == 0, jnp.diag(real.astype(float))
    point = jnp.where(afresh, in_start_range(share, space), take(context.incumbent, members))
    sigma = first_step(context.space, jnp.where(afresh, 1, AT_BEST))
    distribution = Distribution(unfold(point, space), sigma, factor, 0 * share)
    most = jnp.clip(real.sum(dtype=np.int32) // _VARIABLES_PER_STEP, 1, _MOST_STEPS)
    return _Restart.begin(name, distribution, jnp.minimum(restarts + 1, most), key)
