"""Gathering the states of runs into a result."""

import importlib.metadata
import platform
import time
from typing import Any

import jax
import numpy as np

import jecga
from jecga import _linkage
from jecga._algorithms.presets import plain_settings
from jecga._batch.initial_states import InitialStates
from jecga._batch.job import Job
from jecga._batch.milestones import levels
from jecga._batch.programs.placement import Placement, place
from jecga._batch.progress import Progress
from jecga._batch.repeats import Repeats, awaited
from jecga._batch.seeds import Seeds
from jecga._batch.update import Rows, Update, lane_of
from jecga._host.calls.record import Record
from jecga._result import PLAIN_FIELDS, History, Hits, Result, linkage_of
from jecga._user.problem import constraint_counts, definition, overruns


class ResultBuilder:
    """The arrays of a batch's result, which are filled in as its runs report.

    Attributes:
        job: what the runs are of.
        seeds: one for each run. A run's *row* is its position among them.
        placement: where the runs are.
        record: the time limit, and the failures and the log of a Python objective.
        finished: which runs have ended for good.
        initial_states: where each run begins: at its seed's first state, or at a stored one.
        latest: each row's last update that a resume can go on from, if the runs are being saved.
    """

    def __init__(self, job: Job, seeds: Seeds, placement: Placement | None = None) -> None:
        """Begin with runs that have not started. By default the usual rule places them."""
        runs, dim = len(seeds), job.problem.dim
        if job.data:
            job.data.check_count(runs, "seeds", f"give seeds=range({job.data.runs})")
        self.job, self.seeds, self.began = job, seeds, time.perf_counter()
        self.placement, self.record = placement or place(job, runs), Record()
        self.initial_states = InitialStates(seeds, {})
        self.latest: dict[int, Update] | None = None
        self.linkage = _linkage.blank(runs, dim, job.algorithm.steady_groups)
        grid = np.asarray(job.task.history_grid, np.int64)
        self.history_grid, self.levels = grid[grid <= job.budget], levels(job.problem)
        self.best_solution = np.full((runs, dim), np.nan)
        self.best_fitness, self.standard_error = np.full((2, runs), np.nan)
        self.violation = np.full(runs, np.nan if job.task.limits else 0.0)
        self.evaluations, self.finished = np.zeros(runs, np.int64), np.zeros(runs, bool)
        self.status = np.full(runs, "not_started", "U16")
        self.history = np.full((runs, len(self.history_grid)), np.nan)
        self.hits = np.full((runs, len(self.levels)), np.inf)

    def enter(self, update: Update) -> None:
        """Copy what an update's runs have found, and do so whole even if Ctrl-C comes."""
        try:
            self._write(update)
        except (KeyboardInterrupt, SystemExit):  # half a run must not reach a partial result
            self._write(update)
            raise

    def _write(self, update: Update) -> None:
        """Copy what an update's runs have found into their rows."""
        job, task, rows, runs = self.job, self.job.task, update.rows, update.runs
        if self.latest is not None and not update.broken:
            self.latest |= dict.fromkeys(rows.tolist(), update)
        # Populations are not needed, and stay on their devices.
        needed = job.stepped.learned(runs.state), job.stepped.estimate(runs.state)
        runs = lane_of(runs._replace(state=needed), update.lanes)
        (learned, estimate), history, repeats = runs.state, runs.history, runs.repeats or Repeats()
        unchecked = awaited(history, repeats, job.repeats, job.budget) > 0
        finished, trace = runs.finished & ~unchecked & (not update.broken), history.trace
        self.best_solution[rows], self.evaluations[rows] = history.best_point, history.evaluations
        self.best_fitness[rows] = _unless_nan(repeats.value, history.best_value)
        self.standard_error[rows] = repeats.standard_error
        if estimate:
            _, point, fitness, error = (column[estimate.known] for column in estimate)
            raced = rows[estimate.known]
            self.best_solution[raced], self.standard_error[raced] = point, error
            self.best_fitness[raced] = task.sign * fitness
        if task.limits:
            self.violation[rows] = _unless_nan(repeats.violation, history.violation)
        self._write_linkage(rows, learned.together)
        marks, level = np.arange(len(self.history_grid)), np.arange(len(self.levels))
        from_then_on = np.where(finished, history.best_fitness, np.inf)[:, None]
        curve = np.where(marks < trace.grid_passed[:, None], trace.curve[:, marks], from_then_on)
        self.history[rows] = np.where(curve < np.finfo(curve.dtype).max, task.sign * curve, np.nan)
        reached = level < trace.levels_reached[:, None]
        self.hits[rows] = np.where(reached, trace.hits[:, level], np.inf)
        missed = task.sign * repeats.value - task.optimum > task.target
        conditions = {
            "not_started": ~history.has_a_point,
            "stopped": ~finished,
            "unrepeatable": repeats.differs > 0,
            "infeasible": self.violation[rows] > 0,
            "no_finite_value": ~np.isfinite(history.best_value),
            "sample_target": runs.reached_target & missed,
            "target": runs.reached_target,
            "bin_overflow": learned.overflow,
            "converged": history.evaluations < job.budget,
        }
        self.status[rows] = np.select([*conditions.values()], [*conditions], "budget")
        self._check_indices(rows[finished])
        self.finished[rows] = finished  # last, since a finished run is stored for good

    def restore(self, result: Result) -> None:
        """Enter runs that had finished before. The `seeds` of their result are their rows."""
        rows = result.seeds
        for name in PLAIN_FIELDS[1:]:
            getattr(self, name)[rows] = getattr(result, name)
        self.history[rows], self.hits[rows] = result.history.best_fitness, result.hits.evaluations
        self._write_linkage(rows, linkage_of(result))
        self.finished[rows] = True

    def note_time_limit(self) -> None:
        """Give the status "max_time" to the runs that have not finished."""
        self.status[~self.finished] = "max_time"
        self._check_indices(np.flatnonzero(~self.finished))

    def remaining(self, rows: Any = slice(None)) -> int:
        """Return the evaluations that these runs may still make, together."""
        return int((self.job.budget - self.evaluations[rows]) @ ~self.finished[rows])

    def progress(self) -> Progress:
        """Return a copy of what the runs have found so far, for a callback."""
        names = "best_solution", "best_fitness", "evaluations", "finished", "violation"
        arrays = {name: getattr(self, name).copy() for name in names}
        return Progress(**arrays, _naming=definition(self.job.problem).naming)

    def result(self, rows: Any = slice(None)) -> Result:
        """Return these runs as they stand. Only the whole batch's result tells of failed calls."""
        info = describe(self.job, self.placement) | {"seconds": time.perf_counter() - self.began}
        return Result(
            **{name: getattr(self, name)[rows] for name in PLAIN_FIELDS},
            history=History(self.history_grid, self.history[rows]),
            hits=Hits(self.levels, self.hits[rows]),
            info=info | self.record.described() if isinstance(rows, slice) else info,
            _links=_linkage.of_runs(self.linkage, rows),
            _naming=definition(self.job.problem).naming,
        )

    def _write_linkage(self, rows: Rows, linkage: _linkage.Linkage) -> None:
        """Copy the linkage of some runs into their rows."""
        for table, new in zip(*map(jax.tree.leaves, (self.linkage, linkage)), strict=True):
            table[rows] = new

    def _check_indices(self, rows: Rows) -> None:
        """Give the status "bad_index" to those whose answer rests on an index out of range."""
        causes = overruns(self.job.problem, self.best_solution[rows], rows)
        self.status[rows[np.array(causes, str) != ""]] = "bad_index"


def _unless_nan(values: Any, others: Any) -> np.ndarray:
    """Return `values`, with `others` where they are NaN."""
    return np.where(np.isnan(values), others, values)


def describe(job: Job, placement: Placement) -> dict[str, Any]:
    """Return what a result's `info` says of the problem, the settings and the machine."""
    problem, naming = job.problem, definition(job.problem).naming
    versions = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    info = {
        "problem": problem.name,
        "dim": problem.dim,
        "maximize": problem.maximize,
        "optimum": problem.optimum,
        "accuracy": problem.accuracy,
        "noise": problem.noise,
        "algorithm": job.algorithm.name,
        "revision": job.revision,
        "settings": plain_settings(job.algorithm),
        "budget": job.budget,
        "target": job.target,
        "precision": job.precision,
        "device": str(placement),
        "versions": {"jecga": jecga.__version__, "python": platform.python_version(), **versions},
    }
    if job.task.limits:
        info["inequalities"], info["equalities"] = constraint_counts(problem)
        info["tolerance"] = problem.tolerance
    if naming:
        info["variables"] = naming.described()
    if job.data:
        info["data_sets"] = job.data.runs
    return info
