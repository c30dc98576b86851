"""What a fit found."""

import contextlib
import functools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jecga._checks import InputError, flag, real_number, shown
from jecga._fit import labels, report
from jecga._fit.answers import Found
from jecga._fit.arrays import as_floats, as_predictors, as_rows
from jecga._fit.intervals import profile_intervals
from jecga._fit.losses import ROBUST
from jecga._fit.propagation import propagated
from jecga._fit.setup import Layout, Setup
from jecga._fit.shapes import Curves, Function, Matrices, Values, diagonal_of, taken

_COLUMNS = """status success chi_square reduced_chi_square degrees_of_freedom p_value aic bic points
    evaluations""".split()  # noqa: SIM905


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
        chi_square: the loss. For squares, that is the sum of the squares of the residuals, each
            divided by its `sigma`. For counts it is the deviance.
        reduced_chi_square: that, divided by the `degrees_of_freedom`.
        p_value: the chance of so poor a fit if the model is right. It is NaN unless the errors
            are known, as they are with `absolute_sigma=True` and for counts.
        aic, bic: Akaike's and the Bayesian information criterion, up to a constant of the data.
            With shared parameters, the sums of these and of `chi_square` are the whole fit's.
        points, missing: how many were fitted, and how many left out.
        alternatives: other optima that fit about as well, each with `parameters` and `chi_square`.
        status: "converged"; "poor_fit" if known errors rule it out; "budget" if it was still
            gaining; or "no_finite_value", "too_few_points" or "bad_sigma", and then the numbers
            are NaN. Data sets that share parameters are ruled out together.
        success: whether the status is "converged".
        evaluations: of the model.

    Example:
        >>> found = jecga.fit(lambda x, a: a * x, [1, 2, 3], [2.1, 3.9, 6.0], [(0, 9)])
        >>> popt, pcov = found
        >>> print(found.summary())
    """

    def __init__(self, setup: Setup, layout: Layout, whole: Found, index: Any = ()) -> None:
        """Set the fields from the answers for the `whole` call, at an `index` of its data sets.

        Users get a `Fit` from `fit`.
        """
        model, data, found = setup.model, setup.data, Found(*(np.asarray(f)[index] for f in whole))
        self._setup, self._layout, self._whole = setup, layout, whole
        self._found, self._batch = found, found.number.shape
        self.names, self.absolute_sigma, self.loss = model.parameters.names, setup.known, setup.loss
        self.status, self.success = found.status, found.status == "converged"
        self.chi_square, self.evaluations = found.chi_square, found.evaluations
        self.covariance, self._errors = found.covariance, diagonal_of(found.covariance) ** 0.5
        fields = found.parameters, self._errors, found.at_bound, found.undetermined
        self.parameters, self.errors, self.at_bound, self.undetermined = map(
            model.parameters.by_name, fields
        )
        self.degrees_of_freedom = freedom = found.freedom
        self.reduced_chi_square = self.chi_square / np.where(freedom > 0, freedom, np.nan)
        self.points = found.used // data.parts
        self.missing, self.p_value = data.size - self.points, found.p_value
        # Data sets that share parameters also share the estimate of the variance.
        value, used, self._freedom = found.chi_square, found.used, freedom
        if setup.shared.any():
            of_all = np.array([whole.chi_square, whole.used, whole.freedom])
            value, used, self._freedom = of_all[:, np.isfinite(whole.chi_square)].sum(1)
        with np.errstate(all="ignore"):
            misfit = found.chi_square if setup.known else found.used * np.log(value / used)
            self.aic, self.bic = (
                misfit + cost * (found.used - freedom) for cost in (2, np.log(used))
            )

    @property
    def correlations(self) -> Matrices:
        """The covariance, divided by the errors of its rows and of its columns."""
        with np.errstate(invalid="ignore"):
            return self.covariance / self._errors[..., None] / self._errors[..., None, :]

    @functools.cached_property
    def alternatives(self) -> Any:
        """The list of other optima that fit about as well, or an array of such lists."""
        found, by_name = self._found, self._setup.model.parameters.by_name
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
            if not (number := self._found.number[index]).ndim:
                place = np.unravel_index(number, self._setup.data.batch)
                return Fit(self._setup, self._layout, self._whole, place)
        raise InputError(
            f"at{shown(index)} is no data set: give an index for each axis of {self._batch}."
        )

    def predict(self, x: Any = None, errors: bool = False) -> Any:
        """Return the model's values with the fitted parameters, after any axes of data sets.

        Args:
            x: predictors of the kind that `fit` was given. The default is those themselves. After
                `batched_x=True`, they may be those of one data set, and then serve for all.
            errors: return the values with one standard deviation of each. That is the band of the
                curve, without the noise of a new measurement.

        Raises:
            InputError: if `x` has other units than in the fit, or its parts have unlike labels.
        """
        setup, model, own = self._setup, self._setup.model, None
        with model.scope():
            labels.check_new_predictors(x, model.x_units)
            if setup.data.x is not None:
                own = self._for_each(x)
                model = model.with_predictors(taken(own, 0))
            elif x is not None:
                model = model.with_predictors(as_predictors(x, typed=model.given is not model.x))
            # One curve is not worth compiling for.
            evaluator = setup.evaluator(model) if self._batch else model
            return self._evaluated(
                functools.partial(evaluator.curves, x=own), flag("errors", errors)
            )

    def derived(self, function: Function) -> tuple[Any, Any]:
        """Return a value that is computed from the parameters, and its standard deviation.

        The error is of first order, and allows for correlations. It is NaN if the value depends on
        an undetermined parameter, or only on some at their bounds.

        Args:
            function: takes any of the parameters by their names, and returns a number or an array.

        Raises:
            InputError: if the function needs an argument that is no parameter's name.

        Example:
            >>> half_life, error = found.derived(lambda rate: np.log(2) / rate)
        """
        parameters = self._setup.model.parameters
        places = parameters.places_for(function)

        def values(rows: Values) -> np.ndarray:
            return as_floats(
                "The result", [function(**parameters.keywords(places, row)) for row in rows]
            )

        with np.errstate(all="ignore"):
            return self._evaluated(values, True)

    def intervals(self, level: float = 0.95) -> Any:
        """Return each parameter's confidence interval by profile likelihood.

        Unlike errors, these follow a loss that is lopsided. Each takes some ten local fits. An end
        that the data do not give is the parameter's bound. If more than 16 data sets share
        parameters, their own are profiled with those held, and widened to first order.

        Args:
            level: the chance that an interval holds the true value.

        Returns:
            An array with (lower, upper) for each parameter, or a dict of those if the bounds were
            one. Any axes of data sets come first.

        Raises:
            InputError: if the model or the data have changed since the fit.
        """
        from scipy.special import stdtrit  # it is slow to load

        level, setup = real_number("level", level, 0, 1 - 1e-12, above=True), self._setup
        together = setup.shared.any()
        found = (self._whole if together else self._found).flat
        freedom = np.inf if setup.known and setup.loss not in ROBUST else np.ravel(self._freedom)
        rise = found.unit * stdtrit(freedom, (1 + level) / 2) ** 2
        ends = profile_intervals(setup, self._layout, found, rise)
        ends = ends[self._found.number] if together else ends.reshape(*self._batch, -1, 2)
        if not setup.model.parameters.places:
            return ends
        lower, upper = map(setup.model.parameters.by_name, np.moveaxis(ends, -1, 0))
        return {name: np.stack([lower[name], upper[name]], axis=-1) for name in lower}

    @functools.cached_property
    def residuals(self) -> np.ndarray:
        """`y` less the fitted values, with NaN at the points that were left out.

        They are not divided by `sigma`. If the model has changed since the fit, this is an error.
        """
        setup = self._setup
        with setup.model.scope():
            evaluator = setup.evaluator() if self._batch else setup.model
            residuals = setup.residuals(evaluator, self._layout, plainly=True)
            data, curves = self._found.flat.curves(setup, residuals)
        rows = np.where(data.weights > 0, data.values - curves, np.nan)
        real, *imaginary = np.split(rows, setup.data.parts, axis=1)
        return (real + 1j * imaginary[0] if imaginary else real).reshape(
            self._batch + setup.data.shape
        )

    def to_frame(self) -> Any:
        """Return a pandas DataFrame with a row for each data set. It needs pandas to be installed.

        Each parameter has a column, followed by its error as in `rate_error`. Then come the status
        and the goodness of fit.
        """
        import pandas as pd

        columns = []
        for place, name in enumerate(self.names):
            columns += [
                (name, self._found.parameters[..., place]),
                (f"{name}_error", self._errors[..., place]),
            ]
        columns += [(name, getattr(self, name)) for name in _COLUMNS]
        table = pd.concat(
            [pd.Series(np.ravel(values), name=name) for name, values in columns], axis=1
        )
        if len(self._batch) > 1:
            table.index = pd.MultiIndex.from_product(map(range, self._batch))
        return table

    def summary(self) -> str:
        """Return a report for a person to read: of the one fit, or of the spread of many."""
        given = self._setup, self, self._found, self._errors
        with warnings.catch_warnings(action="ignore"):  # of the medians of nothing but NaN
            return "\n".join((report.of_many if self._batch else report.of_one)(*given))

    __repr__ = summary

    def __iter__(self) -> Iterator[np.ndarray]:
        """Yield the parameters as one array, and then the covariance, as `curve_fit` does."""
        return iter((self._found.parameters.copy(), self.covariance))

    def __getitem__(self, index: int) -> np.ndarray:
        """Return the parameters as one array for 0, and the covariance for 1."""
        return tuple(self)[index]

    def _evaluated(self, function: Function, errors: bool) -> Any:
        """Return a function of each data set's parameters, and if wanted its `errors`.

        The function takes a row for each data set. One that has no fit gets NaN.
        """
        found, parameters = self._found.flat, self._setup.model.parameters
        sound = np.isfinite(found.chi_square)
        # The function is spared values of NaN.
        best = np.where(sound[:, None], found.parameters, found.parameters[sound.argmax()])

        def shaped(rows: np.ndarray) -> Any:
            return np.where(sound, rows.T, np.nan).T.reshape(self._batch + rows.shape[1:])[()]

        if not errors:
            return shaped(function(best))
        return tuple(map(shaped, propagated(function, parameters, found._replace(parameters=best))))

    def _for_each(self, x: Any) -> Any:
        """Return new predictors with a row for each data set, with or without such axes."""
        if x is None:
            return self._setup.data.rows_of(self._setup.data.x, self._found.flat.number)

        def rows(new: np.ndarray, one: np.ndarray) -> np.ndarray:
            shape = new.shape[max(new.ndim - one.ndim, 0) :]
            return np.broadcast_to(new, self._batch + shape).reshape(-1, *shape)

        try:
            return jax.tree.map(rows, as_rows(x), self._setup.model.given)
        except ValueError as error:
            raise InputError(
                f"x={shown(x)} does not suit this fit: give it the parts that it had, for one data "
                "set, or with the axes of the data sets first."
            ) from error


def observed(found: Fit) -> tuple[Any, Curves, Curves]:
    """Return what a picture of one fit needs: its x, and y and sigma with NaN where unused."""
    setup, number = found._setup, found._found.flat.number
    data, block = setup.data, setup.data.block(number)
    y, weights = np.where(block.weights > 0, [block.values, block.weights], np.nan)[:, 0]
    sigma = 1 / weights
    if data.whitener is not None:
        sigma *= np.linalg.norm(np.linalg.pinv(data.whitener), axis=1)
    if setup.loss == "poisson":
        sigma *= np.where(found.predict() > 0, found.predict(), np.nan).ravel() ** 0.5
    return setup.model.x if data.x is None else taken(block.x, 0), y, sigma
