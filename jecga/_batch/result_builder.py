"""Gathering the states of runs into a result."""

import importlib.metadata
import platform
import time
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

import jecga
from jecga import _linkage
from jecga._algorithms.presets import plain_settings
from jecga._batch.job import Job
from jecga._batch.milestones import history_grid, levels
from jecga._batch.programs.placement import Placement, place
from jecga._batch.repeats import Repeats, awaited
from jecga._batch.update import Update
from jecga._host.calls.record import Record
from jecga._result import PLAIN_FIELDS, History, Hits, Result, linkage_of
from jecga._user.problem import Problem, constraint_counts, definition, overruns


class ResultBuilder:
    def __init__(
        self, job: Job, seeds: Int[np.ndarray, " R"], placement: Placement | None = None
    ) -> None:
        if job.data is not None:
            job.data.check_count(len(seeds), "seeds", f"give seeds=range({job.data.runs})")
        self.job, self.seeds, self.began = job, seeds, time.perf_counter()
        self.placement = placement or place(job, len(seeds))
        self.record = Record()
        runs, dim = len(seeds), job.problem.dim
        self.linkage = _linkage.blank(runs, dim, job.algorithm.steady_groups)
        self.history_grid, self.levels = history_grid(job.budget), levels(job.problem)
        self.best_solution = np.full((runs, dim), np.nan)
        self.best_fitness = np.full(runs, np.nan)
        self.standard_error = np.full(runs, np.nan)
        self.violation = np.full(runs, 0 if job.task.limits is None else np.nan, float)
        self.evaluations = np.zeros(runs, np.int64)
        self.finished = np.zeros(runs, bool)
        self.status = np.full(runs, "not_started", "U16")
        self.history = np.full((runs, len(self.history_grid)), np.nan)
        self.hits = np.full((runs, len(self.levels)), np.inf)

    def enter(self, update: Update) -> None:
        try:
            self._write(update)
        except (KeyboardInterrupt, SystemExit):  # half a run must not reach a partial result
            self._write(update)
            raise

    def _write(self, update: Update) -> None:
        rows, runs = update.rows, update.runs
        table = Repeats.blank(len(runs.steps)) if update.repeats is None else update.repeats
        unchecked = awaited(runs, table, self.job.repeats, self.job.budget)[update.lanes] > 0
        repeats = Repeats(*table[update.lanes].T)
        # Populations are not needed, and stay on their devices.
        needed = (
            runs.history,
            self.job.stepped.learned(runs.state),
            self.job.stepped.estimate(runs.state),
            runs.finished,
            runs.reached_target,
        )
        history, learned, estimate, finished, reached_target = jax.tree.map(
            lambda leaf: np.asarray(leaf)[update.lanes], needed
        )
        finished, trace = finished & ~unchecked & (not update.broken), history.trace
        self.best_solution[rows], self.evaluations[rows] = history.best_point, history.evaluations
        value = np.where(np.isnan(repeats.value), history.best_value, repeats.value)
        self.best_fitness[rows], self.standard_error[rows] = value, repeats.standard_error
        if estimate is not None:
            known = jax.tree.map(lambda column: column[estimate.known], estimate)
            repeated = rows[estimate.known]
            self.best_solution[repeated] = known.point
            self.best_fitness[repeated] = self.job.task.sign * known.fitness
            self.standard_error[repeated] = known.standard_error
        if history.violation is not None:
            unchanged = np.isnan(repeats.violation)
            self.violation[rows] = np.where(unchanged, history.violation, repeats.violation)
        for table, new in zip(*map(jax.tree.leaves, (self.linkage, learned.together)), strict=True):
            table[rows] = new
        checkpoint, level = np.arange(len(self.history_grid)), np.arange(len(self.levels))
        passed = checkpoint < trace.grid_passed[:, None]
        from_then_on = np.where(finished, history.best_fitness, np.inf)[:, None]
        self.history[rows] = self._values(
            np.where(passed, trace.curve[:, checkpoint], from_then_on)
        )
        reached = level < trace.levels_reached[:, None]
        self.hits[rows] = np.where(reached, trace.hits[:, level], np.inf)
        task = self.job.task
        missed = task.sign * repeats.value - task.optimum > task.target
        conditions = {
            "not_started": ~history.has_a_point,
            "stopped": ~finished,
            "unrepeatable": repeats.differs > 0,
            "infeasible": self.violation[rows] > 0,
            "no_finite_value": ~np.isfinite(history.best_value),
            "sample_target": reached_target & missed,
            "target": reached_target,
            "bin_overflow": learned.overflow,
            "converged": history.evaluations < self.job.budget,
        }
        self.status[rows] = np.select(list(conditions.values()), list(conditions), "budget")
        self._check_indices(rows[finished])
        self.finished[rows] = finished  # last, since a finished run is stored for good

    def restore(self, rows: Int[np.ndarray, " n"], result: Result) -> None:
        """Enter runs that had finished before."""
        for name in PLAIN_FIELDS[1:]:
            getattr(self, name)[rows] = getattr(result, name)
        self.history[rows], self.hits[rows] = result.history.best_fitness, result.hits.evaluations
        for table, new in zip(
            *map(jax.tree.leaves, (self.linkage, linkage_of(result))), strict=True
        ):
            table[rows] = new
        self.finished[rows] = True

    def note_time_limit(self) -> None:
        self.status[~self.finished] = "max_time"
        self._check_indices(np.flatnonzero(~self.finished))

    def _check_indices(self, rows: Int[np.ndarray, " n"]) -> None:
        causes = overruns(self.job.problem, self.best_solution[rows], rows)
        self.status[rows[np.array(causes, str) != ""]] = "bad_index"

    def spent(self, rows: Int[np.ndarray, " W"]) -> int:
        """The budget that these runs have used, or no longer need."""
        return int(np.where(self.finished[rows], self.job.budget, self.evaluations[rows]).sum())

    def result(self, rows: Any = slice(None)) -> Result:
        seconds = {"seconds": time.perf_counter() - self.began}
        failures = self.record.described() if isinstance(rows, slice) else {}  # of the whole batch
        return Result(
            seeds=self.seeds[rows],
            best_solution=self.best_solution[rows],
            best_fitness=self.best_fitness[rows],
            evaluations=self.evaluations[rows],
            status=self.status[rows],
            history=History(self.history_grid, self.history[rows]),
            hits=Hits(self.levels, self.hits[rows]),
            info=describe(self.job, self.placement) | seconds | failures,
            violation=self.violation[rows],
            standard_error=self.standard_error[rows],
            _links=_linkage.of_runs(self.linkage, rows),
            _naming=definition(self.job.problem).naming,
        )

    def _values(self, fitness: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        return np.where(fitness < np.finfo(fitness.dtype).max, self.job.task.sign * fitness, np.nan)


def describe(job: Job, placement: Placement) -> dict[str, Any]:
    problem, naming = job.problem, definition(job.problem).naming
    versions = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return {
        "problem": problem.name,
        "dim": problem.dim,
        "maximize": problem.maximize,
        "optimum": problem.optimum,
        "accuracy": problem.accuracy,
        "noise": problem.noise,
        **(_constraints(problem) if job.task.limits is not None else {}),
        **({} if naming is None else {"variables": naming.described()}),
        **({} if job.data is None else {"data_sets": job.data.runs}),
        "algorithm": job.algorithm.name,
        "revision": job.revision,
        "settings": plain_settings(job.algorithm),
        "budget": job.budget,
        "target": job.target,
        "precision": job.precision,
        "device": str(placement),
        "versions": {"jecga": jecga.__version__, "python": platform.python_version(), **versions},
    }


def _constraints(problem: Problem) -> dict[str, Any]:
    inequalities, equalities = constraint_counts(problem)
    return {"inequalities": inequalities, "equalities": equalities, "tolerance": problem.tolerance}
