"""The parallel scheduler for many variables: the arms of `portfolio/shares.py`, a slot for each.

A slot works on its own copy of the incumbent, and its changes are merged into the shared one. That
is exact where slots move different groups. Where it is not, the next trials show a worse value, and
the incumbent goes back to the best point.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jecga._algorithms.linkage.bisection import BisectionProbes
from jecga._algorithms.linkage.blocks import Blocks
from jecga._algorithms.numerics.bounds import AT_BEST, first_step
from jecga._algorithms.numerics.sizes import LARGEST_POPULATION, ROWS, TILES
from jecga._algorithms.parallel.scheduler import S, SlotScheduler, State, Team
from jecga._algorithms.parallel.table import Dealt, owned
from jecga._algorithms.portfolio.shares import SLICED_ARMS, Shares, SlicedArm
from jecga._algorithms.portfolio.slices import regrouping, slice_length
from jecga._algorithms.protocol import Start, Status, Step
from jecga._algorithms.searches.contexts import BlockContext
from jecga._algorithms.searches.interludes import has_a_start
from jecga._algorithms.searches.ma_es.blocks import BlockMaEs
from jecga._algorithms.searches.ma_es.limited_memory import population
from jecga._algorithms.searches.ma_es.lm_ma_es import LmMaEs
from jecga._algorithms.searches.ma_es.restarts import BlockRestarts
from jecga._algorithms.searches.mixing.search import SlicedMixing
from jecga._algorithms.searches.sqp import SqpSearch
from jecga._kernels import draw
from jecga._kernels.control import pick, when, zeros_like_result
from jecga._kernels.index import take
from jecga._kernels.order import argmin
from jecga.parts import Evaluated

_PROBES = SlicedArm("probes", BisectionProbes, lambda context, stalled: 0.0)
_SQP = SlicedArm("SQP", SqpSearch, lambda context, stalled: context.schedule.local, early=True)
_MOST_ROWS = 4  # for each variable: as many as the coordinate search can use
_COUNTED_GAINS = 0.5  # of the gains of all trials: those of rivals for one variable do not add up
_MOST_OWED = 2  # time slices, so that a slot which could not use its share does not hoard it


class _Slot(NamedTuple):
    incumbent: Float[Array, " D"]  # its own copy
    merged: Float[Array, " D"]  # that copy as it was before its last iteration
    fitness: Float[Array, ""]  # the best that it knows of
    trusted: Bool[Array, ""]  # its last iteration did as well as that
    running: Bool[Array, ""]
    # In this time slice:
    spent: Int[Array, ""]
    gain: Float[Array, ""]
    # Of its arm:
    local: Bool[Array, ""]
    suggests: Bool[Array, ""]


class _Shared(NamedTuple):
    incumbent: Float[Array, " D"]
    blocks: Blocks
    shares: Shares  # one for each slot; `spent` counts finished time slices
    grouped: Bool[Array, ""]  # at least once
    regroups: Bool[Array, ""]  # as soon as the probes have finished and no iteration is open


class BlockSlots(SlotScheduler):
    probes = BisectionProbes

    def lineup(self) -> list[Team]:
        """Most searches can fill a whole step, so the one that pays off is not held back."""
        dim, width, unit = self.step.space.dim, self.step.parallel, TILES[1]
        wide = max(min(width, _MOST_ROWS * dim) // unit * unit, ROWS)
        rows: dict[type, int] = {
            LmMaEs: int(np.clip(width, population(dim), min(dim, LARGEST_POPULATION)))
        }
        rows |= {BlockRestarts: ROWS, SlicedMixing: ROWS}
        arms = _PROBES, *SLICED_ARMS, _SQP
        return [
            Team(search, rows.get(search, wide), [arm for arm in arms if arm.search is search])
            for search in dict.fromkeys(arm.search for arm in arms)
        ]

    def init(self) -> tuple[_Slot, _Shared]:
        space, worst, no = self.step.space, self.step.history.best_fitness, jnp.array(False)
        point, labels = space.start_lower, jnp.zeros(space.dim, np.int32)
        blank = _Slot(point, point, worst, no, no, jnp.int32(0), jnp.zeros(()), no, no)
        slots = self._for_each_slot(blank)._replace(
            local=jnp.array([arm.local for arm in self.arms]),
            suggests=jnp.array([arm.suggests for arm in self.arms]),
        )
        blocks = zeros_like_result(Blocks.of, labels, labels, space)
        return slots, _Shared(point, blocks, Shares.empty(len(self.arms)), no, ~no)

    def context(self, state: State, slot: _Slot, step: Step) -> BlockContext:
        probes = state.of(BisectionProbes)
        return BlockContext(
            **vars(step),
            active=jnp.array(True),
            groups=probes.groups,
            incumbent=slot.incumbent,
            incumbent_fitness=slot.fitness,
            began=step.history.evaluations - slot.spent,
            local=slot.local,
            blocks=state.shared.blocks,
            block_weights=state.of(BlockMaEs).books.weight,
            probes=probes,
        )

    def inward(self, state: State, rows: Dealt, batch: Evaluated) -> tuple[State, Evaluated]:
        served, shares = owned(rows.slot, len(self.arms)).sum(1, np.int32), state.shared.shares
        slots = state.slots._replace(spent=state.slots.spent + served)
        shared = state.shared._replace(shares=shares._replace(credit=shares.credit - served))
        return state._replace(slots=slots, shared=shared), batch

    def noted(
        self, slot: _Slot, search: S, batch: Evaluated, status: Status, context: BlockContext
    ) -> tuple[_Slot, S]:
        least, best = batch.fitness.min(), take(batch.points, argmin(batch.fitness))
        suggested = jnp.where(jnp.isnan(status.suggestion), best, status.suggestion)
        trusted = least <= slot.fitness
        incumbent = jnp.where(trusted, suggested, slot.incumbent)
        apart = _COUNTED_GAINS * jnp.sum(jnp.fmax(batch.fitness[0] - batch.fitness, 0))
        gain = jnp.where(slot.suggests, apart, slot.fitness - least)
        slot = slot._replace(
            incumbent=incumbent,
            merged=slot.incumbent,
            fitness=jnp.minimum(slot.fitness, least),
            trusted=trusted,
            gain=slot.gain + jnp.where(trusted & (slot.fitness < jnp.inf), gain, 0),
        )
        paused = search.pause(dataclasses.replace(context, incumbent=incumbent))
        return slot, pick(slot.suggests, paused, search)

    def reviewed(self, state: State, complete: Bool[Array, " S"], status: Status) -> State:
        slots, shared, history = state.slots, state.shared, self.step.history
        pausable = np.array([arm.search.pausable for arm in self.arms])
        done, long_enough = complete & status.done, slots.spent >= slice_length(self.step)
        over = complete & long_enough | done & ~pausable
        shares = shared.shares.rated(over, slots.gain, slots.spent, history.best_fitness)
        shared = shared._replace(
            incumbent=self._merged(shared.incumbent, slots, complete),
            shares=shares._replace(spent=shares.spent + over),
            regroups=shared.regroups | jnp.any(done & self._are(_PROBES)),
        )
        # One that suggests takes a new copy of the incumbent for each iteration.
        ended = done | over & pausable | complete & slots.suggests
        slots = slots._replace(
            running=slots.running & ~ended,
            spent=slots.spent * ~over,
            gain=jnp.where(over, 0, slots.gain),
        )
        state = state._replace(slots=slots, shared=shared)
        due = shared.regroups & state.of(BisectionProbes).finished & ~state.table.open.any()
        return when(due & has_a_start(self.step), self._regrouped, state)

    def ranked(self, state: State, able: Bool[Array, " S"]) -> tuple[State, Float[Array, " S"]]:
        shared, probes, step = state.shared, state.of(BisectionProbes), self.step
        probing = ~probes.finished
        probing &= jnp.any(able & self._are(_PROBES)) & has_a_start(step)
        able &= ~self._are(_PROBES) & ~shared.regroups
        able &= ~step.task.noisy | np.array([arm.with_noise for arm in self.arms])
        weights = shared.shares.weights(self.arms, able, self._common_context(state))
        credit = shared.shares.credit * (weights > 0)
        credit -= credit.sum() * weights / jnp.where(weights.any(), weights.sum(), 1)
        most = _MOST_OWED * max(slice_length(step), step.parallel)
        shares = shared.shares._replace(credit=credit.clip(-most, most))
        untried = (shares.spent == 0) & np.array([arm.early for arm in self.arms])
        urgency = jnp.where(weights > 0, -credit - 2 * most * untried, jnp.inf)
        urgency = jnp.where(self._are(_PROBES) & probing, -jnp.inf, urgency)
        return state._replace(shared=shared._replace(shares=shares)), urgency

    def opened(
        self, state: State, opening: Bool[Array, " S"]
    ) -> tuple[State, Bool[Array, " S"], Start]:
        slots, step, starting = state.slots, self.step, opening & ~state.slots.running
        # The merged incumbent has no value yet, which only a slot that evaluates it can do without.
        point = jnp.where(slots.suggests[:, None], state.shared.incumbent, step.history.best_point)
        slots = slots._replace(
            incumbent=jnp.where(starting[:, None], point, slots.incumbent),
            fitness=jnp.where(starting, step.history.best_fitness, slots.fitness),
            running=slots.running | starting,
        )
        length = jnp.full((), slice_length(step), float)
        same = first_step(step.space, AT_BEST), jnp.int32(ROWS), length
        start = Start(draw.split(step.key, len(self.arms)), point, *self._for_each_slot(same))
        return state._replace(slots=slots), starting, start

    def _merged(
        self, incumbent: Float[Array, " D"], slots: _Slot, complete: Bool[Array, " S"]
    ) -> Float[Array, " D"]:
        """A slot's changes count where no other has moved the variables, or if it leads."""
        history = self.step.history
        misled = jnp.any(complete & slots.suggests & ~slots.trusted)
        for place, arm in enumerate(self.arms):
            own, before = slots.incumbent[place], slots.merged[place]
            changed = complete[place] & (own != before)
            free = ~changed | (incumbent == before)
            free = free if arm.suggests else free.all()
            leads = slots.fitness[place] <= history.best_fitness
            incumbent = jnp.where(changed & (free | leads), own, incumbent)
        return jnp.where(misled, history.best_point, incumbent)

    def _regrouped(self, state: State) -> State:
        old, yes = state.shared, jnp.array(True)
        blocks, change = regrouping(state.of(BisectionProbes), old.blocks, ~old.grouped, self.step)
        shared = _Shared(self.step.history.best_point, blocks, old.shares, yes, ~yes)
        slots = state.slots._replace(running=state.slots.running & ~yes)
        state = state._replace(slots=slots, shared=shared)
        context = self._common_context(state)
        regroup = jax.vmap(lambda search: search.regroup(change, context))
        return state._replace(searches={name: regroup(own) for name, own in state.searches.items()})

    def _common_context(self, state: State) -> BlockContext:
        """At the best point, for what concerns no one slot."""
        slot, history = jax.tree.map(lambda column: column[0], state.slots), self.step.history
        slot = slot._replace(incumbent=history.best_point, fitness=history.best_fitness)
        return self.context(state, slot, self.step)
