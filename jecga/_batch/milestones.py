"""The evaluations and the errors at which a run's progress is recorded."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jecga._checks import MAX_BUDGET
from jecga._user.problem import Problem

_LONGEST_GRID = 150
_STANDARD_LEVELS = np.array([float(f"{10 ** (k / 5):.12g}") for k in range(40, -41, -1)])


def history_grid(budget: int) -> Int[np.ndarray, " H"]:
    """Ten to a decade and fifty evenly spaced, so that plots on either scale are smooth."""
    both = np.append(10 ** (np.arange(94) / 10), np.linspace(0, budget, 51)).round()
    return np.unique(both[(both >= 1) & (both <= budget)]).astype(np.int64)


def levels(problem: Problem) -> Float[np.ndarray, " T"]:
    """Five errors to a decade from 1e8 to 1e-8, and the problem's own accuracy."""
    own = [] if problem.accuracy is None else [problem.accuracy]
    return np.union1d(_STANDARD_LEVELS, own)[::-1]


def padded_history_grid(budget: int) -> Int[np.ndarray, " H"]:
    """Of one length for every budget, and ending in entries that are never due."""
    return _padded(history_grid(budget), _LONGEST_GRID, MAX_BUDGET + 1, np.int32)


def padded_levels(problem: Problem, real: Any) -> Float[np.ndarray, " T"]:
    return _padded(levels(problem), len(_STANDARD_LEVELS) + 2, np.nan, real)


def _padded(values: np.ndarray, length: int, filler: float, dtype: Any) -> Any:
    return np.r_[values, np.full(length - len(values), filler)].astype(dtype)
