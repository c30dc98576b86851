"""A fit: its data, curve, confidence band and residuals."""

from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from jecga._checks import InputError, shown
from jecga._fit.model import Model
from jecga._fit.result import Fit, observed
from jecga.plots._canvas import COLOURS

_CURVE_POINTS = 400
_STEP = 0.01  # of an error, for the curve's derivatives


def fit(found: Fit) -> Figure:
    """The data, the fitted curve with a band of one standard deviation, and the residuals.

    Of many data sets, choose one with `found.at(...)`. With several predictors, the points are
    drawn in their order. Complex values are drawn as their two parts.
    """
    if not isinstance(found, Fit):
        raise InputError(f"{shown(found)} is not a fit: give what jecga.fit returns.")
    if np.ndim(found.status):
        raise InputError("That is a fit of many data sets: choose one, as with found.at(0).")
    if np.isnan(found.chi_square):
        raise InputError(f"That fit has the status {found.status!r}: there is nothing to draw.")
    model, x, y, sigma = observed(found)
    size = int(found.points + found.missing)
    parts = len(y) // size
    along_x = isinstance(x, np.ndarray) and x.shape == (size,) and x.dtype.kind == "f"
    places = x if along_x else np.arange(size)
    with model.scope():
        fitted, band = _curve(found, model, model.given, size, parts)
        dense, curve = places, fitted
        if along_x:
            dense, curve, band = _between_the_points(found, model, x, fitted, band)

    figure = Figure(figsize=(6.4, 4.8), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    weighted = bool(np.any(sigma[~np.isnan(sigma)] != 1))
    rows = zip(y.reshape(parts, -1), sigma.reshape(parts, -1), fitted, curve, band, strict=True)
    for part, (values, errors, at_points, line, width) in enumerate(rows):
        colour, name = COLOURS[part], ("real ", "imaginary ")[part] * (parts > 1)
        style: Any = {"fmt": "o", "markersize": 3, "color": colour, "alpha": 0.6, "elinewidth": 0.7}
        top.errorbar(places, values, errors if weighted else None, label=f"{name}data", **style)
        top.plot(dense, line, color=colour, label=f"{name}fit")
        top.fill_between(dense, line - width, line + width, color=colour, alpha=0.25, linewidth=0)
        bottom.errorbar(places, (values - at_points) / errors, **style)
    top.legend(frameon=False)
    top.set_ylabel("y")
    bottom.axhline(0, color="black", linewidth=0.7)
    bottom.set(xlabel="x" if along_x else "point", ylabel="residual" + " / sigma" * weighted)
    return figure


def _between_the_points(
    found: Fit, model: Model, x: np.ndarray, fitted: np.ndarray, band: np.ndarray
) -> Any:
    """Unless the model's value at a point depends on the others, as a convolution's does."""
    dense = np.r_[x, np.linspace(np.nanmin(x), np.nanmax(x), _CURVE_POINTS)]
    try:
        curve, wide = _curve(found, model, dense, len(dense), len(fitted))
        if np.allclose(curve[:, : len(x)], fitted, atol=0, equal_nan=True):
            x, fitted, band = dense, curve, wide
    except Exception:  # it holds other arrays of the data's length, or needs x of another type
        pass
    order = np.argsort(x)
    return x[order], fitted[:, order], band[:, order]


def _flags(flags: Any) -> list[bool]:
    return [bool(np.any(own)) for own in (flags.values() if isinstance(flags, dict) else flags)]


def _curve(
    found: Fit, model: Model, x: Any, size: int, parts: int
) -> tuple[Float[np.ndarray, "parts size"], ...]:
    """And its standard deviation, unless that is unknown since a parameter is undetermined."""

    def values(point: np.ndarray) -> np.ndarray:
        flat = np.broadcast_to(model.at(point, x).ravel(), size)
        return np.stack([flat.real, flat.imag][:parts])

    (best, covariance), box = found, model.parameters.box
    (known,) = np.nonzero((np.diag(covariance) > 0) & ~np.any(_flags(found.undetermined)))
    slopes = np.zeros((len(known), parts, size))
    for slope, place in zip(slopes, known, strict=True):
        step = _STEP * covariance[place, place] ** 0.5 * (np.arange(len(best)) == place)
        up, down = (np.clip(best + side * step, box.lower, box.upper) for side in (1, -1))
        slope[:] = (values(up) - values(down)) / (up - down)[place]
    variance = np.einsum("ipn,ij,jpn->pn", slopes, covariance[np.ix_(known, known)], slopes)
    return values(best), np.sqrt(variance.clip(0))
