"""The global search of a fit goes in rounds of fixed shape, which suit a GPU.

A few slots each hold a descent by Levenberg-Marquardt, at first from the best points of the initial
design. In each later round, a slot whose descent has ended screens some candidates, and starts
again from the best. Between rounds, the host decides which data sets go on.
"""

import functools
import itertools
import operator
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from jecga._checks import InputError
from jecga._fit import candidates, uncertainty
from jecga._fit.candidates import SLOTS, Restarts, Table
from jecga._fit.data import Block
from jecga._fit.levenberg_marquardt import (
    Descent,
    autocorrelation_of,
    iterated,
    projected,
    scales_of,
    started,
)
from jecga._fit.model import OUTAGE
from jecga._fit.residuals import Residuals
from jecga._fit.shapes import Counts, Function, Points, SetMask, T, chosen
from jecga._fit.uncertainty import AS_GOOD, Linearized, Uncertainty

Slots = tuple[Descent, Counts]  # with the evaluations that each data set has left
State = tuple[Slots, Descent]  # and the best descents so far

# Numbers in the largest array of a call. On a CPU they should stay in its cache.
_CPU_NUMBERS, _GPU_NUMBERS = 1 << 18, 1 << 24
_ITERATIONS = 6  # in a round
_FEWEST_ITERATIONS = 8  # that a budget must allow
OPTIMA = 5  # the distinct ones that are kept
_NEGLIGIBLE = 1e-3  # a gain, in variances
_LINEARIZATIONS = 3  # at most, for the error bars and for two last steps
_CHECKS = 8  # calls of the model that check an answer
# The initial design's share of the budget: while it can cover the parameters that are not linear,
# which it can up to so many; and with more.
_SHARE, _COVERED, _SPARSE_SHARE = 0.3, 3, 0.08
_MOST_KEPT = 1 << 25  # numbers in its table: a larger one is computed anew for each block
# Shares of the budget to go on for without a gain: for each parameter that is not linear, since
# optima multiply with those, and at most.
_PATIENCE, _MOST_PATIENCE = 0.15, 0.6
_MANY, _HASTE = 100, 0.06  # data sets, from which one that leaves only noise has less patience
_WHITE = 16  # the most autocorrelation that white noise shows, in all but one series of a thousand


class Search:
    """The search for one model, which serves any number of blocks of its data sets.

    Attributes:
        width: the data sets in one call of a step.
        design, kept: the pieces of the initial design, and their tables unless those are too large.
        allowance: the evaluations that each may spend in the rounds.
    """

    def __init__(self, residuals: Residuals, budget: int, seed: int, gpu: bool) -> None:
        """Share out the budget, and size the calls of the steps for a CPU or a GPU."""
        self.residuals, data = residuals, residuals.data
        room = _GPU_NUMBERS if gpu else _CPU_NUMBERS
        terms, nonlinear = 1 + residuals.linear, residuals.nonlinear
        if budget < (least := _FEWEST_ITERATIONS * _iteration_cost(residuals)):
            raise InputError(f"budget={budget} is too small for a few steps: give {least} or more.")
        screened, size = np.clip(4 * nonlinear, 8, 16), len(data.usable)
        rows = max(SLOTS * screened * terms, _iteration_cost(residuals))
        self.width = np.clip(room // (rows * max(size, residuals.dim)), 1, data.count)
        self.restarts = functools.partial(candidates.restarts_for, residuals, screened, seed)
        self.bound = functools.cache(residuals.bound)

        share = _SHARE if nonlinear <= _COVERED else _SPARSE_SHARE
        count = max(int(share * budget) // (SLOTS * terms), 1)
        # A piece of the table is read only once in a call, so it may be larger than the room.
        largest = max(8 * room // (SLOTS * terms**2 * max(size, self.width)), 1)
        pieces = -(-count // largest)
        count -= count % pieces
        self.design = np.split(candidates.initial_design(residuals, count, seed), pieces, axis=1)
        self.design_cost = SLOTS * count * terms
        self.linearizing_cost = 1 + 4 * residuals.dim
        reserve = _LINEARIZATIONS * self.linearizing_cost + _CHECKS + budget // OUTAGE
        self.allowance = budget - residuals.model.calls - self.design_cost - reserve
        self.kept = list(self._tables()) if self.design_cost * size <= _MOST_KEPT else None

        self.patience = budget * min(_PATIENCE * nonlinear, _MOST_PATIENCE)
        self.haste = min(_HASTE * (nonlinear - 1), 1) if data.count >= _MANY else 1

    def optima(self, data: Block, wanted: SetMask) -> Slots:
        """Search until each of the `wanted` data sets has settled, or has spent its budget.

        One has settled if its best descent has converged, and it has gone on for as long again as
        its last gain took, and then for its patience.

        Returns:
            The best descents, in order and with distinct optima first, and the evaluations spent.
        """
        descents = jax.tree.map(np.array, started(self._starts(data, wanted)))
        left = np.full(len(wanted), self.allowance)
        slots = descents, left
        optima = _taken(descents, np.zeros((len(wanted), OPTIMA), int))
        going, gained = wanted.copy(), np.zeros_like(left)
        # If the data show no pattern, as when they are shuffled, white residuals say nothing.
        mean = (data.values.sum(1) / data.used)[:, None]
        patterned = autocorrelation_of((data.weights > 0) * (data.values - mean)) > _WHITE
        for number in itertools.count():
            before, best = left.copy(), optima.value[:, 0].copy()
            if number:
                self._update(
                    restarted, going, slots, (data, optima.point[:, 0]), self.restarts(number)
                )
            self._update(descended, going, (slots, optima), (data,))

            spent, value = self.allowance - left, optima.value[:, 0]
            gains = value + _NEGLIGIBLE * self.residuals.variance(value, data) < best
            gained[gains] = spent[gains]
            explained = patterned & (optima.autocorrelation[:, 0] < _WHITE)
            patience = np.where(explained, self.haste * self.patience, gained + self.patience)
            going &= (left < before) & ~(optima.converged[:, 0] & (spent - gained >= patience))
            if not going.any():
                break
        return optima, (spent + self.design_cost) * wanted

    def polished(
        self, optima: Descent, data: Block, spent: Counts
    ) -> tuple[Linearized, Uncertainty]:
        """Linearize each best point exactly, and take steps that the normal equations missed.

        The evaluations are added to `spent`.
        """
        residuals, trials, wanted = self.residuals, optima.point[:, 0], optima.value[:, 0] < np.inf
        scales = scales_of(optima, data)[:, :1]
        dim, (count, size) = residuals.dim, data.values.shape
        shapes = (dim,), (), (size,), (dim, size), ()
        exact = Linearized(*(np.full((count, *shape), np.nan) for shape in shapes))
        for _ in range(_LINEARIZATIONS):
            self._update(uncertainty.linearized, wanted, exact, (data, trials, scales))
            spent += wanted * self.linearizing_cost
            errors = uncertainty.decomposed(exact, residuals)
            wanted &= errors.promise > _NEGLIGIBLE * residuals.variance(exact.value, data)
            trials = residuals.clipped(exact.point + errors.step)
            if not wanted.any():
                break
        return exact, errors

    def _tables(self) -> Iterator[Table]:
        """Yield the model's values on each piece of the initial design."""
        return map(jax.device_get, map(self.bound(candidates.tabulated), self.design))

    def _starts(self, data: Block, wanted: SetMask) -> Points:
        """Return each slot's best point in the initial design. A guess replaces the worst."""
        points = np.zeros((len(wanted), SLOTS, self.residuals.dim))
        values = np.full(points.shape[:2], np.inf)
        for table in self.kept or self._tables():
            self._update(candidates.best_in_table, wanted, (points, values), (data,), table)
        if data.p0.size:
            points[np.arange(len(wanted)), values.argmax(axis=1)] = data.p0[:, self.residuals.order]
        return points

    def _update(
        self, step: Function, wanted: SetMask, state: Any, own: tuple, *shared: Any
    ) -> None:
        """Replace the `wanted` rows of `state` by those of `step(residuals, state, *own, *shared)`.

        The arrays in `state` and `own` have a row for each data set, and go `width` rows at a time.
        """
        places = np.flatnonzero(wanted)
        for first in range(0, len(places), self.width):
            rows = places[first : first + self.width]
            if self.residuals.xp is not np:  # a program has a fixed shape, so some rows repeat
                rows = np.resize(rows, self.width)
            new = self.bound(step)(*jax.tree.map(operator.itemgetter(rows), (state, *own)), *shared)
            for whole, part in zip(jax.tree.leaves(state), jax.tree.leaves(new), strict=True):
                whole[rows] = part


def restarted(
    residuals: Residuals, slots: Slots, data: Block, best: Points, restarts: Restarts
) -> Slots:
    """Start each descent that has ended again, from the best of its slot's new candidates."""
    (descents, left), (fresh, factor, source) = slots, restarts
    points = residuals.clipped(fresh + factor * best[:, source])
    sets, _, count, dim = points.shape
    cost = count * (1 + residuals.linear)
    idle = ~descents.running & (left >= SLOTS * cost + _iteration_cost(residuals))[:, None]
    points, values, _ = projected(
        residuals, points.reshape(sets, -1, dim), data, idle.repeat(count, axis=1)
    )
    winners = values.reshape(sets, SLOTS, count).argmin(2) + count * np.arange(SLOTS)
    begun = started(_taken(points, winners))
    return chosen(idle, begun, descents), left - cost * idle.sum(1)


def descended(residuals: Residuals, state: State, data: Block) -> State:
    """Take a round's iterations, as far as the evaluations left allow, and update the optima."""
    (slots, optima), xp = state, residuals.xp

    def step(slots: Slots) -> Slots:
        """Take one iteration in each running descent whose data set can still afford it."""
        old, left = slots
        if xp is np and not old.running.any():
            return slots
        running = old.running & (left >= _iteration_cost(residuals))[:, None]
        least = xp.minimum(optima.value[:, 0], old.value.min(1))
        matters = least + AS_GOOD * residuals.variance(least, data)
        new, spent = iterated(residuals, old._replace(running=running), data, matters)
        return new, left - spent

    slots = residuals.repeated(_ITERATIONS, step, slots)
    both = jax.tree.map(lambda *parts: xp.concatenate(parts, axis=1), optima, slots[0])
    variance = residuals.variance(both.value.min(1), data)[:, None]
    both = _taken(both, xp.argsort(both.value + _NEGLIGIBLE * variance * ~both.converged))
    # The best stays first, and is followed by the distinct ones that have converged.
    needless = uncertainty.repeats(both.point, both.hessian[:, 0], variance) | ~both.converged
    order = xp.argsort(needless * np.arange(OPTIMA + SLOTS), stable=True)
    return slots, _taken(both, order[:, :OPTIMA])


def _taken(arrays: T, slots: Int[Any, "F n"]) -> T:
    """Return those slots of each data set, from all arrays of a pytree."""
    return jax.tree.map(operator.itemgetter((np.arange(len(slots))[:, None], slots)), arrays)


def _iteration_cost(residuals: Residuals) -> int:
    """Return the most evaluations that one iteration of all slots takes."""
    return SLOTS * (residuals.dim + 2)
