"""The numbers that all runs of a batch share. All are traced, so new ones compile nothing."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jecga._checks import InputError
from jecga._kernels.index import take
from jecga._kernels.shapes import BoolScalar, IntScalar, Points, Scalar
from jecga._run.limits import Limits
from jecga._user.bounds import Box
from jecga.parts import Space


class Known(NamedTuple):
    """The values that the user gave for the starting points, from which a surrogate may learn.

    Their table is padded, so that any number of them shares a program.
    """

    answers: Float[Array, "M ..."]
    size: IntScalar


class Task(NamedTuple):
    """The bounds, the budget and the other numbers that all runs of a batch share."""

    space: Space
    sign: Scalar  # -1 to maximize
    optimum: Scalar  # times `sign`; NaN if unknown
    target: Scalar  # an error; NaN for none
    budget: IntScalar
    noisy: BoolScalar
    history_grid: Int[Array, " H"]  # ascending evaluations, at which the best value is recorded
    levels: Float[Array, " T"]  # descending errors, at which the evaluations are recorded
    initial: Float[Array, "M D"] | None
    args: tuple[Any, ...]
    limits: Limits | None = None
    # The integers that only number some choices. It is given if any named variable is discrete.
    unordered: Bool[Array, " D"] | None = None
    patience: IntScalar | None = None  # see `history.settled`
    repaired: BoolScalar | None = None  # given only if there is a repair
    horizon: IntScalar | None = None  # what to plan for, if that is not `budget`
    known: Known | None = None

    @property
    def most_given(self) -> int:
        """The rows in the table of starting points, of which some may be padding."""
        return 0 if self.initial is None else len(self.initial)

    @property
    def given(self) -> IntScalar | int:
        """The number of starting points."""
        return self.most_given if self.known is None else self.known.size

    def with_given(self, points: Points, first: Any = 0) -> Points:
        """Return the points with starting points in their place, from the `first` of those on."""
        if self.initial is None:
            return points
        row = first + jnp.arange(len(points), dtype=np.int32)
        given = take(self.initial, row.clip(0, self.most_given - 1))
        return jnp.where((row < self.given)[:, None], given, points)

    def as_planned(self, evaluations: IntScalar) -> "Task":
        """Return the task with the budget that an algorithm is to plan for.

        That is the `horizon`, if there is one. Past it, a run plans for as long again.
        """
        if self.horizon is None:
            return self
        twice = evaluations + jnp.minimum(evaluations, self.budget - evaluations)
        return self._replace(budget=jnp.where(evaluations < self.horizon, self.horizon, twice))

    @property
    def answer_shape(self) -> tuple[int, ...]:
        """The shape of one evaluation: the objective's value, then any constraints' values."""
        return () if self.limits is None else (1 + self.limits.upper.shape[0],)


def space_of(box: Box, real: Any) -> Space:
    """Return the search space for a box in the float type `real`, which must be able to hold it."""
    margin = 0.5 * box.integer  # so that rounding gives the end values their full share
    ranges = (
        np.where(np.isfinite(box.lower), box.lower, box.start_lower) - margin,
        np.where(np.isfinite(box.upper), box.upper, box.start_upper) + margin,
        box.start_lower - margin,
        box.start_upper + margin,
    )
    with np.errstate(over="ignore", invalid="ignore"):
        lower, upper, *sides = (side.astype(real) for side in (box.lower, box.upper, *ranges))
        # Round inwards: a point on a rounded bound must still be inside the true one.
        lower = np.where(lower < box.lower, np.nextafter(lower, real(np.inf)), lower)
        upper = np.where(upper > box.upper, np.nextafter(upper, real(-np.inf)), upper)
        # A fixed variable has no inside, and gets the nearest value.
        lower, upper = (
            np.where(box.lower == box.upper, real(box.lower), s) for s in (lower, upper)
        )
        lost = (lower > upper) | ~np.isfinite(sides[1] - sides[0])
    if lost.any():
        index = lost.argmax()
        raise InputError(
            f"Variable {index}: precision='float32' cannot hold the bounds "
            f"{box.lower[index]} to {box.upper[index]}. Use 'float64', or rescale it."
        )
    return Space._make([lower, upper, *sides, box.integer if box.integer.any() else None])
