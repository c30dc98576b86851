"""Error bars from the Jacobian at the best point."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jecga._fit.data import Block
from jecga._fit.levenberg_marquardt import scales_of
from jecga._fit.optima import NEGLIGIBLE, Optima
from jecga._fit.residuals import Residuals
from jecga._fit.shapes import (
    Curves,
    Floats,
    Mask,
    Matrices,
    Points,
    Rows,
    Vectors,
    chosen,
    finite_or,
    for_each_row,
    length_of,
    module_of,
    products_of,
    put,
    taken,
    times,
)

_LINEARIZATIONS = 3  # at most, for the error bars and for two last steps
_SINGULAR = 300  # times the columns' precision: a shorter combination of them counts as 0
_ROUGHEST = 0.01  # but never a longer one than this
INVOLVED = 1e-3  # a parameter's part in a direction that the data do not see
_PRESSING = 1e-4  # the cosine between a column and the residuals, from which a bound holds it


class Uncertainty(NamedTuple):
    """What a Jacobian says of the parameters."""

    covariance: Matrices  # for a variance of 1, and for parameters that stay at their bounds
    at_bound: Mask
    unseen: Mask  # the data do not respond to it, or others can make up for it
    step: Vectors  # Gauss and Newton's, which here needs no normal equations
    promise: Floats  # its gain


class Linearized(NamedTuple):
    """One point for each data set, with a Jacobian that is as exact as it can be had, or NaN."""

    point: Points
    value: Floats  # of the loss
    curve: Curves  # the model's values
    errors: Curves
    columns: Float[Any, "F D M"]
    says: Uncertainty


def cost_of_linearizing(residuals: Residuals) -> int:
    """Return the evaluations that `linearized` takes for a data set."""
    return 1 + 2 * residuals.dim - residuals.linear


def linearized(residuals: Residuals, points: Points, scales: Points, data: Block) -> Linearized:
    """Linearize the model by central differences, and by long secants for the linear parameters."""
    xp, linear, dim = module_of(points), residuals.linear, residuals.dim
    curve, straight = residuals.linear_terms(points, data.x)
    steps = residuals.steps(points, scales, residuals.precision ** (1 / 3))
    ends = [residuals.clipped(points + move) for move in (steps, -steps)]
    _, others = residuals.secants(points, data.x, slice(linear, dim), ends, known=curve)
    value, errors, slopes = residuals.compared(data, curve, xp.concatenate([straight, others], 1))
    straight, up, down = xp.split(slopes, [linear, dim], axis=1)
    up, down = finite_or(up, down), finite_or(down, up)
    # A difference across a jump would give an error bar that is far too small.
    jumps = length_of(up - down) > length_of(up + down) / 2
    short = chosen(jumps, chosen(length_of(up) < length_of(down), up, down), (up + down) / 2)
    columns = finite_or(xp.concatenate([straight, short], 1), 0)
    says = decomposed(residuals, columns, errors, points, residuals.holding(data.held).held)
    return Linearized(points, value, curve, errors, columns, says)


def resolution(residuals: Residuals) -> Any:
    """Return the length below which a combination of columns of length 1 counts as 0."""
    exponent = 1 if residuals.linear == residuals.dim else 2 / 3
    return (_SINGULAR * residuals.precision**exponent).clip(0, _ROUGHEST)


def decomposed(
    residuals: Residuals, columns: Float[Any, "F D M"], errors: Curves, points: Points, held: Mask
) -> Uncertainty:
    """Return what Jacobians say, without the parameters that are `held`, or that a bound holds.

    The columns are made orthogonal by modified Gram-Schmidt, which unlike a library's routine
    costs next to nothing for each small matrix.
    """
    xp, (_, dim, size), lengths = module_of(columns), columns.shape, length_of(columns)
    scale = finite_or(1 / lengths, 0)
    at_bound = (points <= residuals.lower) | (points >= residuals.upper)
    # One that only happens to be there may be free to move together with others.
    pressed = abs(times(columns, errors)) * scale > _PRESSING * length_of(errors)[:, None]
    scale = scale * ~((at_bound & pressed) | held)

    def seen_in(rows: Floats) -> Mask:
        return length_of(rows[..., :size]) > resolution(residuals) * length_of(rows[..., size:])

    def orthogonalize(number: Any, table: Floats) -> Floats:
        row = table[:, number]
        unit = row * xp.where(seen_in(row), 1 / length_of(row[:, :size]), 0)[:, None]
        along = times(table[..., :size], unit[:, :size]) * (xp.arange(dim) > number)
        return table - along[..., None] * unit[:, None]

    # Beside each column stands the combination of the parameters that it has become.
    table = [columns * scale[..., None], (scale > 0)[..., None] * np.eye(dim)]
    table = for_each_row(orthogonalize, xp.concatenate(table, -1))
    seen, mixes = seen_in(table), table[..., size:]
    factor = xp.where(seen, 1 / length_of(table[..., :size]), 0)
    root = (mixes * factor[..., None]).mT * scale[..., None]
    along = times(table[..., :size], errors) * factor
    involved = ~seen[..., None] & (abs(mixes) > INVOLVED * length_of(mixes)[..., None])
    unseen = ~held & ((lengths == 0) | involved.any(1))
    promise = (along**2).sum(1)
    return Uncertainty(products_of(root), at_bound & ~unseen, unseen, -times(root, along), promise)


def linearize(found: Optima, points: Points, scales: Points, sets: Rows) -> Linearized:
    """Linearize the model at the points of these data sets, and charge that to them."""
    residuals = found.residuals
    found.left[sets] -= (cost := cost_of_linearizing(residuals))
    return residuals.mapped(linearized, taken((points, scales, found.data), sets), cost)


def polished(found: Optima) -> Linearized:
    """Linearize each best point, and take steps that the normal equations missed.

    It may overdraw the evaluations that are left by those of one linearization.
    """
    residuals, best = found.residuals, found.best
    scales, sets = scales_of(best, found.data), np.flatnonzero(best.value < np.inf)
    exact = linearize(found, best.point, scales, sets) if sets.size else None
    exact = spread_over(residuals, exact, sets, len(scales))
    for _ in range(_LINEARIZATIONS - 1):
        able = found.left >= 0
        sets = sets[(able & (exact.says.promise > NEGLIGIBLE * found.variance))[sets]]
        if not sets.size:
            break
        new = linearize(found, residuals.clipped(exact.point + exact.says.step), scales, sets)
        better = new.value < exact.value[sets]
        put(exact, sets := sets[better], taken(new, better))
    return exact


def spread_over(
    residuals: Residuals, some: Linearized | None, rows: Rows, count: int
) -> Linearized:
    """Return `count` rows, which have `some` in the given `rows`, and otherwise NaN."""
    if some and np.array_equal(rows, range(count)):
        return some
    point, value = np.full((count, residuals.dim), np.nan), np.full(count, np.nan)
    curve = np.full((count, residuals.form.size), np.nan)
    says = Uncertainty(point[..., None] + point[:, None], point > 0, point > 0, +point, +value)
    blank = Linearized(point, value, curve, +curve, point[..., None] + curve[:, None], says)
    if some:
        put(blank, rows, some)
    return blank
