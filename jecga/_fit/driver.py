"""Fitting all data sets, a block at a time, so that memory does not grow with their number."""

import functools
import operator
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jecga._batch.devices import Request
from jecga._fit import opening, rounds
from jecga._fit.compiled import Programs
from jecga._fit.data import Weighted
from jecga._fit.levenberg_marquardt import chosen, data_size
from jecga._fit.model import LONG_RUN, MOST_CHECKS, scope
from jecga._fit.overruns import IndexCheck
from jecga._fit.residuals import Linearized, Plain, Residuals, Traced
from jecga._fit.stopping import Stopping, has_a_pattern, has_converged
from jecga._fit.uncertainty import Uncertainty, rivals_among
from jecga._host.calls.cores import cores

_MOST_KEPT = 1 << 25  # numbers of the opening's table: a larger one is computed for each block
# Numbers in the largest array of a call. On a CPU they should stay in its cache.
_CPU_NUMBERS, _GPU_NUMBERS = 1 << 18, 1 << 27
_ARRAYS_AT_ONCE = 16  # of that size, which the memory of a GPU must hold
_LAST_STEPS, _WORTH_A_STEP = 2, 1e-3  # the second is a gain, in variances
_CALLS_IN_A_BLOCK = 32  # so that little of a round's last call is padding


class Found(NamedTuple):
    """For some data sets, in the order of the search's parameters."""

    status: Shaped[np.ndarray, " F"]
    points: Float[np.ndarray, "F D"]
    chi_square: Float[np.ndarray, " F"]
    used: Int[np.ndarray, " F"]  # residuals
    evaluations: Int[np.ndarray, " F"]
    covariance: Float[np.ndarray, "F D D"]
    at_bound: Bool[np.ndarray, "F D"]
    undetermined: Bool[np.ndarray, "F D"]
    rivals: Float[np.ndarray, "F A D"]
    rival_values: Float[np.ndarray, "F A"]  # NaN where there is none


def last_calls(residuals: Residuals) -> int:
    """For the error bars, and again for each of the last steps."""
    return 1 + residuals.dim * (4 if isinstance(residuals, Plain) else 1)


def _room(request: Request) -> int:
    """Return how many numbers the largest array of a call may hold."""
    if not request.gpu_step:
        return _CPU_NUMBERS
    limits = ((each.memory_stats() or {}).get("bytes_limit", np.inf) for each in request.devices)
    return int(min(_GPU_NUMBERS, min(limits) / (8 * _ARRAYS_AT_ONCE)))


def _linearized(residuals: Residuals, *arguments: Any) -> Linearized:
    return residuals.linearized(*arguments)


class Driver:
    def __init__(
        self, residuals: Residuals, request: Request, budget: int, seed: int, absolute_sigma: bool
    ) -> None:
        self.residuals, self.request, self.absolute_sigma = residuals, request, absolute_sigma
        self.programs = Programs(residuals, request) if isinstance(residuals, Traced) else None
        self.budget = budget - (1 + _LAST_STEPS) * last_calls(residuals)
        # For checks: of the answer and its indices, that the model has not changed, and of outages.
        self.budget -= MOST_CHECKS + 2 + (0 if self.programs else budget // LONG_RUN)
        self.draws = functools.cache(functools.partial(rounds.draws_for, residuals, seed))
        self.tabulated, self.best_in = self._step(opening.tabulated), self._step(opening.best_in)
        self.restarted, self.descended = self._step(rounds.restarted), self._step(rounds.descended)
        self.linearized, self.check_indices = self._step(_linearized), IndexCheck(residuals)
        # For where JAX's derivatives are not finite. These are compiled only if that happens.
        rough = Traced(residuals.model, residuals.data, residuals.layout)
        self.descended_by_differences = self._step(rounds.descended, rough)
        self.linearized_by_differences = self._step(_linearized, rough)

        data, linear = residuals.data, residuals.linear
        size = data.size * (1 + data.complex)
        room, rows = _room(request), max(rounds.costs(residuals))
        self.width = int(np.clip(room // (rows * max(size, residuals.dim)), 1, data.count))
        # A piece of the table is read once in a call, so it may be larger.
        largest = 8 * room // ((1 + linear) ** 2 * max(size, self.width))
        self.pieces = opening.in_pieces(residuals, budget, largest, seed)
        calls = sum(map(len, self.pieces)) * (1 + linear)
        spent = residuals.model.calls + calls
        self.stopping = Stopping.of(budget, spent, residuals.dim - linear, data.count)
        self.tables = list(self._tables()) if calls * size <= _MOST_KEPT else None

    def _step(self, function: Any, residuals: Residuals | None = None) -> Any:
        bound = functools.partial(function, residuals or self.residuals)
        return bound if self.programs is None else self.programs.compiled(bound)

    def _tables(self) -> Iterator[opening.Table]:
        data = self.residuals.data
        first, _ = data.block(0, 1)
        alike = data.count == 1 or first.whitener is not None
        used = first.weights > 0 if alike else np.tile(~data.unusable, (1, 1 + data.complex))
        blank = Weighted(np.zeros(used.shape), used.astype(float), first.whitener)
        return (jax.device_get(self.tabulated(points, blank)) for points in self.pieces)

    def blocks(self) -> Iterator[Found]:
        """In order. Compiled ones go to all cores or devices."""
        count, devices = self.residuals.data.count, self.request.devices
        threads = len(devices) if self.request.gpu_step else cores() if self.programs else 1
        calls = min(_CALLS_IN_A_BLOCK if self.programs else 1, -(-count // (threads * self.width)))
        size = self.width * (1 if self.request.gpu_step else calls)
        spans = [(first, min(first + size, count)) for first in range(0, count, size)]
        if threads == 1 or len(spans) == 1:
            yield from (self._block(*span, devices[0]) for span in spans)
            return
        pool = ThreadPoolExecutor(threads, "jecga")
        try:
            places = (devices[number % len(devices)] for number in range(len(spans)))
            yield from pool.map(self._block, *zip(*spans, strict=True), places)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def check_at(self, point: Float[np.ndarray, " D"]) -> None:
        """Refuse an answer whose values are not those of the user's own call of the model."""
        model, before = self.residuals.model, self.residuals.model.calls
        model.check_at(self.residuals.layout.all_of(point, model.parameters))
        if self.programs is not None:
            self.programs.check_at(point)
        model.checks += model.calls - before

    def _block(self, first: int, stop: int, device: Any) -> Found:
        residuals = self.residuals
        data, bad_sigma = residuals.data.block(first, stop)
        used = np.sum(data.weights > 0, axis=1)
        sound = ~bad_sigma & (used >= residuals.dim)
        with scope(device):
            state, settled = self._searched(self._first_state(first, data, sound), data, sound)
            found = np.isfinite(state.best_value)
            exact, errors = self._finished(state, data, found)
            found = np.isfinite(state.best_value)
            state.spent[found] += self.check_indices(state.best, data, found)
            chi_square = np.where(found, state.best_value, np.nan)
            freedom = np.where(used > residuals.dim, used - residuals.dim, np.nan)
            variance = np.ones(len(used)) if self.absolute_sigma else chi_square / freedom
            covariance, undetermined = errors.scaled(variance, residuals.ranges)
            if not self.absolute_sigma:
                variance = rounds.variance_of(residuals, state.best_value, data, np)
            rivals = rivals_among(state, exact.columns, variance, undetermined)
        conditions = {"bad_sigma": bad_sigma, "too_few_points": ~sound, "no_finite_value": ~found}
        conditions["converged"] = settled
        return Found(
            np.select(list(conditions.values()), list(conditions), "budget"),
            np.where(found[:, None], state.best, np.nan),
            chi_square,
            used,
            state.spent * sound,
            covariance,
            errors.at_bound & found[:, None],
            undetermined & found[:, None],
            state.optima,
            np.where(rivals & found[:, None], state.values, np.nan),
        )

    def _first_state(
        self, first: int, data: Weighted, sound: Bool[np.ndarray, " F"]
    ) -> rounds.State:
        """Any `p0` takes the place of the worst start."""
        residuals, p0 = self.residuals, self.residuals.model.parameters.p0
        starts = np.tile(residuals.ranges.start_lower, (len(sound), rounds.SLOTS, 1))
        least = np.full(starts.shape[:2], np.inf)
        for table in self.tables or self._tables():
            for rows in self._calls(sound):
                points, values = map(np.asarray, self.best_in(table, data.at(rows)))
                starts[rows] = np.where((values <= least[rows])[..., None], points, starts[rows])
                least[rows] = np.minimum(values, least[rows])
        if p0 is not None:
            own = p0 if p0.ndim == 1 else p0.reshape(-1, p0.shape[-1])[first : first + len(sound)]
            starts[np.arange(len(sound)), least.argmax(axis=1)] = own[..., residuals.layout.order]
        return rounds.first_state(starts, self.stopping.opening)

    def _searched(
        self, state: rounds.State, data: Weighted, sound: Bool[np.ndarray, " F"]
    ) -> tuple[rounds.State, Bool[np.ndarray, " F"]]:
        """And the data sets that have converged. Only those that go on take part in a round."""
        state, going, budget = jax.tree.map(np.array, state), sound.copy(), np.int32(self.budget)
        patterned, number = has_a_pattern(data), 0
        rough = np.zeros(len(going), bool)  # the data sets that have met a derivative of NaN
        while going.any():
            before = state.spent.copy()
            for by_differences in False, True:
                descended = self.descended_by_differences if by_differences else self.descended
                for rows in self._calls(going & (rough == by_differences)):
                    own, part = jax.tree.map(operator.itemgetter(rows), state), data.at(rows)
                    own = self.restarted(own, part, self.draws(number), budget) if number else own
                    new = jax.device_get(descended(jax.device_get(own), part, budget))
                    if self.residuals.automatic and not by_differences:
                        rough[rows] = spoiled = ~np.isfinite(new.descents.diagonal).all(axis=(1, 2))
                        if spoiled.any():  # they take this round again
                            rows, new = jax.tree.map(operator.itemgetter(~spoiled), (rows, new))
                    for table, values in zip(*map(jax.tree.leaves, (state, new)), strict=True):
                        table[rows] = values
            going &= ~self.stopping.has_settled(state, patterned) & (state.spent > before)
            number += 1
        return state, has_converged(state)

    def _finished(
        self, state: rounds.State, data: Weighted, found: Bool[np.ndarray, " F"]
    ) -> tuple[Linearized, Uncertainty]:
        """It changes `state` by steps that the normal equations were too inexact to find."""
        ranges, (count, size) = self.residuals.ranges, data.values.shape
        exact = Linearized(
            np.zeros((count, size)), np.zeros((count, len(ranges.lower), size)), np.ones(count)
        )
        scales = np.sqrt(data_size(data, np)[:, None] / state.best_diagonal)
        trials, wanted, errors = state.best.copy(), found, None
        state.best_value[found] = np.inf
        for _ in range(1 + _LAST_STEPS):
            for rows in self._calls(wanted):
                given = trials[rows, None], data.at(rows), scales[rows, None]
                new = jax.device_get(self.linearized(*given))
                spoiled = ~np.isfinite(new.columns).all(axis=(1, 2, 3))
                if self.residuals.automatic and spoiled.any():
                    new = chosen(spoiled, self.linearized_by_differences(*given), new, np)
                new = [part[:, 0] for part in new]
                values = np.sum(new[0] ** 2, axis=1)
                better = values < state.best_value[rows]
                tables = *exact, state.best, state.best_value
                for table, part in zip(tables, (*new, trials[rows], values), strict=True):
                    table[rows[better]] = part[better]
            state.spent[wanted] += last_calls(self.residuals)
            errors = Uncertainty.at(state.best, exact, ranges)
            scatter = rounds.variance_of(self.residuals, state.best_value, data, np)
            moved = wanted & np.all(trials == state.best, axis=1)
            wanted = moved & (errors.promise > _WORTH_A_STEP * scatter)
            trials = np.clip(state.best + errors.step, ranges.lower, ranges.upper)
            if not wanted.any():
                break
        assert errors is not None
        return exact, errors

    def _calls(self, wanted: Bool[np.ndarray, " F"]) -> Iterator[Int[np.ndarray, " W"]]:
        """The rows of each. A compiled one has a fixed number, so some repeat in the last."""
        (rows,) = np.nonzero(wanted)
        for first in range(0, len(rows), self.width):
            own = rows[first : first + self.width]
            yield np.resize(own, self.width) if self.programs else own
