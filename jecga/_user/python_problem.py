"""The problem that `Problem.from_python` returns, whose functions are called on NumPy arrays."""

import contextlib
import copy
import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jecga._checks import InputError
from jecga._cpu import on_cpu
from jecga._host.calls.calling import Caller, Calling
from jecga._host.calls.evaluator import filled_request, first_answer
from jecga._host.calls.forks import fork_early
from jecga._kernels.shapes import HostPoint, HostPoints
from jecga._user.bounds import confined, ordinary_point
from jecga._user.functions import PointFunction
from jecga._user.problem import Function, Problem
from jecga._user.tolerances import SIZE_POINTS, is_tiny
from jecga._user.values import check_constraint_kinds, constraint_array, host_values

_SIZING_TRIES = 16  # points at which a constraint may fail before it first answers


class PythonProblem(Problem):
    """A problem whose functions run on the host, in the way that a `Calling` describes."""

    _on_host = True

    def __init__(
        self, objective: Function, lower: Any, upper: Any, calling: Calling, **keywords: Any
    ) -> None:
        """Check the arguments as `Problem` does, but call none of the functions."""
        super().__init__(objective, lower, upper, **keywords)
        self._calling = calling

    def evaluate(self, points: ArrayLike, seed: int = 0) -> Float[np.ndarray, " n"]:
        """Call the objective at each point, as `Problem.evaluate` does. `seed` is not used."""
        return filled_request(self._caller(), self._check_rows(points)).values

    def _inspect_functions(self) -> None:
        """Forget what the constraints returned on other data.

        A trial call would be an evaluation that no result counts, so none is made yet.
        """
        self._samples: dict[PointFunction, np.ndarray] = {}

    def _constraints(self) -> tuple[PointFunction, ...]:
        """Return the constraints that have any values, after calling each once to count them."""
        return tuple(
            dataclasses.replace(each, size=size)
            for each in self._functions
            if each.is_constraint and (size := self._sample(each).shape[1])
        )

    def _sample(self, constraint: PointFunction) -> Float[np.ndarray, "n m"]:
        """Return a constraint's values at one point, or at a few if its tolerance needs them."""
        if constraint not in self._samples:
            first, *others = (ordinary_point(self._box, seed) for seed in range(_SIZING_TRIES))
            rows = [self._first_values(constraint, [self._repaired(first), *others])]
            scales = constraint.role == "equalities" and not self._tolerance_is_given
            for point in others[: SIZE_POINTS - 1] if scales and is_tiny(rows[0]).any() else []:
                with contextlib.suppress(Exception):  # it may need a repaired point
                    rows.append(self._first_values(constraint, [point]).reshape(rows[0].shape))
            self._samples[constraint] = np.concatenate(rows)
        return self._samples[constraint]

    def _first_values(self, constraint: PointFunction, points: list[np.ndarray]) -> np.ndarray:
        """Return a constraint's values at the first point, or if failures are skipped the next."""
        batched = self._calling.batched
        args = self._data.args([0] if batched else 0) if self._data else self.args
        caller = Caller(functools.partial(_values_of, constraint, batched), (args,), self._calling)
        return first_answer(caller, [point[None] if batched else point for point in points])[1]

    def _repaired(self, point: HostPoint) -> HostPoint:
        """Return the point as the repair leaves it, or as it is if there is none or it fails."""
        if repair := self._repair:
            with on_cpu():
                key = None if repair.key_at is None else jax.random.key(0)
                repaired = np.asarray(repair(point.copy(), key, self._args_of(0)), float)
            if repaired.shape == point.shape and not np.isnan(repaired).any():
                return confined(repaired, self._box)
        return point

    def _caller(self, *constraints: PointFunction) -> Caller:
        """Return what evaluates the objective at a point, and these constraints with it."""
        function = self.objective
        if constraints or self._naming:
            plain = dataclasses.replace(self._functions[0], key_at=None)  # it draws its own noise
            function = _Joint(plain, constraints, self._calling.batched)
        return Caller(function, self.args, self._calling, self._data)


@dataclasses.dataclass
class _Joint:
    """An objective and its constraints as one function of coordinates, which can be pickled."""

    objective: PointFunction
    constraints: tuple[PointFunction, ...]
    batched: bool

    def __call__(self, points: HostPoints, *args: Any) -> Float[np.ndarray, "n 1+M"]:
        """Return a row for each point: the objective's value, and then the constraints'."""
        count = len(points) if self.batched else 1
        columns = [host_values(self.objective(points.copy(), None, args), count, (1,))]
        for constraint in self.constraints:
            columns.append(_values_of(constraint, self.batched, points, args))
            if (size := columns[-1].shape[1]) != constraint.size:
                raise InputError(
                    f"{constraint.role} returned {size} values for a point, and "
                    f"{constraint.size} before: it must always return as many."
                )
        return np.hstack(columns)


def _values_of(
    constraint: PointFunction, batched: bool, points: HostPoints, args: Any
) -> Float[np.ndarray, "n m"]:
    """Call a constraint on one point or a batch, and return a row of its values for each."""
    returned = constraint(points.copy(), None, args)
    values, types = constraint_array(returned)
    check_constraint_kinds(constraint.role, returned, types[:1] if batched else types)
    count = len(points) if batched else 1
    if batched and values.shape[:1] != (count,) and values.shape != (1, count):
        raise InputError(
            f"{constraint.role} returned shape {values.shape} for {count} points: it must "
            "return a row for each point, as np.stack([...], axis=1) does."
        )
    return values.astype(float).reshape(count, -1)


def caller_of(problem: Any) -> Caller:
    """Return what evaluates a `PythonProblem`'s objective and constraints together."""
    return problem._caller(*problem._constraints())


def calling_of(problem: Any) -> Calling:
    """Return how a `PythonProblem` is called: in batches, on a pool, or one point at a time."""
    return problem._calling


def with_calling(problem: Problem, **changes: Any) -> Problem:
    """Return the problem with other values of `workers`, `timeout` or `on_error`."""
    if not isinstance(problem, PythonProblem):
        raise InputError(
            f"{next(iter(changes))} is for a Python objective, and {problem.name} is compiled with "
            "JAX, which uses all cores by itself: leave it out, or use Problem.from_python."
        )
    old, changed = problem._calling, copy.copy(problem)
    given: dict[str, Any] = {"workers": old.workers or None, "timeout": old.timeout}
    given |= {"on_error": "skip" if old.skips else "raise"} | changes
    changed._calling = Calling.checked(old.batched, old.executor, **given)
    return changed


def start_workers(problem: Problem) -> None:
    """Have the executor of a Python problem fork its processes now, before JAX has started."""
    if isinstance(problem, PythonProblem):
        fork_early(problem._calling.executor)
