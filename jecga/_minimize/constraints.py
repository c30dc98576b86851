"""SciPy's constraints as inequalities and equalities."""

import threading
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy import optimize, sparse

from jecga._box import Box, ordinary_point
from jecga._checks import InputError, shown
from jecga._minimize.compiled import Compiled
from jecga._minimize.plain import PlainCall
from jecga._user.functions import check_constraint_kinds
from jecga._user.joint import constraint_array
from jecga._user.values import given_numbers

Points = Float[np.ndarray, "... D"]
TOLERANCE = 1e-8  # of equalities
_SMALL = 1e-3  # the tolerance of an equality whose numbers are smaller shrinks with them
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


class Constraints:
    """All of a call's, with their values side by side. Each is called once for a point."""

    def __init__(self, given: Any, box: Box, vectorized: bool, compile: bool) -> None:
        given = [] if given is None else given
        listed = given if isinstance(given, list | tuple | np.ndarray) else [given]
        self.each = [_Ranged(constraint, box, vectorized, compile) for constraint in listed]
        point = ordinary_point(box)
        first = [each.searched(point[None])[0] for each in self.each]
        self.counts = [len(values) for values in first]
        sides = [each.sides(count) for each, count in zip(self.each, self.counts, strict=True)]
        self.lower, self.upper, kept = (
            np.concatenate([[], *(s[i] for s in sides)]) for i in range(3)
        )
        values, self.equal = np.concatenate([[], *first]), self.lower == self.upper
        self.kept = kept.astype(bool) & ~self.equal  # as in SciPy
        # A target of 0 says nothing of the size. Any other must stay above the terms' rounding.
        size = np.fmax(abs(self.lower), abs(values) * np.where(self.lower == 0, 1, TOLERANCE))
        self.unit = np.where(self.equal & (size > 0), np.minimum(size / _SMALL, 1), 1)
        # Threads that wait for workers each have a last point, and call the functions in turn.
        self._last, self._turn = threading.local(), threading.Lock()
        self._last.known = point.tobytes(), values[None]

    def __bool__(self) -> bool:
        return bool(len(self.lower))

    def as_keywords(self) -> dict[str, Any]:
        """For a `Problem`."""
        both = {"inequalities": self._inequalities, "equalities": self._equalities}
        return {**both, "tolerance": TOLERANCE} if self else {}

    def answers(self, points: Float[np.ndarray, "n D"], values: Any) -> Any:
        """Known values of `fun`, each followed by those of the problem's constraints there."""
        if not self or np.size(values) != len(points):
            return values
        known = given_numbers("initial_values", values).ravel()
        return np.column_stack([known, self._inequalities(points), self._equalities(points)])

    def broken(self, points: Points) -> tuple[Any, Any]:
        """Which points are infeasible, and which of them break a `keep_feasible`."""
        outside = self._excess(self._values(points)) > 0
        return outside.any(axis=-1), (outside & self.kept).any(axis=-1)

    def violations(self, point: Float[np.ndarray, " D"], slack: bool) -> list[np.ndarray]:
        """SciPy's `constr`, by plain calls. With `slack`, inequalities get the tolerance too."""
        with self._turn:
            values = np.concatenate([[], *(each.plain(point[None])[0] for each in self.each)])
        excess = self._excess(values)
        excess[slack & ~self.equal & (excess <= TOLERANCE * np.maximum(abs(values), 1))] = 0
        return np.split(excess, np.cumsum(self.counts))[:-1]

    def _excess(self, values: Float[np.ndarray, "... M"]) -> Float[np.ndarray, "... M"]:
        """0 for an equality that is met to its tolerance, and infinite for NaN."""
        with np.errstate(invalid="ignore"):
            excess = np.fmax(np.fmax(self.lower - values, values - self.upper), 0)
        excess[self.equal & (excess / self.unit <= TOLERANCE)] = 0
        return np.where(np.isnan(values), np.inf, excess)

    def _inequalities(self, points: Points) -> Float[np.ndarray, "... I"]:
        values = self._values(points)
        below, above = (~self.equal & np.isfinite(end) for end in (self.lower, self.upper))
        parts = self.lower[below] - values[..., below], values[..., above] - self.upper[above]
        return np.concatenate(parts, axis=-1)

    def _equalities(self, points: Points) -> Float[np.ndarray, "... E"]:
        equal = self.equal
        return (self._values(points)[..., equal] - self.lower[equal]) / self.unit[equal]

    def _values(self, points: Points) -> Float[np.ndarray, "... M"]:
        if (key := points.tobytes()) != getattr(self._last, "known", [None])[0]:
            with self._turn, jax.enable_x64(True):
                parts = [each.searched(np.atleast_2d(points)) for each in self.each]
            if (counts := [part.shape[1] for part in parts]) != self.counts:
                raise InputError(
                    f"The constraints returned {counts} values for a point, and {self.counts} "
                    "before: each must always return as many."
                )
            self._last.known = key, np.concatenate(parts, axis=1)
        return self._last.known[1].reshape(*points.shape[:-1], -1)
