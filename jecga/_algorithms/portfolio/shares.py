"""The arms of a run of many variables, and their accounts. Most goes to whichever gains most."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jecga._algorithms.numerics.rounding import blur
from jecga._algorithms.protocol import Search
from jecga._algorithms.searches.contexts import BlockContext
from jecga._algorithms.searches.coordinate import CoordinateSearch
from jecga._algorithms.searches.lbfgs import Lbfgs
from jecga._algorithms.searches.ma_es.blocks import BlockMaEs
from jecga._algorithms.searches.ma_es.lm_ma_es import LmMaEs
from jecga._algorithms.searches.ma_es.restarts import BlockRestarts
from jecga._algorithms.searches.mixing.search import SlicedMixing
from jecga._algorithms.searches.transfers import Transfers
from jecga._kernels.order import argmax
from jecga._run.history import RunHistory

_TRIAL = 0.1  # of its share: what an arm gets without gains, to show whether it would have some
_MEMORY = 0.3  # of a rate of gain, from one time slice to the next
# The run has stalled if, at the best rate, so many evaluations for each variable would gain less
# than this part of the value.
_HORIZON, _NEGLIGIBLE = 100, 1e-4

Stalled = Bool[Array, ""]


class SlicedArm(NamedTuple):
    name: str
    search: type[Search[Any]]
    weight: Callable[[BlockContext, Stalled], Array | float]  # while it gains nothing
    early: bool = False  # it gets a time slice before any arm has its second
    local: bool = False
    suggests: bool = False  # its slices end with a `Merge`
    with_noise: bool = False  # it only ranks a population, which is all that works then


def _on_trial(context: BlockContext, stalled: Stalled) -> Array:
    return _TRIAL * context.schedule.local


def _learning(context: BlockContext, stalled: Stalled) -> Array:
    """A matrix gains little until it has been learned."""
    return jnp.where(context.blocks.probed & ~stalled, 4.0, _TRIAL) * context.schedule.local


def _exploring(stalled: Stalled) -> Array:
    return jnp.where(stalled, 1, _TRIAL**2)


def _lm_ma_es(context: BlockContext, stalled: Stalled) -> Array:
    usual, large = _exploring(stalled), context.blocks.large.any()
    multiple = jnp.where(large, jnp.maximum(usual, 2 * _TRIAL), _TRIAL * usual)
    return multiple * context.schedule.global_share


def _jumps(context: BlockContext, stalled: Stalled) -> Array:
    return _exploring(stalled) * context.schedule.mixing_share


def _restarts(context: BlockContext, stalled: Stalled) -> Array:
    trust = jnp.where(context.blocks.probed, 1, _TRIAL)
    return trust * _exploring(stalled) * context.schedule.global_share


def _mixing(context: BlockContext, stalled: Stalled) -> Array:
    """Only it makes no assumption about where a repaired trial ends up."""
    multiple = jnp.where(context.task.repaired is not None, 8, 2 * stalled)
    return context.blocks.large.any() * multiple * context.schedule.mixing_share


def _transfers(context: BlockContext, stalled: Stalled) -> Array:
    """Its last gains are rare, and no other search can make them."""
    return 10 * context.schedule.local


SLICED_ARMS = (
    SlicedArm("L-BFGS", Lbfgs, _on_trial, early=True, local=True),
    SlicedArm("coordinates", CoordinateSearch, _on_trial, early=True, local=True, suggests=True),
    SlicedArm("MA-ES", BlockMaEs, _learning, early=True, local=True, suggests=True),
    SlicedArm("LM-MA-ES", LmMaEs, _lm_ma_es, early=True, with_noise=True),
    SlicedArm("coordinate jumps", CoordinateSearch, _jumps, suggests=True),
    SlicedArm("MA-ES restarts", BlockRestarts, _restarts),
    SlicedArm("mixing", SlicedMixing, _mixing),
    SlicedArm("transfers", Transfers, _transfers, early=True),
)


class Shares(NamedTuple):
    """For each arm."""

    rate: Float[Array, " A"]  # gain for each evaluation
    credit: Float[Array, " A"]  # evaluations that it is owed
    spent: Int[Array, " A"]

    @classmethod
    def empty(cls, arms: int) -> "Shares":
        return cls(jnp.zeros(arms), jnp.zeros(arms), jnp.zeros(arms, np.int32))

    def after_slice(self, arm: Array, spent: Array, before: Array, history: RunHistory) -> "Shares":
        own, gain = np.arange(len(self.rate)) == arm, before - history.best_fitness
        rate = self.rated(own, gain, spent, before).rate
        return Shares(rate, self.credit - own * spent, self.spent + own * spent)

    def rated(self, ended: Any, gain: Array, spent: Array, before: Array) -> "Shares":
        """After the slices that have `ended`, with a `gain` on the value `before`."""
        counts = (gain > blur(before)) & (before < jnp.finfo(gain.dtype).max)
        rate = jnp.maximum(jnp.where(counts, gain / spent.clip(1), 0), _MEMORY * self.rate)
        return self._replace(rate=jnp.where(ended, rate, self.rate))

    def weights(
        self, arms: Sequence[SlicedArm], able: Bool[Array, " A"], context: BlockContext
    ) -> Float[Array, " A"]:
        rate, value, schedule = self.rate * able, context.history.best_fitness, context.schedule
        stalled = ~(rate.max() * _HORIZON * context.space.dim > _NEGLIGIBLE * abs(value))
        weights = jnp.array([arm.weight(context, stalled) for arm in arms])
        lead = rate / jnp.maximum(rate.max(), blur(value) + jnp.finfo(rate.dtype).tiny)
        weights = able * (weights + schedule.leader_bonus * schedule.local * lead)
        # With noise only one arm is able, and it must run whatever its share.
        return jnp.where(weights.sum() > 0, weights, able)

    def dealt(
        self, arms: Sequence[SlicedArm], able: Bool[Array, " A"], context: BlockContext
    ) -> tuple["Shares", Int[Array, ""]]:
        """With the last slice's evaluations owed to all by their weights, and who is owed most."""
        weights = self.weights(arms, able, context)
        credit = self.credit - self.credit.sum() * weights / weights.sum()
        untried = (self.spent == 0) & np.array([arm.early for arm in arms])
        claim = jnp.where(untried, jnp.inf, credit)
        return self._replace(credit=credit), argmax(jnp.where(weights > 0, claim, -jnp.inf))
