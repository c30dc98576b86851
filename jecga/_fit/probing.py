"""Learning from a model's values which parameters it is linear in, and how much it rounds."""

import itertools

import numpy as np

from jecga._fit.levenberg_marquardt import projected
from jecga._fit.setup import Layout, Setup
from jecga._fit.shapes import Curves, Function, Values, length_of, taken

_EPS, _ROUGHEST = np.finfo(float).eps, 1e-4  # the range of the precision
_BASES, _SHARE = 3, 0.2  # points to probe from, as far as so much of the budget allows
_LINE, _SPACING = 5, 1e-5  # points on a line that shows the noise, and their share of each value
_BETWEEN = 0.37  # of the way between two points, where no symmetry hides a bend
_AS_PREDICTED = 1e-6  # relative, for a curve


def probed_layout(setup: Setup, model: object, points: Values, local: bool) -> Layout:
    """Find the linear parameters and the precision, from the first `points` that have values.

    Args:
        model: the setup's, or its traced form.
        local: find only the precision, at the first point, which takes few calls.
    """
    parameters, data = setup.model.parameters, setup.data
    free = tuple(np.flatnonzero(parameters.free).tolist())
    plain = setup.residuals(model, Layout(free, 0, _EPS))

    def evaluate(points: Values) -> Curves:
        return plain.curves(points[:, free])[:, data.usable]

    count = min(_BASES, int(_SHARE * setup.budget / (_LINE + 3 + 3 * len(free))))
    sound = (point for point in points if np.isfinite(evaluate(point[None])).all())
    bases = points[:1] if local else np.array([*itertools.islice(sound, count)])
    if not bases.size:
        return Layout(free, 0, _EPS)
    others = parameters.drawn(len(bases), seed=1)
    precision = _precision(evaluate, bases, others)
    linear = [] if local else _linear_among(free, evaluate, bases, others, precision)
    layout = Layout(
        (*linear, *(each for each in free if each not in linear)), len(linear), precision
    )
    if not linear:
        return layout

    # Random points may all lie on one side of a kink, and the data on the other. So solving for the
    # linear parameters, from near 0 as the search does, must give the values that it predicts.
    residuals, starts = setup.residuals(model, layout, plainly=True), bases[:, layout.order]
    starts[:, : len(linear)] = 0
    rows = taken(data.example, [0] * len(bases))
    solved, _, predicted, _ = projected(residuals, residuals.clipped(starts), rows)
    errors = residuals.weighted(
        rows, np.stack([predicted, residuals.curves(solved) - predicted], 1)
    )
    size, difference = length_of(errors).T
    holds = ~(difference > (_AS_PREDICTED + 100 * precision) * (size + rows.size**0.5))
    return layout if holds.all() else Layout(free, 0, precision)


def _precision(evaluate: Function, bases: Values, others: Values) -> float:
    """Estimate the relative noise of the model's values, along short lines towards `others`.

    The test is Moré and Wild's: a smooth function has next to no fourth differences.
    """
    steps = _SPACING * (others - bases).clip(-abs(bases), abs(bases))
    lines = np.array([evaluate(bases + number * steps) for number in range(_LINE)])
    noise = np.mean(np.diff(lines, 4, axis=0) ** 2, (0, 2)) / 70 / np.mean(lines**2, (0, 2))
    return np.median(np.nan_to_num(noise) ** 0.5).clip(_EPS, _ROUGHEST)


def _linear_among(
    free: tuple[int, ...], evaluate: Function, bases: Values, others: Values, precision: float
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
