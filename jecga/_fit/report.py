"""A fit in words, as a lab report would give it."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jecga._fit.answers import Found
from jecga._fit.losses import ROBUST
from jecga._fit.setup import Setup
from jecga._fit.shapes import Values

if TYPE_CHECKING:
    from jecga._fit.result import Fit

_STRONG = 0.5  # correlation, from which it is reported
_MOST_CORRELATIONS = 8
_TROUBLES = {
    "budget": "The search was still gaining when the budget ran out: raise it.",
    "poor_fit": "The known errors rule this fit out, so its error bars mean little. The model or "
    "those errors may be wrong, or the bounds too narrow.",
    "no_finite_value": "The model gave no finite values: check it, and its bounds.",
    "too_few_points": "There are fewer points than free parameters.",
    "bad_sigma": "Its sigma is 0 or below at some points.",
}


def of_one(setup: Setup, fit: "Fit", found: Found, errors: Values) -> Iterator[str]:
    """Yield the lines on one data set: values, errors, correlations and alternatives."""
    title, free, loss = setup.model.title, setup.model.parameters.free, _name_of_loss(setup)
    missing = f" ({fit.missing} left out)" if fit.missing else ""
    yield f"Fit of {title} to {fit.points} points{missing}, in {fit.evaluations:,} evaluations."
    if not fit.success:
        yield _TROUBLES[str(fit.status)]
    if np.isnan(fit.chi_square):
        return
    names, correlations = fit.names, fit.correlations
    notes = "fixed", "at a bound, so it has no error", "undetermined: the data do not fix it"
    noted = np.select([~free, found.at_bound, found.undetermined], notes, "no error")
    yield ""
    for name, value, error, note in zip(names, found.parameters, errors, noted, strict=True):
        quoted = _with_error(value, error) if error > 0 else f"{value:.6g} ({note})"
        yield f"  {name:<{max(map(len, names))}} = {quoted}"
    source = "the Poisson likelihood" if setup.loss == "poisson" else "sigma as it was given"
    if not setup.known or setup.loss in ROBUST:
        source = "the scatter of the residuals"
    yield (
        f"\n{loss.capitalize()} is {fit.chi_square:.6g} for {fit.degrees_of_freedom:.7g} degrees "
        f"of freedom, so reduced {loss} is {fit.reduced_chi_square:.4g}."
    )
    if np.isfinite(fit.p_value):
        yield f"If the model is right, the chance of so poor a fit is {fit.p_value:.2g}."
    yield f"AIC is {fit.aic:.6g}, and BIC is {fit.bic:.6g}."
    yield f"Errors are one standard deviation, from {source}."
    if found.at_bound.any():
        yield ("They are those for parameters that stay at their bounds: widen these if you can.")
    strong = np.argwhere(np.triu(abs(correlations) > _STRONG, 1))
    if pairs := sorted(strong, key=lambda pair: -abs(correlations[*pair])):
        yield f"\nCorrelations above {_STRONG}:"
    for one, other in pairs[:_MOST_CORRELATIONS]:
        yield f"  {names[one]}, {names[other]}: {correlations[one, other]:+.3f}"
    if fit.alternatives:
        yield "\nOther solutions fit about as well, which the errors above do not show:"
    for point, value in zip(found.alternatives, found.alternative_squares, strict=True):
        if np.isfinite(value):
            named = ", ".join(map("{} = {:.6g}".format, names, point))
            yield f"  {loss} {value:.6g}: {named}"


def of_many(setup: Setup, fit: "Fit", found: Found, errors: Values) -> Iterator[str]:
    """Yield the lines on many data sets: their statuses, and the spread of each parameter."""
    statuses = Counter(found.status.flat).most_common()
    listed = ", ".join(f"{count:,} {status}" for status, count in statuses)
    yield f"Fits of {setup.model.title} to {found.status.size:,} data sets: {listed}."
    if not (fitted := np.isfinite(fit.chi_square)).any():
        return
    width = max(map(len, fit.names))
    yield f"\n  {'':<{width}}{'median':>14}{'5%':>14}{'95%':>14}{'median error':>14}"
    for place, name in enumerate(fit.names):
        spread = np.quantile(found.parameters[fitted, place], [0.5, 0.05, 0.95])
        figures = map("{:>14.5g}".format, [*spread, np.nanmedian(errors[fitted, place])])
        line = f"  {name:<{width}}" + "".join(figures)
        line += "  shared" * int(setup.shared[place])
        for text, flags in ("at a bound", found.at_bound), ("undetermined", found.undetermined):
            if count := flags[..., place].sum():
                line += f"  {text} in {count:,}"
        yield line
    loss, reduced = _name_of_loss(setup), np.nanmedian(fit.reduced_chi_square)
    yield f"\nThe median of reduced {loss} is {reduced:.4g}."
    if setup.known:
        yield f"The median chance of so poor a fit is {np.nanmedian(fit.p_value):.2g}."
    if count := fit.missing.sum():
        yield f"{count:,} points were left out."
    if count := np.isfinite(found.alternative_squares).any(axis=-1).sum():
        yield f"In {count:,}, another solution fits about as well: see alternatives."


def _name_of_loss(setup: Setup) -> str:
    """Return what a report calls the fit's loss."""
    return {"squares": "chi-square", "poisson": "deviance"}.get(setup.loss, f"{setup.loss} loss")


def _with_error(value: float, error: float) -> str:
    """Write "value +/- error", both to the second digit of the error."""
    last = math.floor(math.log10(error)) - 1
    first = math.floor(math.log10(max(abs(value), error)))
    if -4 < first < 6 and -10 < last <= 0:
        return f"{value:.{-last}f} +/- {error:.{-last}f}"
    return f"{value:.{min(first - last, 15)}e} +/- {error:.1e}"
