"""The points that a user gives to start from, and any values that they are known to have."""

import os
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jecga._checks import InputError
from jecga._host.logs.reader import read_log
from jecga._run.limits import Limits
from jecga._run.task import Known
from jecga._store import files
from jecga._user.problem import (
    Problem,
    as_points,
    columns_of,
    constraint_counts,
    definition,
    tolerances_of,
)
from jecga._user.tolerances import agree
from jecga._user.values import given_numbers

_TOLD = 128  # of the known points, the best so many: as many as the largest model holds
_STALE = 1e-3  # of the values' spread: a point that was printed with few digits may be so far off

Points: TypeAlias = Float[np.ndarray, "n D"]


class Starts(NamedTuple):
    """A user's starting points, checked, with any values that they are said to have."""

    points: Points
    answers: Float[np.ndarray, "n C"] | None = None  # if they are given; then the best come first
    moved: Bool[np.ndarray, " n"] | Any = False  # since they had their answers, which are void

    @property
    def taken_on_trust(self) -> Bool[np.ndarray, " n"]:
        """Mark the points whose given answers the search is told. The best one is evaluated."""
        return ~self.moved & (np.cumsum(~self.moved) > 1)

    def for_task(self, real: Any, most: int) -> tuple[Points, Known | None]:
        """Return the points that a search starts with: at `most` so many, if they have answers."""
        if self.answers is None:
            return self.points.astype(real), None
        rows, count = np.arange(_TOLD) % len(self.points), min(len(self.points), _TOLD, most)
        with np.errstate(over="ignore"):
            answers = np.where(self.moved[:, None], np.nan, self.answers)[rows].astype(real)
        answers = answers[:, 0] if answers.shape[1] == 1 else answers
        return self.points[rows].astype(real), Known._make([answers, np.int32(count)])

    def check_best(self, value: float, name: str) -> None:
        """Refuse the given values if the first point's true `value` is no rounding of its own."""
        if self.answers is None or self.moved[0] or not np.isfinite(given := self.answers[0, 0]):
            return
        values = self.answers[np.isfinite(self.answers[:, 0]), 0]
        decimals = len(np.format_float_positional(given).partition(".")[2])
        rounding = max(0.5 * 10.0**-decimals, _STALE * np.quantile(abs(values - given), 0.9))
        if abs(value - given) > rounding and not agree(value, given, 1):
            raise InputError(
                f"The best of the starting points came with the value {given:.8g}, but {name} "
                f"gives {value:.8g} there, so those values are another function's and would "
                "mislead the search. Give the points alone. If it is random, give noise=True."
            )


def checked_starts(
    problem: Problem, initial: Any, values: Any, moved: Any = False
) -> Starts | None:
    """Check the arguments `initial` and `initial_values`, and return the starts that they give.

    `moved` marks the points that are no longer where they had their values.
    """
    is_log = isinstance(initial, str | os.PathLike)
    if values is not None and (is_log or initial is None):
        raise InputError(
            "initial_values needs the points that have them: give those as initial=. A log has "
            "its own values, so with one leave out initial_values."
        )
    if is_log:
        path = files.absolute("initial", initial)
        return _ranked(problem, *read_log(path, columns_of(problem), problem.lower, problem.upper))
    if initial is None:
        return None
    points = _checked_points(initial, problem)
    if values is None:
        return Starts(points)
    answers = np.asarray(given_numbers("initial_values", values), float)
    shape = len(points), 1 + sum(constraint_counts(problem))
    if answers.shape != shape and (answers.size != np.prod(shape) or 1 not in shape):
        each = "a value" if shape[1] == 1 else "a row of the value, inequalities and equalities"
        raise InputError(
            f"initial_values has shape {answers.shape}: give {each} for each of the {len(points)} "
            f"points, which makes shape {shape[: 1 + (shape[1] > 1)]}."
        )
    return _ranked(problem, points, answers.reshape(shape), moved)


def _ranked(
    problem: Problem,
    points: Points,
    answers: Float[np.ndarray, "n C"],
    moved: Any = False,
) -> Starts:
    """Return starts with known answers: the best first, with integers rounded and no copies."""
    if definition(problem).data:
        raise InputError(
            "Known values cannot hold for every run, since each has its own data: give only the "
            "points, as initial=."
        )
    limits = Limits.of(constraint_counts(problem)[0], tolerances_of(problem), np.float64)
    losses = np.where(problem.maximize, -1, 1) * answers[:, 0]
    failed, violation = ~np.isfinite(losses), limits.excess(answers[:, 1:], np).sum(axis=1)
    order = np.lexsort((losses, violation, failed))
    rounded = np.where(problem.integer, points.round(), points) + 0.0
    points, moved = rounded[order], ((rounded != points).any(axis=1) | moved)[order]
    first = np.sort(np.unique(points, axis=0, return_index=True)[1])
    return Starts(points[first], answers[order][first], moved[first])


def _checked_points(initial: Any, problem: Problem) -> Points:
    """Return a user's starting points as rows, or refuse any that lies outside the bounds."""
    points = np.atleast_2d(as_points(problem, initial, "initial"))
    if points.ndim != 2 or points.shape[1] != problem.dim or not points.size:
        raise InputError(
            f"initial has shape {np.shape(initial)}: give a point of shape ({problem.dim},) "
            f"or a population of shape (n, {problem.dim})."
        )
    outside = ~(np.isfinite(points) & (points >= problem.lower) & (points <= problem.upper))
    if outside.any():
        row, column = np.argwhere(outside)[0]
        naming = definition(problem).naming
        raise InputError(
            f"initial point {row}: keep {naming.names[column]!r} within its bounds."
            if naming
            else f"initial point {row} has {points[row, column]} for variable {column}: keep it "
            f"within the bounds, {problem.lower[column]} to {problem.upper[column]}."
        )
    return points
