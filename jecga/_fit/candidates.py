"""The points from which descents start: first the best of an initial design, and then restarts.

Candidates differ only in the parameters that are not linear, since the others are solved for. All
data sets share the random numbers, so that none depends on the others that come with it.

The model is evaluated once for each point of the initial design. What each data set makes of it,
with its own linear parameters, then takes only products of matrices. So for many data sets that
search is nearly free.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jecga._fit.data import Block
from jecga._fit.levenberg_marquardt import bounded_step, rise_by
from jecga._fit.residuals import Residuals
from jecga._fit.shapes import PerSlot, Points, chosen, finite_or

Starts = tuple[Points, PerSlot]  # for each slot of each data set, with their sums of squares
# Fresh values, factors and sources, which give the candidates `fresh + factor * best[source]`.
Restarts = tuple[Points, Points, Int[Any, "S 1 D"]]
# K points of the initial design for each slot, with the model's values there, and its slopes along
# the linear parameters.
Table = tuple[Points, Float[Any, "S K terms M"]]

SLOTS = 4
_EVENLY = 0.7  # of the initial design's points: the others are mostly on logarithmic scales
_MOSTLY = 0.75  # a chance that a value is drawn on a logarithmic scale
_SLOTS_IN_LOGS = np.reshape([0, _MOSTLY, 0.4, 0.4], (SLOTS, 1, 1))  # those chances in restarts
_DECADES = 16  # below the larger bound of a range that holds 0. Most values are in the first four.
_HOPS, _HOP_SIZES = 0.5, (0.2, 0.8)  # of the rounds; and deviations of the logarithm of a factor
_SWAPS = 1 / 3  # of the rounds
_HOPELESS = 1e100  # stands for NaN in the table, where a weight of 0 must cancel it


def initial_design(residuals: Residuals, count: int, seed: int) -> Points:
    """Return `count` evenly spread points for each slot, which has its own part of the box."""
    random, root = np.random.default_rng(seed), 2.0
    for _ in range(50):  # of x ** (N + 1) = x + 1, whose powers spread a Kronecker sequence evenly
        root = (1 + root) ** (1 / (residuals.nonlinear + 1))
    numbers = np.arange(SLOTS * count)[:, None]
    share = (random.random(residuals.dim) + numbers * root ** np.arange(-residuals.dim, 0)) % 1
    points = _placed(residuals, random, share, _MOSTLY * (numbers >= _EVENLY * len(numbers)))
    # The box is halved along two parameters, so that one which wraps around has both ends tried.
    halves = points[points[:, residuals.linear].argsort()].reshape(2, -1, residuals.dim)
    return np.take_along_axis(halves, halves[..., -1:].argsort(1), 1).reshape(SLOTS, count, -1)


def tabulated(residuals: Residuals, points: Points) -> Table:
    """Evaluate the model at points of the initial design."""
    values, slopes = residuals.linear_terms(points)
    terms = [finite_or(values[:, :, None], _HOPELESS), finite_or(slopes, 0)]
    return points, residuals.data.whitened(residuals.xp.concatenate(terms, axis=2))


def best_in_table(residuals: Residuals, starts: Starts, data: Block, table: Table) -> Starts:
    """Replace each slot's start by its best point in the table, if that fits the data better."""
    xp, (points, terms), weights = residuals.xp, table, data.weights**2
    products = xp.inner(weights, terms[..., None, :] * terms[..., None, :, :])
    overlaps = xp.inner(weights * residuals.data.whitened(data.values), terms)
    # This leaves out the data's own sum of squares, which is the same for all points.
    squares = products[..., 0, 0] - 2 * overlaps[..., 0]
    if residuals.linear:
        old = points[..., : residuals.linear]
        quadratic = products[..., 0, 1:] - overlaps[..., 1:], products[..., 1:, 1:]
        squares += rise_by(bounded_step(residuals, old, *quadratic) - old, *quadratic)
    squares = finite_or(squares, np.inf)
    best = points[np.arange(SLOTS), squares.argmin(2)], squares.min(2)
    return chosen(best[1] <= starts[1], best, starts)


def restarts_for(residuals: Residuals, count: int, seed: int, number: int) -> Restarts:
    """Draw `count` candidates for each slot in round `number`.

    Slot 0 looks anywhere, and slot 1 mostly on logarithmic scales. Slot 2 redraws one value of the
    best point, or hops near it. Slot 3 redraws a few, or swaps two.
    """
    random, size = np.random.default_rng([seed, number]), residuals.nonlinear
    strata, within = random.random((2, SLOTS, count, residuals.dim))  # for Latin hypercubes
    fresh = _placed(residuals, random, (strata.argsort(1) + within) / count, _SLOTS_IN_LOGS)
    factor, source = np.zeros(fresh.shape), np.tile(range(residuals.dim), (SLOTS, 1, 1))
    if size > 1:
        # A slot changes the same parameters in all its candidates, or the least felt would win.
        own = factor[..., residuals.linear :]
        own[2], own[3] = (random.permutation(size) >= n for n in (1, random.integers(1, 4)))
        if random.random() < _SWAPS:  # like terms may have taken each other's places
            pair = residuals.linear + random.permutation(size)[:2]
            own[3], source[3, 0, pair] = 1, pair[::-1]
        if random.random() < _HOPS:  # terms that overlap have optima close together
            own[2] = random.lognormal(0, random.uniform(*_HOP_SIZES), (count, size))
    return fresh * (factor == 0), factor, source


def _placed(
    residuals: Residuals, random: np.random.Generator, share: Points, in_logs: Any
) -> Points:
    """Return the points that lie at these shares of the start ranges.

    Each value is on a logarithmic scale with the chance `in_logs`, or if its parameter asks so.
    Linear parameters are as near 0 as they can be, since large ones would add rounding.
    """
    lower, upper = residuals.start_lower, residuals.start_upper
    signs, chances = random.random((2, *share.shape))
    decades = np.where(lower * upper > 0, abs(np.log10(upper / lower)), _DECADES * share**2) * share
    logs = np.copysign(np.maximum(-lower, upper) / 10**decades, lower + signs * residuals.width)
    points = np.where(
        residuals.logarithmic | (chances < in_logs), logs, lower + share * residuals.width
    )
    points[..., : residuals.linear] = 0
    return points.clip(lower, upper)
