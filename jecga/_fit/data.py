"""A fit's data: checked at once, but read and weighted a block of data sets at a time."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg

from jecga._checks import InputError, shown
from jecga._fit import labels
from jecga._user.labels import parts_in

_SYMMETRIC = 1e-6  # of the largest entry: a covariance may have been computed in 32 bits
ONE_FOR_EACH = (
    "Where it has fewer values, as when a solver stops early, return NaN for the others, which "
    "rules those parameters out."
)


class Weighted(NamedTuple):
    """Some data sets as real numbers. A point that is left out has a weight of 0."""

    values: Float[Any, "F M"]
    weights: Float[Any, "F M"]
    whitener: Float[Any, "M M"] | None  # if the points' errors are correlated

    def residuals(self, predicted: Float[Any, "F S M"], xp: Any) -> Float[Any, "F S M"]:
        return self.scaled(predicted - self.values[:, None], xp)

    def scaled(self, changes: Float[Any, "F ... M"], xp: Any) -> Float[Any, "F ... M"]:
        weights = xp.expand_dims(self.weights, tuple(range(1, changes.ndim - 1)))
        scaled = xp.where(weights > 0, changes * weights, 0)
        return scaled if self.whitener is None else scaled @ self.whitener.T

    def at(self, rows: Int[np.ndarray, " n"]) -> "Weighted":
        return self._replace(values=self.values[rows], weights=self.weights[rows])


def as_predictors(x: Any) -> Any:
    """Numbers become float64 arrays, with NaN for what is missing. Other objects stay."""
    if isinstance(x, Mapping):
        return {name: part if _indexes(part) else as_predictors(part) for name, part in x.items()}
    if hasattr(x, "columns") or not (isinstance(x, list | tuple) or hasattr(x, "__array__")):
        return copied(x)
    if isinstance(x, list | tuple) and any(np.ndim(part) for part in x):
        parts = tuple(map(as_predictors, x))
        alike = all(isinstance(part, np.ndarray) for part in parts)
        return np.stack(parts) if alike and len({p.shape for p in parts}) == 1 else parts
    try:
        return filled(as_array("x", x))
    except InputError:
        return np.asarray(x)  # such as labels or dates, for the model to deal with


def as_given(x: Any) -> Any:
    """Return `x` with its pandas columns, quantities and masked arrays still of their own types."""
    if not is_rich(x):
        return x if _indexes(x) else as_predictors(x)
    if type(x) is dict or isinstance(x, list | tuple):
        return _mapped(as_given, x)
    whole = getattr(getattr(x, "dtype", None), "kind", None) in ("i", "u")
    return x.astype(float) if whole and hasattr(x, "astype") else copied(x)


def is_rich(x: Any) -> bool:
    """Tell whether `as_predictors` takes away methods that a model might use."""
    if hasattr(x, "_fields") or (isinstance(x, Mapping) and type(x) is not dict):
        return True
    return any(
        hasattr(part, "__array__")
        and not (type(part) in (np.ndarray, np.memmap) or hasattr(part, "columns"))
        and not isinstance(part, jax.Array | np.generic)
        for _, part in parts_in("x", x)
    )


def copied(x: Any) -> Any:
    if hasattr(x, "__array__"):
        return x.copy() if hasattr(x, "copy") else x
    return _mapped(copied, x) if type(x) is dict or isinstance(x, list | tuple) else x


def _mapped(function: Callable[[Any], Any], parts: Any) -> Any:
    if isinstance(parts, dict):
        return {name: function(part) for name, part in parts.items()}
    return getattr(parts, "_make", tuple)(map(function, parts))


def _indexes(part: Any) -> bool:
    """In a dict, whole numbers may be indices or a mask."""
    return type(part) is np.ndarray and part.dtype.kind in "biu"


class Data:
    def __init__(self, x: Any, y: Any, sigma: Any, predicted: np.ndarray) -> None:
        """`predicted` is something that the model has returned."""
        self.y = as_array("y", y)
        self.shape = predicted.shape or self.y.shape[-1:]
        self.batch = self.y.shape[: self.y.ndim - len(self.shape)]
        if self.batch + self.shape != self.y.shape or not self.y.ndim or not self.y.size:
            raise InputError(
                f"y has shape {self.y.shape}, and the model returns shape {predicted.shape}: give "
                "y that shape, or that shape after leading axes for separate fits. The model must "
                f"always return one value for each point. {ONE_FOR_EACH}"
            )
        self.complex = self.y.dtype.kind == "c"
        if predicted.dtype.kind == "c" and not self.complex:
            raise InputError(
                "The model returns complex values, and y is real: return their real part or "
                "magnitude, or give y as complex numbers."
            )
        self.count, self.size = math.prod(self.batch), math.prod(self.shape)
        self.sigma, self.whitener = as_array("sigma", 1.0 if sigma is None else sigma), None
        self.unusable = _missing_in(x, self.shape)
        if self.sigma.shape == (self.size,) * 2 and len(self.shape) == 1 and self.size > 1:
            self._read_square_sigma()
        self._check_sigma()

    def check_labels_and_units(self, x: Any, y: Any, sigma: Any, p0: Any, returned: Any) -> None:
        """Check the input as it was given, and what the model has returned."""
        correlated, result = self.whitener is not None, "the model's result"
        given = {"y": y, "x": x, "sigma": sigma, "p0": p0, result: returned}
        labels.check_labels(self.shape, given, correlated)
        if self.batch == self.shape:
            labels.check_points_are_last(x, y)
        units = labels.units_in("y", y)
        owner, unit = next(iter(units.items()), ("y", None))
        # What arithmetic makes of a table's column keeps its unit, as a mere note.
        if not hasattr(returned, "attrs") and not hasattr(returned, "quantity"):
            units |= labels.units_in(result, returned)
        labels.check_units(units, owner, unit)
        labels.check_units(labels.units_in("sigma", sigma), owner, unit, squared=correlated)

    def block(self, first: int, stop: int) -> tuple[Weighted, Bool[np.ndarray, " F"]]:
        """And the data sets that have a sigma of 0 or below."""
        rows = np.unravel_index(np.arange(first, stop), self.batch) if self.batch else None
        y, sigma = (self._rows(part, rows) for part in (self.y, self.sigma))
        present = np.isfinite(y) & ~self.unusable
        if self.complex:
            y, present = np.hstack([y.real, y.imag]), np.hstack([present] * 2)
            sigma = np.hstack([sigma.real, sigma.imag if sigma.dtype.kind == "c" else sigma])
        with np.errstate(divide="ignore"):
            weights = np.where(present & (sigma > 0), 1 / sigma, 0)
        if self.whitener is not None and np.any((weights > 0) != self.whitener.any(axis=0)):
            raise InputError(
                "With a covariance matrix as sigma, all data sets must lack the same points: fit "
                "those that differ one at a time."
            )
        weighted = Weighted(np.where(weights > 0, y, 0), weights, self.whitener)
        return weighted, np.any(present & (sigma <= 0), axis=1)

    def flattened(self, predicted: Any, xp: Any) -> Float[Any, " M"]:
        """What the model returned, in the form of the values."""
        if np.shape(predicted) != self.shape:
            if np.ndim(predicted):
                raise InputError(
                    f"The model returned shape {np.shape(predicted)}, and before that "
                    f"{self.shape}: it must always return one value for each point. {ONE_FOR_EACH}"
                )
            predicted = xp.full(self.shape, predicted)
        flat = predicted.ravel()
        if self.complex:
            return xp.concatenate([flat.real, flat.imag])
        # As from the root of a negative number.
        return xp.where(flat.imag == 0, flat.real, xp.nan) if flat.dtype.kind == "c" else flat

    def _rows(self, array: np.ndarray, rows: Any) -> np.ndarray:
        if array.shape != self.y.shape:
            array = np.broadcast_to(filled(array) if np.ma.isMA(array) else array, self.y.shape)
        return filled(array[rows]).reshape(-1, self.size)

    def _read_square_sigma(self) -> None:
        if self.sigma.shape != self.y.shape:
            self._correlate()
            return
        sigma = filled(self.sigma)
        known = sigma[np.isfinite(sigma)]
        if np.any(known != known[:1]) and _is_symmetric(np.nan_to_num(sigma, posinf=0)):
            raise InputError(
                f"sigma and y both have shape {sigma.shape}, and sigma is symmetric, so it is "
                "ambiguous. If it is the points' covariance matrix, give y[:, None]. If it has a "
                "standard deviation for each value, give y[:, None] and sigma[:, None]."
            )

    def _correlate(self) -> None:
        covariance, self.sigma = filled(self.sigma), np.ones(())
        kept = np.flatnonzero(self.block(0, 1)[0].weights[0, : self.size])
        own, whitener = covariance[np.ix_(kept, kept)], np.zeros((self.size,) * 2)
        try:
            if own.dtype.kind == "c" or not _is_symmetric(own):
                raise ValueError
            factor = linalg.cholesky(own, lower=True)
        except ValueError:
            raise InputError(
                f"sigma has shape {covariance.shape}, so it is the covariance matrix of the "
                "points: give one that is real, symmetric and positive definite."
            ) from None
        whitener[np.ix_(kept, kept)] = linalg.solve_triangular(
            factor, np.eye(len(kept)), lower=True
        )
        self.whitener = linalg.block_diag(*[whitener] * (1 + self.complex))

    def _check_sigma(self) -> None:
        try:
            np.broadcast_to(self.sigma, self.y.shape)
        except ValueError:
            raise InputError(
                f"sigma has shape {self.sigma.shape}, and y has {self.y.shape}: give one number, "
                "one for each point, or the points' covariance matrix."
            ) from None
        if self.sigma.dtype.kind == "c" and not self.complex:
            raise InputError("sigma is complex, and y is real: give a real sigma.")
        # Where each data set has its own, a bad one gets a status.
        shared = self.sigma.ndim <= len(self.shape)
        if shared and (np.any(self.sigma.real <= 0) if self.batch else self.block(0, 1)[1].any()):
            raise InputError(
                "sigma is 0 or below at some points, which would give them all the weight: give a "
                "positive sigma, such as sqrt(max(counts, 1)), or NaN to leave a point out."
            )


def _is_symmetric(matrix: np.ndarray) -> bool:
    return bool(abs(matrix - matrix.T).max() <= _SYMMETRIC * abs(matrix).max())


def as_array(name: str, given: Any) -> np.ndarray:
    """An array of numbers is not copied, since it may be a memory map."""
    try:
        array = _bare(given)
        text = array.dtype.kind == "O" and any(isinstance(item, str) for item in array.flat)
        if text or array.dtype.kind not in "biufcO":
            raise TypeError
        return array.astype(float) if array.dtype.kind == "O" else array
    except (TypeError, ValueError):
        raise InputError(
            f"{name}={shown(given)} is not an array of numbers: give numbers, with NaN for any "
            "that are missing."
        ) from None


def _bare(given: Any) -> np.ndarray:
    """Return it as an array that has lost any labels and units, but not its mask."""
    if isinstance(given, list | tuple) and any(parts_in("", given)):
        parts = [_bare(part) for part in given]
        return np.ma.stack(parts) if any(map(np.ma.isMA, parts)) else np.array(parts)
    if hasattr(given, "to_numpy"):
        missing = np.asarray(given).dtype.kind == "O" and hasattr(given, "isna")
        return given.to_numpy(object, na_value=np.nan) if missing else np.asarray(given)
    is_pints = hasattr(given, "units") and hasattr(given, "magnitude")
    array, mask = np.asarray(given.magnitude if is_pints else given), np.ma.getmask(given)
    return array if mask is np.ma.nomask else np.ma.array(array, mask=mask)


def filled(array: np.ndarray) -> np.ndarray:
    return np.ma.filled(array.astype(complex if array.dtype.kind == "c" else float), np.nan)


def _missing_in(x: Any, shape: tuple[int, ...]) -> Bool[np.ndarray, " M"]:
    """The points at which a predictor is NaN. A table's unused columns must not count."""
    missing = np.zeros(math.prod(shape), bool)
    for part in x.values() if isinstance(x, dict) else x if isinstance(x, tuple) else [x]:
        if isinstance(part, np.ndarray) and part.dtype.kind in "fcmM":
            if part.shape[part.ndim - len(shape) :] == shape:
                missing |= np.isnan(part).reshape(-1, len(missing)).any(axis=0)
            elif part.shape[: len(shape)] == shape:
                missing |= np.isnan(part).reshape(len(missing), -1).any(axis=1)
    return missing
