"""`Problem`, which is an objective on a box with any constraints, and what runs read from one."""

import copy
import dataclasses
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
from jecga._host.calls.calling import Calling
from jecga._host.calls.forks import check_not_stranded
from jecga._host.logs.columns import Columns
from jecga._kernels.lapack import without_deadlocks
from jecga._kernels.shapes import HostPoint
from jecga._user.bounds import UNSET, Box, checked_box, ordinary_point
from jecga._user.data import Args, DataSets, as_arrays
from jecga._user.functions import PointFunction
from jecga._user.modes import in_64_bits
from jecga._user.naming import Naming
from jecga._user.signatures import refuse_unknown
from jecga._user.tolerances import SIZE_POINTS, USUAL, default_tolerances
from jecga._user.values import given_numbers

Function = Callable[..., Any]
Constraints = Function | Sequence[Function] | None
_MOST_CONSTRAINTS = 100_000
# The keywords of SciPy and lmfit, and what to do here in their place.
_INSTEAD = {
    "bounds": "give them as the second argument, or as lower= and upper=",
    "lb xl ub xu": "give lower= and upper=",
    "x0 p0 init initial": "give run_batch initial=",
    "constraints": "give inequalities=, which must be at most 0, and equalities=",
    "integrality": "give integer=",
    "params": "give variables=",
    "tol atol": "give run_batch a target=; tolerance= is for equalities",
    "maxiter maxfev max_nfev budget": "give run_batch a budget=",
    "seed rng callback": "give it to run_batch",
    "method strategy popsize": "give run_batch an algorithm=, such as jecga.preset(...)",
    "vectorized": "give Problem.from_python batched=True, for a row of each point",
    "batched executor workers timeout on_error": "it is for Problem.from_python",
    "kwargs kws": "bind them with functools.partial",
    "in_axes": "give it to with_args",
}


class Definition(NamedTuple):
    """The checked parts of a problem, in the form in which runs use them."""

    box: Box
    objective: PointFunction  # for a JAX problem, with its constraints
    repair: PointFunction | None
    naming: Naming | None
    data: DataSets | None


class Problem:
    """An objective, written in `jax.numpy`, to be optimized within bounds.

    Args:
        objective: `objective(x, *args)` maps a point of shape (D,) to a scalar.
        lower: the lower bounds, as one number or one for each variable. None or infinite ones
            need `start`. Without `upper`, it may be SciPy's (min, max) pairs or its `Bounds`.
        upper: the upper bounds, in the same form. Equal bounds hold a variable fixed.
        variables: in place of the bounds, a dict of `Real`, `Integer` and `Choice`, which may be
            nested. All functions then get a dict of that form in place of `x`.
        dim: the number of variables, if both bounds are scalars.
        maximize: whether to look for the largest value. Results keep the objective's own sign.
        optimum: the best value, if known. Errors and `target` are measured from it.
        accuracy: the error at which summaries count a run as a success.
        repair: `repair(x)` maps a point within the bounds to a feasible one, which replaces it.
            It also gets `args` if it needs more arguments, and a random key if one is named `key`.
        noise: whether the objective is random. It is then called as `objective(x, key, *args)`.
        start: the range `(lower, upper)` of the first population. The default is the bounds.
        integer: True, or a mask of the variables that take only whole values.
        args: a tuple of arrays, or of pytrees of them. New values of the same shapes compile
            nothing.
        name: the name in summaries. The default is the objective's.
        inequalities: `g(x, *args)` returns a number or a vector, all of which must be at most 0.
            A list of such functions will also do. NaN means infeasible.
        equalities: the same, for values that must be within `tolerance` of 0.
        tolerance: how closely the equalities must be met. The default is 1e-4, and less for an
            equality whose values are all small.

    Raises:
        InputError: if an argument is not allowed, or JAX cannot trace a function faithfully.

    Example:
        >>> problem = jecga.Problem(lambda x: (x**2).sum(), -5, 5, dim=2)
        >>> problem.evaluate([[3, 4]])
        array([25.])
    """

    _on_host = False  # its functions are called on NumPy arrays, and never traced

    def __init__(
        self,
        objective: Function,
        lower: Any = UNSET,
        upper: Any = UNSET,
        *,
        variables: Mapping[Any, Any] | None = None,
        dim: int | None = None,
        maximize: bool = False,
        optimum: float | None = None,
        accuracy: float | None = None,
        repair: Function | None = None,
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
        """Check the arguments, and trace each function once to see that it fits its role."""
        refuse_unknown(Problem, unknown, _INSTEAD)
        if isinstance(lower, Mapping) and variables is None:
            lower, variables = UNSET, lower
        self._naming = naming = None if variables is None else Naming(variables)
        if naming:
            if not (lower is upper is UNSET and start is None and integer is False):
                raise InputError(
                    "variables= has its own bounds: drop lower, upper, start and integer."
                )
            (lower, upper), start, integer = naming.bounds, tuple(naming.start), naming.integer
        self._box = box = checked_box(lower, upper, dim, start, integer)
        self.lower, self.upper, self.integer = box.lower, box.upper, box.integer
        self.start, self.dim = (box.start_lower, box.start_upper), len(box.lower)
        self.maximize, self.noise = flag("maximize", maximize), flag("noise", noise)
        self.accuracy = None if accuracy is None else real_number("accuracy", accuracy, 0)
        self._tolerance_is_given = tolerance is not None
        self.tolerance = USUAL if tolerance is None else real_number("tolerance", tolerance, 0)
        self.name = str(name or getattr(objective, "__name__", "problem")).strip("<>")
        self.objective, self.repair, self.variables = objective, repair, variables
        self.inequalities, self.equalities = inequalities, equalities
        given = {"repair": repair, "inequalities": inequalities, "equalities": equalities}
        self._functions = [PointFunction.of("objective", objective, naming, self.noise)] + [
            PointFunction.of(role, function, naming)
            for role, listed in given.items()
            if listed is not None
            for function in (
                listed if role != "repair" and isinstance(listed, list | tuple) else [listed]
            )
        ]
        self._set_data(args, None, optimum)

    @staticmethod
    def from_python(
        objective: Function,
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
        """Make a problem whose objective, constraints and repair are plain Python on NumPy vectors.

        The objective sees exactly the points that a result counts as evaluations. So do the
        constraints, after one first call that shows how many values they return. Resuming a
        checkpoint adds a few calls, to see that the functions are still the same.

        Args:
            objective: `objective(x, *args)` maps a NumPy vector of shape (D,) to a number.
            lower: the lower bounds, as for `Problem`.
            upper: the upper bounds, as for `Problem`.
            batched: whether the objective takes an (n, D) array and returns n values. One call
                gets the points of many runs. Constraints then return a row for each point.
            executor: a `concurrent.futures` executor that evaluates the points of many runs
                side by side, or a Dask client. One run keeps it busy with `auto`'s `parallel`.
            workers: the number of processes to start and stop for each batch, or -1 for one on
                each core. Unless `auto` has a `parallel`, it gets this number.
            timeout: seconds after which a call is killed, with any programs that it has started.
                It needs a worker, and so gets one if there are none.
            on_error: "raise" or "skip". With "skip", an exception, a timeout or the death of a
                worker only makes that point rank last. The result's summary counts such failures.
            **keywords: any other argument of `Problem`. A noisy objective draws its own noise,
                and gets no key.

        Returns:
            The problem. None of its functions has been called yet.

        Raises:
            InputError: if an argument is not allowed, or two of them exclude each other.

        Example:
            >>> problem = jecga.Problem.from_python(lambda x: max(abs(x)), [(-5, 5), (-5, 5)])
            >>> problem.evaluate([[3, -4]])
            array([4.])
        """
        from jecga._user.python_problem import PythonProblem  # a subclass of this one

        calling = Calling.checked(batched, executor, workers, timeout, on_error)
        return PythonProblem(objective, lower, upper, calling, **keywords)

    def with_args(self, *args: Any, in_axes: Any = None, optimum: float | None = None) -> Self:
        """Return the same problem on new data.

        Args:
            *args: the new `args`.
            in_axes: gives each run a data set of its own. As for `jax.vmap`, it has an axis or None
                for each argument. Entry r along a mapped axis goes to the r-th seed.
            optimum: the best value on the new data, and the same for every data set. The one that
                belonged to the old data is dropped.

        Returns:
            A copy of the problem, which shares its compiled programs if the shapes are the same.

        Raises:
            InputError: if the data do not fit the functions or `in_axes`.
        """
        problem = copy.copy(self)
        problem._set_data(args, in_axes, optimum)
        return problem

    def evaluate(self, points: ArrayLike, seed: int = 0) -> Float[np.ndarray, " n"]:
        """Return the objective's value at each point, with no clipping, rounding or repair.

        Args:
            points: an array of shape (n, D), or for named variables a list of dicts. With a data
                set for each run, row r is evaluated on the r-th.
            seed: sets the noise of a noisy JAX objective.

        Returns:
            A float64 NumPy array. Inside `jax.jit` it is traced, in the precision of `points`.

        Raises:
            InputError: if the points are not numeric, or have another shape.
        """
        rows, objective = self._check_rows(points), self._functions[0]
        args = self._data[:2] if self._data else [self.args]
        # A global that the objective reads may have changed, so no earlier trace of it will do.
        with jax.default_matmul_precision("highest"):
            if isinstance(rows, jax.core.Tracer):
                anew = dataclasses.replace(objective, x64=None, code=uuid.uuid4().int)
                return _values_at(anew, seed, rows, *args)
            check_not_stranded()
            seed = whole_number("seed", seed, 0, 2**63 - 1)
            with in_64_bits(), preferring_cpu(objective.portable):
                if not objective.built_in:
                    objective = objective.traced(self.dim, self._args_of(0))
                return np.array(_evaluate(objective, seed, rows, *args))

    def __repr__(self) -> str:
        """Show the problem's name and its number of variables."""
        return f"Problem({self.name!r}, dim={self.dim})"

    def _set_data(self, args: Any, in_axes: Any, optimum: Any) -> None:
        """Check and keep new `args`, with the optimum that belongs to them."""
        if not isinstance(args, tuple):
            raise InputError(f"args={shown(args)} is not a tuple: write args=(data,).")
        self.optimum = None if optimum is None else real_number("optimum", optimum)
        self.args = args if self._on_host else as_arrays(args)
        self._data = DataSets.of(self.args, in_axes)
        self._inspect_functions()

    def _args_of(self, run: int) -> Args:
        """Return the `args` that the run of this index is evaluated on."""
        return self._data.args(run) if self._data else self.args

    def _inspect_functions(self) -> None:
        """Trace each function on the present `args`, and refuse one that does not fit its role."""
        with in_64_bits(), on_cpu():
            self._functions = [each.traced(self.dim, self._args_of(0)) for each in self._functions]
        # Less plain overruns wait for a run, since looking for them starts JAX's devices.
        self._check_indices(each for each in self._functions if each.suspect)

    def _check_indices(self, functions: Iterable[PointFunction]) -> None:
        """Refuse a function whose result rests on an index out of range at three trial points."""
        for function in functions:
            points = ordinary_point(self._box), *self.start
            if all(found := function.overrun(point, self._args_of(0)) for point in points):
                raise InputError(found)

    @property
    def _repair(self) -> PointFunction | None:
        """The checked repair, if there is one."""
        return None if self.repair is None else self._functions[1]

    def _constraints(self) -> tuple[PointFunction, ...]:
        """Return the constraints that have any values, the inequalities first."""
        return tuple(each for each in self._functions if each.size)

    def _sample(self, constraint: PointFunction) -> Float[np.ndarray, "n m"]:
        """Return a constraint's values at a few points, which show the size of its terms."""
        points = np.array([ordinary_point(self._box, seed) for seed in range(SIZE_POINTS)])
        with jax.enable_x64(True), preferring_cpu(constraint.portable):
            return np.asarray(_evaluate(constraint, 0, points, self._args_of(0)))

    def _check_rows(self, given: Any) -> Any:
        """Return the points that `evaluate` was given as an array, after checking its shape."""
        points = as_points(self, given, "points")
        if points.shape[1:] != (self.dim,):
            raise InputError(
                f"points has shape {points.shape}: give shape (n, {self.dim}), one row a point."
            )
        if self._data:
            self._data.check_count(len(points), "points", "give one for each")
        return points


def definition(problem: Problem) -> Definition:
    """Return the checked bounds, functions, names and data sets of a problem."""
    constraints = () if problem._on_host else problem._constraints()
    objective = dataclasses.replace(problem._functions[0], constraints=constraints)
    return Definition(problem._box, objective, problem._repair, problem._naming, problem._data)


def as_it_stands(problem: Problem, precision: str = "float64") -> Problem:
    """Return the problem with its JAX functions traced again, in the user's present mode.

    A global that one of them reads may have changed since the problem was made.
    """
    if problem._on_host or all(each.built_in for each in problem._functions):
        return problem
    problem = copy.copy(problem)
    problem._inspect_functions()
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

    def at(point: HostPoint, run: int) -> str:
        found = (each.overrun(point, problem._args_of(run)) for each in functions)
        return next(filter(None, found), "") if functions and np.isfinite(point).all() else ""

    return list(map(at, np.asarray(points, float), runs))


def as_points(problem: Problem, given: Any, role: str) -> Any:
    """Return the coordinates of points that a user gave as numbers, or as one or more dicts."""
    listed = [given] if isinstance(given, Mapping) else given
    named = isinstance(listed, list | tuple) and any(isinstance(v, Mapping) for v in listed)
    if problem._naming and named:
        return np.array([problem._naming.point(variables, role) for variables in listed])
    if isinstance(given, jax.core.Tracer):
        return given
    # Outside 64-bit mode, JAX would round a float64 array of its own.
    return given_numbers(role, np.asarray(given) if isinstance(given, jax.Array) else given)


def constraint_counts(problem: Problem) -> tuple[int, int]:
    """Return the numbers of inequalities and of equalities.

    Constraints that are written in Python are called the first time, to see what they return.
    """
    constraints = problem._constraints()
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
    if problem._tolerance_is_given:
        return np.full(constraint_counts(problem)[1], problem.tolerance)
    equalities = (each for each in problem._constraints() if each.role == "equalities")
    return np.concatenate([[], *(default_tolerances(problem._sample(each)) for each in equalities)])


def columns_of(problem: Problem) -> Columns:
    """Return the columns that a log of the problem's evaluations has."""
    return Columns(problem._naming, problem.integer, constraint_counts(problem))


@without_deadlocks
def _values_at(function: PointFunction, seed: int, points: Any, *args: Any) -> Any:
    """Return a JAX function's result at each row of `points`, with noise drawn from `seed`."""
    return function.over_rows(jax.random.split(jax.random.key(seed), len(points)), points, *args)


_evaluate = jax.jit(_values_at, static_argnums=0)
