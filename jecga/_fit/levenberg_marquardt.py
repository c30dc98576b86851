"""Levenberg-Marquardt within bounds, with variable projection.

The damping and its scaling are Moré's ("The Levenberg-Marquardt Algorithm", 1978). Parameters that
the model is linear in are solved for at every trial, as by Golub and Pereyra (1973), and take no
damping, which gives Kaufman's form of the step. We depart from them in these ways. Steps come from
the normal equations. A parameter that a step would take past a bound is held there, and the others
are solved for again.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jecga._fit.data import Weighted
from jecga._fit.residuals import Residuals

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e-13, 1e6
_CONVERGED = 1e-10  # of the sum of squares: the most that a step may still promise
_LAGS = 3
_SMALL_GAIN, _SMALL_GAINS = 0.02, 2  # of the gap to what matters; so many in a row end a descent


class Descent(NamedTuple):
    """Each field has leading axes of data sets and slots."""

    trial: Float[Any, "F S D"]
    point: Float[Any, "F S D"]
    value: Float[Any, "F S"]  # the sum of squares
    gradient: Float[Any, "F S D"]  # of half of that
    hessian: Float[Any, "F S D D"]  # Gauss and Newton's
    diagonal: Float[Any, "F S D"]  # the largest that it has had
    damping: Float[Any, "F S"]
    promise: Float[Any, "F S"]  # the gain that the trial should bring
    pattern: Float[Any, "F S"]  # in the residuals: see `pattern_in`
    small_gains: Int[Any, "F S"]
    running: Bool[Any, "F S"]
    converged: Bool[Any, "F S"]

    @classmethod
    def at(cls, trial: Float[Any, "F S D"], running: Bool[Any, "F S"], xp: Any) -> "Descent":
        none, zero = xp.zeros_like(trial), xp.zeros(running.shape)
        hessian, count = none[..., None] * none[..., None, :], zero.astype(np.int32)
        fields = zero + xp.inf, none, hessian, none, zero + _FIRST_DAMPING, zero, zero, count
        return cls(trial, trial, *fields, running, running & False)


def chosen(mask: Bool[Any, "..."], new: Any, old: Any, xp: Any) -> Any:
    """Of two arrays, or tuples of them, that have the mask's axes first."""
    if isinstance(new, tuple):
        return type(new)(*(chosen(mask, *pair, xp) for pair in zip(new, old, strict=True)))
    return xp.where(mask.reshape(mask.shape + (1,) * (new.ndim - mask.ndim)), new, old)


def projected(
    residuals: Residuals, points: Float[Any, "F S D"], data: Weighted, wanted: Any
) -> tuple[Float[Any, "F S D"], Float[Any, "F S"], Float[Any, "F S L M"]]:
    """With the best linear parameters: the points, their sums of squares, and those columns."""
    xp, linear, ranges = residuals.xp, residuals.linear, residuals.ranges
    misfit, columns = residuals.at(points, data, range(linear), wanted)
    if linear:
        old, (gradient, hessian) = points[..., :linear], _normal_equations(columns, misfit, xp)
        sides = ranges.lower[:linear], ranges.upper[:linear]
        new = bounded_step(residuals, old, gradient, hessian, *sides)
        misfit = misfit + xp.sum((new - old)[..., None] * columns, axis=-2)
        points = xp.concatenate([new, points[..., linear:]], axis=-1)
    value = xp.sum(misfit**2, axis=-1)
    return points, xp.where(wanted & (value < xp.inf), value, xp.inf), columns


def iterated(
    residuals: Residuals, old: Descent, data: Weighted, matters: Float[Any, " F"]
) -> tuple[Descent, Int[Any, "F S"]]:
    """One trial further, and the evaluations taken. It gives up far above what `matters`."""
    xp, linear, dim, ranges = residuals.xp, residuals.linear, residuals.dim, residuals.ranges
    point, value, columns = projected(residuals, old.trial, data, old.running)
    better, size = value < old.value, data_size(data, xp)[:, None]
    scales = xp.sqrt(size[..., None] / diagonal_of(old.hessian, xp))
    misfit, others = residuals.at(point, data, range(linear, dim), better, scales)
    columns = xp.concatenate([columns, others], axis=-2)
    if not residuals.automatic:  # or else NaN reaches the `diagonal`, where the driver sees it
        columns = xp.where(abs(columns) < xp.inf, columns, 0)
    gradient, hessian = _normal_equations(columns, misfit, xp)
    spent = old.running * (1 + linear) + better * (1 + dim - linear)
    value = xp.sum(misfit**2, axis=-1)
    better = better & (value < old.value)
    gain = old.value - value
    change = xp.where(gain > old.promise / 2, 0.1, xp.where(gain > old.promise / 8, 0.7, 2))
    moved = old._replace(
        point=point,
        value=value,
        pattern=pattern_in(misfit, xp),
        gradient=gradient,
        hessian=hessian,
        diagonal=xp.maximum(old.diagonal, diagonal_of(hessian, xp)),
        damping=old.damping * change,
        small_gains=(old.small_gains + 1) * (gain < _SMALL_GAIN * (value - matters[:, None])),
    )
    new = chosen(better, moved, old._replace(damping=8 * old.damping), xp)

    damping = xp.maximum(new.damping, _LEAST_DAMPING)
    added = damping[..., None] * new.diagonal * (np.arange(dim) >= linear)
    damped = new.hessian + added[..., None] * np.eye(dim)
    trial = bounded_step(residuals, new.point, new.gradient, damped, *ranges[:2])
    step = trial - new.point
    promise = -xp.sum(step * (2 * new.gradient + xp.sum(new.hessian * step[..., None, :], -1)), -1)
    rounding = residuals.layout.precision * xp.sqrt(size * new.value) + rounding_of(residuals, size)
    # A step that was cut at a bound may promise a loss, and only needs more damping.
    converged = (abs(promise) <= _CONVERGED * new.value + rounding) | (damping > _MOST_DAMPING)
    converged = converged & (new.value < xp.inf)
    running = ~converged & (new.value < xp.inf) & (new.small_gains < _SMALL_GAINS)
    new = new._replace(
        trial=trial, damping=damping, promise=promise, running=running, converged=converged
    )
    return chosen(old.running, new, old, xp), spent.astype(np.int32)


def pattern_in(series: Float[Any, "... M"], xp: Any) -> Float[Any, "..."]:
    """Box and Pierce's statistic of autocorrelation. For white noise it is about `_LAGS`."""
    lagged = (xp.sum(series[..., lag:] * series[..., :-lag], -1) for lag in range(1, _LAGS + 1))
    return series.shape[-1] * sum((each / xp.sum(series**2, -1)) ** 2 for each in lagged)


def data_size(data: Weighted, xp: Any) -> Float[Any, " F"]:
    """The sum of squares of the data themselves."""
    return xp.sum(data.scaled(data.values, xp) ** 2, axis=-1)


def rounding_of(residuals: Residuals, size: Any) -> Any:
    """The sum of squares that rounding alone leaves."""
    return (4 * residuals.layout.precision) ** 2 * size


def diagonal_of(matrix: Float[Any, "... K K"], xp: Any) -> Float[Any, "... K"]:
    return xp.diagonal(matrix, axis1=-2, axis2=-1)


def _normal_equations(columns: Float[Any, "... K M"], misfit: Any, xp: Any) -> tuple[Any, Any]:
    return xp.sum(columns * misfit[..., None, :], axis=-1), columns @ xp.swapaxes(columns, -1, -2)


def bounded_step(
    residuals: Residuals, point: Any, gradient: Any, hessian: Any, lower: Any, upper: Any
) -> Float[Any, "... K"]:
    """Towards the lowest point of a quadratic within the bounds. Gives the new point."""
    xp, size = residuals.xp, point.shape[-1]
    diagonal = diagonal_of(hessian, xp)
    felt = (diagonal > 0) & (diagonal < xp.inf)
    scale = xp.where(felt, 1 / xp.sqrt(xp.where(felt, diagonal, 1)), 0)

    def solved(free: Any, start: Any) -> Any:
        own = scale * free
        slope = gradient + xp.sum(hessian * (start - point)[..., None, :], axis=-1)
        matrix = hessian * own[..., None] * own[..., None, :]
        matrix = matrix + xp.where(own > 0, _LEAST_DAMPING, 1)[..., None] * np.eye(size)
        step = -own * residuals.solved(matrix, own * slope)
        return start + xp.where(abs(step) < xp.inf, step, 0)

    free = ~xp.where(gradient > 0, point <= lower, point >= upper)
    wished = solved(free, point)
    allowed = xp.clip(wished, lower, upper)
    if size == 1:
        return allowed
    return xp.clip(solved(free & (allowed == wished), allowed), lower, upper)
