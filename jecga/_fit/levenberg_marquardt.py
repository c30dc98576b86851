"""Levenberg-Marquardt within bounds, with variable projection.

The damping and its scaling are Moré's ("The Levenberg-Marquardt Algorithm", 1978). Parameters that
the model is linear in are solved for at every trial, as by Golub and Pereyra (1973), and take no
damping, which gives Kaufman's form of the step. We depart from them in these ways. Steps come from
the normal equations. A parameter that a step would take past a bound is held there, and the others
are solved for again. The first step is undamped.
"""

from typing import NamedTuple

import numpy as np
from jax import lax

from jecga._fit.data import Block
from jecga._fit.residuals import Residuals
from jecga._fit.shapes import (
    Counts,
    Curves,
    Floats,
    Mask,
    Matrices,
    Points,
    Vectors,
    chosen,
    diagonal_of,
    finite_or,
    module_of,
    products_of,
    solved,
    taken,
    times,
)

AS_GOOD = 2 * np.log(100)  # variances by which a fit is worse if it is a hundredth as likely
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-3, 1e-13, 1e6
EASING, STIFFENING = 0.2, 8  # its factors after a trial that gains, and after one that does not
CONVERGED = 1e-10  # of the loss: the most that a step may still promise
_ON_A_GPU = 4  # iterations in one call, since it waits for the host after each
_OVERDAMPED = 1e-4  # of the loss: if an undamped step promises more, it is tried before the end
_LONGEST_MEMORY = 1e6  # times its present curvature: a wild start must not freeze a parameter
_REWEIGHTINGS = 3  # in solving for the linear parameters, under another loss than squares
_LAGS = 3
_SMALL_GAIN, _SMALL_GAINS = 0.02, 2  # of the gap to what matters; so many in a row end a descent


class Descent(NamedTuple):
    """The state of local searches, with one in each row."""

    trial: Points  # the next to be evaluated
    point: Points
    value: Floats  # of the loss
    gradient: Points  # of half of that
    hessian: Matrices  # Gauss and Newton's
    diagonal: Points  # the largest that it has had
    damping: Floats
    autocorrelation: Floats  # of the residuals
    small_gains: Floats
    left: Counts  # evaluations
    running: Mask
    converged: Mask


def started(trial: Points, left: Counts) -> Descent:
    """Return descents that will begin at these points, and may make so many evaluations."""
    count, dim = trial.shape
    shapes = (dim,), (dim, dim), (dim,), (), (), ()
    figures = (np.zeros((count, *shape)) for shape in shapes)
    value = np.full(count, np.inf)
    new = Descent._make(
        [trial.copy(), trial.copy(), value, *figures, left, left > dim + 1, left < 0]
    )
    new.damping[:] = FIRST_DAMPING
    return new


def projected(
    residuals: Residuals, points: Points, data: Block
) -> tuple[Points, Floats, Curves, Curves]:
    """Solve for the best linear parameters at each point, with the others held.

    Returns:
        The new points, their losses, the model's values there, and its slopes along those
        parameters.
    """
    xp, linear = module_of(points), residuals.linear
    values, slopes = residuals.linear_terms(points, data.x)
    value, errors, columns = residuals.compared(data, values, slopes)
    for _ in range(bool(linear) * (1 if residuals.loss == "squares" else _REWEIGHTINGS)):
        old = points[..., :linear]
        step = (
            bounded_step(residuals, old, times(columns, errors), products_of(columns), True) - old
        )
        if residuals.loss == "poisson":  # Fisher's scoring may overshoot
            after = residuals.compared(data, values + times(slopes.mT, step), slopes)[0]
            step = step * xp.where(after <= value, 1, 0.3)[..., None]
        values = values + times(slopes.mT, step)
        value, errors, columns = residuals.compared(data, values, slopes)
        points = residuals.clipped(points + step @ np.eye(linear, residuals.dim))
    return points, value, values, slopes


def screened(residuals: Residuals, points: Points, data: Block) -> Floats:
    """Return the loss of each data set at each of its candidates, with the best linear parameters.

    If `points` has only one row of candidates, all data sets share those evaluations.
    """
    spread = taken(data._replace(x=None), np.s_[:, None])._replace(x=data.x)
    return projected(residuals, points, spread)[1]


def descended(residuals: Residuals, descent: Descent, data: Block, least: Floats) -> Descent:
    """Take each descent a trial or a few further, given the `least` loss known of its data set."""
    residuals = residuals.holding(data.held)
    matters = least + AS_GOOD * residuals.variance(least, data)

    if not residuals.gpu:
        return _iterated(residuals, descent, data, matters)
    return lax.fori_loop(
        0, _ON_A_GPU, lambda _, old: _iterated(residuals, old, data, matters), descent
    )


def _iterated(residuals: Residuals, old: Descent, data: Block, matters: Floats) -> Descent:
    """Take each running descent one trial further.

    A descent is given up if it gains only slowly, far above the loss that `matters`.
    """
    xp, linear, dim = module_of(old.point), residuals.linear, residuals.dim
    point, value, values, slopes = projected(residuals, old.trial, data)
    better = value < old.value
    left = old.left - (1 + linear) - better * (dim - linear + bool(linear))
    steps = residuals.steps(point, scales_of(old, data), residuals.precision**0.5)
    ends, known = [residuals.inward(point, steps)], None if linear else values
    values, others = residuals.secants(point, data.x, slice(linear, dim), ends, better, known)
    value, errors, columns = residuals.compared(data, values, xp.concatenate([slopes, others], -2))
    columns = finite_or(columns, 0)
    hessian, gain = products_of(columns), old.value - value
    curvature, better = diagonal_of(hessian), better & (gain > 0)
    moved = old._replace(
        point=point,
        value=value,
        autocorrelation=autocorrelation_of(errors),
        gradient=times(columns, errors),
        hessian=hessian,
        diagonal=old.diagonal.clip(curvature, _LONGEST_MEMORY * curvature),
        damping=(old.damping * EASING).clip(LEAST_DAMPING),
        small_gains=(old.small_gains + 1) * (gain < _SMALL_GAIN * (value - matters)),
    )
    new = chosen(better, moved, old._replace(damping=STIFFENING * old.damping))

    point, value, gradient, hessian = new[1:5]
    damped = np.arange(dim) >= linear * (residuals.loss != "poisson")
    added = np.array([1, 0])[:, None, None] * new.damping[:, None] * new.diagonal * damped
    trials = bounded_step(residuals, point, gradient, hessian + added[..., None] * np.eye(dim))
    promise, most = -rise_by(trials - point, gradient, hessian)
    least = tolerance(residuals, value, data)
    # A step that was cut at a bound may promise a loss, and only needs more damping.
    ended = (abs(promise) <= least) | (new.damping > MOST_DAMPING)
    bold = ended & better & (most > _OVERDAMPED * value + least)
    ended, finite = ended & ~bold, value < np.inf
    new = new._replace(
        trial=chosen(bold | (old.value == np.inf), trials[1], trials[0]),
        damping=xp.where(bold, LEAST_DAMPING, new.damping),
        left=left,
        running=finite & ~ended & (new.small_gains < _SMALL_GAINS) & (left > dim + 1),
        converged=finite & ended,
    )
    return chosen(old.running, new, old) if residuals.gpu else new


def tolerance(residuals: Residuals, value: Floats, data: Block) -> Floats:
    """Return the gain that is too small to take a step for, or that rounding would hide."""
    rounding = residuals.precision * (data.size * value) ** 0.5 + residuals.rounding(data)
    return CONVERGED * value + rounding


def scales_of(descent: Descent, data: Block) -> Points:
    """Return the change of each parameter that would change the model by about its own size."""
    return ((data.size + descent.value)[..., None] / diagonal_of(descent.hessian)) ** 0.5


def autocorrelation_of(series: Curves) -> Floats:
    """Return Box and Pierce's statistic of each series. For white noise it is below `_LAGS`.

    Negative correlations count for less, since fitting smooth terms to noise leaves some.
    """
    lagged = ((series[..., lag:] * series[..., :-lag]).sum(-1) for lag in range(1, _LAGS + 1))
    squares = sum(module_of(series).maximum(each, -each / 2) ** 2 for each in lagged)
    return series.shape[-1] * squares / (series**2).sum(-1) ** 2


def rise_by(step: Vectors, gradient: Vectors, hessian: Matrices) -> Floats:
    """Return how much a step raises the loss, by Gauss and Newton's quadratic."""
    return (step * (2 * gradient + times(hessian, step))).sum(-1)


def bounded_step(
    residuals: Residuals, point: Vectors, gradient: Vectors, hessian: Matrices, afresh: bool = False
) -> Vectors:
    """Return `point` after a Newton step on a quadratic, kept within the bounds.

    The point may have only the model's leading parameters, and so then has the result.

    Args:
        afresh: find out by one more pass which bounds hold, whichever do so at the point.
    """
    xp, size = module_of(hessian), point.shape[-1]
    lower, upper = residuals.lower[:size], residuals.upper[:size]
    scale = finite_or(1 / xp.sqrt(diagonal_of(hessian)), 0)

    def lowest(free: Mask, start: Vectors) -> Vectors:
        """Return the lowest point that is reached from `start` by moving the `free` parameters."""
        own = scale * free
        matrix = hessian * own[..., None] * own[..., None, :]
        matrix = matrix + xp.where(own > 0, LEAST_DAMPING, 1)[..., None] * np.eye(size)
        slope = own * (gradient + times(hessian, start - point))
        return start - finite_or(own * (solved(matrix, slope) if size > 1 else slope), 0)

    def movable(at: Vectors) -> Mask:
        """Mark the parameters that are not held, nor pressed against a bound."""
        slope = gradient + times(hessian, at - point)
        return ~(xp.where(slope > 0, at <= lower, at >= upper) | residuals.held[..., :size])

    # Solving for linear parameters begins at 0, where a bound's pressure says little.
    free, allowed = ~residuals.held[..., :size] if afresh else movable(point), point
    for _ in range(1 if size == 1 else 2 + afresh):
        wished = lowest(free, allowed)
        allowed = wished.clip(lower, upper)
        before, free = free, (allowed == wished) & (movable(allowed) if afresh else free)
        if xp is np and (before == free).all():
            break
    return allowed
