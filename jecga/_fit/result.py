"""What a fit found."""

import copy
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jecga._checks import InputError, shown
from jecga._fit import labels, report
from jecga._fit.data import Data, as_given, as_predictors
from jecga._fit.driver import Found
from jecga._fit.model import Layout, Model
from jecga._user.labels import parts_in


class Alternative(NamedTuple):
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
        evaluations: of the model. A column of a Jacobian counts as one.
    """

    def __init__(
        self, model: Model, data: Data, layout: Layout, found: Found, absolute_sigma: bool
    ) -> None:
        self._model, self._data, self._layout, self._found = model, data, layout, found
        self._batch, self._place = data.batch, tuple[int, ...]()
        self.names, self.absolute_sigma = model.parameters.names, absolute_sigma

    @property
    def parameters(self) -> Any:
        return self._by_name(self._values(self._found.points))

    @property
    def errors(self) -> Any:
        return self._by_name(self._errors)

    @functools.cached_property
    def covariance(self) -> Float[np.ndarray, "... P P"]:
        order, count = self._layout.order, len(self.names)
        covariance = np.zeros((len(self._found.status), count, count))
        covariance[:, order[:, None], order] = self._found.covariance
        return self._shaped(covariance)

    @property
    def correlations(self) -> Float[np.ndarray, "... P P"]:
        with np.errstate(invalid="ignore"):
            return self.covariance / self._errors[..., None] / self._errors[..., None, :]

    @property
    def chi_square(self) -> Any:
        return self._shaped(self._found.chi_square)

    @property
    def degrees_of_freedom(self) -> Any:
        return self._shaped(self._found.used - len(self._layout.order))

    @property
    def reduced_chi_square(self) -> Any:
        freedom = self.degrees_of_freedom
        return self.chi_square / np.where(freedom > 0, freedom, np.nan)[()]

    @property
    def points(self) -> Any:
        return self._shaped(self._found.used // (1 + self._data.complex))

    @property
    def missing(self) -> Any:
        return self._data.size - self.points

    @property
    def at_bound(self) -> Any:
        return self._by_name(self._flags(self._found.at_bound))

    @property
    def undetermined(self) -> Any:
        return self._by_name(self._flags(self._found.undetermined))

    @property
    def status(self) -> Any:
        return self._shaped(self._found.status)

    @property
    def success(self) -> Any:
        return self.status == "converged"

    @property
    def evaluations(self) -> Any:
        return self._shaped(self._found.evaluations)

    @functools.cached_property
    def alternatives(self) -> Any:
        lists = np.fromiter(([] for _ in self._found.status), object)
        for row, place in np.argwhere(~np.isnan(self._found.rival_values)):
            point = self._layout.all_of(self._found.rivals[row, place], self._model.parameters)
            value = float(self._found.rival_values[row, place])
            lists[row].append(Alternative(self._by_name(point), value))
        return self._shaped(lists)

    def at(self, *index: int) -> "Fit":
        """The fit of one data set."""
        try:
            row = np.arange(len(self._found.status)).reshape(self._batch)[index].item()
        except (IndexError, ValueError):
            raise InputError(
                f"at{shown(index)} is no data set: give an index for each axis of {self._batch}."
            ) from None
        one = copy.copy(self)
        for cached in "covariance", "alternatives":
            vars(one).pop(cached, None)
        one._found = Found(*(field[row : row + 1] for field in self._found))
        one._batch, one._place = (), self._place + index
        return one

    def predict(self, x: Any = None) -> np.ndarray:
        """The model's values with these parameters, by default at the `x` of the fit."""
        model, values = self._model, self._values(self._found.points).reshape(-1, len(self.names))
        for name, unit in labels.units_in("x", x).items():
            labels.check_units({name: unit}, "the x of the fit", model.x_units.get(name))
        if parts := [np.shape(part) for _, part in parts_in("x", x) if np.ndim(part)]:
            labels.check_labels(parts[0], {"x": x})
        x = model.given if x is None else (as_predictors if model.own_x is None else as_given)(x)
        with model.scope():
            return self._shaped(np.array([model.at(own, x) for own in values]))

    def summary(self) -> str:
        """A report for a person to read."""
        found, parameters = self._found, self._model.parameters
        flags = (self._flags(field) for field in (found.at_bound, found.undetermined))
        table = report.Table(
            self.names, self._values(found.points), self._errors, ~parameters.free, *flags
        )
        title = getattr(self._model.function, "__name__", "the model").replace(
            "<lambda>", "the model"
        )
        if self._batch:
            return report.of_many(title, self, table, ~np.isnan(found.rival_values).all(axis=1))
        rivals = ~np.isnan(found.rival_values[0])
        points = self._layout.all_of(found.rivals[0, rivals], parameters)
        return report.of_one(
            title, self, table, list(zip(points, found.rival_values[0, rivals], strict=True))
        )

    def __repr__(self) -> str:
        return self.summary()

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self._values(self._found.points), self.covariance))

    def __getitem__(self, index: int) -> np.ndarray:
        return tuple(self)[index]

    @property
    def _errors(self) -> Float[np.ndarray, "... P"]:
        return np.sqrt(np.diagonal(self.covariance, axis1=-2, axis2=-1))

    def _values(self, points: Float[np.ndarray, "F D"]) -> Float[np.ndarray, "... P"]:
        return self._shaped(self._layout.all_of(points, self._model.parameters))

    def _flags(self, free: np.ndarray) -> np.ndarray:
        flags = np.zeros((len(free), len(self.names)), bool)
        flags[:, self._layout.order] = free
        return self._shaped(flags)

    def _by_name(self, values: np.ndarray) -> Any:
        return self._model.parameters.by_name(values)

    def _shaped(self, field: np.ndarray) -> Any:
        return field.reshape(self._batch + field.shape[1:]) if self._batch else field[0]


def observed(found: Fit) -> tuple[Model, Any, np.ndarray, np.ndarray]:
    """For a picture of one data set: the model, its x, and y and sigma with NaN where left out."""
    data, place = found._data, found._place
    row = int(np.arange(data.count).reshape(data.batch)[place])
    values, weights, whitener = data.block(row, row + 1)[0]
    with np.errstate(divide="ignore"):
        sigma = np.where(weights > 0, 1 / weights, np.nan)[0]
    if whitener is not None:
        sigma *= np.linalg.norm(np.linalg.pinv(whitener), axis=1)
    return found._model, found._model.x, np.where(weights > 0, values, np.nan)[0], sigma
