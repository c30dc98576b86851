"""The statistics in a report. SciPy's are slow to import, so each function imports them itself."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jecga import _checks
from jecga._checks import InputError
from jecga._result import PerRun, Result, has_optimum, losses_of, success_level
from jecga.studies._plan import Label
from jecga.studies._sizing import REACHED

Results: TypeAlias = Mapping[Label, Result]


class PowerLaw(NamedTuple):
    """The law y = factor * x ** exponent, as `fit_power_law` returns it.

    Attributes:
        factor: the value of y at x = 1.
        exponent: the slope on logarithmic axes.
        low, high: the ends of the confidence interval of the exponent.
    """

    factor: float
    exponent: float
    low: float
    high: float


class Comparison(NamedTuple):
    """Two algorithms on one problem. A negative t, or a chance above 1/2, favours the first."""

    first: Label
    second: Label
    t: float
    chance_better: float
    welch_p: float
    rank_p: float


def fit_power_law(x: ArrayLike, y: ArrayLike, confidence: float = 0.95) -> PowerLaw:
    """Fit y = factor * x ** exponent by least squares on the logarithms.

    Args:
        x: three or more positive numbers, which may repeat but not all be equal.
        y: one positive number for each.
        confidence: the level of Student's interval for the exponent.

    Returns:
        The `PowerLaw`.

    Raises:
        InputError: if there are too few points, or one is not positive and finite.

    Example:
        >>> round(jecga.studies.fit_power_law([1, 2, 4], [3, 12, 48]).exponent, 6)
        2.0
    """
    from scipy import stats

    confidence = _checks.real_number("confidence", confidence, 0, 1, above=True)
    xs, ys = np.asarray(x, float), np.asarray(y, float)
    enough = xs.shape == ys.shape == (xs.size,) and xs.size > 2 and len(set(xs)) > 1
    if not (enough and all(0 < value < np.inf for value in (*xs, *ys))):
        raise InputError(
            "A power law needs x and y of one length, with 3 or more points at 2 or more x, and "
            "finite values above 0: add points, or leave the others out."
        )
    line = stats.linregress(np.log(xs), np.log(ys))
    interval = line.slope + line.stderr * np.array(stats.t.interval(confidence, xs.size - 2))
    return PowerLaw(*map(float, (np.exp(line.intercept), line.slope, *interval)))


def scores(result: Result) -> PerRun:
    """Return a number for each run, lower for better. Runs at the target tie; failures are last."""
    if not has_optimum(result):
        return losses_of(result)
    return np.fmin(np.maximum(result.error, result.info["target"] or 0), np.inf)  # NaN is last


def ordinal_scores(results: Sequence[Result]) -> Float[np.ndarray, "results runs"]:
    """Return `scores` for ranking. With infeasible runs they are places, by violation first."""
    keys = np.array([np.c_[result.violation, scores(result)] for result in results])
    if not keys[..., 0].any():
        return keys[..., 1]
    places = np.unique(keys.reshape(-1, 2), axis=0, return_inverse=True)[1]
    return places.reshape(len(results), -1).astype(float)


def evaluations_to_success(result: Result) -> PerRun:
    """Return the evaluations after which each run succeeded, or infinity if it never did."""
    for level in np.flatnonzero(result.hits.errors == success_level(result)):
        return result.hits.evaluations[:, level]
    return np.where(np.isin(result.status, REACHED), result.evaluations, np.inf)


def holm(p_values: Float[np.ndarray, " tests"]) -> Float[np.ndarray, " tests"]:
    """Return p-values with Holm's step-down correction. NaN is a test that could not be made."""
    order = np.argsort(p_values)
    remaining = np.isfinite(p_values).sum() - np.arange(len(order))
    return np.maximum.accumulate(p_values[order] * remaining).clip(max=1)[order.argsort()]


def welch(a: Float[np.ndarray, " n"], b: Float[np.ndarray, " m"]) -> tuple[float, float]:
    """Return t and p of Welch's test. Both are NaN if neither sample varies, or a run failed."""
    from scipy import stats

    both = np.r_[a, b]
    if not (np.isfinite(both).all() and (np.ptp(a) or np.ptp(b))):
        return np.nan, np.nan
    # The test takes fourth powers of the spread, which would vanish for errors near 1e-100.
    scaled = ((sample - both.min()) / np.ptp(both) for sample in (a, b))
    return tuple(stats.ttest_ind(*scaled, equal_var=False))


def compare(results: Results) -> list[Comparison]:
    """Test every pair of algorithms on every problem, with Holm's correction over all of them."""
    from scipy import stats

    rows, p_values = [], []
    for (first, a), (second, b) in itertools.combinations(results.items(), 2):
        if first[:2] == second[:2]:
            with warnings.catch_warnings(action="ignore"):  # about constant samples
                t, welch_p = welch(scores(a), scores(b))
                wins, rank_p = stats.mannwhitneyu(*ordinal_scores([b, a]))
            rows.append((first, second, t, wins / len(a.seeds) ** 2))
            p_values.append((welch_p, rank_p))
    corrected = map(holm, np.transpose(p_values))
    return [Comparison(*row, *p) for row, *p in zip(rows, *corrected, strict=True)]
