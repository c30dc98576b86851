"""From a block's best points to what is reported: errors, goodness of fit and a status."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jecga._checks import InputError
from jecga._fit.data import Block
from jecga._fit.indices import check_indices
from jecga._fit.levenberg_marquardt import AS_GOOD, tolerance
from jecga._fit.losses import goodness
from jecga._fit.optima import ALTERNATIVES, Optima
from jecga._fit.residuals import Residuals
from jecga._fit.setup import Setup
from jecga._fit.shapes import Curves, Mask, Matrices, Rows, Values, diagonal_of, taken
from jecga._fit.uncertainty import Linearized

_RULED_OUT = 1e-6  # a p-value. Of a million good fits, about one is called poor.
_UNCHANGED = 1e-4  # relative: a loss that is computed again must agree so well
_BOUNDLESS = 10  # times its range: such an error says only that the data do not see a parameter
_STATUSES = np.array(
    ["bad_sigma", "too_few_points", "no_finite_value", "budget", "poor_fit", "converged"]
)


class Found(NamedTuple):
    """The answers for some data sets, with all parameters in the model's order. See `Fit`.

    Each field has the axes of the data sets in front of those that it is annotated with.
    """

    number: Int[Any, ""]  # of the data set
    status: Shaped[Any, ""]
    parameters: Values
    covariance: Matrices
    chi_square: Float[Any, ""]
    used: Int[Any, ""]  # residuals
    freedom: Shaped[Any, ""]
    p_value: Float[Any, ""]
    unit: Float[Any, ""]  # the rise of the loss at one standard deviation
    evaluations: Int[Any, ""]
    at_bound: Bool[np.ndarray, " P"]
    undetermined: Bool[np.ndarray, " P"]
    alternatives: Values  # a few for each data set
    alternative_squares: Float[np.ndarray, " A"]  # NaN where there is none

    @property
    def flat(self) -> "Found":
        """These answers with one axis of data sets."""
        axes, count = np.ndim(self.number), np.size(self.number)
        return Found(*(np.reshape(field, (count, *np.shape(field)[axes:])) for field in self))

    def curves(self, setup: Setup, residuals: Residuals) -> tuple[Block, Curves]:
        """Return the data and the fitted values of `flat` answers, which must still hold."""
        data, sound = setup.data.block(self.number), np.isfinite(self.chi_square)
        curves = np.full(data.values.shape, np.nan)
        if sound.any():
            own = residuals.model.curves(self.parameters[sound], taken(data.x, sound))
            curves[sound] = residuals.form.flattened(own)
        value = residuals.compared(data, curves, curves[:, None][:, :0])[0]
        slack = _UNCHANGED * self.chi_square + 100 * tolerance(residuals, self.chi_square, data)
        if np.any(abs(value - self.chi_square) > slack):
            raise InputError(
                "The model, or the data that it uses, has changed since the fit: ask for this "
                "before changing it, or fit again."
            )
        return data, curves


def too_few(setup: Setup, data: Block) -> Mask:
    """Mark the data sets that have fewer points than parameters of their own, or none."""
    return data.used < max((setup.model.parameters.free & ~setup.shared).sum(), 1)


def answers(
    setup: Setup,
    residuals: Residuals,
    numbers: Rows,
    data: Block,
    exact: Linearized,
    converged: Mask,
    spent: Rows,
    optima: Optima | None,
) -> Found:
    """Return the answers for a block, or with shared parameters for all data sets.

    Args:
        exact: the best points, with NaN for a data set that has none.
        optima: has the alternatives, if any were sought.
    """
    found, expanded, says = exact.value < np.inf, residuals.expanded, exact.says
    used = (data.weights > 0) & found[:, None]
    check_indices(residuals.model, residuals.form, expanded(exact.point), data.x, used)
    freedom, shared = data.used - residuals.dim, setup.shared.sum()
    judged = np.where(used, residuals.errors(data, exact.curve), 0), used, exact.value, freedom
    if shared:  # each data set has its part of those parameters, and all are judged as one
        freedom = freedom + shared * (1 - 1 / max(found.sum(), 1))
        sums = (each[found].sum(keepdims=True) for each in (exact.value, freedom))
        judged = *(each.reshape(1, -1) for each in judged[:2]), *sums  # type: ignore[assignment]
    good = goodness(setup.loss, setup.f_scale, setup.known, *judged)
    variance, unit, p_value = np.where(found, good, np.nan)
    troubles = [data.bad_sigma, too_few(setup, data), ~found, ~converged, p_value < _RULED_OUT]
    status = _STATUSES[np.argmax([*troubles, found], axis=0)]

    covariance = says.covariance * variance[:, None, None]
    boundless = diagonal_of(covariance) ** 0.5 > _BOUNDLESS * (residuals.upper - residuals.lower)
    undetermined = says.unseen | boundless
    unknown = says.at_bound | undetermined
    covariance[unknown] = covariance.mT[unknown] = np.nan

    # An alternative fits about as well, though the error bars would rule it out. Optima that differ
    # only in undetermined parameters are one solution.
    rivals = np.full((len(found), ALTERNATIVES, residuals.dim), np.nan)
    values = rivals[..., 0]
    if optima:
        limit = AS_GOOD * np.fmax(unit, residuals.variance(0 * exact.value, data))
        rivals, values = optima.rivals(limit, undetermined)
    return Found(
        numbers,
        status,
        expanded(exact.point),
        expanded(expanded(covariance, 0).mT, 0),
        exact.value,
        data.used,
        freedom,
        p_value,
        unit,
        spent,
        expanded(says.at_bound & ~undetermined, False),
        expanded(undetermined, False),
        expanded(rivals),
        values,
    )
