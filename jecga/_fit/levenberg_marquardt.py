"""Levenberg-Marquardt within bounds, with variable projection.

The damping and its scaling are Moré's ("The Levenberg-Marquardt Algorithm", 1978). Parameters that
the model is linear in are solved for at every trial, as by Golub and Pereyra (1973), and take no
damping, which gives Kaufman's form of the step. We depart from them in these ways. Steps come from
the normal equations. A parameter that a step would take past a bound is held there, and the others
are solved for again.
"""

from typing import NamedTuple

import numpy as np

from jecga._fit.data import Block
from jecga._fit.residuals import Residuals
from jecga._fit.shapes import (
    Counts,
    Curves,
    Floats,
    Mask,
    Matrices,
    PerSet,
    PerSlot,
    Points,
    SlotMask,
    Vectors,
    chosen,
    diagonal_of,
    finite_or,
    times,
)

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e-13, 1e6
_EASING, _STIFFENING = 0.2, 8  # its factors after a trial that gains, and after one that does not
_CONVERGED = 1e-10  # of the sum of squares: the most that a step may still promise
_LAGS = 3
_SMALL_GAIN, _SMALL_GAINS = 0.02, 2  # of the gap to what matters; so many in a row end a descent


class Descent(NamedTuple):
    """The state of local searches. Each field has leading axes of data sets and slots."""

    trial: Points  # the next to be evaluated
    point: Points
    value: PerSlot  # the sum of squares
    gradient: Points  # of half of that
    hessian: Matrices  # Gauss and Newton's
    diagonal: Points  # the largest that it has had
    damping: PerSlot
    autocorrelation: PerSlot  # of the residuals
    small_gains: PerSlot
    running: SlotMask
    converged: SlotMask


def started(trial: Points) -> Descent:
    """Return descents that will begin at these points."""
    none = trial.__array_namespace__().zeros_like(trial)
    zero, hessian = none[..., 0], none[..., None] * none[..., None, :]
    figures = zero + np.inf, none, hessian, none, zero + _FIRST_DAMPING, zero, zero
    return Descent(trial, trial, *figures, running=zero == 0, converged=zero != 0)


def projected(
    residuals: Residuals, points: Points, data: Block, wanted: SlotMask | bool
) -> tuple[Points, PerSlot, Curves]:
    """Solve for the best linear parameters at each point, with the others held.

    Returns:
        The new points, their sums of squares, and the Jacobian's columns for those parameters.
        They mean nothing where a point is not `wanted`.
    """
    xp, linear = residuals.xp, residuals.linear
    errors, columns = residuals.compared(data, *residuals.linear_terms(points, wanted))
    if linear:
        old = points[..., :linear]
        new = bounded_step(residuals, old, times(columns, errors), columns @ columns.mT)
        errors = errors + ((new - old)[..., None] * columns).sum(-2)
        points = xp.concatenate([new, points[..., linear:]], axis=-1)
    return points, finite_or((errors**2).sum(-1), np.inf), columns


def iterated(
    residuals: Residuals, old: Descent, data: Block, matters: PerSet
) -> tuple[Descent, Counts]:
    """Take each running descent one trial further, and count the evaluations of each data set.

    A descent is given up if it gains only slowly, far above the sum of squares that `matters`.
    """
    xp, linear, dim = residuals.xp, residuals.linear, residuals.dim
    point, value, columns = projected(residuals, old.trial, data, old.running)
    better = old.running & (value < old.value)
    spent = old.running * (1 + linear) + better * (1 + residuals.nonlinear)
    steps = residuals.steps(point, scales_of(old, data), residuals.precision**0.5)
    secants = residuals.secants(point, slice(linear, dim), [residuals.inward(point, steps)], better)
    errors, others = residuals.compared(data, *secants)
    columns = finite_or(xp.concatenate([columns, others], axis=-2), 0)
    value, hessian = (errors**2).sum(-1), columns @ columns.mT
    gain = old.value - value
    moved = old._replace(
        point=point,
        value=value,
        autocorrelation=autocorrelation_of(errors),
        gradient=times(columns, errors),
        hessian=hessian,
        diagonal=xp.maximum(old.diagonal, diagonal_of(hessian)),
        damping=xp.maximum(old.damping * _EASING, _LEAST_DAMPING),
        small_gains=(old.small_gains + 1) * (gain < _SMALL_GAIN * (value - matters[:, None])),
    )
    new = chosen(better & (gain > 0), moved, old._replace(damping=_STIFFENING * old.damping))

    point, value, gradient, hessian = new[1:5]
    added = new.damping[..., None] * new.diagonal * (np.arange(dim) >= linear)
    trial = bounded_step(residuals, point, gradient, hessian + added[..., None] * np.eye(dim))
    rounding = residuals.precision * (data.size[:, None] * value) ** 0.5
    least = _CONVERGED * value + rounding + residuals.rounding(data)[:, None]
    # A step that was cut at a bound may promise a loss, and only needs more damping.
    ended = abs(rise_by(trial - point, gradient, hessian)) <= least
    ended, finite = ended | (new.damping > _MOST_DAMPING), value < np.inf
    running = finite & ~ended & (new.small_gains < _SMALL_GAINS)
    new = new._replace(trial=trial, running=running, converged=finite & ended)
    return chosen(old.running, new, old), spent.sum(1)


def scales_of(descent: Descent, data: Block) -> Points:
    """Return the change of each parameter that would change the model by about its own size."""
    return ((data.size[:, None] + descent.value)[..., None] / diagonal_of(descent.hessian)) ** 0.5


def autocorrelation_of(series: Curves) -> Floats:
    """Return Box and Pierce's statistic of each series. For white noise it is about `_LAGS`."""
    lagged = ((series[..., lag:] * series[..., :-lag]).sum(-1) for lag in range(1, _LAGS + 1))
    return series.shape[-1] * sum((each / (series**2).sum(-1)) ** 2 for each in lagged)


def rise_by(step: Vectors, gradient: Vectors, hessian: Matrices) -> Floats:
    """Return how much a step raises the sum of squares, by Gauss and Newton's quadratic."""
    return (step * (2 * gradient + times(hessian, step))).sum(-1)


def bounded_step(
    residuals: Residuals, point: Vectors, gradient: Vectors, hessian: Matrices
) -> Vectors:
    """Return `point` after a Newton step on a quadratic, kept within the bounds.

    The point may have only the model's leading parameters, and so then has the result.
    """
    xp, size = residuals.xp, point.shape[-1]
    lower, upper = residuals.lower[:size], residuals.upper[:size]
    scale = finite_or(diagonal_of(hessian) ** -0.5, 0)

    def solved(free: Mask, start: Vectors) -> Vectors:
        """Return the lowest point that is reached from `start` by moving the `free` parameters."""
        own = scale * free
        matrix = hessian * own[..., None] * own[..., None, :]
        matrix = matrix + xp.where(own > 0, _LEAST_DAMPING, 1)[..., None] * np.eye(size)
        slope = gradient + times(hessian, start - point)
        return start - finite_or(own * residuals.solved(matrix, own * slope), 0)

    free = ~xp.where(gradient > 0, point <= lower, point >= upper)
    wished = solved(free, point)
    allowed = wished.clip(lower, upper)
    return allowed if size == 1 else solved(free & (allowed == wished), allowed).clip(lower, upper)
