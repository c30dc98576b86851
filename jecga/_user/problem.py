"""What to optimize: an objective on a box, and any constraints."""

import contextlib
import copy
import dataclasses
import functools
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jecga._checks import MAX_GENES, InputError, flag, real_number, shown, whole_number
from jecga._cpu import on_cpu, preferring_cpu
from jecga._host.calls.calling import Caller, Calling
from jecga._host.calls.evaluator import filled_request, first_answer
from jecga._host.calls.forks import check_not_stranded, fork_early
from jecga._host.logs.columns import Columns
from jecga._kernels.lapack import without_deadlocks
from jecga._user.bounds import UNSET, Box, checked_box, confined, ordinary_point
from jecga._user.data import DataSets, as_arrays, key_order
from jecga._user.functions import PointFunction
from jecga._user.joint import Joint, constraint_values
from jecga._user.keywords import refuse_unknown
from jecga._user.modes import in_64_bits
from jecga._user.naming import Naming
from jecga._user.tolerances import USUAL, default_tolerances, is_tiny

Constraints = Callable[..., Any] | Sequence[Callable[..., Any]] | None
_MOST_CONSTRAINTS = 100_000
_SIZING_TRIES = 16
_SIZE_POINTS = 5  # from which the size of an equality's terms is judged
_INSTEAD = {
    "bounds": "give them as the second argument, or as lower= and upper=",
    "lb xl": "give lower=",
    "ub xu": "give upper=",
    "x0 p0 init initial": "give run_batch initial=",
    "constraints": "give inequalities=, which must be at most 0, and equalities=",
    "integrality": "give integer=",
    "params": "give variables=",
    "tol atol": "give run_batch a target=; tolerance= is for equalities",
    "maxiter maxfev max_nfev budget": "give run_batch a budget=",
    "seed rng": "give run_batch its seeds",
    "method strategy popsize": "give run_batch an algorithm=, such as jecga.preset(...)",
    "callback": "give it to run_batch",
    "vectorized": "give Problem.from_python batched=True, for a row of each point",
    "batched executor workers timeout on_error": "it is for Problem.from_python",
    "kwargs kws": "bind them with functools.partial",
    "in_axes": "give it to with_args",
}


class Definition(NamedTuple):
    """A problem as the rest of the package needs it."""

    box: Box
    objective: PointFunction  # with the constraints
    repair: PointFunction | None
    naming: Naming | None
    data: DataSets | None


class Problem:
    """An objective, written in `jax.numpy`, on a box.

    Args:
        objective: `objective(x, *args)` maps a point of shape (D,) to a scalar.
        lower, upper: the bounds, as numbers or one for each variable. None or infinite ones need
            `start`. `lower` alone may be SciPy's (min, max) pairs or its `Bounds`.
        variables: in place of the bounds, a dict of `Real`, `Integer` and `Choice`, which may be
            nested. All functions then get a dict of that form in place of `x`.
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
        inequalities: `g(x, *args)` returns a number or a vector, all of which must be at most 0.
            A list of such functions will also do. NaN means infeasible.
        equalities: the same, for values that must be within `tolerance` of 0.
        tolerance: by default 1e-4, and less for an equality whose values are all small.
    """

    def __init__(
        self,
        objective: Callable[..., Any],
        lower: Any = UNSET,
        upper: Any = UNSET,
        *,
        variables: Mapping[Any, Any] | None = None,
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
        inequalities: Constraints = None,
        equalities: Constraints = None,
        tolerance: float | None = None,
        **unknown: Any,
    ) -> None:
        refuse_unknown(Problem, unknown, _INSTEAD)
        if isinstance(lower, Mapping) and variables is None:
            lower, variables = UNSET, lower
        self.variables, self._naming = variables, None if variables is None else Naming(variables)
        if self._naming is not None:
            bounded = lower is not UNSET or upper is not UNSET
            if bounded or start is not None or integer is not False:
                raise InputError(
                    "variables= has its own bounds: drop lower, upper, start and integer."
                )
            (lower, upper), integer = self._naming.bounds, self._naming.integer
            start = tuple(self._naming.start)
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
        self._objective = self._named(PointFunction.objective(objective, self.noise))
        self._repair = None if repair is None else self._named(PointFunction.repair(repair))
        self.inequalities, self.equalities = inequalities, equalities
        self._scales = tolerance is None
        self.tolerance = USUAL if tolerance is None else real_number("tolerance", tolerance, 0)
        self._constraints = tuple(
            self._named(PointFunction.constraint(role, function))
            for role, given in (("inequalities", inequalities), ("equalities", equalities))
            if given is not None
            for function in (given if isinstance(given, list | tuple) else [given])
        )
        self.name = str(name or getattr(objective, "__name__", "problem")).strip("<>")
        self._set_args(args)

    @staticmethod
    def from_python(
        objective: Callable[..., Any],
        lower: Any = UNSET,
        upper: Any = UNSET,
        *,
        batched: bool = False,
        executor: Executor | None = None,
        workers: int | None = None,
        timeout: float | None = None,
        on_error: str = "raise",
        **keywords: Any,
    ) -> "Problem":
        """A problem whose objective, constraints and repair are plain Python on NumPy vectors.

        The objective sees exactly the points that a result counts as evaluations. So do the
        constraints, after one first call that shows how many values they return. Resuming a
        checkpoint adds a few calls, to see that the functions are still the same.

        Args:
            batched: the objective takes an (n, D) array and returns n values. One call gets the
                points of many runs. Constraints then return a row for each point.
            executor: a `concurrent.futures` executor that evaluates the points of many runs
                side by side, or a Dask client. One run keeps it busy with `auto`'s `parallel`.
            workers: so many processes, or -1 for one on each core, which are started and stopped
                for each batch. Unless `auto` has a `parallel`, it gets this number.
            timeout: seconds after which a call is killed, with any programs that it has started.
                It needs a worker, and so gets one if there are none.
            on_error: with "skip", an exception, a timeout or the death of a worker only makes
                that point rank last. The result's summary counts such failures.
            **keywords: as for `Problem`. A noisy objective draws its own noise and gets no key.
        """
        calling = Calling.checked(batched, executor, workers, timeout, on_error)
        return PythonProblem(objective, lower, upper, calling, **keywords)

    def with_args(self, *args: Any, in_axes: Any = None, optimum: float | None = None) -> Self:
        """Return the same problem on new data.

        Args:
            in_axes: gives each run a data set of its own. As for `jax.vmap`, it has an axis or None
                for each argument. Entry r along a mapped axis goes to the r-th seed.
            optimum: the best value on the new data, and the same for every data set. The one that
                belonged to the old data is dropped.
        """
        problem = copy.copy(self)
        problem.optimum = None if optimum is None else real_number("optimum", optimum)
        problem._set_args(args, in_axes)
        return problem

    def evaluate(
        self, points: Float[np.ndarray, "n D"] | ArrayLike, seed: int = 0
    ) -> Float[np.ndarray, " n"]:
        """The objective at each row, as given: no clipping, rounding or repair.

        `seed` sets the noise of a noisy problem. The result is a float64 NumPy array, except
        inside `jax.jit`, where it is traced in the precision of `points`. Named variables may come
        as a list of dicts. With a data set for each run, row r is evaluated on the r-th.
        """
        args = (self.args, None) if self._data is None else self._data[:2]
        objective = self._objective  # a global that it reads may have changed since it was traced
        with jax.default_matmul_precision("highest"):
            if isinstance(points, jax.core.Tracer):
                anew = dataclasses.replace(objective, x64=None, code=uuid.uuid4().int)
                return _values_at(anew, seed, self._check_rows(points), *args)
            check_not_stranded()
            rows = self._check_rows(as_points(self, points, "points"))
            seed = whole_number("seed", seed, 0, 2**63 - 1)
            with in_64_bits(), preferring_cpu(objective.portable):
                if not objective.built_in:
                    objective = objective.traced(self.dim, self._args_of(0))
                return np.array(_evaluate(objective, seed, rows, *args))

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, dim={self.dim})"

    def _named(self, function: PointFunction) -> PointFunction:
        return dataclasses.replace(function, naming=self._naming)

    def _set_args(self, args: Any, in_axes: Any = None) -> None:
        if not isinstance(args, tuple):
            raise InputError(f"args={shown(args)} is not a tuple: write args=(data,).")
        self.args = args
        if not isinstance(self, PythonProblem):
            self.args, ordered = (
                as_arrays(args),
                functools.partial(dataclasses.replace, order=key_order(args)),
            )
            self._objective, self._repair = (
                ordered(self._objective),
                self._repair and ordered(self._repair),
            )
            self._constraints = tuple(map(ordered, self._constraints))
        self._data = DataSets.of(self.args, in_axes)
        self._check_functions(self._args_of(0))

    def _args_of(self, run: int) -> tuple[Any, ...]:
        return self.args if self._data is None else self._data.args(run)

    @property
    def _functions(self) -> list[PointFunction]:
        return [each for each in (self._objective, self._repair, *self._constraints) if each]

    def _check_functions(self, args: tuple[Any, ...]) -> None:
        with in_64_bits(), on_cpu():
            self._objective = self._objective.traced(self.dim, args)
            if self._repair is not None:
                self._repair = self._repair.traced(self.dim, args)
            self._constraints = tuple(each.traced(self.dim, args) for each in self._constraints)
        # Others wait for a run, since looking at them starts JAX's devices.
        self._check_indices([each for each in self._functions if each.suspect])

    def _check_indices(self, functions: list[PointFunction]) -> None:
        """Refuse a function whose result rests on an overrun wherever it is tried."""
        for function in functions:
            points = ordinary_point(self._box), *self.start
            if all(found := function.overrun(point, self._args_of(0)) for point in points):
                raise InputError(found)

    def _sized_constraints(self) -> tuple[PointFunction, ...]:
        """Those that return any values."""
        return tuple(constraint for constraint in self._constraints if constraint.size)

    def _sample(self, equality: PointFunction) -> Float[np.ndarray, "n m"]:
        """Return its values at a few points, which show the size of its terms."""
        points = np.array(self._trial_points(_SIZE_POINTS))
        with jax.enable_x64(True), preferring_cpu(equality.portable):
            return np.asarray(_evaluate(equality, 0, points, self._args_of(0)))

    def _trial_points(self, count: int) -> list[Float[np.ndarray, " D"]]:
        drawn = (np.random.default_rng(seed).uniform(*self.start) for seed in range(count))
        return [confined(point, self._box) for point in drawn]

    def _check_rows(self, points: Any) -> Any:
        if points.ndim != 2 or points.shape[1] != self.dim:
            raise InputError(
                f"points has shape {points.shape}: give shape (n, {self.dim}), one row a point."
            )
        if self._data is not None:
            self._data.check_count(len(points), "points", "give one for each")
        return points


class PythonProblem(Problem):
    """What `Problem.from_python` returns: its functions run on the host."""

    def __init__(
        self,
        objective: Callable[..., Any],
        lower: ArrayLike,
        upper: ArrayLike,
        calling: Calling,
        **keywords: Any,
    ) -> None:
        super().__init__(objective, lower, upper, **keywords)
        self._calling = calling

    def evaluate(
        self, points: Float[np.ndarray, "n D"] | ArrayLike, seed: int = 0
    ) -> Float[np.ndarray, " n"]:
        rows = self._check_rows(as_points(self, points, "points"))
        return filled_request(self._caller(()), rows).values

    def _check_functions(self, args: tuple[Any, ...]) -> None:
        """A trial call would be an evaluation that no result counts, so make none."""
        self._sized, self._first_args = False, args

    def _sized_constraints(self) -> tuple[PointFunction, ...]:
        if self._constraints and not self._sized:
            points = [self._ordinary_point(), *self._trial_points(_SIZING_TRIES)[1:]]
            first = [self._values_of(each, points) for each in self._constraints]
            self._constraints = tuple(
                dataclasses.replace(each, size=values.shape[1])
                for each, values in zip(self._constraints, first, strict=True)
            )
            self._sized, self._samples = True, dict(zip(self._constraints, first, strict=True))
        return super()._sized_constraints()

    def _sample(self, equality: PointFunction) -> Float[np.ndarray, "n m"]:
        """Calls may be dear, so more are made only if the first value is small."""
        rows = [self._samples[equality]]
        if len(rows[0]) == 1 and is_tiny(rows[0]).any():
            rows += [np.full(rows[0].shape, np.nan) for _ in range(1, _SIZE_POINTS)]
            for row, point in zip(rows[1:], self._trial_points(_SIZE_POINTS)[1:], strict=True):
                with contextlib.suppress(Exception):  # it may need a repaired point
                    row[:] = self._values_of(equality, [point])
            self._samples[equality] = np.concatenate(rows)
        return self._samples[equality]

    def _values_of(self, constraint: PointFunction, points: list[np.ndarray]) -> np.ndarray:
        """Return its values at the first of the points, or if failures are skipped at another."""
        args, batched = self._first_args, self._calling.batched
        if batched:
            points = [point[None] for point in points]
            args = args if self._data is None else self._data.args([0])
        values_at = functools.partial(constraint_values, constraint, batched)
        return first_answer(Caller(values_at, (args,), self._calling), points)[1]

    def _ordinary_point(self) -> Float[np.ndarray, " D"]:
        point = ordinary_point(self._box)
        if self._repair is not None:
            with on_cpu():
                key = None if self._repair.key_at is None else jax.random.key(0)
                repaired = np.asarray(self._repair(point.copy(), key, self._first_args), float)
            if repaired.shape == point.shape and not np.isnan(repaired).any():
                point = confined(repaired, self._box)
        return point

    def _caller(self, constraints: tuple[PointFunction, ...]) -> Caller:
        function = self.objective
        if constraints or self._naming is not None:
            plain = dataclasses.replace(self._objective, key_at=None)  # it draws its own noise
            function = Joint(plain, constraints, self._calling.batched)
        return Caller(function, self.args, self._calling, self._data)


def as_it_stands(problem: Problem, precision: str = "float64") -> Problem:
    """Return the problem with its JAX functions as they are now, in the user's present mode.

    A global that one reads may have changed since it was traced.
    """
    if isinstance(problem, PythonProblem) or all(each.built_in for each in problem._functions):
        return problem
    problem = copy.copy(problem)
    problem._check_functions(problem._args_of(0))
    for function in problem._functions:
        if function.x64 and precision == "float32":
            raise InputError(
                f"{function.title} draws random numbers from a key of its own, and would get other "
                "ones with precision='float32' than in your 64-bit mode. Keep precision='float64', "
                "or draw them outside it and pass them in args."
            )
    if len(problem._functions) == 1:  # a repair or a constraint may be what keeps an index inside
        problem._check_indices(problem._functions)
    return problem


def overruns(problem: Problem, points: Float[np.ndarray, "n D"], runs: Iterable[int]) -> list[str]:
    """Say for each run's answer how it rests on an index out of range, or give "" for it."""
    functions = [each for each in problem._functions if each.indexes]

    def at(point: Float[np.ndarray, " D"], run: int) -> str:
        found = (each.overrun(point, problem._args_of(run)) for each in functions)
        return next(filter(None, found), "") if np.isfinite(point).all() else ""

    return list(map(at, np.asarray(points, float), runs)) if functions else [""] * len(points)


def caller_of(problem: Problem) -> Caller:
    assert isinstance(problem, PythonProblem)
    return problem._caller(problem._sized_constraints())


def calling_of(problem: Problem) -> Calling:
    assert isinstance(problem, PythonProblem)
    return problem._calling


def with_calling(problem: Problem, **changes: Any) -> Problem:
    """With other values of `from_python`'s `workers`, `timeout` or `on_error`."""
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


def columns_of(problem: Problem) -> Columns:
    return Columns(problem._naming, problem.integer, constraint_counts(problem))


def start_workers(problem: Problem) -> None:
    if isinstance(problem, PythonProblem):
        fork_early(problem._calling.executor)


def as_points(problem: Problem, given: Any, role: str) -> Float[np.ndarray, "..."]:
    """From numbers, or from named variables: one dict, or a list of them."""
    listed = [given] if isinstance(given, Mapping) else given
    named = isinstance(listed, list | tuple) and any(isinstance(v, Mapping) for v in listed)
    if problem._naming and named:
        return np.array([problem._naming.point(variables, role) for variables in listed])
    try:
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"{role}={shown(given)} is not numeric: give a point, or rows of them."
        ) from None


def constraint_counts(problem: Problem) -> tuple[int, int]:
    """The inequalities and the equalities. The first time, it calls those written in Python."""
    constraints = problem._sized_constraints()
    count = sum(constraint.size for constraint in constraints)
    if count > (most := min(_MOST_CONSTRAINTS, MAX_GENES // problem.dim)):
        raise InputError(
            f"The constraints return {count:,} values, past the limit of {most:,} at "
            f"dim={problem.dim}: combine some, for example by returning their largest."
        )
    equalities = sum(each.size for each in constraints if each.role == "equalities")
    return count - equalities, equalities


def tolerances_of(problem: Problem) -> Float[np.ndarray, " E"]:
    """Return how closely each equality must be met."""
    if not problem._scales:
        return np.full(constraint_counts(problem)[1], problem.tolerance)
    equalities = (each for each in problem._sized_constraints() if each.role == "equalities")
    return np.concatenate([[], *(default_tolerances(problem._sample(each)) for each in equalities)])


def definition(problem: Problem) -> Definition:
    constraints = () if isinstance(problem, PythonProblem) else problem._sized_constraints()
    objective = dataclasses.replace(problem._objective, constraints=constraints)
    return Definition(problem._box, objective, problem._repair, problem._naming, problem._data)


@without_deadlocks
def _values_at(objective: PointFunction, seed: int, points: Any, *args: Any) -> Any:
    return objective.over_rows(jax.random.split(jax.random.key(seed), len(points)), points, *args)


_evaluate = jax.jit(_values_at, static_argnums=0)
