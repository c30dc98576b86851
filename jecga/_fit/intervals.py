"""Confidence intervals by profile likelihood.

A parameter's interval has the values at which the loss, with all other parameters fitted again, has
risen by less than a threshold. The root of that rise is nearly linear in the parameter, so a few
secant steps find each end.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from jecga._batch.progress import progress_bar
from jecga._fit.answers import Found
from jecga._fit.data import Block
from jecga._fit.optima import Optima
from jecga._fit.residuals import Residuals
from jecga._fit.setup import Layout, Setup
from jecga._fit.shapes import Flags, Floats, Matrices, Points, Rows, finite_or, put, taken
from jecga._fit.shared import joint_descent

Refit = Callable[[Points, Rows], tuple[Points, Floats]]

_MOST_STEPS, _RESUMES = 40, 5  # towards an end; and descents for each step
_CLOSE = 1e-4  # the relative error of an end, or of the root of the rise there
_LONGEST = 4  # times the way so far: a step that has yet to pass the end
_UNSCALED = 1e-3  # of its size: the first step of a parameter that has no error
_BLOCK = 1 << 20  # residuals, of the data sets that are profiled at a time
_FEW = 16  # data sets that share parameters, up to which their own get whole profiles
_AMPLE = 1 << 40  # evaluations


def profile_intervals(
    setup: Setup, layout: Layout, found: Found, rise: Floats
) -> Float[np.ndarray, "F P 2"]:
    """Return the two ends for each parameter of flat answers, where the loss has that `rise`."""
    ends, order = np.stack([found.parameters] * 2, -1), list(layout.order)
    sound = np.flatnonzero(np.isfinite(found.chi_square))
    size = len(ends) if setup.shared.any() else max(_BLOCK // setup.data.form.size, 1)
    with setup.model.scope(), progress_bar(None, len(sound), "intervals") as bar:
        residuals = setup.residuals(setup.evaluator(), layout)
        for first in range(0, len(sound), size):
            own = taken(found, rows := sound[first : first + size])
            data, covariance = own.curves(setup, residuals)[0], own.covariance[:, order][..., order]
            fits = own.parameters[:, order], own.chi_square, covariance, rise[rows]
            ends[rows[:, None], order] = _ends(residuals, data, *fits, setup.shared[order])
            bar.update(len(rows))
    return ends


def _ends(
    residuals: Residuals,
    data: Block,
    best: Points,
    value: Floats,
    covariance: Matrices,
    rise: Floats,
    shared: Flags,
) -> Float[np.ndarray, "F D 2"]:
    """Return the two ends for each free parameter of each data set.

    Args:
        best, value, covariance: the fits.
        rise: the threshold for each data set.
        shared: marks the parameters that all data sets have in common.
    """
    ends, variances = np.empty((*best.shape, 2)), covariance.diagonal(0, 1, 2)
    count, sides = len(best), np.stack([residuals.lower, residuals.upper], -1)
    for place, own in enumerate(np.eye(residuals.dim, dtype=bool)):
        # The others are expected to follow as the covariance says.
        following = finite_or(covariance[:, place] / variances[:, place, None], 0)
        following, wider = np.where(own, 1, following), np.ones(count)
        profiles: list[Any] = [(slice(None), own, None)]
        if shared.any() and not shared[place]:
            if count <= _FEW:  # each data set in turn has the parameter held
                alone = np.eye(count, dtype=bool)[..., None]
                profiles = [(row, shared, alone[row] & own) for row in range(count)]
            else:
                following, wider = own + 0 * best, _widening(covariance, place, shared)
        size = np.where(best[:, place], abs(best[:, place]), min(residuals.width[place], 1))
        first = finite_or(variances[:, place] ** 0.5 / wider, _UNSCALED * size)
        for (row, held, by_row), side in itertools.product(profiles, range(2)):
            given = residuals.holding(held | shared), data._replace(held=by_row)
            found, sign = Optima(*given, np.full(count, _AMPLE)), 2 * side - 1
            if shared[place] or by_row is not None:
                refit = functools.partial(_together, found, value, shared & ~own)
            else:
                refit = functools.partial(_apart, found, value)
            direction = following if by_row is None else following[row] * (by_row | shared)
            room = abs(sides[place, side] - best[row, place])
            lengths = np.broadcast_arrays(first[row], room, rise)
            way = _way_to_the_end(residuals, refit, best, sign * direction, *lengths)[row]
            way = way * wider[row]
            end = best[row, place] + sign * way
            ends[row, place, side] = np.where(way >= room, sides[place, side], end)
    return ends


def _widening(covariance: Matrices, place: int, shared: Flags) -> Floats:
    """Return the factor by which a parameter's error exceeds that with the `shared` ones held.

    It widens the intervals of many data sets, since to refit all for each takes quadratic time.
    """
    errors = covariance.diagonal(0, 1, 2) ** 0.5
    correlations = finite_or(covariance / errors[:, None] / errors[..., None], 0)
    cross, common = correlations[:, place, shared], correlations[0][shared][:, shared]
    factor = (1 - (cross @ np.linalg.pinv(common) * cross).sum(1)) ** -0.5
    # If neither it nor some shared parameter has an error, they may make up for each other.
    return np.where(np.isnan(errors[:, place]) & np.isnan(errors[:, shared]).any(1), np.inf, factor)


def _apart(found: Optima, value: Floats, starts: Points, sets: Rows) -> tuple[Points, Floats]:
    """Fit these data sets from the starts, and return the points and the rises above `value`."""
    descents = found.descents(starts, sets)
    for _ in range(_RESUMES):
        rows = np.flatnonzero(~descents.converged & (descents.value < np.inf))
        put(descents, rows, found.descents(descents.point[rows], sets[rows]))
    return descents.point, descents.value - value[sets]


def _together(
    found: Optima, value: Floats, moving: Flags, starts: Points, sets: Rows
) -> tuple[Points, Floats]:
    """Do as `_apart` for all data sets at once, with the shared parameters that are `moving`."""
    joint = joint_descent(found, starts, moving)
    points, loss = (joint.best.point, joint.value) if joint else (starts, np.inf)
    return points, np.full(len(sets), loss - value.sum())


def _way_to_the_end(
    residuals: Residuals,
    refit: Refit,
    best: Points,
    direction: Points,
    first: Floats,
    room: Floats,
    rise: Floats,
) -> Floats:
    """Return how far a parameter goes in `direction` until the loss has risen by `rise`.

    Args:
        refit: fits the other parameters of some data sets, and returns the points and the rises.
        first: the first way to try.
        room: the way to the bound, which is returned if the loss rises less.
    """
    # The longest way that is known to be inside, the shortest outside, and the roots there.
    (inside, low), (outside, high) = np.zeros((2, len(best))), np.full((2, len(best)), np.inf)
    way, points, direction = np.minimum(first, room), best.copy(), direction.copy()
    sets = np.flatnonzero((rise > 0) & (room > 0))
    for number in range(_MOST_STEPS):
        if not sets.size:
            break
        starts = residuals.clipped(points + direction * (way - inside)[:, None])
        reached, root = points.copy(), np.zeros(len(best))
        reached[sets], root[sets] = refit(starts[sets], sets)
        root = (root.clip(0) / rise) ** 0.5
        within, beyond = sets[root[sets] <= 1], sets[~(root[sets] <= 1)]
        direction[within] = finite_or((reached - points) / (way - inside)[:, None], 0)[within]
        inside[within], low[within], points[within] = way[within], root[within], reached[within]
        outside[beyond], high[beyond] = way[beyond], root[beyond]
        done = (abs(root - 1) < _CLOSE) | (inside >= room) | (inside >= (1 - _CLOSE) * outside)
        sets = sets[~done[sets]]
        # Where the secant is slow, as at a jump, every other step is a bisection.
        share = np.where(
            (high == np.inf) | (number > 5 and number % 2), 0.5, (1 - low) / (high - low)
        )
        onward = np.minimum(inside * np.fmin(1 / low, _LONGEST), room)
        way[sets] = np.where(outside < np.inf, inside + share * (outside - inside), onward)[sets]
    way[sets] = np.where(outside < np.inf, way, room)[sets]
    return np.where(rise > 0, way, rise)
