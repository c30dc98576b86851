"""`minimize` itself."""

import contextlib
import dataclasses
import functools
import os
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from jecga import _checks
from jecga._algorithms.presets import DEFAULT, as_algorithm
from jecga._batch.cache.folder import before_compiling, keeping_traces, trace_folder
from jecga._batch.driver import deadline_after, run_job, start_record
from jecga._batch.job import USUAL_BUDGET, Job
from jecga._batch.tally import Tally
from jecga._calls.calling import checked_timeout
from jecga._checks import MAX_RUNS, InputError
from jecga._files import PathLike
from jecga._minimize.arguments import by_name, checked_args, checked_search, checked_seed
from jecga._minimize.constraints import Constraints
from jecga._minimize.objective import objective_of
from jecga._minimize.plain import PlainCall
from jecga._minimize.report import LEAST_TO_SETTLE, Reporter, Stopped
from jecga._problem import Problem
from jecga._run.algorithm import Algorithm
from jecga._run.task import Task

_PATIENCE = 0.15  # of the budget: see `ledger.settled`
# Up to so many, a step's time goes into calling it, and optimizing its code would only add a wait.
_FEW_VARIABLES = 16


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
        compile: trace `fun` and the constraints with JAX, and check the answer by a plain call.
        timeout, on_error: as for `Problem.from_python`.
        max_time, log, checkpoint: as for `run_batch`.
        initial_values: those of `fun` at the points of `x0`, which is then not called there.
        *scipy_arguments, **scipy_keywords: `func`, `rng`, `maxiter`, `popsize`, `disp`, `workers`,
            `vectorized` and an array as `init` work as in SciPy. The others are ignored, with a
            warning that says what to use.

    Returns:
        An `OptimizeResult` with SciPy's fields. Its `compiled` says how `fun` ran, and its `result`
        is the `Result` of all runs.
    """
    deadline, timeout = deadline_after(max_time), checked_timeout(timeout)
    named = {"fun": fun, "x0": x0, "constraints": constraints, "callback": callback}
    given = by_name(scipy_arguments, scipy_keywords, named)
    earlier = given.pop("x0") if isinstance(given.get("x0"), str | os.PathLike) else None
    call = PlainCall(given["fun"], checked_args(given["fun"], args))
    box, initial, generation, budget = checked_search(bounds, integrality, budget, given)
    runs = _checks.whole_number("runs", runs, 1, MAX_RUNS)
    seeds = checked_seed(given.get("rng", 0) if seed is None else seed) + np.arange(runs)
    compile, workers = _checks.flag("compile", compile), given.get("workers", 1)
    if compile and workers != 1:
        raise InputError("compile=True runs fun in this process: leave out workers, or compile.")
    vectorized = bool(given.get("vectorized")) and workers == 1  # as in SciPy
    if (compile or vectorized or callable(workers)) and (timeout or on_error == "skip"):
        raise InputError(
            "timeout and on_error='skip' are for calls of single points: leave out compile and "
            "vectorized, and give workers as a number."
        )
    if earlier is not None and initial is not None:
        raise InputError(f"x0={earlier} gives the starting points: leave out init.")
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(True))  # also for a function that uses JAX
        if _checks.flag("cache", cache):
            stack.enter_context(keeping_traces())
        stack.callback(before_compiling.reset, before_compiling.set(functools.cache(_announce)))
        limits = Constraints(given.get("constraints"), box, vectorized, compile)
        objective = stack.enter_context(
            objective_of(call, box, limits, vectorized, workers, timeout, compile)
        )
        problem = Problem.from_python(
            objective,
            box.lower,
            box.upper,
            batched=objective.together is not None,
            executor=objective.threads,
            on_error=on_error,
            start=(box.start_lower, box.start_upper),
            integer=box.integer,
            name=getattr(given["fun"], "__name__", "fun"),
            **limits.as_keywords(),
        )
        if objective.threads is not None:
            algorithm = as_algorithm(algorithm).for_single_calls(objective.workers)
        if initial is not None and initial_values is not None:
            initial_values = limits.answers(initial, initial_values)
        job = Job.checked(
            problem, algorithm, budget, initial=earlier or initial, initial_values=initial_values
        )
        reporter = Reporter(objective, job, runs, generation, given.get("callback"), compile)
        task, is_auto = _stopping(job, "maxiter" in given), not job.algorithm.faithful
        unoptimized = is_auto and runs == 1 and problem.dim <= _FEW_VARIABLES
        job = dataclasses.replace(job, task=task, listener=reporter.hear, unoptimized=unoptimized)
        tally, stopped = Tally(job, seeds), False
        start_record(tally, deadline, log, earlier, checkpoint)
        try:
            run_job(tally, None, bool(given.get("disp")), None, checkpoint)
        except Stopped:
            stopped = True
        return reporter.final(tally.result(), stopped)


def _stopping(job: Job, ceiling: bool) -> Task:
    """The job's task, for runs that stop by themselves. A `ceiling` asks for no more search."""
    task = job.task
    meant = min(int(task.budget), USUAL_BUDGET * job.problem.dim) if ceiling else task.budget
    starts = task.most_given * (task.known is None)  # they are not yet search
    waiting = max(_PATIENCE * meant, LEAST_TO_SETTLE * job.problem.dim)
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
