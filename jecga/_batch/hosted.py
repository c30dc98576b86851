"""Running a Python objective: compiled ask and tell, with the calls in between on the host."""

import time
from collections.abc import Generator, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jecga._batch.job import Job
from jecga._batch.seeds import seed_words
from jecga._batch.update import Update, stacked
from jecga._checks import InputError, shown
from jecga._problem import PythonProblem
from jecga._run import engine
from jecga._run.algorithm import Algorithm, Proposal
from jecga._run.engine import Run
from jecga._run.task import Task

_REPORT_SECONDS = 0.1

_init = jax.jit(engine.init)
_ask = jax.jit(engine.ask, static_argnums=1)
_tell = jax.jit(engine.tell, static_argnums=1)
_settle = jax.jit(engine.settle_repaired)
_repair_keys = jax.jit(engine.repair_keys, static_argnums=1)


def run_on_host(
    job: Job, seeds: Int[np.ndarray, " R"], longest_segment: int, resumed: Mapping[int, Run]
) -> Generator[Update]:
    """Report as the runs go, one after another, in the caller's thread."""
    problem = job.problem
    assert isinstance(problem, PythonProblem)
    with job.scope():
        algorithm, task = jax.device_put((job.algorithm, job.task), jax.local_devices()[0])
    for row, seed in enumerate(seeds):
        with job.scope():
            run = resumed.get(seed) or _init(algorithm, task, seed_words(seed))
        finished, reported, unreported = False, time.perf_counter(), 0
        while not finished:
            try:
                run, spent, error = _step(job, problem, algorithm, task, run)
            except KeyboardInterrupt as interrupt:  # it came before any call of this step
                spent, error = 0, interrupt
            finished, unreported = bool(run.finished), unreported + spent
            overdue = time.perf_counter() - reported > _REPORT_SECONDS
            if finished or error or overdue or unreported >= longest_segment:
                yield Update(np.array([row]), stacked([run]), broken=error is not None)
                reported, unreported = time.perf_counter(), 0
            if error:
                raise error


def _step(
    job: Job, problem: PythonProblem, algorithm: Algorithm, task: Task, run: Run
) -> tuple[Run, int, BaseException | None]:
    """One step. If the user's code raises, the calls made so far are still told."""
    phase = int(run.state.phase)
    with job.scope():
        proposal, run = _ask(algorithm, phase, task, run)
    points, first, stop = np.array(proposal.points), int(proposal.first), int(proposal.stop)
    values, told, failure = np.full(len(points), np.nan, points.dtype), first, None
    feasible = np.ones(len(points), bool)
    try:
        if job.functions[1] is not None:
            _repair_rows(job, run, points[first:stop])
            with job.scope():
                points, feasible = map(np.array, _settle(task, points))
        asked = points[first:stop].copy()
        for row, value in problem._values(asked):
            points[told], values[told] = asked[row], value if feasible[first + row] else np.nan
            told += 1
    except BaseException as error:
        failure = error
    answered = Proposal._make([points, np.int32(first), np.int32(told)])
    while True:
        try:
            with job.scope():
                run_after = _tell(algorithm, phase, task, run, answered, values)
            return jax.block_until_ready(run_after), told - first, failure
        except KeyboardInterrupt as interrupt:  # the answers were paid for: keep them first
            if isinstance(failure, KeyboardInterrupt):
                raise
            failure = interrupt


def _repair_rows(job: Job, run: Run, points: Float[np.ndarray, "n D"]) -> None:
    repair = job.functions[1]
    assert repair is not None
    keys: Any = [None] * len(points)
    if repair.key_at is not None:
        with job.scope():
            keys = _repair_keys(run, 1 << (len(points) - 1).bit_length())
    for point, key in zip(points, keys, strict=False):
        repaired = repair(point.astype(float), key, job.problem.args)
        if np.shape(repaired) != point.shape:
            raise InputError(
                f"repair returned {shown(repaired)}: it must return a point of shape {point.shape}."
            )
        point[:] = repaired
