"""Learning from a model's values which parameters it is linear in, and how much it rounds."""

import itertools

import numpy as np

from jecga._fit.data import Data
from jecga._fit.levenberg_marquardt import projected
from jecga._fit.model import Model
from jecga._fit.residuals import Layout, Residuals
from jecga._fit.shapes import Curves, Function, Values

_EPS, _ROUGHEST = np.finfo(float).eps, 1e-4  # the range of the precision
_BASES, _SHARE = 3, 0.2  # points to probe from, as far as so much of the budget allows
_LINE, _SPACING = 9, 1e-4  # points on a line that shows the noise, and their share of each value
_BETWEEN = 0.37  # of the way between two points, where no symmetry hides a bend
_AS_PREDICTED = 1e-3  # relative, for a sum of squares


def probed_layout(model: Model, data: Data, points: Values, budget: int) -> Layout:
    """Find the linear parameters and the precision, from the first `points` that have values."""

    def evaluate(points: Values) -> Curves:
        return np.array([data.flattened(model(point))[data.usable] for point in points], float)

    free = np.flatnonzero(model.parameters.free)
    count = min(_BASES, int(_SHARE * budget / (_LINE + 3 + 3 * len(free))))
    sound = (point for point in points if np.isfinite(evaluate(point[None])).all())
    bases = np.array([*itertools.islice(sound, count)])
    if not bases.size:
        return free, 0, _EPS
    others = model.parameters.drawn(len(bases), seed=1)
    precision = _precision(evaluate, bases, others)
    # The search needs one parameter that it draws, so it takes the last as not linear.
    linear = _linear_among(free, evaluate, bases, others, precision)[: len(free) - 1]
    layout = np.array([*linear, *np.setdiff1d(free, linear)]), len(linear), precision

    # Random points may all lie on one side of a kink, and the data on the other. So solving for the
    # linear parameters, from near 0 as the search does, must give the sums that it predicts.
    residuals, starts = Residuals(model, data, layout), bases[None, :, layout[0]]
    starts[..., : len(linear)] = 0
    solved, predicted, _ = projected(residuals, residuals.clipped(starts), data.first, True)
    errors, _ = residuals.compared(data.first, *residuals.secants(solved, slice(0), []))
    holds = np.allclose(predicted, (errors**2).sum(-1), _AS_PREDICTED, 0)
    return layout if holds else (free, 0, precision)


def _precision(evaluate: Function, bases: Values, others: Values) -> float:
    """Estimate the relative noise of the model's values, along short lines towards `others`.

    The test is Moré and Wild's: a smooth function has next to no sixth differences.
    """
    steps = _SPACING * (others - bases).clip(-abs(bases), abs(bases))
    lines = np.array([evaluate(bases + number * steps) for number in range(_LINE)])
    noise = np.mean(np.diff(lines, 6, axis=0) ** 2, (0, 2)) / 924 / np.mean(lines**2, (0, 2))
    return np.median(np.nan_to_num(noise) ** 0.5).clip(_EPS, _ROUGHEST)


def _linear_among(
    free: np.ndarray, evaluate: Function, bases: Values, others: Values, precision: float
) -> list[int]:
    """Return the parameters that the model is linear in, each together with those before it.

    One counts if it has an effect, and the model is straight as they all go to their `others`.
    """
    linear = list[int]()
    first = before = evaluate(bases)
    for place in free:
        ends = np.where(np.isin(range(bases.shape[1]), [*linear, place]), others, bases)
        last, between = evaluate(ends), evaluate(bases + _BETWEEN * (ends - bases))
        rounding = 100 * precision * (abs(first) + abs(last)).max(1, keepdims=True)
        straight = abs(first + _BETWEEN * (last - first) - between) <= rounding
        if straight.all() and np.any(abs(last - before) > 1e3 * rounding):
            linear, before = [*linear, place], last
    return linear
