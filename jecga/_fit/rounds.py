"""The global search of a fit. It goes in rounds of fixed shape, which suit a GPU.

A few slots each hold a descent by Levenberg-Marquardt, at first from the starts of `opening.py`. In
each later round, a slot whose descent has ended screens some candidates, and starts again from the
best. The slots make them in different ways: anywhere, on logarithmic scales, near the best point,
and by mixing new values into that.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jecga._fit.data import Weighted
from jecga._fit.levenberg_marquardt import (
    Descent,
    chosen,
    data_size,
    diagonal_of,
    iterated,
    projected,
    rounding_of,
)
from jecga._fit.residuals import Residuals

SLOTS, _ITERATIONS = 4, 6
OPTIMA = 5  # the distinct ones that are kept
AS_GOOD = 2 * np.log(100)  # variances by which a fit is worse if it is a hundredth as likely
_DECADES = 4  # below the larger bound, on the logarithmic scale of a range that holds 0
_TAIL, _TAIL_DECADES = 0.25, 12  # so many of those values go down by so many more
_DISTINCT = 0.1  # variances by which the sum of squares would rise on the way to another optimum
_HOPS, _HOP_SIZES = 0.5, (0.2, 0.8)  # of the rounds; and deviations of the logarithm of a factor
_GAIN = 1e-6  # relative


class State(NamedTuple):
    descents: Descent
    optima: Float[Any, "F A D"]  # best first
    values: Float[Any, "F A"]
    best: Float[Any, "F D"]  # which may not have converged
    best_value: Float[Any, " F"]
    best_diagonal: Float[Any, "F D"]
    best_pattern: Float[Any, " F"]
    spent: Int[Any, " F"]
    gained: Int[Any, " F"]  # the evaluations at its last gain


class Draws(NamedTuple):
    """A round's random numbers. All data sets share them, so none depends on its company."""

    fresh: Float[Any, "S K N"]  # values of the N parameters that are not linear
    source: Int[Any, "S K N"]  # of each value: a parameter of the best point, or -1 for `fresh`
    factor: Float[Any, "S K N"]  # of a value from the best point


def candidates_in_a_slot(residuals: Residuals) -> int:
    return int(np.clip(4 * (residuals.dim - residuals.linear), 8, 16))


def costs(residuals: Residuals) -> tuple[int, int]:
    """The most evaluations of all slots in a screening, and in an iteration."""
    screening = candidates_in_a_slot(residuals) * (1 + residuals.linear)
    return SLOTS * screening, SLOTS * (residuals.dim + 2)


def first_state(starts: Float[np.ndarray, "F S D"], spent: int) -> State:
    count, _, dim = starts.shape
    descents, none = Descent.at(starts, np.ones((count, SLOTS), bool), np), np.zeros((count, dim))
    optima, values = np.zeros((count, OPTIMA, dim)), np.full((count, OPTIMA), np.inf)
    counts = np.full((2, count), spent, np.int32)
    return State(descents, optima, values, starts[:, 0], values[:, 0], none, none[:, 0], *counts)


def in_logs(share: Any, lower: Any, upper: Any, random: np.random.Generator) -> np.ndarray:
    """Values at these shares of the decades between the bounds, with a sign that those allow."""
    largest = np.maximum(-lower, upper)
    least = np.where(lower * upper > 0, np.minimum(abs(lower), abs(upper)), largest / 10**_DECADES)
    sign = np.where(random.uniform(lower, upper, share.shape) < 0, -1, 1)
    tail = 10 ** (-_TAIL_DECADES * np.maximum(1 - share / _TAIL, 0) * (lower * upper <= 0))
    return np.clip(sign * tail * least * (largest / least) ** share, lower, upper)


def with_least_linear(
    residuals: Residuals, others: Float[Any, "... N"], xp: Any
) -> Float[Any, "... D"]:
    """Linear parameters are solved for from small values, since large ones would add rounding."""
    least = np.clip(0, *residuals.ranges[2:4])[: residuals.linear]
    return xp.concatenate([xp.broadcast_to(least, others.shape[:-1] + least.shape), others], -1)


def draws_for(residuals: Residuals, seed: int, number: int) -> Draws:
    """A slot's values of one parameter are stratified, as in a Latin hypercube."""
    random, count = np.random.default_rng([seed, number]), candidates_in_a_slot(residuals)
    _, _, lower, upper, only_logs = (side[residuals.linear :] for side in residuals.ranges)
    shape = SLOTS, count, len(lower)
    slot, strata = np.arange(SLOTS)[:, None, None], random.random(shape).argsort(axis=1)
    mixes, share = (slot >= 2) & (shape[2] > 1), (strata + random.random(shape)) / count
    logs = random.random(shape) < np.where(slot == 0, 0, np.where(slot == 1, 0.75, 0.4))
    evenly = lower + share * (upper - lower)
    fresh = np.where(logs | only_logs, in_logs(share, lower, upper, random), evenly)

    # A slot changes the same parameters in all its candidates, or the least felt would always win.
    places, order = np.arange(shape[2]), random.random((SLOTS, 1, shape[2])).argsort(axis=2)
    source = np.where(order < np.where(slot == 2, 1, random.integers(1, 4)), -1, places)
    if shape[2] > 1 and random.random() < 1 / 3:  # like terms may have taken each other's places
        pair, source[3] = random.choice(places, 2, replace=False), places
        source[3, 0, pair] = pair[::-1]
    factor = np.ones(shape)
    if random.random() < _HOPS:  # terms that overlap have optima close together
        source[2] = places
        factor[2] = np.exp(random.uniform(*_HOP_SIZES) * random.normal(size=shape[1:]))
    source = np.broadcast_to(np.where(mixes, source, -1), shape).astype(np.int32)
    return Draws(fresh, source, factor)


def descended(residuals: Residuals, state: State, data: Weighted, budget: Any) -> State:
    """The second half of a round. No data set passes the `budget`."""
    xp, iteration = residuals.xp, costs(residuals)[1]

    def step(state: State) -> State:
        old = state.descents
        paused = old.running & (state.spent + iteration > budget)[:, None]
        matters = _that_matters(
            residuals, xp.minimum(state.best_value, old.value.min(axis=1)), data
        )
        new, spent = iterated(residuals, old._replace(running=old.running & ~paused), data, matters)
        return state._replace(descents=new, spent=state.spent + spent.sum(axis=1, dtype=np.int32))

    state = residuals.repeated(_ITERATIONS, step, state, lambda state: state.descents.running)
    return _reviewed(residuals, state, data)


def restarted(
    residuals: Residuals, state: State, data: Weighted, draws: Draws, budget: Any
) -> State:
    """The first half of a round."""
    xp, linear, ranges = residuals.xp, residuals.linear, residuals.ranges
    affordable = state.spent + sum(costs(residuals)) <= budget
    sets, (_, count, _) = len(state.best), draws.fresh.shape
    inherited = draws.factor * state.best[:, linear:][:, draws.source]
    others = xp.where(draws.source < 0, draws.fresh, inherited)
    others = xp.clip(others, ranges.lower[linear:], ranges.upper[linear:])
    points = with_least_linear(residuals, others, xp)
    restarts = ~state.descents.running & affordable[:, None]
    wanted = xp.repeat(restarts, count, axis=1)
    points, values, _ = projected(residuals, points.reshape(sets, SLOTS * count, -1), data, wanted)
    first = xp.argmin(values.reshape(sets, SLOTS, count), axis=2) + count * np.arange(SLOTS)
    begun = Descent.at(xp.take_along_axis(points, first[..., None], axis=1), restarts, xp)
    return state._replace(
        descents=chosen(restarts, begun, state.descents, xp),
        spent=state.spent + wanted.sum(axis=1, dtype=np.int32) * (1 + linear),
    )


def _reviewed(residuals: Residuals, state: State, data: Weighted) -> State:
    xp, descents = residuals.xp, state.descents
    leads = np.arange(SLOTS) == xp.argmin(descents.value, axis=1)[:, None]
    value, diagonal = descents.value.min(axis=1), diagonal_of(descents.hessian, xp)
    fields = descents.point, diagonal, descents.pattern
    point, own, pattern = (chosen(leads, x, xp.zeros_like(x), xp).sum(axis=1) for x in fields)
    better, rounding = value < state.best_value, rounding_of(residuals, data_size(data, xp))
    gains = value + _GAIN * value + 100 * rounding < state.best_value

    points = xp.concatenate([state.optima, descents.point], axis=1)
    values = xp.concatenate([state.values, xp.where(descents.converged, descents.value, xp.inf)], 1)
    best_value = xp.minimum(value, state.best_value)
    best_diagonal = chosen(better, own, state.best_diagonal, xp)
    apart = xp.sum(best_diagonal[:, None, None] * (points[:, None] - points[:, :, None]) ** 2, -1)
    near = apart <= _DISTINCT * variance_of(residuals, best_value, data, xp)[:, None, None]
    values = xp.where(xp.any(near & _ahead(values), axis=2), xp.inf, values)
    place = _ahead(values).sum(axis=2)[:, None] == np.arange(OPTIMA)[:, None]
    return State(
        descents._replace(converged=descents.converged & False),
        xp.where(place[..., None], points[:, None], 0).sum(axis=2),
        xp.where(place, values[:, None], 0).sum(axis=2),
        chosen(better, point, state.best, xp),
        best_value,
        best_diagonal,
        xp.where(better, pattern, state.best_pattern),
        state.spent,
        xp.where(gains, state.spent, state.gained),
    )


def variance_of(residuals: Residuals, value: Any, data: Weighted, xp: Any) -> Float[Any, " F"]:
    """Of a residual, by the fit with this sum of squares. An exact fit still has its rounding."""
    freedom = xp.maximum(xp.sum(data.weights > 0, axis=1) - residuals.dim, 1)
    return value / freedom + 1e4 * rounding_of(residuals, data_size(data, xp))


def _that_matters(residuals: Residuals, best: Float[Any, " F"], data: Weighted) -> Float[Any, " F"]:
    return best + AS_GOOD * variance_of(residuals, best, data, residuals.xp)


def _ahead(values: Float[Any, "F K"]) -> Bool[Any, "F K K"]:
    """For each, those that rank before it."""
    own, others = values[:, :, None], values[:, None]
    return (others < own) | (others == own) & np.tri(values.shape[1], k=-1, dtype=bool)
