"""The evaluations and the errors at which a run's progress is recorded.

A task has both padded to one length, so that all budgets and problems share a program. The padding
is never due.
"""

import numpy as np
from jaxtyping import Float, Int

from jecga._checks import MAX_BUDGET
from jecga._user.problem import Problem

_LONGEST_GRID = 150
_STANDARD_LEVELS = [float(f"{10 ** (k / 5):.12g}") for k in range(-40, 41)]


def padded_history_grid(budget: int) -> Int[np.ndarray, " H"]:
    """Return evaluations ten to a decade and fifty evenly spaced, for plots on either scale."""
    both = np.append(10 ** (np.arange(94) / 10), np.linspace(0, budget, 51)).round()
    grid = np.unique(both[(both >= 1) & (both <= budget)])
    return np.append(grid, [MAX_BUDGET + 1] * (_LONGEST_GRID - len(grid))).astype(np.int32)


def levels(problem: Problem) -> Float[np.ndarray, " T"]:
    """Return five errors to a decade from 1e8 down to 1e-8, and the problem's own accuracy."""
    return np.union1d(_STANDARD_LEVELS, [] if problem.accuracy is None else problem.accuracy)[::-1]


def padded_levels(problem: Problem) -> Float[np.ndarray, " T"]:
    """Return the levels as a task holds them, but for their precision."""
    return np.append(levels(problem), [np.nan, np.nan])[: len(_STANDARD_LEVELS) + 2]
