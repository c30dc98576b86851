"""The statistics in a report."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jecga import _checks
from jecga._checks import InputError
from jecga._result import Result, losses_of, success_level
from jecga.studies._plan import Label
from jecga.studies._sizing import REACHED

ALPHA = 0.05


class PowerLaw(NamedTuple):
    """y = factor * x ** exponent, with a confidence interval for the exponent."""

    factor: float
    exponent: float
    low: float
    high: float


class Comparison(NamedTuple):
    """Two algorithms on one problem. A negative t, or a chance above 1/2, favours the first."""

    first: Label
    second: Label
    t: float
    welch_p: float
    chance_better: float
    rank_p: float


def fit_power_law(x: ArrayLike, y: ArrayLike, confidence: float = 0.95) -> PowerLaw:
    """Least squares on the logarithms, with Student's interval. Repeated x are welcome."""
    from scipy import stats  # slow to import

    confidence = _checks.real_number("confidence", confidence, 0, 1, above=True)
    xs, ys = np.asarray(x, float), np.asarray(y, float)
    if xs.shape != ys.shape or xs.ndim != 1 or len(xs) < 3 or len(set(xs)) < 2:
        raise InputError(
            "A power law needs x and y of one length: 3 or more points at 2 or more x."
        )
    if not np.all(np.isfinite(xs * ys) & (xs > 0) & (ys > 0)):
        raise InputError("A power law needs finite values above 0: leave the other points out.")
    line = stats.linregress(np.log(xs), np.log(ys))
    margin = stats.t.ppf((1 + confidence) / 2, len(xs) - 2) * line.stderr
    figures = np.exp(line.intercept), line.slope, line.slope - margin, line.slope + margin
    return PowerLaw(*map(float, figures))


def scores(result: Result) -> Float[np.ndarray, " runs"]:
    """Lower is better. Runs that reached the target tie, and failed runs are last."""
    if result.info["optimum"] is None:
        return losses_of(result)
    return np.maximum(
        np.nan_to_num(result.error, nan=np.inf, posinf=np.inf), result.info["target"] or 0
    )


def ordinal_scores(results: Sequence[Result]) -> list[Float[np.ndarray, " runs"]]:
    """For ranking: as `scores`, but where a run is infeasible, places by violation and score."""
    if all(result.feasible.all() for result in results):
        return [scores(result) for result in results]
    keys = np.concatenate([np.c_[result.violation, scores(result)] for result in results])
    places = np.unique(keys, axis=0, return_inverse=True)[1].ravel().astype(float)
    return np.split(places, np.cumsum([len(result.seeds) for result in results])[:-1])


def evaluations_to_success(result: Result) -> Float[np.ndarray, " runs"]:
    """Infinite for a run that did not succeed."""
    recorded = np.flatnonzero(result.hits.errors == success_level(result))
    if recorded.size:
        return result.hits.evaluations[:, recorded[0]]
    return np.where(np.isin(result.status, REACHED), result.evaluations, np.inf)


def success_performance(evaluations: Float[np.ndarray, " runs"]) -> float:
    """CEC 2005: the mean evaluations of the successful runs, divided by the success rate."""
    solved = np.isfinite(evaluations)
    return float(evaluations[solved].mean() / solved.mean()) if solved.any() else np.nan


def holm(p_values: Float[np.ndarray, " tests"]) -> Float[np.ndarray, " tests"]:
    """Holm's step-down correction. NaN stands for a test that could not be made."""
    order = np.argsort(p_values)[: np.sum(~np.isnan(p_values))]
    corrected = np.full(len(p_values), np.nan)
    steps = p_values[order] * np.arange(len(order), 0, -1)
    corrected[order] = np.minimum(np.maximum.accumulate(steps), 1)
    return corrected


def welch(a: Float[np.ndarray, " n"], b: Float[np.ndarray, " m"]) -> tuple[float, float]:
    """t and p. Both are NaN if neither sample varies, or a run failed."""
    from scipy import stats

    if not np.isfinite(np.r_[a, b]).all() or not (unit := max(np.ptp(a), np.ptp(b))):
        return np.nan, np.nan
    # The test takes fourth powers of the spread, which must be floats.
    spreads = ((own - own[0]) / unit for own in (a, b))
    (mean_a, deviation_a), (mean_b, deviation_b) = ((s.mean(), s.std(ddof=1)) for s in spreads)
    gap = (a[0] - b[0]) / unit + (mean_a - mean_b)
    return tuple(
        stats.ttest_ind_from_stats(gap, deviation_a, len(a), 0, deviation_b, len(b), False)
    )


def compare(results: Mapping[Label, Result]) -> list[Comparison]:
    """Every pair of algorithms on every problem, corrected over the whole study."""
    from scipy import stats

    rows = []
    for first, second in itertools.combinations(results, 2):
        if first[:2] != second[:2]:
            continue
        a, b = scores(results[first]), scores(results[second])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about constant or infinite samples, which give NaN
            t, p = welch(a, b)
            ranks = stats.mannwhitneyu(*ordinal_scores([results[second], results[first]]))
        chance = ranks.statistic / (len(a) * len(b))
        rows.append(Comparison(first, second, t, p, chance, ranks.pvalue))
    welch_p, rank_p = (holm(np.array([row[column] for row in rows], float)) for column in (3, 5))
    return [
        row._replace(welch_p=p, rank_p=rank)
        for row, p, rank in zip(rows, welch_p, rank_p, strict=True)
    ]
