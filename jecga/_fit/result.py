"""What a fit found."""

import contextlib
import functools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jecga._checks import InputError, shown
from jecga._fit import labels, report
from jecga._fit.arrays import as_predictors
from jecga._fit.data import Data
from jecga._fit.driver import Found
from jecga._fit.model import Model
from jecga._fit.shapes import Curves, Matrices, diagonal_of


class Alternative(NamedTuple):
    """Another optimum that fits about as well as the best, outside its error bars."""

    parameters: Any
    chi_square: float


class Fit:
    """What `fit` returns. `popt, pcov = found` gives the parameters and covariance as arrays.

    With several data sets, every field has their axes first. If the bounds were a dict, so are
    `parameters`, `errors`, `at_bound` and `undetermined`.

    Attributes:
        names: of the parameters, in the order of the covariance's rows.
        parameters, errors: the errors are one standard deviation. They are 0 for a fixed
            parameter, and NaN for one that is `at_bound` or `undetermined`.
        covariance, correlations: with NaN in the rows and columns of those.
        chi_square: the sum of the squares of the residuals, each divided by its `sigma`.
        reduced_chi_square: that, divided by the `degrees_of_freedom`.
        points, missing: how many were fitted, and how many left out.
        alternatives: other optima that fit about as well, each with `parameters` and `chi_square`.
        status: "converged"; "budget" if it was still gaining; or "no_finite_value",
            "too_few_points" or "bad_sigma", and then the numbers are NaN.
        success: whether the status is "converged".
        evaluations: of the model.

    Example:
        >>> found = jecga.fit(lambda x, a: a * x, [1, 2, 3], [2.1, 3.9, 6.0], [(0, 9)])
        >>> popt, pcov = found
        >>> print(found.summary())
    """

    def __init__(self, model: Model, data: Data, found: Found, absolute_sigma: bool) -> None:
        """Set the fields from the answers that were `found`. Users get a `Fit` from `fit`."""
        self._model, self._data, self._found, self._batch = model, data, found, found.number.shape
        self.names, self.absolute_sigma = model.parameters.names, absolute_sigma
        self.status, self.success = found.status, found.status == "converged"
        self.chi_square, self.evaluations = found.chi_square, found.evaluations
        self.covariance, self._errors = found.covariance, diagonal_of(found.covariance) ** 0.5
        fields = found.parameters, self._errors, found.at_bound, found.undetermined
        self.parameters, self.errors, self.at_bound, self.undetermined = map(
            model.parameters.by_name, fields
        )
        self.degrees_of_freedom = freedom = found.used - model.parameters.free.sum()
        self.reduced_chi_square = self.chi_square / np.where(freedom > 0, freedom, np.nan)
        self.points = found.used // data.parts
        self.missing = data.size - self.points

    @property
    def correlations(self) -> Matrices:
        """The covariance, divided by the errors of its rows and of its columns."""
        with np.errstate(invalid="ignore"):
            return self.covariance / self._errors[..., None] / self._errors[..., None, :]

    @functools.cached_property
    def alternatives(self) -> Any:
        """The list of other optima that fit about as well, or an array of such lists."""
        found, by_name = self._found, self._model.parameters.by_name
        lists = np.fromiter(([] for _ in found.number.flat), object).reshape(self._batch)
        for place in map(tuple, np.argwhere(np.isfinite(found.alternative_squares))):
            point, value = found.alternatives[place], found.alternative_squares[place]
            lists[place[:-1]].append(Alternative(by_name(point), value))
        return lists[()]

    def at(self, *index: int) -> "Fit":
        """Return the fit of one of many data sets.

        Args:
            *index: its place along each axis of the data sets, as in `found.at(3, 4)`.

        Raises:
            InputError: if there is no such data set.
        """
        with contextlib.suppress(IndexError):
            if not self._found.number[index].ndim:
                one = Found(*(np.asarray(field)[index] for field in self._found))
                return Fit(self._model, self._data, one, self.absolute_sigma)
        raise InputError(
            f"at{shown(index)} is no data set: give an index for each axis of {self._batch}."
        )

    def predict(self, x: Any = None) -> np.ndarray:
        """Return the model's values with the fitted parameters, after any axes of data sets.

        Args:
            x: predictors of the kind that `fit` was given. The default is those themselves.

        Raises:
            InputError: if `x` has other units than in the fit, or its parts have unlike labels.
        """
        model = self._model
        labels.check_new_predictors(x, model.x_units)
        x = model.given if x is None else as_predictors(x, typed=model.given is not model.x)
        with model.scope():
            values = self._found.parameters.reshape(-1, len(self.names))
            predicted = np.array([model.at(own, x) for own in values])
        return predicted.reshape(self._batch + predicted.shape[1:])[()]

    def summary(self) -> str:
        """Return a report for a person to read: of the one fit, or of the spread of many."""
        title = getattr(self._model.function, "__name__", "the model").replace(
            "<lambda>", "the model"
        )
        given, free = (title, self, self._found, self._errors), self._model.parameters.free
        with warnings.catch_warnings(action="ignore"):  # of the medians of nothing but NaN
            return "\n".join(report.of_many(*given) if self._batch else report.of_one(*given, free))

    __repr__ = summary

    def __iter__(self) -> Iterator[np.ndarray]:
        """Yield the parameters as one array, and then the covariance, as `curve_fit` does."""
        return iter((self._found.parameters.copy(), self.covariance))

    def __getitem__(self, index: int) -> np.ndarray:
        """Return the parameters as one array for 0, and the covariance for 1."""
        return tuple(self)[index]


def observed(found: Fit) -> tuple[Model, Curves, Curves]:
    """Return what a picture of one fit needs: the model, and y and sigma, with NaN where unused."""
    data, row = found._data, found._found.number
    block = data.block(row, row + 1)
    y, weights = np.where(block.weights > 0, [block.values, block.weights], np.nan)[:, 0]
    sigma = 1 / weights
    if data.whitener is not None:
        sigma *= np.linalg.norm(np.linalg.pinv(data.whitener), axis=1)
    return found._model, y, sigma
