"""`run_batch`: many runs of one algorithm on one problem."""

import contextlib
import datetime
import math
import os
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from jecga import _checks
from jecga._algorithms.presets import DEFAULT
from jecga._batch.cache.folder import persistent_cache, private_jax_cache
from jecga._batch.compiled import run_chunks
from jecga._batch.devices import requested
from jecga._batch.estimates import with_estimates
from jecga._batch.job import Job
from jecga._batch.programs.placement import place
from jecga._batch.progress import Progress, progress_bar
from jecga._batch.result_builder import ResultBuilder
from jecga._batch.seeds import checked_seeds
from jecga._batch.update import Update
from jecga._checks import MAX_RUNS, InputError, shown
from jecga._host.checks import Unrepeatable
from jecga._host.driver import run_on_host
from jecga._result import Result
from jecga._run.algorithm import Algorithm
from jecga._store import files
from jecga._store.files import PathLike
from jecga._store.resuming import checkpointing
from jecga._store.run_store import Changed
from jecga._user.problem import Problem, columns_of
from jecga._user.signatures import refuse_unknown

_LOOKS_PER_RUN = 20  # at least, for a callback or a checkpoint
_INSTEAD = {
    "maxiter maxfev maxfun max_nfev niter": "give budget= for the most evaluations of a run",
    "x0 init": "give starting points as initial=",
    "seed rng random_state runs": "give seeds, such as range(25)",
    "tol atol ftol": "give target= for an error at which to stop, or use jecga.minimize",
    "disp": "give progress=",
    "method strategy popsize mutation recombination polish": "give algorithm=jecga.preset(...)",
    "workers timeout on_error": "give it to Problem.from_python",
    "vectorized": "give batched=True to Problem.from_python",
    "args noise bounds": "give that to the Problem",
    "constraints": "give inequalities= and equalities= to the Problem",
    "integrality": "give integer= to the Problem",
}
_CALLBACK_ADVICE = (
    "jecga: an error that a JAX function raises while it runs ends all runs, since they share its "
    "calls. Return NaN at such points, which rank last. With diffrax, optimistix or lineax, pass "
    "throw=False and return NaN where the result is not successful."
)


def run_batch(
    problem: Problem,
    seeds: Iterable[int],
    *,
    algorithm: str | Algorithm = DEFAULT,
    budget: int | None = None,
    target: float | None = None,
    initial: Any = None,
    callback: Callable[[Progress], Any] | None = None,
    progress: bool | None = None,
    precision: str = "float64",
    batch_size: int | None = None,
    cache: bool = False,
    checkpoint: PathLike | None = None,
    device: Any = None,
    max_time: float | None = None,
    log: PathLike | None = None,
    initial_values: Any = None,
    **unknown: Any,
) -> Result:
    """Optimize `problem` once for each seed, on all local cores or devices.

    Args:
        problem: a `Problem` with a JAX objective, one from `Problem.from_python`, or a built-in one
            from `jecga.problems.get`.
        seeds: an integer from 0 for each run, such as `range(25)`. A seed gives the same run
            whichever others are in the batch.
        algorithm: a preset's name, or what `jecga.preset` returns.
        budget: evaluations for each run, local search included. The default is 10,000 D.
        target: an error at which a run stops. It needs a problem with an `optimum`.
        initial: a point (D,) or points (n, D) that join every run's first population. Named
            variables may come as a dict, or a list of them. It may also be the path of an earlier
            `log`, whose values are then known.
        callback: called now and then with a `Progress`. Returning True stops the batch.
        progress: show a bar. By default one appears for long work in a terminal or notebook.
        precision: "float64" or "float32". JAX's global settings are left alone.
        batch_size: runs that advance together. For a JAX objective that is a `vmap`: by default
            of 1 on a CPU, and of all that fit on a GPU. A Python objective that is batched or has
            an executor gets up to 256 by default.
        cache: keep compiled programs on disk, so that the next process need not compile them.
        checkpoint: a folder in which the runs are saved as they go. After a crash, the same call
            carries on from there, and gives the result of an unbroken one (on a GPU, but for
            rounding). A changed problem is refused: to tell, a resume makes a few uncounted calls.
            With a larger `budget`, runs that had used theirs go on from where they ended.
        device: "cpu", "gpu", a `jax.Device` or a list of them. By default a GPU gets only work
            that it may finish sooner than the CPU. "gpu-on-cpu" runs a GPU's programs on the CPU.
        max_time: seconds, or a `timedelta`, after which no new call begins. Calls under way are
            waited for, and the unfinished runs get the status "max_time".
        log: a CSV file that gets a row for each call of a Python objective, as that ends.
        initial_values: those of the points in `initial`. The search learns from them, and a Python
            objective is called only at the best, to check them. With constraints, each point has a
            row: its value, inequalities and equalities.
        **unknown: any other keyword is refused. For one of SciPy's, the error names ours.

    Returns:
        A `Result` with one entry for each seed, in their order.

    Raises:
        InputError: for an argument that is not allowed, or a `checkpoint` of another call.
        BaseException: whatever the problem's functions or the callback raise, and Ctrl-C. Its
            attribute `partial_result` holds every run as far as it got.

    Example:
        >>> problem = jecga.Problem(lambda x: (x - 1) @ (x - 1), -5, 5, dim=3, optimum=0)
        >>> result = jecga.run_batch(problem, range(4), target=1e-8)
        >>> result.status.tolist()
        ['target', 'target', 'target', 'target']
    """
    refuse_unknown(run_batch, unknown, _INSTEAD)
    seeds, deadline = checked_seeds(seeds), deadline_after(max_time)
    if callback is not None and not callable(callback):
        raise InputError(f"callback={shown(callback)} is not callable: give a function.")
    if batch_size is not None:
        batch_size = min(_checks.whole_number("batch_size", batch_size, 1, MAX_RUNS), len(seeds))
    cache = _checks.flag("cache", cache)
    initial, log, checkpoint = absolute_paths(initial, log, checkpoint)
    job = Job.checked(problem, algorithm, budget, target, initial, precision, initial_values)
    builder = ResultBuilder(job, seeds, place(job, len(seeds), requested(device)))
    start_record(builder, deadline, log, initial, checkpoint)
    with persistent_cache() if cache else private_jax_cache():
        return run_job(builder, callback, progress, batch_size, checkpoint)


def deadline_after(max_time: Any) -> float:
    """Return the `time.time()` at which a user's `max_time` will have passed."""
    if max_time is None or (isinstance(max_time, float) and max_time == math.inf):
        return math.inf
    if isinstance(max_time, datetime.timedelta):
        max_time = max_time.total_seconds()
    return time.time() + _checks.real_number("max_time", max_time, 0, above=True)


def absolute_paths(initial: Any, log: Any, checkpoint: Any) -> tuple[Any, Path | None, Path | None]:
    """Return the arguments with those that are paths made absolute.

    Call this before any of the user's functions, which may change the working folder.
    """
    if isinstance(initial, str | os.PathLike):
        initial = files.absolute("initial", initial)
    log = None if log is None else files.absolute("log", log)
    return initial, log, None if checkpoint is None else files.absolute("checkpoint", checkpoint)


def start_record(
    builder: ResultBuilder, deadline: float, log: Any, initial: Any, checkpoint: Any
) -> None:
    """Give the builder's record of calls its time limit, and open the user's `log` in it."""
    builder.record.deadline, problem = deadline, builder.job.problem
    if log is None:
        return
    if not builder.job.on_host:
        raise InputError(
            f"log= needs a Python objective, and {problem.name} is compiled with JAX, so its calls "
            "never reach Python. Use Problem.from_python, or read the result's history."
        )
    if checkpoint is not None and isinstance(initial, Path) and initial.resolve() == log.resolve():
        raise InputError(
            f"initial={initial} would grow with the log, and the checkpoint could then not resume: "
            "give log= another name."
        )
    builder.record.journal.open_log(log, columns_of(problem), builder.seeds)


def run_job(
    builder: ResultBuilder,
    callback: Callable[[Progress], Any] | None,
    progress: bool | None,
    batch_size: int | None,
    checkpoint: Path | None,
) -> Result:
    """Run the builder's batch and return its result. The other arguments are as in `run_batch`."""
    job, guard = builder.job, _with_partial_result(builder)
    looks = 1 if callback is None and checkpoint is None else _LOOKS_PER_RUN
    with (
        checkpointing(checkpoint, builder, guard) if checkpoint else guard as save_if_due,
        builder.record.journal,
        progress_bar(progress, builder.remaining(), job.problem.name) as bar,
        driving(builder, bar, batch_size, max(1, job.budget // looks)) as updates,
    ):
        for _ in updates:
            if save_if_due:
                save_if_due()
            if callback is not None and _is_true(callback(builder.progress())):
                break
        else:
            builder.note_time_limit()  # nothing else leaves runs unfinished
    return builder.result()


@contextlib.contextmanager
def _with_partial_result(builder: ResultBuilder) -> Iterator[None]:
    """Give any exception that leaves the block the runs so far, as its `partial_result`."""
    try:
        yield
    except (Changed, Unrepeatable):  # the builder's values are not the function's
        raise
    except BaseException as error:
        vars(error)["partial_result"] = builder.result()
        error.add_note("jecga: this exception's partial_result holds the best found so far.")
        raise


def _is_true(answer: Any) -> bool:
    """Tell whether a callback gave a real True, and not, say, the text that it has logged."""
    return answer is True or (getattr(answer, "dtype", None) == np.bool_ and answer.all())


@contextlib.contextmanager
def driving(
    builder: ResultBuilder,
    bar: tqdm | None = None,
    batch_size: int | None = None,
    longest_segment: int | None = None,
) -> Iterator[Iterator[Update]]:
    """Give an iterator that runs the builder's unfinished runs, and enters each update in it.

    Leaving the block stops the work. A run makes about `longest_segment` evaluations at most
    between two updates.
    """
    if builder.finished.all():
        yield iter(())
        return

    def enter(update: Update) -> Update:
        before = builder.remaining(update.rows)
        builder.enter(update)
        if bar is not None:
            bar.update(before - builder.remaining(update.rows))
        return update

    job = builder.job
    work = builder, batch_size, longest_segment or job.budget
    updates = run_on_host(*work, enter) if job.on_host else run_chunks(*work)
    if job.problem.noise and not job.on_host:
        updates = with_estimates(builder, updates)
    with contextlib.closing(updates):
        try:
            yield map(enter, updates)
        except KeyboardInterrupt as interrupt:
            updates.throw(interrupt)  # merely closed, it would wait for the calls under way
        except Exception as error:
            if job.calls_back and "callback" in str(error).lower():
                error.add_note(_CALLBACK_ADVICE)
            raise
