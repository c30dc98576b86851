"""The points from which descents start: first the best of an initial design, and then restarts.

Candidates differ only in the parameters that are not linear, since the others are solved for. All
data sets share the random numbers, so that none depends on the others that come with it.

The model is evaluated once for each point of the initial design. What each data set makes of it,
with its own linear parameters, then takes only products of matrices. So for many data sets that
search is nearly free.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jecga._fit.data import Block
from jecga._fit.levenberg_marquardt import bounded_step, rise_by
from jecga._fit.residuals import Residuals
from jecga._fit.shapes import PerSlot, Points, chosen, finite_or

Starts = tuple[Points, PerSlot]  # for each slot of each data set, with their sums of squares
Restarts = tuple[Points, Points]  # `fresh` and `factor`: candidates are `fresh + factor * best`

SLOTS = 4
_DESIGN_IN_LOGS = 0.3  # of its points
_MOSTLY = 0.75  # a chance that a value is drawn on a logarithmic scale
_SLOTS_IN_LOGS = 0, _MOSTLY, 0.4, 0.4  # those chances in each slot's restarts
_DECADES = 16  # below the larger bound of a range that holds 0. Most values are in the first four.
_HOPS, _HOP_SIZES = 0.5, (0.2, 0.8)  # of the rounds; and deviations of the logarithm of a factor
_HOPELESS = 1e100  # stands for NaN in the table, where a weight of 0 must cancel it


class Table(NamedTuple):
    """K points of the initial design for each slot, and what the model gives there."""

    points: Points
    terms: Float[Any, "S K 1+L M"]  # the model's values, and its slopes along the linear parameters


def initial_design(residuals: Residuals, count: int, seed: int) -> Points:
    """Return `count` evenly spread points for each slot, which has its own part of the box."""
    late = np.linspace(0, 1, SLOTS * count)[:, None] > 1 - _DESIGN_IN_LOGS
    points = _sampled(residuals, np.random.default_rng(seed), SLOTS * count, _MOSTLY * late)
    return points[points[:, residuals.linear].argsort()].reshape(SLOTS, count, -1)


def tabulated(residuals: Residuals, points: Points) -> Table:
    """Evaluate the model at points of the initial design."""
    values, slopes = residuals.linear_terms(points)
    terms = [finite_or(values[:, :, None], _HOPELESS), finite_or(slopes, 0)]
    return Table(points, residuals.data.whitened(residuals.xp.concatenate(terms, axis=2)))


def best_in_table(residuals: Residuals, starts: Starts, data: Block, table: Table) -> Starts:
    """Replace each slot's start by its best point in the table, if that fits the data better."""
    xp, terms, weights = residuals.xp, table.terms, data.weights**2
    products = xp.inner(weights, terms[..., None, :] * terms[..., None, :, :])
    overlaps = xp.inner(weights * residuals.data.whitened(data.values), terms)
    # This leaves out the data's own sum of squares, which is the same for all points.
    squares = products[..., 0, 0] - 2 * overlaps[..., 0]
    if residuals.linear:
        old = table.points[..., : residuals.linear]
        quadratic = products[..., 0, 1:] - overlaps[..., 1:], products[..., 1:, 1:]
        squares += rise_by(bounded_step(residuals, old, *quadratic) - old, *quadratic)
    squares = finite_or(squares, np.inf)
    best = table.points[np.arange(SLOTS), squares.argmin(2)], squares.min(2)
    return chosen(best[1] <= starts[1], best, starts)


def restarts_for(residuals: Residuals, count: int, seed: int, number: int) -> Restarts:
    """Draw `count` candidates for each slot in round `number`.

    Slot 0 looks anywhere, and slot 1 mostly on logarithmic scales. Slot 2 redraws one value of the
    best point, or hops near it. Slot 3 redraws a few.
    """
    random, size = np.random.default_rng([seed, number]), residuals.dim - residuals.linear
    fresh = np.array([_sampled(residuals, random, count, chance) for chance in _SLOTS_IN_LOGS])
    factor = np.zeros(fresh.shape)
    if size > 1:
        # A slot changes the same parameters in all its candidates, or the least felt would win.
        own = factor[..., residuals.linear :]
        own[2], own[3] = (random.permutation(size) >= n for n in (1, random.integers(1, 4)))
        if random.random() < _HOPS:  # terms that overlap have optima close together
            own[2] = random.lognormal(0, random.uniform(*_HOP_SIZES), (count, size))
    return fresh * (factor == 0), factor


def _sampled(residuals: Residuals, random: np.random.Generator, count: int, in_logs: Any) -> Points:
    """Return `count` points of a randomly shifted Kronecker sequence over the start ranges.

    Each value is on a logarithmic scale with the chance `in_logs`, or if its parameter asks so.
    Linear parameters are as near 0 as they can be, since large ones would add rounding.
    """
    lower, upper, dim = residuals.start_lower, residuals.start_upper, residuals.dim
    strides = 2 ** (np.arange(dim, 0, -1) / (dim - residuals.linear + 1))
    share = (random.random(dim) + np.outer(range(count), strides)) % 1
    signs, chances = random.random((2, count, dim))
    decades = np.where(lower * upper > 0, abs(np.log10(upper / lower)), _DECADES * share**2) * share
    logs = np.copysign(np.maximum(-lower, upper) / 10**decades, lower + signs * residuals.width)
    points = np.where(
        residuals.logarithmic | (chances < in_logs), logs, lower + share * residuals.width
    )
    points[:, : residuals.linear] = 0
    return points.clip(lower, upper)
