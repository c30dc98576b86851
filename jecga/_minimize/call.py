"""`minimize` itself."""

import contextlib
import dataclasses
import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from jecga import _checks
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
from jecga._checks import MAX_RUNS, InputError
from jecga._host.calls.calling import Calling, OwnCall
from jecga._minimize.arguments import by_name, checked_args, checked_search, checked_seed
from jecga._minimize.compiled import Compiled
from jecga._minimize.constraints import Constraints
from jecga._minimize.objective import Objective
from jecga._minimize.plain import PlainCall
from jecga._minimize.report import Reporter, Stopped, least_to_settle
from jecga._run.algorithm import Algorithm
from jecga._run.task import Task
from jecga._store.files import PathLike
from jecga._user.modes import in_64_bits, users_mode
from jecga._user.python_problem import PythonProblem
from jecga._user.tolerances import OTHER_MODE, SAME_MODE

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
        bounds: a (min, max) pair for each variable, or `scipy.optimize.Bounds`. None needs `x0`.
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
        cache: keep the optimizer's compiled programs on disk. They hold nothing of `fun`.
        compile: trace `fun` and the constraints with JAX, and check them by plain calls.
        timeout, on_error: as for `Problem.from_python`.
        max_time, log, checkpoint: as for `run_batch`.
        initial_values: those of `fun` at the points of `x0`, which is then called only at the best.
        noise: `fun` is random. The search uses its whole budget, and the result's `fun` is a mean
            of repeats at `x`, with a `standard_error`.
        *scipy_arguments, **scipy_keywords: `func`, `rng`, `maxiter`, `popsize`, `disp`, `workers`,
            `vectorized` and an array as `init` work as in SciPy. The others are ignored, with a
            warning that says what to use.

    Returns:
        An `OptimizeResult` with SciPy's fields. Its `compiled` says how `fun` ran, and its `result`
        is the `Result` of all runs.
    """
    deadline = deadline_after(max_time)
    named = {"fun": fun, "x0": x0, "constraints": constraints, "callback": callback, "seed": seed}
    given = by_name(minimize, scipy_arguments, scipy_keywords, named)
    given["x0"], log, checkpoint = absolute_paths(given.get("x0"), log, checkpoint)
    earlier = given.pop("x0") if isinstance(given["x0"], Path) else None
    call = PlainCall(given["fun"], checked_args(given["fun"], args))
    box, initial, moved, generation, budget = checked_search(bounds, integrality, budget, given)
    runs = _checks.whole_number("runs", runs, 1, MAX_RUNS)
    seeds = checked_seed(given.get("rng", given.get("seed", 0))) + np.arange(runs)
    compile, noise = _checks.flag("compile", compile), _checks.flag("noise", noise)
    workers = given.get("workers", 1)
    vectorized = bool(given.get("vectorized")) and workers == 1  # as in SciPy
    mapper = workers if callable(workers) else None
    calling = _calling(workers, compile, vectorized, noise, timeout, on_error)
    if earlier is not None and initial is not None:
        raise InputError(f"x0={earlier} gives the starting points: leave out init.")
    # A pool's map waits for all its points, so it gets as many as in a generation of SciPy's.
    if mapper not in (None, map) and algorithm == "auto":
        algorithm = preset("auto", parallel=min(generation, _MOST_MAPPED))
    if noise and "maxiter" in given:  # a ceiling that no noisy run would stop short of
        budget = min(budget, USUAL_BUDGET * len(box.lower))
    with contextlib.ExitStack() as stack:
        stack.enter_context(in_64_bits())  # also for a function that uses JAX
        if _checks.flag("cache", cache):
            stack.enter_context(keeping_traces())
        if compile:
            stack.enter_context(private_jax_cache())
        stack.callback(before_compiling.reset, before_compiling.set(functools.cache(_announce)))
        limits = Constraints(given.get("constraints"), box, vectorized, compile, calling)
        compiled = Compiled(call.function, call.args, box, vectorized) if compile else None
        objective = Objective(call, vectorized, limits, compiled, mapper)
        wide = all(each.function.x64 is not False for each in objective.programs)
        problem = PythonProblem(
            call if calling.workers and not limits else objective,  # workers then need no JAX
            box.lower,
            box.upper,
            calling._replace(
                on_answer=objective.count_workers_call,
                always_checks=True,
                first_check=_own_call(objective, users_mode()),
                last_check=_own_call(objective, wide) if compile else None,
            ),
            start=(box.start_lower, box.start_upper),
            integer=box.integer,
            noise=noise,
            args=call.args,
            name=getattr(given["fun"], "__name__", "fun"),
            **limits.as_keywords(),
        )
        if initial is not None and initial_values is not None:
            initial_values = limits.answers(initial, initial_values)
        job = Job.checked(
            problem,
            algorithm,
            budget,
            initial=earlier or initial,
            initial_values=initial_values,
            moved=moved,
        )
        job = dataclasses.replace(
            job,
            task=job.task if noise else _stopping(job, "maxiter" in given),
            unoptimized=not job.algorithm.faithful and runs == 1 and problem.dim <= _FEW_VARIABLES,
        )
        reporter = Reporter(objective, job, runs, generation, given.get("callback"))
        builder, stopped = (
            ResultBuilder(dataclasses.replace(job, listener=reporter.hear), seeds),
            False,
        )
        start_record(builder, deadline, log, earlier, checkpoint)
        try:
            run_job(builder, None, bool(given.get("disp")), None, checkpoint)
        except Stopped:
            stopped = True
        return reporter.final(builder.result(), stopped)


def _calling(
    workers: Any, compile: bool, vectorized: bool, noise: bool, timeout: Any, on_error: Any
) -> Calling:
    if compile and workers != 1:
        raise InputError("compile=True runs fun in this process: leave out workers, or compile.")
    if compile and noise:
        raise InputError(
            "compile=True would freeze the random numbers of fun: leave it out, or use "
            "jecga.Problem(..., noise=True), which gives the function a key."
        )
    batched = compile or vectorized or callable(workers)
    if batched and (timeout is not None or on_error == "skip"):
        raise InputError(
            "timeout and on_error='skip' are for calls of single points: leave out compile and "
            "vectorized, and give workers as a number."
        )
    return Calling.checked(
        batched, None, None if batched or workers == 1 else workers, timeout, on_error
    )


def _own_call(objective: Objective, x64: bool) -> OwnCall:
    """Describe the plain call that checks a value, in that mode of JAX."""
    context = functools.partial(objective.plainly, x64)
    causes = (_TRACING,) * bool(objective.compiled)
    if x64:
        return OwnCall(context, SAME_MODE, causes)
    # A function may rely on 64 bits, and JAX may fail to lower a jitted one in a second mode.
    excused = TypeError, ValueError, AssertionError, OverflowError, Warning
    return OwnCall(context, OTHER_MODE, (*causes, _MODE), excused)


def _stopping(job: Job, ceiling: bool) -> Task:
    """The job's task, for runs that stop by themselves. A `ceiling` asks for no more search."""
    task = job.task
    meant = min(job.budget, USUAL_BUDGET * job.problem.dim) if ceiling else job.budget
    starts = task.most_given * (task.known is None)  # they are not yet search
    waiting = max(_PATIENCE * meant, least_to_settle(job))
    patience, horizon = np.array([starts + waiting, meant], np.int32)
    return task._replace(patience=patience, horizon=horizon)


def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        again = "; it is kept for next time" if trace_folder.get() else ""
        print(
            f"jecga: compiling the optimizer for a problem of this shape{again}.",
            file=sys.stderr,
            flush=True,
        )
