"""Error bars from the Jacobian at the best point, and the other optima that the data allow."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jecga._fit.data import Block
from jecga._fit.residuals import Residuals
from jecga._fit.shapes import Curves, Matrices, PerSet, Points, SlotMask, chosen, finite_or, times

Flags = Bool[np.ndarray, "... D"]

AS_GOOD = 2 * np.log(100)  # variances by which a fit is worse if it is a hundredth as likely
_NEAR, _STRAIGHT = 1e-3, 1e-10  # a secant so much shorter must agree so well with a long one
_SINGULAR = 300  # times the columns' precision: a smaller relative singular value counts as 0
_ROUGHEST = 0.01  # but never a larger one than this
_INVOLVED = 1e-3  # a parameter's part in a direction that the data do not see
_PRESSING = 1e-4  # the cosine between a column and the residuals, from which a bound holds it


class Linearized(NamedTuple):
    """One point for each data set, with a Jacobian that is as exact as it can be had, or NaN."""

    point: Points
    value: PerSet  # the sum of squares
    residuals: Curves
    columns: Float[Any, "F D M"]
    precision: PerSet  # of those, relative


def linearized(
    residuals: Residuals, old: Linearized, data: Block, trials: Points, scales: Points
) -> Linearized:
    """Linearize the model at each trial point, and keep that if it fits better than `old`.

    The columns are central differences, or long secants where the model is straight.
    """
    xp, points = residuals.xp, trials[:, None]
    steps = residuals.steps(points, scales, residuals.precision ** (1 / 3))
    long = residuals.inward(points, residuals.width / 2) - points
    ends = [residuals.clipped(points + move) for move in (steps, -steps, long, _NEAR * long)]
    secants = residuals.secants(points, slice(0, residuals.dim), ends)
    errors, slopes = (part[:, 0] for part in residuals.compared(data, *secants))
    up, down, far, near = xp.split(slopes, len(ends), axis=1)
    up, down = finite_or(up, down), finite_or(down, up)
    length = functools.partial(xp.linalg.norm, axis=-1, keepdims=True)
    # A difference across a jump would give an error bar that is far too small.
    jumps = length(up - down) > length(up + down) / 2
    short = xp.where(jumps, xp.where(length(up) < length(down), up, down), (up + down) / 2)
    straight = (length(far - near) <= _STRAIGHT * length(far)) & (
        length(far - up) <= length(up) / 10
    )
    precision = residuals.precision ** xp.where(straight.all((1, 2)), 1, 2 / 3)
    new = Linearized(trials, (errors**2).sum(1), errors, xp.where(straight, far, short), precision)
    return chosen(new.value < finite_or(old.value, np.inf), new, old)


class Uncertainty(NamedTuple):
    """What the singular values of the Jacobian say of each data set's parameters."""

    covariance: Matrices  # for a variance of 1, and for parameters that stay at their bounds
    at_bound: Flags
    unseen: Flags  # the data do not respond to it, or others can make up for it
    step: Points  # Gauss and Newton's, which here needs no normal equations
    promise: PerSet  # its gain


def decomposed(exact: Linearized, residuals: Residuals) -> Uncertainty:
    """Return what the Jacobians say, without the columns of parameters that a bound holds."""
    lengths = np.linalg.norm(exact.columns, axis=2)
    felt = finite_or(lengths, 0) > 0
    unit = np.where(felt[..., None], exact.columns / lengths[..., None], 0)
    at_bound = (exact.point <= residuals.lower) | (exact.point >= residuals.upper)
    # One that only happens to be there may be free to move together with others.
    pressed = abs(times(unit, exact.residuals)) > _PRESSING * exact.value[:, None] ** 0.5
    used = felt & ~(at_bound & pressed)
    left, singular, axes = np.linalg.svd(unit.mT * used[:, None], full_matrices=False)
    seen = singular > (_SINGULAR * exact.precision[:, None]).clip(0, _ROUGHEST) * singular[:, :1]
    inverse = axes / singular[..., None] / lengths[:, None]
    root = np.where(seen[..., None] & used[:, None], inverse, 0).mT
    along = seen * times(left.mT, exact.residuals)
    unseen = ~felt | used & (np.linalg.norm(axes * ~seen[..., None], axis=1) > _INVOLVED)
    return Uncertainty(
        root @ root.mT, at_bound & ~unseen, unseen, -times(root, along), (along**2).sum(1)
    )


def repeats(points: Points, hessian: Matrices, limit: Float[Any, "F 1"]) -> SlotMask:
    """Mark each data set's points that lie close to an earlier one of its points.

    Two are close if a step from one to the other raises the Hessian's quadratic by at most `limit`.
    """
    ways = points[:, :, None] - points[:, None]
    rises = (ways @ hessian[:, None] * ways).sum(-1)
    return rises.__array_namespace__().tril(rises <= limit[..., None], -1).any(2)
