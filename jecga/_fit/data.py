"""A fit's data are checked at once, but read and weighted a block of data sets at a time."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Num

from jecga._checks import InputError
from jecga._fit.arrays import as_array, as_floats
from jecga._fit.shapes import Counts, Curves, Floats, Matrices, PerSet, SetMask, finite_or
from jecga._user.labels import parts_in

_SYMMETRIC = 1e-6  # of the largest entry: a covariance may have been computed in 32 bits
ONE_FOR_EACH = (
    "The model must always return one value for each point. Where it has fewer, as when a solver "
    "stops early, return NaN for the others, which rules those parameters out."
)


class Block(NamedTuple):
    """Some data sets as real numbers, one in each row. A point that is left out has no weight."""

    values: Curves
    weights: Curves
    size: PerSet  # the weighted sum of squares of the values themselves
    used: Counts  # the residuals that have a weight
    bad_sigma: SetMask  # it is 0 or below at some point
    p0: Floats  # it is empty if there is no guess


class Data:
    """The measured values and their errors.

    Attributes:
        batch, count: the shape of the axes of separate data sets, and their number.
        shape, size: the shape of the points of one data set, and their number.
        parts: the residuals for each point, which are 2 for complex values.
        usable: marks the residuals at whose points no predictor is missing.
        whitener: the matrix that makes correlated errors independent, or None.
        first: the first data set.
    """

    def __init__(self, x: Any, y: Any, sigma: Any, p0: Floats, predicted: np.ndarray) -> None:
        """Check `y`, `sigma` and `p0` against `predicted`, which the model has returned."""
        self.y = y = as_array("y", y)
        self.shape = predicted.shape or y.shape[-1:]
        self.batch = y.shape[: -len(self.shape)]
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
        self.usable = np.tile(_usable_in(x, self.shape), self.parts)
        self.whitener: Matrices | None = None
        correlated = self._is_covariance(sigma)
        try:
            self.sigma = np.broadcast_to(1.0 if correlated else sigma, y.shape)
            self.p0 = np.broadcast_to(p0, self.batch + p0.shape[-1:])
        except ValueError:
            raise InputError(
                f"y has shape {y.shape}, sigma has shape {sigma.shape}, and p0 has shape "
                f"{p0.shape if p0.size else None}: give one sigma, one for each point, or the "
                "points' covariance matrix, and at most one guess, or one for each data set."
            ) from None
        if correlated:
            self.whitener = self._whitener_for(sigma)
        self.first = self.block(0, 1)
        # Where each data set has its own sigma, a bad one only gets a status.
        if self.first.bad_sigma and sigma.ndim <= len(self.shape):
            raise InputError(
                "sigma is 0 or below at some points, which would give them all the weight: give a "
                "positive sigma, or NaN to leave a point out."
            )

    def block(self, first: int, stop: int) -> Block:
        """Read the data sets from number `first` up to `stop`, and work out their weights."""
        rows = np.unravel_index(range(first, stop), self.batch) if self.batch else None
        y, sigma = (
            as_floats("y", part[rows]).reshape(-1, self.size) for part in (self.y, self.sigma)
        )
        present = np.tile(np.isfinite(y), self.parts) & self.usable
        sigma = self._as_real(sigma) if np.iscomplexobj(sigma) else np.tile(sigma, self.parts)
        used = present & (sigma > 0) & (sigma < np.inf)
        if self.whitener is not None and np.any(used != self.whitener.any(axis=0)):
            raise InputError(
                "With a covariance matrix as sigma, all data sets must lack the same points: fit "
                "those that differ one at a time."
            )
        values, weights = np.where(used, self._as_real(y), 0), used / np.where(used, sigma, 1)
        size = np.sum(self.whitened(values * weights) ** 2, axis=1)
        bad_sigma = np.any(present & (sigma <= 0), axis=1)
        return Block(values, weights, size, used.sum(1), bad_sigma, self.p0[rows])

    def whitened(self, curves: Curves) -> Curves:
        """Return the curves in coordinates in which the points' errors are independent."""
        return curves if self.whitener is None else curves @ self.whitener.T

    def flattened(self, predicted: Any) -> Curves:
        """Return a NumPy or JAX array from the model as a flat row of real numbers, like `y`'s."""
        xp = predicted.__array_namespace__()
        if predicted.shape != self.shape:
            if predicted.ndim:
                raise InputError(
                    f"The model returned shape {predicted.shape}, and before that {self.shape}. "
                    f"{ONE_FOR_EACH}"
                )
            predicted = xp.full(self.shape, predicted)
        flat = predicted.ravel()
        if self.parts == 2:
            return self._as_real(flat)
        # Complex values may come from the root of a negative number.
        return xp.where(flat.imag == 0, flat.real, xp.nan) if flat.dtype.kind == "c" else flat

    def _as_real(self, rows: Any) -> Num[Any, "... M"]:
        """Return the real parts of each row, followed by the imaginary ones if `y` has those."""
        return rows.__array_namespace__().concatenate([rows.real, rows.imag][: self.parts], -1)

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
        used = self.block(0, 1).weights[0, : self.size] > 0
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


def _usable_in(x: Any, shape: tuple[int, ...]) -> Bool[np.ndarray, " M"]:
    """Mark the points at which no predictor is NaN. A table's columns may be unused, so pass."""
    usable = np.ones(shape, bool)
    for _, part in parts_in("x", x):
        if isinstance(part, np.ndarray) and part.dtype.kind in "fcmM":
            if part.shape[-len(shape) :] == shape:
                usable &= ~np.isnan(part).reshape(-1, *shape).any(axis=0)
            elif part.shape[: len(shape)] == shape:
                usable &= ~np.isnan(part).reshape(*shape, -1).any(axis=-1)
    return usable.ravel()
