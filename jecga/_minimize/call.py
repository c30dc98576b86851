"""`minimize` itself."""

import dataclasses
import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from jecga._algorithms.presets import DEFAULT, preset
from jecga._batch.cache.folder import (
    before_compiling,
    keeping_traces,
    private_jax_cache,
    trace_folder,
)
from jecga._batch.driver import absolute_paths, deadline_after, run_job, start_record
from jecga._batch.job import USUAL_BUDGET, Job
from jecga._batch.result_builder import ResultBuilder
from jecga._checks import MAX_RUNS, InputError, flag, whole_number
from jecga._host.calls.attempts import Args
from jecga._host.calls.calling import Calling, OwnCall
from jecga._minimize.arguments import by_name, checked_args, checked_search, checked_seed
from jecga._minimize.compiled import Compiled
from jecga._minimize.constraints import Constraints
from jecga._minimize.objective import Objective
from jecga._minimize.plain import UserFunction, checking
from jecga._minimize.report import Reporter, Stopped, least_to_settle
from jecga._run.algorithm import Algorithm
from jecga._run.task import Task
from jecga._store.files import PathLike
from jecga._user.bounds import Box
from jecga._user.modes import in_64_bits, users_mode
from jecga._user.python_problem import PythonProblem
from jecga._user.tolerances import OTHER_MODE, SAME_MODE, TIGHT
from jecga._user.values import given_numbers

_PATIENCE = 0.15  # of the budget: see `history.settled`
# Up to so many, a step's time goes into calling it, and optimizing its code would only add a wait.
_FEW_VARIABLES = 16
_MOST_MAPPED = 128  # points of a step: more would seldom find a free worker, and slow the search
_TRACING = "If tracing has made another function of it, leave out compile=True."
_MODE = (
    "The search calls it in JAX's 64-bit mode, where a fixed key draws other random numbers: give "
    "such draws a dtype, or turn on jax_enable_x64 for your own calls too."
)


def minimize(
    fun: Callable[..., Any] | None = None,
    bounds: Any = None,
    args: Any = (),
    *scipy_arguments: Any,
    x0: ArrayLike | PathLike | None = None,
    constraints: Any = None,
    integrality: ArrayLike | None = None,
    callback: Callable[..., Any] | None = None,
    budget: int | None = None,
    runs: int = 1,
    seed: Any = None,
    algorithm: str | Algorithm = DEFAULT,
    cache: bool = True,
    compile: bool = False,
    timeout: float | None = None,
    on_error: str = "raise",
    max_time: float | None = None,
    log: PathLike | None = None,
    checkpoint: PathLike | None = None,
    initial_values: ArrayLike | None = None,
    noise: bool = False,
    **scipy_keywords: Any,
) -> OptimizeResult:
    """Find the global minimum of `fun(x, *args)`, called as SciPy's `differential_evolution` is.

    `fun` and the constraints are simply called, with NumPy vectors. If the last improvement came
    after n evaluations, a run stops after 2 n and a further 15% of the budget.

    Args:
        fun: the function to minimize, which returns a number.
        bounds: a (min, max) pair for each variable, or `scipy.optimize.Bounds`. None needs `x0`.
        args: further arguments of `fun`.
        *scipy_arguments: those that `differential_evolution` takes by position after `args`.
        x0: a point to start from, or several, or the path of an earlier `log`.
        constraints: `NonlinearConstraint`, `LinearConstraint` or `Bounds`, or a list of them.
            Equalities are met to within 1e-8. Unless one has `keep_feasible`, `fun` is also called
            where it fails; an error there only rules that point out.
        integrality: true for the variables that take only whole values.
        callback: `callback(intermediate_result)` or `callback(x, convergence)`, called after each
            generation's worth of evaluations. It stops the search by returning True or raising
            StopIteration.
        budget: the most evaluations of a run. The default is 10,000 for each variable.
        runs: how many independent runs to take the best of.
        seed: of the first run. The default is 0, so that a call can be repeated.
        algorithm: a preset's name, or what `jecga.preset` returns.
        cache: keep the optimizer's compiled programs on disk. They hold nothing of `fun`.
        compile: trace `fun` and the constraints with JAX, and check them by plain calls.
        timeout: seconds after which a call is killed. It is then made in a worker process.
        on_error: with "skip", a call that fails only makes its point rank last.
        max_time: seconds after which no new call begins.
        log: a CSV file that gets a row for each call.
        checkpoint: a folder in which the runs are saved, and from which the same call goes on.
        initial_values: those of `fun` at the points of `x0`, which is then called only at the best.
        noise: `fun` is random. The search uses its whole budget, and the result's `fun` is a mean
            of repeats at `x`, with a `standard_error`.
        **scipy_keywords: `func`, `rng`, `maxiter`, `popsize`, `disp`, `workers`, `vectorized` and
            an array as `init` work as in SciPy. The others are ignored, with a warning that says
            what to use.

    Returns:
        An `OptimizeResult` with SciPy's fields. Its `compiled` says how `fun` ran, and its `result`
        is the `Result` of all runs.

    Raises:
        InputError: for a bad argument, a bad value from a function, or two values at one point.
            An exception of `fun` comes out as it is, with the best so far as its `partial_result`.

    Example:
        >>> import jecga
        >>> found = jecga.minimize(lambda x: (x[0] - 1) ** 2 + x[1] ** 2, [(-5, 5), (-5, 5)])
        >>> found.success and found.fun < 1e-10
        True
    """
    deadline = deadline_after(max_time)
    named = {"fun": fun, "x0": x0, "constraints": constraints, "callback": callback, "seed": seed}
    given = by_name(minimize, scipy_arguments, scipy_keywords, named)
    given["x0"], log, checkpoint = absolute_paths(given.get("x0"), log, checkpoint)
    earlier = given.pop("x0") if isinstance(given["x0"], Path) else None
    box, initial, moved, generation, budget = checked_search(bounds, integrality, budget, given)
    if earlier and initial is not None:
        raise InputError(f"x0={earlier} gives the starting points: leave out init.")
    runs = whole_number("runs", runs, 1, MAX_RUNS)
    seeds = checked_seed(given.get("seed", 0)) + np.arange(runs)
    compile, noise = flag("compile", compile), flag("noise", noise)
    workers = given.get("workers", 1)
    vectorized = bool(given.get("vectorized")) and workers == 1  # as in SciPy
    mapper = workers if callable(workers) else None
    calling = _calling(workers, compile, vectorized, noise, timeout, on_error)
    # A pool's map waits for all its points, so it gets as many as in a generation of SciPy's.
    if mapper not in (None, map) and algorithm == "auto":
        algorithm = preset("auto", parallel=min(generation, _MOST_MAPPED))
    if noise and "maxiter" in given:  # a ceiling that no noisy run would stop short of
        budget = min(budget, USUAL_BUDGET * len(box.lower))
    with (
        in_64_bits(),  # also for a function that uses JAX
        keeping_traces() if flag("cache", cache) else nullcontext(),
        private_jax_cache() if compile else nullcontext(),
        _set(before_compiling, functools.cache(_announce)),
    ):
        wrap = functools.partial(_wrapped, box, vectorized, compile)
        limits = Constraints(given.get("constraints", []), box, vectorized, wrap, calling)
        function = wrap(given["fun"], checked_args(given["fun"], args), constraint=False)
        objective = Objective(function, limits, vectorized, mapper)
        problem = _problem(objective, box, calling, noise)
        if (
            limits
            and initial is not None
            and initial_values is not None
            and np.size(initial_values) == len(initial)
        ):
            values = given_numbers("initial_values", initial_values).ravel()
            initial_values = np.column_stack([values, limits.at(initial)])
        job = Job.checked(
            problem,
            algorithm,
            budget,
            initial=earlier or initial,
            initial_values=initial_values,
            moved=moved,
        )
        reporter = Reporter(objective, job, runs, generation, given.get("callback"))
        job = dataclasses.replace(
            job,
            task=job.task if noise else _stopping(job, "maxiter" in given),
            unoptimized=not job.algorithm.faithful and runs == 1 and problem.dim <= _FEW_VARIABLES,
            listener=reporter.hear,
        )
        start_record(builder := ResultBuilder(job, seeds), deadline, log, earlier, checkpoint)
        with suppress(Stopped):
            run_job(builder, None, bool(given.get("disp")), None, checkpoint)
        return reporter.final(builder.result())


def _calling(
    workers: Any, compile: bool, vectorized: bool, noise: bool, timeout: Any, on_error: Any
) -> Calling:
    """Return how `fun` is to be called, or refuse options that exclude each other."""
    if compile and (workers != 1 or noise):
        raise InputError(
            "compile=True runs fun in this process, and would freeze the random numbers of a noisy "
            "one: leave out compile, or workers and noise. jecga.Problem(..., noise=True) gives a "
            "compiled function a key."
        )
    batched = compile or callable(workers) or vectorized
    if batched and (timeout is not None or on_error == "skip"):
        raise InputError(
            "timeout and on_error='skip' are for calls of single points: leave out compile and "
            "vectorized, and give workers as a number."
        )
    workers = None if batched or workers == 1 else workers
    return Calling.checked(batched, None, workers, timeout, on_error)


def _wrapped(
    box: Box, vectorized: bool, compile: bool, function: Any, args: Args, constraint: bool = True
) -> UserFunction:
    """Return `fun` or a constraint as it is to be called, with its args."""
    compiled = compile and Compiled(function, args, _sides(box), vectorized, constraint)
    return UserFunction(function, args, compiled)


def _sides(box: Box) -> dict[str, Any]:
    """Return the keywords that give a `Problem` this box."""
    start = box.start_lower, box.start_upper
    return {"lower": box.lower, "upper": box.upper, "start": start, "integer": box.integer}


def _problem(objective: Objective, box: Box, calling: Calling, noise: bool) -> PythonProblem:
    """Return the problem of `fun` and its constraints, whose values are checked by plain calls."""
    fun, limits, keywords = objective.fun, objective.constraints, _sides(box)
    if limits:
        keywords.update(
            inequalities=limits.inequalities, equalities=limits.equalities, tolerance=TIGHT
        )
    wide = all(each.traced.x64 is not False for each in objective.programs)
    return PythonProblem(
        objective if limits or calling.batched else fun,  # for which a worker needs no JAX
        calling=calling._replace(
            on_answer=objective.count_workers_call,
            always_checks=True,
            first_check=_own_call(fun.compiled, users_mode()),
            last_check=_own_call(fun.compiled, wide) if fun.compiled else None,
        ),
        noise=noise,
        args=fun.args,
        name=getattr(fun.function, "__name__", "fun"),
        **keywords,
    )


def _own_call(compiled: Any, x64: bool) -> OwnCall:
    """Describe the plain call that checks a value, in that mode of JAX."""

    @contextmanager
    def context() -> Iterator[None]:
        # Outside the program's scope, a GPU's coarser products would count as a fault.
        with (
            jax.enable_x64(x64),
            compiled.scope() if compiled else nullcontext(),
            _set(checking, True),
        ):
            yield

    causes = (_TRACING,) * bool(compiled)
    if x64:
        return OwnCall(context, SAME_MODE, causes)
    # A function may rely on 64 bits, and JAX may fail to lower a jitted one in a second mode.
    excused = TypeError, ValueError, AssertionError, OverflowError, Warning
    return OwnCall(context, OTHER_MODE, (*causes, _MODE), excused)


def _stopping(job: Job, ceiling: bool) -> Task:
    """Return the job's task for runs that stop by themselves, perhaps far below a `ceiling`."""
    task = job.task
    meant = min(job.budget, USUAL_BUDGET * job.problem.dim) if ceiling else job.budget
    starts = task.most_given * (task.known is None)  # they are not yet search
    waiting = max(_PATIENCE * meant, least_to_settle(job))
    patience, horizon = np.array([starts + waiting, meant], np.int32)
    return task._replace(patience=patience, horizon=horizon)


@contextmanager
def _set(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    """Give a context variable this value within the block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def _announce() -> None:
    """Say on a terminal that the optimizer is being compiled."""
    if sys.stderr and sys.stderr.isatty():
        again = "; it is kept for next time" if trace_folder.get() else ""
        print(
            f"jecga: compiling the optimizer for a problem of this shape{again}.", file=sys.stderr
        )
