"""The losses other than squares, and what a fit's residuals say under each loss.

Such a loss is minimized by reweighted least squares: for each residual it gives a weight, with
which the weighted square has the loss's own slope.
"""

from typing import Any, NamedTuple

import numpy as np

from jecga._fit.shapes import Curves, Floats, Mask, finite_or, module_of

# For z, the square of a residual over `f_scale`: the loss, as in SciPy's `least_squares`; its
# derivative, which is the weight; and half its second derivative with respect to the residual.
ROBUST = {
    "soft_l1": lambda xp, z: (2 * z / ((1 + z) ** 0.5 + 1), (1 + z) ** -0.5, (1 + z) ** -1.5),
    "huber": lambda xp, z: (xp.where(z > 1, 2 * z**0.5 - 1, z), z.clip(1) ** -0.5, z <= 1),
    "cauchy": lambda xp, z: (xp.log1p(z), 1 / (1 + z), (1 - z) / (1 + z) ** 2),
    "arctan": lambda xp, z: (xp.arctan(z), 1 / (1 + z**2), (1 - 3 * z**2) / (1 + z**2) ** 2),
}
LOSSES = "squares", "poisson", *ROBUST

_LEAST_MEAN = 1e-60  # stands for any lower one where there are counts, so that the loss is finite
_EMPTY = 1e-5  # is added to the variance of an empty bin, whose weight would have no limit
_PENALTY = 1e7  # for the square of a negative mean
_FAR, _MOST_FAR = 2, 0.3  # sigmas; and the share of points that a robust fit may leave further off


class Goodness(NamedTuple):
    """What the residuals of each fit say of the errors, and of the fit itself."""

    variance: Floats  # the factor of the covariance
    unit: Floats  # the rise of the loss at one standard deviation
    p_value: Floats  # the chance of so poor a fit. It is NaN unless the errors are known.


def deviance(means: Floats, counts: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each bin's Poisson deviance, its weighted residual, and the root of its weight.

    The weights are Fisher's. A negative mean gets a steep penalty, which leads the search back.
    """
    xp, empty = module_of(means), counts == 0
    mean, below = means.clip(_LEAST_MEAN), means.clip(None, 0)
    losses = 2 * (mean - counts + counts * xp.log((counts + empty) / mean)) + _PENALTY * below**2
    root = xp.where(empty & (below < 0), _PENALTY, 1 / (mean + _EMPTY * empty)) ** 0.5
    return losses, xp.where(empty, (1 + _PENALTY * below) / root, (means - counts) * root), root


def goodness(
    loss: str, f_scale: Any, known: bool, errors: Curves, used: Mask, value: Floats, freedom: Any
) -> Goodness:
    """Judge fits whose loss has this `value`.

    Args:
        known: the errors are known, and not to be estimated from the residuals.
        errors: the residuals divided by sigma, or for the Poisson likelihood the model's values.
    """
    from scipy import special  # it is slow to load

    count, freedom = used.sum(-1), np.where(freedom > 0, freedom, np.nan)
    variance = unit = np.ones(len(value)) if known else value / freedom
    if loss in ROBUST:  # by Huber's formulas (Robust Statistics, section 7.6)
        _, weights, bends = (used * each for each in ROBUST[loss](np, (errors / f_scale) ** 2))
        bend = bends.sum(-1) / count
        scatter = (bends**2).sum(-1) / count / bend**2 - 1
        correction = (1 + (1 - freedom / count) * scatter) ** 2
        unit = correction * ((errors * weights) ** 2).sum(-1) / freedom / bend
        unit[bend <= 0] = np.nan
        variance = unit * weights.sum(-1) / count / bend
        p_value = special.bdtrc((abs(errors) > _FAR).sum(-1) - 1, count, _MOST_FAR)
    elif loss == "poisson":
        # With few counts the deviance is no chi-square, so one is scaled to its mean and variance.
        means, counts = np.geomspace(1e-12, 60, 300)[:, None], np.arange(150.0)
        chances = np.exp(counts * np.log(means) - means - special.gammaln(counts + 1))
        losses = deviance(means, counts)[0]
        first, second = (
            used * np.interp(errors, means[:, 0], (chances * losses**power).sum(1))
            for power in (1, 2)
        )
        mean, spread = first.sum(-1).clip(1), ((second - first**2).sum(-1) / 2).clip(1)
        p_value = special.chdtrc(mean**2 / spread * freedom / count, value * mean / spread)
    else:
        p_value = special.chdtrc(freedom, value) if known else value
    return Goodness(finite_or(variance, np.nan), unit, np.where(known, p_value, np.nan))
