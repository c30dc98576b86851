"""The scheduler for many variables: searches keep their state, and take short time slices.

Most slices go to the arm that is gaining most. A slice works on its own copy of the incumbent, and
its changes are merged into the shared one when it ends. That is exact where arms move different
groups. Where it is not, the next trials show a worse value, and go back to the best point.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jecga._algorithms.linkage.bisection import BisectionGrouping
from jecga._algorithms.linkage.blocks import Blocks
from jecga._algorithms.numerics.bounds import NEAR_STEP, in_ranges
from jecga._algorithms.numerics.rounding import blur
from jecga._algorithms.numerics.sizes import LARGEST_POPULATION, ROWS, TILES
from jecga._algorithms.portfolio.scheduler import Scheduler, State
from jecga._algorithms.protocol import Search, Start, Status, Step
from jecga._algorithms.searches.contexts import BlockContext, TimeSlice
from jecga._algorithms.searches.coordinate import TRIALS
from jecga._algorithms.searches.initial_design import has_a_start
from jecga._algorithms.searches.ma_es.lm_ma_es import LmMaEs, population
from jecga._algorithms.searches.ma_es.restarts import BlockRestarts
from jecga._kernels import draw
from jecga._kernels.control import when, zeros_like_result
from jecga._kernels.index import take
from jecga._kernels.order import argmin
from jecga._kernels.shapes import BoolScalar, IntScalar, Point
from jecga.parts import Evaluated

_SHORTEST_SLICE = 5 * ROWS  # otherwise a slice has one evaluation for each variable
_MEMORY = 0.3  # of a rate of gain, from one time slice to the next
# The run has stalled if, at the best rate, an evaluation for each variable would gain less than
# this part of the value.
_NEGLIGIBLE = 1e-6


class Accounts(NamedTuple):
    """What each arm has cost and gained, and what all arms work on."""

    spent: Int[Array, " A"]
    rate: Float[Array, " A"]  # of gain, for each evaluation
    credit: Float[Array, " A"]  # the evaluations that it is owed
    incumbent: Point
    blocks: Blocks
    grouped: BoolScalar  # the groups are known, and the searches prepared for them


class SliceScheduler(Scheduler):
    """Schedules the arms of `shares.py`."""

    context_type = BlockContext

    def init(self, step: Step) -> Accounts:
        """Return accounts on which no arm has spent anything, with no groups known yet."""
        zeros, labels = jnp.zeros(len(self.arms)), jnp.zeros(step.space.dim, np.int32)
        blocks = zeros_like_result(Blocks.of, labels, labels, step.space)
        spent, point = zeros.astype(np.int32), step.space.start_lower
        return Accounts(spent, zeros, zeros, point, blocks, jnp.array(False))

    def tiles(self, dim: int) -> tuple[int, ...]:
        """Return the sizes of the calls that evaluate a step among many variables."""
        return TILES

    def slot_rows(self, search: type[Search[Any]], step: Step) -> int:
        """Return the most points that a search may ask for at once, with `parallel`.

        Most searches can fill a whole step, so that the one that pays off is not held back.
        """
        dim, width = step.space.dim, step.parallel
        if search is LmMaEs:
            return min(max(width, population(dim)), dim, LARGEST_POPULATION)
        wide = min(width, TRIALS * dim) // TILES[1] * TILES[1]
        return ROWS if search is BlockRestarts else max(wide, ROWS)

    def ranked(self, state: State, step: Step) -> tuple[State, Float[Array, " A"]]:
        """Return the state and each arm's urgency, which is lowest for the one owed most.

        What has been spent since the last call is owed to all arms, by their weights. Differential
        grouping comes before all of them.
        """
        accounts, value, schedule = state.shared, step.history.best_fitness, step.schedule
        context, grouping = self.context(state, state.slots, step), self.using(BisectionGrouping)
        able = self.able(context) & accounts.grouped & ~grouping
        able &= ~step.task.noisy | self.column("with_noise")
        rate = accounts.rate * able
        stalled = ~(rate.max() * step.space.dim > _NEGLIGIBLE * abs(value))
        lead = rate / jnp.maximum(rate.max(), blur(value) + jnp.finfo(rate.dtype).tiny)
        weights = jnp.array([arm.weight(context, stalled) for arm in self.arms])
        weights = able * (weights + schedule.leader_bonus * schedule.local * lead)
        # With noise only one arm is able, and it must run whatever its share.
        weights = jnp.where(weights.any(), weights, able)

        credit = accounts.credit * (weights > 0)
        credit -= credit.sum() * weights / jnp.where(weights.any(), weights.sum(), 1)
        most = 2 * max(slice_length(step), step.parallel)  # so that no arm hoards its share
        untried = (accounts.spent < slice_length(step)) & self.column("local")
        urgency = jnp.where(weights > 0, -credit - 2 * most * untried, jnp.inf)
        probing = grouping & ~context.grouping.finished & has_a_start(step)
        state = state._replace(shared=accounts._replace(credit=credit.clip(-most, most)))
        return state, jnp.where(probing, -jnp.inf, urgency)

    def begun(self, state: State, arm: IntScalar, key: PRNGKeyArray, step: Step) -> TimeSlice:
        """Return the record of an arm's next time slice, with its own copy of the incumbent.

        The merged incumbent has no value yet, so only an arm that evaluates it starts there. The
        others start at the best point.
        """
        history, zero = step.history, jnp.zeros(())
        suggests, local = take(self.column("suggests"), arm), take(self.column("local"), arm)
        point = jnp.where(suggests, state.shared.incumbent, history.best_point)
        start = Start(point, in_ranges(NEAR_STEP, step.space), jnp.int32(ROWS), zero)
        key_data = draw.bits(key, (2,))
        return TimeSlice(
            arm, key_data, start, jnp.int32(0), local, history.best_fitness, point, zero
        )

    def noted(
        self, slot: TimeSlice, batch: Evaluated, status: Status, step: Step
    ) -> tuple[TimeSlice, BoolScalar]:
        """Return the time slice with a batch's gains in its incumbent, and whether it is over.

        Beside other slots, one that suggests ends after every iteration, so that its changes are
        merged at once.
        """
        suggests, least = take(self.column("suggests"), slot.arm), batch.fitness.min()
        best = take(batch.points, argmin(batch.fitness))
        suggested = jnp.where(jnp.isnan(status.suggestion), best, status.suggestion)
        # Gains on an incumbent that has turned out worse than the best point are not to be trusted.
        trusted = least <= slot.incumbent_fitness
        known = jnp.where(suggests, step.history.best_point, slot.incumbent)
        # Half of the gains of all trials count, since those of rivals for one variable do not add.
        apart = jnp.sum(jnp.fmax(batch.fitness[0] - batch.fitness, 0)) / 2
        gain = jnp.where(suggests, apart, slot.incumbent_fitness - least)
        sound = trusted & (jnp.maximum(slot.incumbent_fitness, gain) < jnp.finfo(gain.dtype).max)
        slot = slot._replace(
            incumbent_fitness=jnp.minimum(slot.incumbent_fitness, least),
            incumbent=jnp.where(trusted, suggested, known),
            gain=slot.gain + jnp.where(sound, gain, 0),
        )
        slot, done = super().noted(slot, batch, status, step)
        pausable = take(np.array([arm.search.pausable for arm in self.arms]), slot.arm)
        over = pausable & (slot.spent >= slice_length(step))
        return slot, done | over | suggests & (step.parallel > 0)

    def closed(
        self,
        state: State,
        ended: Bool[Array, " A"],
        spent: Int[Array, " A"],
        status: Status,
        step: Step,
    ) -> State:
        """Return the state with arms charged, and the slices that have `ended` merged in."""
        old, slots, value = state.shared, state.slots, step.history.best_fitness
        rate = jnp.where(slots.gain > blur(value), slots.gain / slots.spent.clip(1), 0)
        rate = jnp.maximum(rate, old.rate * _MEMORY ** (slots.spent / slice_length(step)))
        # A slice's changes count if no other has moved those variables meanwhile, or if it leads.
        changed = ended[:, None] & (slots.incumbent != slots.start.point)
        alone = jnp.all(~changed | (old.incumbent == slots.start.point), axis=1)
        changed &= (alone | (slots.incumbent_fitness <= value) | self.column("suggests"))[:, None]
        merged = jnp.where(changed, slots.incumbent, -jnp.inf).max(axis=0)
        accounts = old._replace(
            spent=old.spent + spent,
            rate=jnp.where(ended, rate, old.rate),
            credit=old.credit - spent,
            incumbent=jnp.where(changed.any(axis=0), merged, old.incumbent),
        )
        due = ~old.grouped & state.of(BisectionGrouping).finished & has_a_start(step)
        return when(due, lambda own: self._grouped(own, step), state._replace(shared=accounts))

    def _grouped(self, state: State, step: Step) -> State:
        """Return the state with the groups cut into blocks, and every search prepared for them."""
        grouping, best = state.of(BisectionGrouping), step.history.best_point
        blocks = Blocks.of(grouping.groups, grouping.blocks, step.space)
        accounts = state.shared._replace(incumbent=best, blocks=blocks, grouped=jnp.array(True))
        state = state._replace(shared=accounts)
        context = self.context(state, self.begun(state, jnp.int32(0), step.key, step), step)
        return state.with_each_search(lambda search: search.prepare(context))


def slice_length(step: Step) -> int:
    """Return the number of evaluations after which a time slice ends."""
    return max(step.space.dim, _SHORTEST_SLICE)
