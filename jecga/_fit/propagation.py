"""The errors of values that are computed from the parameters, to first order."""

import numpy as np
from jaxtyping import Float, Num

from jecga._fit.answers import Found
from jecga._fit.parameters import Parameters
from jecga._fit.shapes import Function, diagonal_of, finite_or

_STEP = 0.01  # of a parameter's error
_PROBE = 1e-4  # of the size of one that has no error, which only shows whether it has an effect


def propagated(
    function: Function, parameters: Parameters, found: Found
) -> tuple[Num[np.ndarray, "F ..."], Num[np.ndarray, "F ..."]]:
    """Return a function's values at the fitted parameters, and their standard deviations.

    A value that depends on an undetermined parameter gets an error of NaN, and so does one that
    depends only on parameters at their bounds. A complex error has those of both parts.

    Args:
        function: takes a row of parameters for each data set, and returns a row for each.
        found: has one axis of data sets.
    """
    (lower, upper, *_), best = parameters.box, found.parameters
    errors = diagonal_of(found.covariance) ** 0.5
    steps = np.where(errors > 0, _STEP * errors, _PROBE * np.where(best, abs(best), 1))
    values, slopes = function(best), []
    for place in np.flatnonzero(parameters.free):
        move = steps * (np.arange(len(lower)) == place)
        up, down = ((best + each).clip(lower, upper) for each in (move, -move))
        slopes.append((function(up) - function(down)).T / (up - down)[:, place])
    rows = np.transpose(slopes).reshape(len(best), -1, len(slopes))
    free = parameters.free
    covariance = finite_or(found.covariance[:, free][..., free], 0)

    def deviations(rows: Float[np.ndarray, "F K D"]) -> Float[np.ndarray, "F K"]:
        variance = (rows @ covariance * rows).sum(-1).clip(0)
        unknown, pinned = (
            ((rows != 0) & flags[:, None, free]).any(-1)
            for flags in (np.isnan(errors) & ~found.at_bound, found.at_bound)
        )
        return np.where(unknown | pinned & (variance == 0), np.nan, variance**0.5)

    spread = deviations(rows.real)
    spread = spread + 1j * deviations(rows.imag) if np.iscomplexobj(rows) else spread
    return values, spread.reshape(values.shape)
