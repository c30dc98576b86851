"""SciPy's constraints as inequalities and equalities."""

import contextlib
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy import optimize, sparse

from jecga._checks import InputError, shown
from jecga._host.calls.calling import Caller, Calling
from jecga._host.calls.evaluator import filled_request, first_answer
from jecga._minimize.compiled import Compiled
from jecga._minimize.plain import PlainCall
from jecga._user.bounds import Box, confined, ordinary_point
from jecga._user.modes import users_mode
from jecga._user.tolerances import OTHER_MODE, TIGHT, agree, unit_for
from jecga._user.values import check_constraint_kinds, constraint_array, given_numbers

Points = Float[np.ndarray, "... D"]
_SIZING_TRIES = 16
_KINDS = optimize.NonlinearConstraint, optimize.LinearConstraint, optimize.Bounds


class _Ranged:
    """lower <= values(x) <= upper. Equal ends make an equality."""

    def __init__(self, given: Any, box: Box, vectorized: bool, compile: bool) -> None:
        self.vectorized, self.is_dict, self.warned = vectorized, isinstance(given, Mapping), False
        function, args = getattr(given, "fun", None), ()
        if self.is_dict and given.get("type") in ("eq", "ineq") and "fun" in given:
            function, args = given["fun"], tuple(given.get("args", ()))
            ends = 0, 0 if given["type"] == "eq" else np.inf
        elif isinstance(given, _KINDS):
            ends = given.lb, given.ub
        else:
            raise InputError(
                f"constraints holds {shown(given)}: give SciPy's NonlinearConstraint, "
                "LinearConstraint or Bounds, or a list of them."
            )
        self.lower, self.upper = np.broadcast_arrays(*(np.ravel(end).astype(float) for end in ends))
        if not (self.lower <= self.upper).all():
            raise InputError(
                f"A constraint has lb={shown(ends[0])} and ub={shown(ends[1])}: give lb <= ub."
            )
        self.kept = np.ravel(getattr(given, "keep_feasible", False)).astype(bool)
        self.plain: Callable[[Any], Any] = self._called
        if function is None:
            self.plain = _linear(given, len(box.lower))
        else:
            self.call = PlainCall(function, args)
        self.searched = self.plain
        if function is not None and compile:
            self.searched = Compiled(function, args, box, vectorized, constraint=True)

    def sides(self, count: int) -> list[np.ndarray]:
        """`lower`, `upper` and `kept`, for so many values."""
        if not {len(self.lower), len(self.kept)} <= {1, count}:
            raise InputError(
                f"A constraint returns {count} values, and has {len(self.lower)} in lb and ub and "
                f"{len(self.kept)} in keep_feasible: give one for each."
            )
        return [np.broadcast_to(side, count) for side in (self.lower, self.upper, self.kept)]

    def _called(self, points: Float[np.ndarray, "n D"]) -> Float[np.ndarray, "n m"]:
        if not self.vectorized:
            return np.array([self._numbers(self.call(point)).ravel() for point in points])
        values = self._numbers(self.call(points.T))
        if len(points) > 1 and values.shape[-1:] != (len(points),):
            raise InputError(
                f"A constraint returned shape {values.shape} for {len(points)} points: with "
                "vectorized=True it must return a column for each."
            )
        return values.reshape(-1, len(points)).T

    def _numbers(self, returned: Any) -> np.ndarray:
        values, types = constraint_array(returned)
        if any(kind.kind == "b" for kind in types) and not self.warned:
            self._mention_booleans()
        check_constraint_kinds("A constraint", returned, [k for k in types if k.kind != "b"])
        return values.astype(float)

    def _mention_booleans(self) -> None:
        said = "A constraint returned True or False, which count as 1 and 0"
        remedy = "Return numbers, which show the way to feasibility: for a >= b, a - b with lb=0."
        if self.is_dict or ((self.lower <= 0) & (self.upper >= 1)).all():
            raise InputError(f"{said}, so its limits do not mean that it holds. {remedy}")
        warnings.warn(f"{said}. {remedy}", stacklevel=2)
        self.warned = True


def _linear(given: Any, dim: int) -> Callable[[Points], Points]:
    if isinstance(given, optimize.Bounds):
        return np.asarray
    matrix = np.asarray(given.A.toarray() if sparse.issparse(given.A) else given.A, float)
    if matrix.shape[1] != dim:
        raise InputError(
            f"A LinearConstraint has a matrix of shape {matrix.shape}: it needs a column for each "
            f"of the {dim} variables."
        )
    # Row by row, so that a point's rounding does not depend on its company.
    return lambda points: np.array([matrix @ point for point in points])


def _check_repeatable(caller: Caller, point: Points, parts: list[np.ndarray]) -> None:
    """Refuse constraints that give other values when they are called again, in the user's mode."""
    again = parts
    with contextlib.suppress(Exception), jax.enable_x64(users_mode()):
        again = first_answer(caller, [point])[1]
    for one, other in zip(parts, again, strict=True):
        if one.shape == other.shape and not agree(one, other, 1, OTHER_MODE).all():
            raise InputError(
                f"A constraint gave {shown(one[0])} and then {shown(other[0])} at one point, so x "
                "would meet it only by luck. noise=True is for fun alone: give the constraint's "
                "random numbers the same seed in each call, and any from JAX a dtype too."
            )


class Constraints:
    """All of a call's, with their values side by side. Each is called once for a point."""

    def __init__(
        self, given: Any, box: Box, vectorized: bool, compile: bool, calling: Calling
    ) -> None:
        given = [] if given is None else given
        listed = given if isinstance(given, list | tuple | np.ndarray) else [given]
        self.each = [_Ranged(constraint, box, vectorized, compile) for constraint in listed]
        self.plain, point, first = False, ordinary_point(box), []  # `plain`: not compiled, for now
        # Only a timeout is worth starting a worker for the few calls before the search.
        self.calling = calling if calling.timeout else calling._replace(workers=0)
        if self.each:
            others = np.random.default_rng(1).uniform(
                box.start_lower, box.start_upper, (_SIZING_TRIES, len(point))
            )
            caller = Caller(self._parts, (), self.calling)
            point, parts = first_answer(caller, [point, *confined(others, box)])
            first = [part[0] for part in parts]
            if not compile:  # which keeps a function's draws as they are
                _check_repeatable(caller, point, parts)
        self.counts = [len(values) for values in first]
        sides = [each.sides(count) for each, count in zip(self.each, self.counts, strict=True)]
        self.lower, self.upper, kept = (
            np.concatenate([[], *(s[i] for s in sides)]) for i in range(3)
        )
        values, self.equal = np.concatenate([[], *first]), self.lower == self.upper
        self.kept = kept.astype(bool) & ~self.equal  # as in SciPy
        # A target of 0 says nothing of the size. Any other must stay above the terms' rounding.
        size = np.fmax(abs(self.lower), abs(values) * np.where(self.lower == 0, 1, TIGHT))
        self.unit = unit_for(np.where(self.equal, size, 0))
        self.below, self.above = (~self.equal & np.isfinite(e) for e in (self.lower, self.upper))
        self._last = point.tobytes(), values[None]

    def __bool__(self) -> bool:
        return bool(len(self.lower))

    def as_keywords(self) -> dict[str, Any]:
        """For a `Problem`."""
        both = {"inequalities": self._inequalities, "equalities": self._equalities}
        return {**both, "tolerance": TIGHT} if self else {}

    def answers(self, points: Float[np.ndarray, "n D"], values: Any) -> Any:
        """Known values of `fun`, each followed by those of the problem's constraints there."""
        if not self or np.size(values) != len(points):
            return values
        return np.column_stack([given_numbers("initial_values", values).ravel(), self.at(points)])

    def at(self, points: Float[np.ndarray, "n D"]) -> Float[np.ndarray, "n C"]:
        """Return the problem's inequalities and equalities at these points, outside any run."""
        count = int(self.below.sum() + self.above.sum() + self.equal.sum())
        return filled_request(Caller(self._both, (), self.calling), points, (count,)).values

    def broken(self, points: Points) -> tuple[Any, Any]:
        """Tell by new calls which points are infeasible, and which break a `keep_feasible`."""
        self._last = b"", self._last[1]  # a repeat of a point is to be a fresh call
        outside = self.excess(self._both(points)) > 0
        return outside.any(axis=-1), (outside & self.kept).any(axis=-1)

    def barred(self, answer: Float[np.ndarray, " 1+C"]) -> bool:
        """Tell whether a point with this value and these constraints breaks a `keep_feasible`."""
        return bool(np.any(self.excess(answer[1:])[self.kept] > 0))

    def excess(self, limits: Float[np.ndarray, "... C"]) -> Float[np.ndarray, "... M"]:
        """Return by how much each of the user's values lies outside its range: infinity for NaN."""
        limits = np.where(np.isnan(limits), np.inf, limits)
        below, above, equal = np.split(limits, np.cumsum([self.below.sum(), self.above.sum()]), -1)
        excess = np.zeros((*limits.shape[:-1], len(self.lower)))
        excess[..., self.below] = below.clip(0)
        excess[..., self.above] = np.maximum(excess[..., self.above], above)
        excess[..., self.equal] = np.where(
            abs(equal) > TIGHT, abs(equal) * self.unit[self.equal], 0
        )
        return excess

    def _both(self, points: Points) -> Float[np.ndarray, "... C"]:
        return np.concatenate([self._inequalities(points), self._equalities(points)], axis=-1)

    def _inequalities(self, points: Points) -> Float[np.ndarray, "... I"]:
        values, below, above = self._values(points), self.below, self.above
        parts = self.lower[below] - values[..., below], values[..., above] - self.upper[above]
        return np.concatenate(parts, axis=-1)

    def _equalities(self, points: Points) -> Float[np.ndarray, "... E"]:
        equal = self.equal
        return (self._values(points)[..., equal] - self.lower[equal]) / self.unit[equal]

    def _parts(self, points: Points) -> list[Float[np.ndarray, "n m"]]:
        rows = np.atleast_2d(points)
        return [(each.plain if self.plain else each.searched)(rows) for each in self.each]

    def _values(self, points: Points) -> Float[np.ndarray, "... M"]:
        if (key := points.tobytes()) != self._last[0]:
            parts = self._parts(points)
            if (counts := [part.shape[1] for part in parts]) != self.counts:
                raise InputError(
                    f"The constraints returned {counts} values for a point, and {self.counts} "
                    "before: each must always return as many."
                )
            self._last = key, np.concatenate(parts, axis=1)
        return self._last[1].reshape(*points.shape[:-1], -1)
