"""SciPy's constraints as inequalities and equalities."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from jecga._checks import InputError, shown
from jecga._host.arrays import Points
from jecga._host.calls.calling import Caller, Calling
from jecga._host.calls.evaluator import filled_request, first_answer
from jecga._minimize.plain import UserFunction
from jecga._user.bounds import Box, ordinary_point
from jecga._user.modes import users_mode
from jecga._user.tolerances import OTHER_MODE, TIGHT, agree, unit_for
from jecga._user.values import check_constraint_kinds, constraint_array

_SIZING_TRIES = 16

Values = Float[np.ndarray, "*n M"]  # of constraints, at a point or at rows of them
Wrap = Callable[..., UserFunction]  # takes a constraint's function and its args


class _Ranged:
    """One of SciPy's constraints, as `lower <= values(x) <= upper`. Equal ends make an equality."""

    def __init__(self, given: Any, dim: int, vectorized: bool, wrap: Wrap) -> None:
        self.vectorized, self.is_dict, self.warned = vectorized, isinstance(given, Mapping), False
        self.function: Any = None
        self.matrix: Any = None
        if self.is_dict and given.get("type") in ("eq", "ineq") and "fun" in given:
            self.function = wrap(given["fun"], tuple(given.get("args", ())))
            given = Bounds(0, 0 if given["type"] == "eq" else np.inf)
        elif isinstance(given, NonlinearConstraint):
            self.function = wrap(given.fun, ())
        elif isinstance(given, LinearConstraint) and given.A.shape[1] == dim:
            self.matrix = given.A.toarray() if sparse.issparse(given.A) else np.asarray(given.A)
        elif not isinstance(given, Bounds):
            raise InputError(
                f"constraints holds {shown(given)}: give SciPy's NonlinearConstraint, Bounds, or "
                f"LinearConstraint with a column for each of the {dim} variables, or a list."
            )
        self.given = given.lb, given.ub, given.keep_feasible

    def sides(self, count: int) -> Float[np.ndarray, "3 M"]:
        """Return the lower ends, the upper ends and `keep_feasible` for so many values."""
        with suppress(ValueError):
            sides = np.array([np.broadcast_to(np.ravel(side), count) for side in self.given], float)
            if np.all(sides[0] <= sides[1]):
                return sides
        raise InputError(
            f"A constraint returns {count} values, and its lb, ub and keep_feasible are "
            f"{shown(self.given)}: give one of each, or one for each value, with lb <= ub."
        )

    def __call__(self, points: Points) -> Values:
        """Return a row of the constraint's values for each point."""
        if not self.function:  # row by row, so that a point's rounding is its own
            return points if self.matrix is None else np.array([self.matrix @ x for x in points])
        if not self.vectorized:
            return np.array([self._numbers(self.function(point)).ravel() for point in points])
        values = self._numbers(self.function(points.T))
        if len(points) > 1 and values.shape[-1:] != (len(points),):
            raise InputError(
                f"A constraint returned shape {values.shape} for {len(points)} points: with "
                "vectorized=True it must return a column for each."
            )
        return values.reshape(-1, len(points)).T

    def _numbers(self, returned: Any) -> np.ndarray:
        """Return what the function gave as floats. Truths get a warning, or are refused."""
        values, types = constraint_array(returned)
        numbers = [kind for kind in types if kind.kind != "b"]
        check_constraint_kinds("A constraint", returned, numbers)
        if numbers != types and not self.warned:
            said = "A constraint returned True or False, which count as 1 and 0"
            remedy = (
                "Return numbers, which show the way to feasibility: for a >= b, a - b with lb=0."
            )
            if self.is_dict or (np.max(self.given[0]) <= 0 and np.min(self.given[1]) >= 1):
                raise InputError(f"{said}, so its limits do not mean that it holds. {remedy}")
            warnings.warn(f"{said}. {remedy}", stacklevel=2)
            self.warned = True
        return values.astype(float)


class Constraints:
    """All of a call's constraints, as the *limits* of a `Problem`: inequalities, then equalities.

    Each is called once for a point. Their sizes are those at the first trial point that works.
    """

    def __init__(
        self, given: Any, box: Box, vectorized: bool, wrap: Wrap, calling: Calling
    ) -> None:
        listed = given if isinstance(given, list | tuple | np.ndarray) else [given]
        self.each = [_Ranged(each, len(box.lower), vectorized, wrap) for each in listed]
        # Only a timeout is worth starting a worker for the few calls before the search.
        self.calling = calling if calling.timeout and self.each else calling._replace(workers=0)
        trials = [ordinary_point(box, seed) for seed in range(_SIZING_TRIES)]
        point, first = first_answer(caller := Caller(self._parts, (), self.calling), trials)
        self.counts, values = [part.size for part in first], _joined(first, 1)
        with suppress(Exception), jax.enable_x64(users_mode()):
            # Compiling keeps a function's draws as they are.
            if not any(each.function and each.function.compiled for each in self.each):
                first = first_answer(caller, [point])[1]
        again = _joined(first, 1)
        if again.shape == values.shape and not agree(values, again, 1, OTHER_MODE).all():
            raise InputError(
                f"The constraints gave {shown(values[0])} and then {shown(again[0])} at one point, "
                "so x would meet them only by luck. noise=True is for fun alone: give their random "
                "numbers the same seed in each call, and any from JAX a dtype too."
            )
        lower, upper, kept = _joined([*map(_Ranged.sides, self.each, self.counts)], 3)
        equal, ends = lower == upper, np.array([lower, upper, lower])
        # Each limit is (value - end) / unit, for one of these three sides of one value.
        side, self.index = chosen = np.nonzero([*np.isfinite(ends[:2]) & ~equal, equal])
        # A target of 0 says nothing of the size. Any other must stay above the terms' rounding.
        size = np.fmax(abs(lower), abs(values[0]) * np.where(lower == 0, 1, TIGHT))
        self.ends, self.units = ends[chosen], np.choose(side, [-1, 1, unit_for(size[self.index])])
        self.equal = side == 2
        self.kept = (kept[self.index] > 0) & ~self.equal  # as in SciPy
        self._last = point.tobytes(), values

    def __len__(self) -> int:
        """Return the number of limits."""
        return len(self.index)

    def inequalities(self, points: Points) -> Values:
        """Return the limits that must be at most 0."""
        return self.limits(points)[..., ~self.equal]

    def equalities(self, points: Points) -> Values:
        """Return the limits that must be within `TIGHT` of 0."""
        return self.limits(points)[..., self.equal]

    def limits(self, points: Points, fresh: bool = False) -> Values:
        """Return all limits. The last points' are used again, unless they must be `fresh`."""
        if fresh or points.tobytes() != self._last[0]:
            parts = self._parts(points)
            if (counts := [part.shape[1] for part in parts]) != self.counts:
                raise InputError(
                    f"The constraints returned {counts} values for a point, and {self.counts} "
                    "before: each must always return as many."
                )
            self._last = points.tobytes(), np.hstack(parts)
        limits = (self._last[1][:, self.index] - self.ends) / self.units
        return limits if points.ndim == 2 else limits[0]

    def at(self, points: Points) -> Values:
        """Return the limits at these points outside any run, under its timeout and `on_error`."""
        return filled_request(Caller(self.limits, (), self.calling), points, (len(self),)).values

    def broken(self, points: Points) -> tuple[Any, Any]:
        """Return the `verdicts` on these points, by new calls, since they may be checks."""
        return self.verdicts(self.limits(points, fresh=True) if self else points[:, :0])

    def verdicts(self, limits: Values) -> tuple[Any, Any]:
        """Tell which points are infeasible, and which break a constraint with `keep_feasible`."""
        outside = self.excess(limits) > 0
        return outside.any(axis=-1), outside[..., self.kept].any(axis=-1)

    def excess(self, limits: Values) -> Values:
        """Return by how much each limit is broken, in its constraint's units: infinity for NaN."""
        excess = np.where(
            self.equal, (abs(limits) > TIGHT) * abs(limits * self.units), limits.clip(0)
        )
        return np.where(np.isnan(limits), np.inf, excess)

    def _parts(self, points: Points) -> list[Values]:
        """Call each constraint at a point or at rows of them, and return its rows of values."""
        return [each(np.atleast_2d(points)) for each in self.each]


def _joined(parts: list[np.ndarray], rows: int) -> np.ndarray:
    """Return tables of so many rows side by side, even if there are none."""
    return np.hstack([np.empty((rows, 0)), *parts])
