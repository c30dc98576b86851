"""Evaluating a run's best point again at its end, to check its value or to estimate it anew."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jecga._run.engine import Run

_SPARED, _FEWEST, _MOST = 16, 2, 64  # under noise: one in so many evaluations, within those limits

# It evaluates the best points of these lanes, and gives the answers and which calls it made.
Evaluate = Callable[
    [Run, Int[np.ndarray, " n"]], tuple[Float[np.ndarray, "n ..."], Bool[np.ndarray, " n"]]
]


class Repeats(NamedTuple):
    """What the last repeats showed. Runs and updates hold it as a row of floats."""

    calls: Any = 0
    value: Any = np.nan  # in place of the search's own, unless it is NaN
    standard_error: Any = np.nan
    violation: Any = np.nan  # likewise
    differs: Any = False  # a function without noise gave another answer

    @classmethod
    def blank(cls, lanes: int) -> Float[np.ndarray, "W 5"]:
        return np.tile(np.array(cls(), float), (lanes, 1))

    @classmethod
    def averaged(cls, answers: Float[np.ndarray, "n ..."]) -> "Repeats":
        """Estimate a noisy function's mean. Calls that failed are left out of it."""
        values = answers if answers.ndim == 1 else answers[:, 0]
        values = values[np.isfinite(values)].astype(float)
        mean = values.mean() if len(values) else np.nan
        error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
        return cls(len(answers), mean, error)


def noisy_repeats(evaluations: Any) -> Any:
    """Return the repeats for a noisy run of that length: a power of two, to share programs."""
    return 2 ** np.log2(np.clip(evaluations // _SPARED, _FEWEST, _MOST)).astype(int)


def awaited(runs: Run, repeats: Float[np.ndarray, "W 5"], count: Any, budget: int) -> Any:
    """Return how many of `count` repeats each run still lacks, and can afford."""
    lacks = (Repeats(*repeats.T).calls == 0) & np.isfinite(np.asarray(runs.history.best_value))
    return lacks * np.minimum(count, budget - np.asarray(runs.history.evaluations))


def repeated(
    runs: Run, repeats: Float[np.ndarray, "W 5"], counts: Int[np.ndarray, " W"], evaluate: Evaluate
) -> tuple[Run, Float[np.ndarray, "W 5"]]:
    """Repeat each noisy run's best point so often. Return the charged runs and their estimates."""
    # The runs take turns, so that each has some if the time runs out.
    lanes = np.nonzero(np.arange(counts.max())[:, None] < counts)[1]
    answers, called = evaluate(runs, lanes)
    spent: Any = np.array(runs.history.evaluations)
    repeats = repeats.copy()
    for lane in np.flatnonzero(counts):
        repeats[lane] = estimate = Repeats.averaged(answers[called & (lanes == lane)])
        spent[lane] += estimate.calls
    return runs._replace(history=runs.history._replace(evaluations=spent)), repeats
