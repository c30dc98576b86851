"""What to optimize: an objective on a box."""

import copy
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jecga._box import Box, checked_box
from jecga._calls import Caller, Order
from jecga._checks import InputError, flag, real_number, shown, whole_number
from jecga._functions import PointFunction


class Definition(NamedTuple):
    """A problem as the rest of the package needs it."""

    box: Box
    objective: PointFunction
    repair: PointFunction | None


class Problem:
    """An objective, written in `jax.numpy`, on a box.

    Args:
        objective: `objective(x, *args)` maps a point of shape (D,) to a scalar.
        lower, upper: the bounds, as numbers or one for each variable. Infinite ones need `start`.
        dim: the number of variables, if both bounds are scalars.
        maximize: look for the largest value. Results keep the objective's own sign.
        optimum: the best value, if known. Errors and `target` are measured from it.
        accuracy: the error at which summaries count a run as a success.
        repair: `repair(x)` maps a point within the bounds to a feasible one, which replaces it.
            It also gets `args` if it needs more arguments, and a random key if one is named `key`.
        noise: the objective is random, and is called as `objective(x, key, *args)`.
        start: the range `(lower, upper)` of the first population. The default is the bounds.
        integer: True, or a mask of the variables that take only whole values.
        args: arrays, or pytrees of them. New values of the same shapes do not recompile.
        name: shown in summaries.
    """

    def __init__(
        self,
        objective: Callable[..., Any],
        lower: ArrayLike,
        upper: ArrayLike,
        *,
        dim: int | None = None,
        maximize: bool = False,
        optimum: float | None = None,
        accuracy: float | None = None,
        repair: Callable[..., Any] | None = None,
        noise: bool = False,
        start: tuple[ArrayLike, ArrayLike] | None = None,
        integer: ArrayLike = False,
        args: tuple[Any, ...] = (),
        name: str | None = None,
    ) -> None:
        self._box = checked_box(lower, upper, dim, start, integer)
        self.lower, self.upper = self._box.lower, self._box.upper
        self.start = (self._box.start_lower, self._box.start_upper)
        self.integer = self._box.integer
        self.dim = len(self.lower)
        self.maximize = flag("maximize", maximize)
        self.noise = flag("noise", noise)
        self.optimum = None if optimum is None else real_number("optimum", optimum)
        self.accuracy = None if accuracy is None else real_number("accuracy", accuracy, 0)
        self.objective, self.repair = objective, repair
        self._objective = PointFunction.objective(objective, self.noise)
        self._repair = None if repair is None else PointFunction.repair(repair)
        self.name = str(name or getattr(objective, "__name__", "problem")).strip("<>")
        self._set_args(args)

    @staticmethod
    def from_python(
        objective: Callable[..., Any],
        lower: ArrayLike,
        upper: ArrayLike,
        *,
        batched: bool = False,
        executor: Executor | None = None,
        **keywords: Any,
    ) -> "Problem":
        """A problem whose objective, and repair if any, are plain Python on NumPy vectors.

        The objective sees exactly the points that a result counts as evaluations.

        Args:
            batched: the objective takes an (n, D) array and returns n values. One call gets the
                points of many runs.
            executor: a `concurrent.futures` executor that evaluates the points of many runs
                side by side.
            **keywords: as for `Problem`. A noisy objective draws its own noise and gets no key.
        """
        return PythonProblem(objective, lower, upper, batched, executor, **keywords)

    def with_args(self, *args: Any) -> Self:
        """The same problem on new data. `optimum` belonged to the old data and is dropped."""
        problem = copy.copy(self)
        problem.optimum = None
        problem._set_args(args)
        return problem

    def evaluate(
        self, points: Float[np.ndarray, "n D"] | ArrayLike, seed: int = 0
    ) -> Float[np.ndarray, " n"]:
        """The objective at each row, as given: no clipping, rounding or repair.

        `seed` sets the noise of a noisy problem. The result is a float64 NumPy array, except
        inside `jax.jit`, where it is traced in the precision of `points`.
        """
        if isinstance(points, jax.core.Tracer):
            self._check_rows(points)
            return _values_at(self._objective, seed, points, self.args)
        rows = self._check_rows(np.asarray(points, dtype=float))
        seed = whole_number("seed", seed, 0, 2**63 - 1)
        with jax.enable_x64(True):
            return np.array(_evaluate(self._objective, seed, rows, self.args))

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, dim={self.dim})"

    def _set_args(self, args: Any) -> None:
        if not isinstance(args, tuple):
            raise InputError(f"args={shown(args)} is not a tuple: write args=(data,).")
        self.args = args
        self._check_functions()

    def _check_functions(self) -> None:
        for leaf in jax.tree.leaves(self.args):
            if np.asarray(leaf).dtype.kind not in "biufc":
                raise InputError(
                    f"args holds {shown(leaf)}, which is not numeric: "
                    "bind it to the objective with functools.partial instead."
                )
        with jax.enable_x64(True):
            self._objective = self._objective.traced(self.dim, self.args, ())
            if self._repair is not None:
                self._repair = self._repair.traced(self.dim, self.args, (self.dim,))

    def _check_rows(self, points: Any) -> Any:
        if points.ndim != 2 or points.shape[1] != self.dim:
            raise InputError(
                f"points has shape {points.shape}: give shape (n, {self.dim}), one row a point."
            )
        return points


class PythonProblem(Problem):
    """What `Problem.from_python` returns: its functions run on the host."""

    def __init__(
        self,
        objective: Callable[..., Any],
        lower: ArrayLike,
        upper: ArrayLike,
        batched: bool,
        executor: Executor | None,
        **keywords: Any,
    ) -> None:
        super().__init__(objective, lower, upper, **keywords)
        self._batched = flag("batched", batched)
        self._executor = executor
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError(
                f"executor={shown(executor)} has no submit method: give a "
                "concurrent.futures.ThreadPoolExecutor or ProcessPoolExecutor."
            )
        if executor is not None and batched:
            raise InputError(
                "executor= spreads single points over workers, and batched=True sends them all "
                "in one call: use one of the two."
            )

    def evaluate(
        self, points: Float[np.ndarray, "n D"] | ArrayLike, seed: int = 0
    ) -> Float[np.ndarray, " n"]:
        rows = self._check_rows(np.asarray(points, dtype=float))
        order, desk = Order(rows), caller_of(self).desk()
        try:
            desk.place(order)
            desk.collect()
        except BaseException as error:
            desk.abandon(wait=not isinstance(error, KeyboardInterrupt))
            raise
        return order.values

    def _check_functions(self) -> None:
        """A trial call would be an evaluation that no result counts, so make none."""


def caller_of(problem: Problem) -> Caller:
    assert isinstance(problem, PythonProblem)
    return Caller(problem.objective, problem.args, problem._batched, problem._executor)


def definition(problem: Problem) -> Definition:
    return Definition(problem._box, problem._objective, problem._repair)


def _values_at(objective: PointFunction, seed: int, points: Any, args: tuple[Any, ...]) -> Any:
    return objective.over_rows(jax.random.split(jax.random.key(seed), len(points)), points, args)


_evaluate = jax.jit(_values_at, static_argnums=0)
