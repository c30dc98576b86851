"""A fit's data are checked at once, but read and weighted a block of data sets at a time."""

import math
from typing import Any, NamedTuple

import numpy as np

from jecga._checks import InputError
from jecga._fit.arrays import Predictors, as_array, as_floats
from jecga._fit.shapes import (
    Counts,
    Curves,
    Floats,
    Mask,
    Matrices,
    Rows,
    Values,
    finite_or,
    module_of,
    taken,
)
from jecga._user.labels import parts_in

_MOST_COPIED = 1 << 24  # numbers of y. A larger one may be a memory map, and is only read.
_SYMMETRIC = 1e-6  # of the largest entry: a covariance may have been computed in 32 bits
ONE_FOR_EACH = (
    "The model must always return one value for each point. Where it has fewer, as when a solver "
    "stops early, return NaN for the others, which rules those parameters out."
)


class Form(NamedTuple):
    """The shape of the points of one data set, and how they become a flat row of real numbers."""

    shape: tuple[int, ...]
    parts: int  # the residuals for each point, which are 2 for complex values

    @property
    def size(self) -> int:
        """The number of residuals."""
        return math.prod(self.shape) * self.parts

    def flattened(self, curves: Any) -> Curves:
        """Return some results of the model, in one NumPy or JAX array, as rows of real numbers."""
        xp = module_of(curves)
        if curves.shape[1:] not in ((), self.shape):
            raise other_shape(curves.shape[1:], self.shape)
        rows = xp.broadcast_to(
            curves.reshape(len(curves), -1), (len(curves), self.size // self.parts)
        )
        if self.parts == 2:
            return xp.concatenate([rows.real, rows.imag], -1).astype(float)
        # Complex values may come from the root of a negative number.
        rows = xp.where(rows.imag == 0, rows.real, xp.nan) if rows.dtype.kind == "c" else rows
        return rows.astype(float)


class Block(NamedTuple):
    """Some data sets as real numbers, one in each row. A point that is left out has no weight."""

    values: Curves
    weights: Curves
    size: Floats  # about the loss of a model that is 0
    used: Counts  # the residuals that have a weight
    bad_sigma: Mask  # it is 0 or below at some point
    p0: Values  # NaN where there is no guess
    x: Any  # each one's predictors, or None if all have the same
    held: Mask | None = None  # parameters that descents hold in some rows only


class Data:
    """The measured values and their errors.

    Attributes:
        batch, count: the shape of the axes of separate data sets, and their number.
        form: of the points of one data set.
        x: the predictors with the axes of the data sets, or None if all have the same.
        whitener: the matrix that makes correlated errors independent, or None.
        example: the data set with which the model is probed.
        usable: marks the residuals at whose points it lacks no predictor.
    """

    def __init__(
        self,
        x: Predictors,
        y: np.ndarray,
        sigma: Any,
        p0: Values,
        predicted: np.ndarray,
        counts: bool,
    ) -> None:
        """Check `y`, `sigma` and `p0` against `predicted`, which the model has returned.

        Args:
            counts: `y` is to be fitted by the Poisson likelihood.
        """
        self.y, self.x, self._counts = y.copy() if y.size <= _MOST_COPIED else y, x.all, counts
        self.shape = predicted.shape or y.shape[-1:]
        self.batch = y.shape[: -len(self.shape)] if x.all is None else x.batch
        if self.batch + self.shape != y.shape or not y.ndim or not y.size:
            raise InputError(
                f"y has shape {y.shape}, and the model returns shape {predicted.shape}: give y "
                f"that shape, or that shape after leading axes for separate fits. {ONE_FOR_EACH}"
            )
        sigma = as_array("sigma", 1.0 if sigma is None else sigma)
        self.parts = 1 + np.iscomplexobj(y)
        for name, given in ("The model returns", predicted), ("sigma has", sigma):
            if np.iscomplexobj(given) and self.parts == 1:
                raise InputError(
                    f"{name} complex values, and y is real: take their real part or magnitude, or "
                    "give y as complex numbers."
                )
        self.count, self.size = math.prod(self.batch), math.prod(self.shape)
        self.form = Form(self.shape, self.parts)
        self.usable = self._usable_in([_as_row(part) for _, part in parts_in("x", x.one)])[0]
        self.whitener: Matrices | None = None
        correlated = self._is_covariance(sigma)
        try:
            self.sigma = np.broadcast_to(1.0 if correlated else sigma, y.shape)
            self.p0 = np.broadcast_to(p0, self.batch + p0.shape[-1:])
        except ValueError:
            raise InputError(
                f"y has shape {y.shape}, sigma has shape {sigma.shape}, and p0 has shape "
                f"{None if np.isnan(p0).all() else p0.shape}: give one sigma, one for each point, "
                "or the points' covariance matrix, and at most one guess, or one for each data set."
            ) from None
        if correlated:
            self.whitener = self._whitener_for(sigma)
        self.example = self.block(np.array([x.number]))
        # Where each data set has its own sigma, a bad one only gets a status.
        if self.example.bad_sigma and sigma.ndim <= len(self.shape):
            raise InputError(
                "sigma is 0 or below at some points, which would give them all the weight: give a "
                'positive sigma, or NaN to leave a point out. For counts, give loss="poisson".'
            )

    def rows_of(self, whole: Any, numbers: Rows) -> Any:
        """Return the rows of these data sets, from arrays that have the axes of all."""
        rows = np.unravel_index(numbers, self.batch) if self.batch else None
        return taken(whole, rows)

    def block(self, numbers: Rows) -> Block:
        """Read the data sets with these numbers, and work out their weights."""
        y, sigma, p0, x = self.rows_of((self.y, self.sigma, self.p0, self.x), numbers)
        y, sigma = (as_floats("y", part).reshape(-1, self.size) for part in (y, sigma))
        present = np.tile(np.isfinite(y), self.parts)
        present &= self.usable if x is None else self._usable_in(x)
        sigma = (
            np.c_[sigma.real, sigma.imag] if np.iscomplexobj(sigma) else np.tile(sigma, self.parts)
        )
        used = present & (sigma > 0) & (sigma < np.inf)
        if self.whitener is not None and np.any(used[used.any(1)] != self.whitener.any(axis=0)):
            raise InputError(
                "With a covariance matrix as sigma, all data sets must lack the same points: fit "
                "those that differ one at a time."
            )
        values = np.where(used, np.c_[y.real, y.imag] if self.parts == 2 else y, 0)
        weights = used / np.where(used, sigma, 1)
        size = np.sum(values if self._counts else whitened(values * weights, self.whitener) ** 2, 1)
        return Block(values, weights, size, used.sum(1), np.any(present & (sigma <= 0), 1), p0, x)

    def _usable_in(self, x: Any) -> Mask:
        """Mark the residuals of each row at which no predictor is NaN, leaving tables aside."""
        usable, shape = np.ones((1, self.size), bool), self.shape
        for _, part in parts_in("x", x):
            if isinstance(part, np.ndarray) and part.dtype.kind in "fcmM":
                if part.shape[1:][-len(shape) :] == shape:
                    usable = usable & ~np.isnan(part).reshape(len(part), -1, self.size).any(1)
                elif part.shape[1:][: len(shape)] == shape:
                    usable = usable & ~np.isnan(part).reshape(len(part), self.size, -1).any(2)
        return np.tile(usable, self.parts)

    def _is_covariance(self, sigma: np.ndarray) -> bool:
        """Tell whether `sigma` is the points' covariance matrix. Refuse one that might be."""
        square = sigma.shape == self.shape * 2 and len(self.shape) == 1 < self.size
        if not square or sigma.shape != self.y.shape:
            return square
        varies = len(np.unique(sigma[np.isfinite(sigma)])) > 1
        if varies and _is_symmetric(finite_or(sigma, 0.0)):
            raise InputError(
                f"sigma and y both have shape {sigma.shape}, and sigma is symmetric, so it is "
                "ambiguous. If it is the points' covariance matrix, give y[:, None]. If it has a "
                "standard deviation for each value, give y[:, None] and sigma[:, None]."
            )
        return False

    def _whitener_for(self, covariance: Matrices) -> Matrices:
        """Return the inverse of the Cholesky factor, for the points that the first data set has."""
        used = self.block(np.array([0])).weights[0, : self.size] > 0
        kept, whitener = np.ix_(used, used), np.zeros(covariance.shape)
        try:
            own = covariance[kept].astype(float, casting="same_kind")
            if _is_symmetric(own):
                whitener[kept] = np.linalg.inv(np.linalg.cholesky(own))
                return np.kron(np.eye(self.parts), whitener)
        except (TypeError, ValueError):
            pass
        raise InputError(
            f"sigma has shape {covariance.shape}, so it is the covariance matrix of the points: "
            "give one that is real, symmetric and positive definite."
        )


def _is_symmetric(matrix: Matrices) -> bool:
    """Tell whether the matrix equals its transpose, but for rounding."""
    return abs(matrix - matrix.T).max() <= _SYMMETRIC * abs(matrix).max()


def _as_row(part: Any) -> Any:
    """Return an array with a leading axis of length 1, and anything else as it is."""
    return part[None] if isinstance(part, np.ndarray) else part


def whitened(curves: Curves, whitener: Matrices | None) -> Curves:
    """Return the curves in coordinates in which the points' errors are independent."""
    return curves if whitener is None else curves @ whitener.T


def other_shape(shape: tuple[int, ...], before: tuple[int, ...]) -> InputError:
    """Return the error for a model whose result has changed its shape."""
    return InputError(f"The model returned shape {shape}, and before that {before}. {ONE_FOR_EACH}")
