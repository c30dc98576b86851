"""Evaluating a run's best point again at its end, to check its value or to estimate it anew."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jecga._run.engine import Run
from jecga._run.history import RunHistory

_SPARED, _FEWEST, _MOST = 16, 2, 64  # under noise: one in so many evaluations, within those limits

Answers: TypeAlias = Float[np.ndarray, "n ..."]  # a value each, which any constraints' follow


class Repeats(NamedTuple):
    """What the last repeats of a run showed. Checkpoints store its fields in this order."""

    calls: Any = 0
    value: Any = np.nan  # in place of the search's own, unless it is NaN
    standard_error: Any = np.nan
    violation: Any = np.nan  # likewise
    differs: Any = False  # a function without noise gave another answer

    @classmethod
    def averaged(cls, answers: Answers) -> "Repeats":
        """Estimate a noisy function's mean. Calls that failed are left out of it."""
        values = np.c_[answers][:, 0].astype(float)
        values = values[np.isfinite(values)]
        mean = values.mean() if len(values) else np.nan
        error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
        return cls(len(answers), mean, error)


def noisy_repeats(evaluations: Any) -> Any:
    """Return the repeats for a noisy run of that length: a power of two, to share programs."""
    return 2 ** np.log2(np.clip(evaluations // _SPARED, _FEWEST, _MOST)).astype(int)


def awaited(history: RunHistory, repeats: Repeats, count: Any, budget: int) -> Any:
    """Return how many of `count` repeats a run lacks and can afford, given those that it has."""
    lacks = (repeats.calls == 0) & np.isfinite(history.best_value)
    return lacks * np.minimum(count, budget - history.evaluations)


def with_repeats(run: Run, answers: Answers) -> Run:
    """Return a noisy run charged for these repeats of its best point, and with their mean."""
    history = run.history._replace(evaluations=run.history.evaluations + len(answers))
    return run._replace(history=history, repeats=Repeats.averaged(answers))
