"""A picture of a fit: its data, curve, confidence band and residuals."""

import contextlib
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from jecga._checks import InputError, shown
from jecga._fit.result import Fit, observed
from jecga.plots._canvas import COLOURS

_CURVE_POINTS = 400


def fit(found: Fit) -> Figure:
    """Draw the data, the fitted curve in a band of one standard deviation, and the residuals.

    With several predictors, the points are drawn in their order. Complex values are drawn as their
    two parts. Where the curve depends on an undetermined parameter, there is no band.

    Args:
        found: what `jecga.fit` returned. Of many data sets, choose one with `found.at(...)`.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: if `found` is not the fit of one data set, or has no numbers.

    Example:
        >>> jecga.plots.fit(found).savefig("fit.png")
    """
    if not isinstance(found, Fit) or np.ndim(found.status):
        raise InputError(
            f"{shown(found)} is not the fit of one data set: give what jecga.fit returns, or of "
            "many data sets choose one, as with found.at(0)."
        )
    if np.isnan(found.chi_square):
        raise InputError(f"That fit has the status '{found.status}': there is nothing to draw.")
    x, *data = observed(found)
    size = int(found.points + found.missing)
    y, sigma = np.reshape(data, (2, -1, size))
    along_x = isinstance(x, np.ndarray) and x.shape == (size,) and x.dtype.kind == "f"
    places = dense = x if along_x else np.arange(size)
    fitted = curve = _curve(found, None, size)
    if along_x:
        # The model may hold other arrays of the data's length, or need x of another type.
        with contextlib.suppress(Exception):
            more = np.r_[x, np.linspace(np.nanmin(x), np.nanmax(x), _CURVE_POINTS)]
            longer = _curve(found, more, len(more))
            # Its value at a point may depend on the others, as a convolution's does.
            if np.allclose(longer[0, :, :size], fitted[0], atol=0, equal_nan=True):
                dense, curve = more, longer

    figure = Figure(figsize=(6.4, 4.8), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    weighted, order = bool(np.nansum(abs(sigma - 1))), np.argsort(dense)
    for part, name in enumerate(["real ", "imaginary "] if len(y) > 1 else [""]):
        colour, (line, width) = COLOURS[part], curve[:, part, order]
        dots: Any = {"fmt": "o", "markersize": 3, "color": colour, "alpha": 0.6, "elinewidth": 0.7}
        top.errorbar(
            places, y[part], sigma[part] if weighted else None, label=f"{name}data", **dots
        )
        top.plot(dense[order], line, color=colour, label=f"{name}fit")
        top.fill_between(dense[order], line - width, line + width, facecolor=colour, alpha=0.25)
        bottom.errorbar(places, (y[part] - fitted[0, part]) / sigma[part], **dots)
    top.legend(frameon=False)
    top.set_ylabel("y")
    bottom.axhline(0, color="black", linewidth=0.7)
    bottom.set(xlabel="x" if along_x else "point", ylabel="residual" + " / sigma" * weighted)
    return figure


def _curve(found: Fit, x: Any, size: int) -> Float[np.ndarray, "2 2 size"]:
    """Return the fitted values at `x` and their standard deviations, as real and imaginary rows."""
    both = np.array([np.broadcast_to(np.ravel(own), size) for own in found.predict(x, errors=True)])
    return np.stack([both.real, both.imag], axis=1)
