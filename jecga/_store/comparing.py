"""Whether functions still give the values that they gave, apart from rounding and noise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

_REPEATS = 3  # at a point whose values differ: noise differs from itself too
_MARGIN = 5  # times the range of the repeats: about 10 standard deviations
FEWEST_WITH_NOISE = 3  # points that must all differ, since any one may have been an outlier


class Difference(NamedTuple):
    column: int
    before: float
    now: float


class Comparison:
    """`noisy` marks the columns known to be random. Comparing marks those that turn out to be."""

    def __init__(
        self, noisy: Bool[np.ndarray, " C"], rounding: float, sizes: Float[np.ndarray, " C"]
    ) -> None:
        # Near zero, rounding goes by the size of the terms that cancelled.
        self.noisy, self.rounding, self.floor = noisy, rounding, 0.1 * rounding * sizes

    def difference(
        self,
        before: Float[np.ndarray, "n C"],
        answer: Callable[[Int[np.ndarray, " m"]], Float[np.ndarray, "m C"]],
        unbiased: bool = True,
    ) -> Difference | None:
        """`answer` evaluates rows anew. Best values are biased, and tell nothing under noise."""
        telling = unbiased and len(before) >= FEWEST_WITH_NOISE
        if not len(before) or (self.noisy.all() and not telling):
            return None
        now = answer(np.arange(len(before)))
        off = ~self._agree(now, before)
        for row in np.flatnonzero(off.any(axis=1)):
            low = high = now[row]
            for _ in range(_REPEATS):
                if not (off[row] & (~self.noisy | (telling & off.all(axis=0)))).any():
                    break
                (again,) = answer(np.array([row]))
                self.noisy |= ~self._agree(again, now[row])
                low, high = np.fmin(low, again), np.fmax(high, again)
                with np.errstate(invalid="ignore", over="ignore"):
                    near = abs(before[row] - before[row].clip(low, high)) <= _MARGIN * (high - low)
                off[row] &= ~(near | self._agree(again, before[row]))
            for column in np.flatnonzero(off[row] & ~self.noisy):
                return Difference(int(column), before[row, column], now[row, column])
        for column in np.flatnonzero(telling & off.all(axis=0)):
            return Difference(int(column), before[0, column], now[0, column])
        return None

    def _agree(
        self, one: Float[np.ndarray, "... C"], other: Float[np.ndarray, "... C"]
    ) -> Bool[np.ndarray, "... C"]:
        return np.isclose(one, other, self.rounding, self.floor, equal_nan=True)


def sizes_of(values: Float[np.ndarray, "n C"]) -> Float[np.ndarray, " C"]:
    """The least in each column that is not 0, and at most 1: a penalty must not set the scale."""
    return np.min(abs(values), axis=0, where=abs(values) > 0, initial=1)
