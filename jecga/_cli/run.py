"""The command `jecga run`."""

import itertools
from argparse import Namespace
from pathlib import Path

import numpy as np

from jecga._batch.cache.folder import persistent_cache
from jecga._batch.devices import requested
from jecga._batch.driver import run_batch
from jecga._batch.job import Job
from jecga._batch.programs.placement import place
from jecga._checks import InputError
from jecga._cli import outputs
from jecga._cli.inputs import algorithm_from, given, problem_from, runs_from
from jecga._cli.main import say
from jecga._result import Result
from jecga._store import files
from jecga._user.problem import Problem
from jecga._user.python_problem import with_calling
from jecga.problems._dispatch.problem import Dispatch
from jecga.problems._resolve import source_file

_USUAL_RUNS = 25
_ORDINARY_ENDS = "budget", "target", "sample_target", "converged", "bin_overflow", "max_time"


def execute(arguments: Namespace) -> int:
    """Optimize a problem, and print and save the result. Return 1 if it is not to be used, or 0."""
    with persistent_cache(not arguments.no_cache):
        problem, algorithm = problem_from(arguments), algorithm_from(arguments)
        if calling := given(arguments, "workers", "timeout", "on_error"):
            problem = with_calling(problem, **calling)
        limits = given(arguments, "budget", "target", "precision")
        job = Job.checked(problem, algorithm, **limits)
        runs = runs_from(arguments, _USUAL_RUNS if job.data is None else job.data.runs)
        placement = place(job, runs, requested(arguments.device))
        out = _output_path(arguments, problem)
        if not arguments.quiet:
            say(f"Running on {placement}.")
        try:
            result = run_batch(
                problem,
                range(arguments.seed, arguments.seed + runs),
                algorithm=algorithm,
                progress=False if arguments.quiet else None,
                **given(arguments, *limits, "checkpoint", "device", "max_time", "log", "initial"),
            )
        except BaseException as error:
            partial = getattr(error, "partial_result", None)
            if partial is not None and partial.evaluations.any():
                _report(partial, problem, arguments, out)
            raise
    _report(result, problem, arguments, out)
    is_sound = np.isin(result.status, _ORDINARY_ENDS) & np.isfinite(result.best_fitness)
    is_answer = "data_sets" in result.info or np.arange(len(is_sound)) == result.best_run
    failed = np.unique(result.status[is_answer & ~(is_sound & result.feasible)])
    if failed.size:
        say(f"jecga: the answer is not to be used: a run has the status {' or '.join(failed)}.")
    return min(failed.size, 1)


def _output_path(arguments: Namespace, problem: Problem) -> Path | None:
    """Return the file to save the result in, if any. Refuse one that is an input or unwritable."""
    if (out := arguments.out) is None:
        if not isinstance(problem, Dispatch):
            return None
        # A name that nobody chose must not replace an earlier schedule.
        out, numbers = arguments.folder / f"{problem.name}-schedule.csv", itertools.count(2)
        while out.exists():
            out = out.with_name(f"{problem.name}-schedule-{next(numbers)}.csv")
    names = given(arguments, "problem", "losses").values()
    sources = [source_file(name, arguments.folder) for name in names]
    for path in filter(None, [*sources, arguments.log, arguments.initial]):
        if (
            out.samefile(path)
            if out.exists() and path.exists()
            else out.resolve() == path.resolve()
        ):
            raise InputError(
                f"--out {out} would replace a log or the problem's file: name another."
            )
    if out.suffix.lower() in (".xlsx", ".xls", ".tsv"):
        raise InputError(f"--out {out}: that format is not written. Use .csv, .json or .npz.")
    files.check_writable("--out", out)
    return out


def _report(result: Result, problem: Problem, arguments: Namespace, out: Path | None) -> None:
    """Save the result if there is a file for it, and print it even if saving fails."""
    schedule = outputs.schedule_of(result, problem)
    try:
        if out is not None:
            outputs.save(result, schedule, out)
    finally:
        print(
            (outputs.json_of if arguments.json else outputs.text_of)(result, schedule), flush=True
        )
    if out is not None and not arguments.quiet:
        say(f"Saved {out}.")
