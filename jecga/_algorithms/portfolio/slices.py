"""The scheduler for many variables: searches keep their state, and take short time slices.

All work on one incumbent, to which each suggests values for its own variables.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jecga._algorithms.linkage.bisection import BisectionProbes
from jecga._algorithms.linkage.blocks import Blocks, sizes_of
from jecga._algorithms.numerics.bounds import AT_BEST, first_step
from jecga._algorithms.numerics.sizes import ROWS, TILES
from jecga._algorithms.portfolio.scheduler import NOBODY, Scheduler, State, among
from jecga._algorithms.portfolio.shares import Shares
from jecga._algorithms.protocol import Regrouping, Start, Status, Step
from jecga._algorithms.searches.contexts import BlockContext
from jecga._algorithms.searches.interludes import FirstPoints, Merge
from jecga._algorithms.searches.ma_es.blocks import BlockMaEs
from jecga._kernels import draw
from jecga._kernels.control import pick, when, zeros_like_result
from jecga._kernels.index import take
from jecga._kernels.order import argmin
from jecga._run.algorithm import Phase
from jecga.parts import Evaluated

_SHORTEST_SLICE = 5 * ROWS  # otherwise a slice has one evaluation for each variable


class _Slice(NamedTuple):
    arm: Int[Array, ""]
    began: Int[Array, ""]  # the run's evaluations at that time
    fitness: Float[Array, ""]  # and its best fitness


class _Books(NamedTuple):
    slice: _Slice
    words: UInt32[Array, " 2"]  # the key of this step's draws
    incumbent: Float[Array, " D"]
    incumbent_fitness: Float[Array, ""]
    blocks: Blocks
    shares: Shares


class SliceScheduler(Scheduler):
    probes, others = BisectionProbes, (FirstPoints, Merge)

    def phase(self, ask: Any, tell: Any, dim: int) -> Phase:
        return Phase(ask, tell, ROWS, TILES)

    def init(self, step: Step) -> tuple[int, _Books]:
        space, worst, zero = step.space, step.history.best_fitness, jnp.int32(0)
        labels, first = jnp.zeros(space.dim, np.int32), _Slice(zero + NOBODY, zero, worst)
        words = draw.bits(draw.split(step.key)[1], (2,))  # the probes have the other key
        blocks = zeros_like_result(Blocks.of, labels, labels, space)
        books = _Books(first, words, space.start_lower, worst, blocks, Shares.empty(len(self.arms)))
        return self.searches.index(FirstPoints), books

    def context(self, state: State, step: Step, active: Bool[Array, ""]) -> BlockContext:
        books, probes = state.scheduler, state.of(BisectionProbes)
        return BlockContext(
            **vars(dataclasses.replace(step, key_fn=lambda: draw.key_of(books.words))),
            active=active,
            groups=probes.groups,
            incumbent=books.incumbent,
            incumbent_fitness=books.incumbent_fitness,
            began=books.slice.began,
            local=among(books.slice.arm, (arm.local for arm in self.arms)),
            blocks=books.blocks,
            block_weights=state.of(BlockMaEs).books.weight,
            probes=probes,
        )

    def tell(
        self, state: State, batch: Evaluated, status: Status, step: Step
    ) -> tuple[State, Bool[Array, ""]]:
        best = take(batch.points, argmin(batch.fitness))
        suggested = jnp.where(jnp.isnan(status.suggestion), best, status.suggestion)
        # Gains on an incumbent that turned out worse than the best point are not to be trusted.
        trusted = batch.fitness.min() <= state.scheduler.incumbent_fitness
        books = state.scheduler._replace(
            words=draw.bits(step.key, (2,)),
            incumbent=jnp.where(trusted, suggested, step.history.best_point),
            incumbent_fitness=step.history.best_fitness,
        )
        return state._replace(scheduler=books), status.done | self._is_over(state, status, step)

    def choose(self, state: State, status: Status, step: Step) -> tuple[State, Start]:
        """A search that is done within its slice stays, and only starts again."""
        books, merge = state.scheduler, self.searches.index(Merge)
        over = self._is_over(state, status, step)
        merges = (
            over & (state.active != merge) & jnp.any(books.incumbent != step.history.best_point)
        )
        merges &= among(books.slice.arm, (arm.suggests for arm in self.arms))
        probed = over & (books.slice.arm == NOBODY) & state.of(BisectionProbes).finished
        state = when(probed, partial(self._regrouped, step), state)
        state = when(over & ~merges, partial(self._next_slice, step), state)
        state = state._replace(active=jnp.where(merges, merge, state.active))
        size, length = first_step(step.space, AT_BEST), jnp.full((), slice_length(step), float)
        key, point = draw.key_of(books.words), state.scheduler.incumbent
        return state, Start(key, point, size, jnp.int32(ROWS), length)

    def _is_over(self, state: State, status: Status, step: Step) -> Bool[Array, ""]:
        long_enough = step.history.evaluations - state.scheduler.slice.began >= slice_length(step)
        pausable = among(state.active, (search.pausable for search in self.searches))
        return jnp.where(pausable, long_enough, status.done)

    def _regrouped(self, step: Step, state: State) -> State:
        probes, old = state.of(BisectionProbes), state.scheduler.blocks
        blocks, change = regrouping(probes, old, state.scheduler.shares.spent.sum() == 0, step)
        state = state._replace(scheduler=state.scheduler._replace(blocks=blocks))
        context = self.context(state, step, jnp.array(True))
        searches = {name: own.regroup(change, context) for name, own in state.searches.items()}
        return state._replace(searches=searches)

    def _next_slice(self, step: Step, state: State) -> State:
        books, history = state.scheduler, step.history
        state = state._replace(scheduler=books._replace(incumbent=history.best_point))
        context, (last, began, fitness) = self.context(state, step, jnp.array(True)), books.slice
        searches = {}
        for name, own in state.searches.items():
            pauses = among(last, (arm.search is type(own) for arm in self.arms))
            searches[name] = pick(pauses, own.pause(context), own)
        able = jnp.array([state.able(arm.search, context) for arm in self.arms])
        able &= ~step.task.noisy | np.array([arm.with_noise for arm in self.arms])
        shares = books.shares.after_slice(last, history.evaluations - began, fitness, history)
        shares, arm = shares.dealt(self.arms, able, context)
        probes = ~context.probes.finished
        following = _Slice(
            jnp.where(probes, NOBODY, arm), history.evaluations, history.best_fitness
        )
        return state._replace(
            active=jnp.where(probes, self.searches.index(BisectionProbes), self.search_of(arm)),
            searches=searches,
            scheduler=state.scheduler._replace(slice=following, shares=shares),
        )


def regrouping(
    probes: BisectionProbes, old: Blocks, first: Bool[Array, ""], step: Step
) -> tuple[Blocks, Regrouping]:
    blocks = Blocks.of(probes.groups, probes.blocks, step.space)
    return blocks, Regrouping(
        first | (blocks.block != old.block) | (sizes_of(blocks.block) != sizes_of(old.block)),
        first | jnp.any(blocks.large != old.large),
        first_step(step.space, jnp.where(first & (step.task.initial is None), 1, AT_BEST)),
    )


def slice_length(step: Step) -> int:
    return max(step.space.dim, _SHORTEST_SLICE)
