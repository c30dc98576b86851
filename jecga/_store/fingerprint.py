"""Knowing a problem again by what it does: a few points, and the values that it gave there."""

import abc
import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jecga._batch.devices import devices_of
from jecga._batch.job import Job
from jecga._batch.programs.cost import cost_of
from jecga._batch.result_builder import ResultBuilder
from jecga._checks import InputError
from jecga._cpu import on_cpu
from jecga._host.calls.evaluator import filled_request
from jecga._host.calls.request import Request
from jecga._kernels.lapack import without_deadlocks
from jecga._run.evaluation import evaluate
from jecga._store.arguments import Digests, differing, digests_of, unchanged
from jecga._store.comparing import FEWEST_WITH_NOISE, Comparison, Difference, sizes_of
from jecga._user.problem import constraint_counts
from jecga._user.python_problem import caller_of, calling_of
from jecga._user.values import unmasked

_MOST_POINTS = 8  # of a sample
_HEARD = 64  # of a Python problem's first evaluations, among which its sample is chosen
_TRIES = 3  # at a point whose call fails, if failures are to be skipped
_ROUNDING = 1e-9
_LOOSE_ROUNDING = 1e-5  # where float32 may be summed in another order
_NEAR = np.geomspace(1e-4, 0.1, _MOST_POINTS)  # of the way from the best point to a fixed one


class Sample(NamedTuple):
    points: Float[np.ndarray, "n D"]
    runs: Int[np.ndarray, " n"]  # which choose the data sets
    values: Float[np.ndarray, "n C"]

    def at(self, rows: Any) -> "Sample":
        return Sample(*(part[rows] for part in self))


class Witnesses(abc.ABC):
    """The samples are named. One that a folder lacks is not compared."""

    def __init__(self, job: Job, device: Any = None) -> None:
        self.job, self.device = job, device
        self.samples: dict[str, Sample] = {}
        self.arguments: Digests = {}  # of those parts of `args` that the runs have not changed
        self.unsaved = True
        self.columns = 1 + sum(constraint_counts(job.problem))

    @staticmethod
    def of(job: Job, device: Any = None) -> "Witnesses":
        """`device` is one that the runs use, for a function that no CPU can run."""
        return _OfPython(job) if job.on_host else _OfJax(job, device)

    @abc.abstractmethod
    def watched(self) -> Job:
        """The job for the runs to use. Asked for only if there is work to do."""

    @abc.abstractmethod
    def follow(self, builder: ResultBuilder | None) -> None:
        """Bring the samples up to date, before runs are stored. The last look has no tally."""

    @abc.abstractmethod
    def change(self, bests: Sample) -> str | None:
        """What differs now. `bests` has each stored run's value and violation, the best first."""

    def keep(self, name: str, sample: Sample) -> None:
        self.samples[name], self.unsaved = sample, True

    def _compared(
        self,
        name: str,
        answer: Callable[[Sample, Any], Float[np.ndarray, "m C"]],
        comparison: Comparison,
    ) -> Difference | None:
        if (sample := self.samples.get(name)) is None:
            return None
        return comparison.difference(sample.values, functools.partial(answer, sample))

    def _said(self, difference: Difference, subject: str | None = None) -> str:
        column, inequalities = difference.column, constraint_counts(self.job.problem)[0]
        if column >= self.columns:
            subject = subject or "the repair"
        elif column > inequalities:
            subject = subject or f"equality {column - 1 - inequalities}"
        elif column:
            subject = subject or f"inequality {column - 1}"
        if np.isfinite(difference.before) and not np.isfinite(difference.now):
            raise InputError(
                f"The stored runs cannot go on yet: {subject or 'the objective'} gives "
                f"{difference.now} at a point where it gave {difference.before:.10g}. They were "
                "left as they are. Try again when it works there, or use another folder."
            )
        return (
            f"the problem's functions give other values: {subject or 'the objective'} gave "
            f"{difference.before:.10g} at a stored point, and now {difference.now:.10g}"
        )


def fixed_points(job: Job) -> Float[np.ndarray, "n D"]:
    """Stored values depend on them, and NumPy keeps this generator's stream as it is."""
    problem = job.problem
    return np.random.RandomState(0).uniform(*problem.start, (_MOST_POINTS, problem.dim))


def bests_among(job: Job, runs: Any, points: Any, values: Any, violations: Any) -> Sample:
    """Those with a finite value, in the order of merit."""
    table = np.column_stack([values, violations]).astype(float)
    order = np.lexsort((job.task.sign * table[:, 0], table[:, 1]))
    every = Sample(np.asarray(points, float), np.asarray(runs), table)
    return every.at(order[np.isfinite(table[order, 0])])


class _OfJax(Witnesses):
    """Values come from a program of its own, since those of the runs round in other ways.

    Unlike a digest of the program, they outlast a change of JAX or of machine.
    """

    _followed = 0, False  # the evaluations at the last look, and whether a run had finished

    def watched(self) -> Job:
        known, moved = self.samples.get("spread"), self.job.functions[1] is not None
        # One from a stamp may have only the first columns.
        if known is None or known.values.shape[1] < self.columns + moved * self.job.problem.dim:
            self._take("spread", fixed_points(self.job), 0)
        return self.job

    def follow(self, builder: ResultBuilder | None) -> None:
        if builder is None:
            return
        spent, finished = int(builder.evaluations.sum()), bool(builder.finished.any())
        if spent <= 2 * self._followed[0] and finished == self._followed[1]:
            return
        self._followed, rows = (spent, finished), np.arange(len(builder.seeds))
        bests = bests_among(
            self.job, rows, builder.best_solution, builder.best_fitness, builder.violation
        )
        if len(bests.runs):
            # Not the point itself, which may be on an edge where rounding decides the value.
            best = bests.points[0]
            near = best + _NEAR[:, None] * (fixed_points(self.job) - best)
            self._take("near", near, bests.runs[0])

    def change(self, bests: Sample) -> str | None:
        if "spread" not in self.samples:
            return None
        sizes = sizes_of(self.samples["spread"].values)
        # Its keys are fixed, so only a host callback can make it random.
        noisy = np.full(len(sizes), self.job.problem.noise and self.job.calls_back)
        comparison = Comparison(noisy, _ROUNDING, sizes)

        def answer(sample: Sample, rows: Any) -> Float[np.ndarray, "m C"]:
            return self._values(sample.points, sample.runs[0])[rows, : len(sizes)]

        found = self._compared("spread", answer, comparison)
        found = found or self._compared("near", answer, comparison)
        return found and self._said(found)

    def _take(self, name: str, points: Float[np.ndarray, "n D"], run: int) -> None:
        # A callback that raises at a point of ours must not end the runs.
        with contextlib.suppress(Exception) if self.job.calls_back else contextlib.nullcontext():
            self.keep(name, Sample(points, np.full(len(points), run), self._values(points, run)))

    def _values(self, points: Float[np.ndarray, "n D"], run: int) -> Float[np.ndarray, "n C"]:
        job = self.job
        args = job.problem.args if job.data is None else job.data.args(run)
        with job.scope(), jax.enable_x64(True):
            given = jax.device_put((job.task._replace(args=args), points), self._device)
            return np.asarray(_answers(*job.functions, *given))

    @functools.cached_property
    def _device(self) -> Any:
        """A CPU if it can be: a GPU rounds in other ways, and may not be ours to use."""
        default, cpu = self.device or jax.local_devices()[0], devices_of("cpu")
        return (
            cpu[0] if cpu and (cpu[0] == default or cost_of(self.job, cpu[0]).portable) else default
        )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _answers(objective: Any, repair: Any, task: Any, points: Any) -> Any:
    """For each point its value, its constraints' values, and where a repair takes it."""

    def answers(task: Any, points: Any) -> Any:
        keys = jax.random.split(jax.random.key(0), len(points))
        given = evaluate(objective, repair, False, task, task.space.confine(points), keys, keys)
        return jnp.column_stack(jax.tree.leaves(given))

    return without_deadlocks(answers)(task, points)


class _OfPython(Witnesses):
    """Calls may be dear, and are counted outside, so only a resume makes any of its own."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._heard: list[Sample] = []
        self._room, self._chosen_among = _HEARD, 0
        self.arguments = self._given = digests_of(job.problem.args)
        self._looked = False

    def watched(self) -> Job:
        job = self.job
        if job.functions[1] is not None and "repair" not in self.samples:
            problem, points = job.problem, fixed_points(job)
            points = np.where(problem.integer, points.round(), points)
            self.keep("repair", Sample(points, np.zeros(len(points), int), self._repaired(points)))
        known = self.samples.get("spread")
        if known is not None and np.isfinite(known.values[:, 0]).sum() >= FEWEST_WITH_NOISE:
            return job

        def listener(order: Request) -> None:
            if not order.repeats:
                self._hear(order)
            if job.listener is not None:
                job.listener(order)

        return dataclasses.replace(job, listener=listener)

    def follow(self, builder: ResultBuilder | None) -> None:
        if builder is None or not self._looked:  # args may be too large for more looks
            self._looked = True
            kept = unchanged(self.arguments, digests_of(self.job.problem.args))
            self.arguments, self.unsaved = kept, self.unsaved or kept != self.arguments
        if len(self._heard) > self._chosen_among:
            heard = Sample(*map(np.concatenate, zip(*self._heard, strict=True)))
            if (finite := np.isfinite(heard.values[:, 0])).any():  # a failure may be a passing one
                heard = heard.at(finite)
            self.keep("spread", heard.at(_telling_rows(heard, self.job.task.unordered)))
            self._chosen_among = len(self._heard)

    def change(self, bests: Sample) -> str | None:
        job, spread = self.job, self.samples.get("spread")
        if changed := differing(self.arguments, self._given):
            return f"{changed[0]} holds other numbers"
        # A batched function may round by the number of its rows.
        rounding = _LOOSE_ROUNDING if calling_of(job.problem).batched else _ROUNDING
        sizes = np.ones(self.columns) if spread is None else sizes_of(spread.values)
        usual = Comparison(np.full(self.columns, job.problem.noise), rounding, sizes)
        if found := self._compared("spread", self._values, usual):
            return self._said(found)
        if job.functions[1] is not None and "repair" in self.samples:
            moved = sizes_of(self.samples["repair"].values)
            repair = Comparison(np.zeros(len(moved), bool), _ROUNDING, moved)
            if found := self._compared(
                "repair", lambda sample, rows: self._repaired(sample.points[rows]), repair
            ):
                return self._said(found, "the repair")
        if job.data is None:  # otherwise each run has a problem of its own
            bests = bests.at(slice(1))
        history = Comparison(
            np.array([usual.noisy[0], usual.noisy[1:].any() or self.columns == 1]),
            _LOOSE_ROUNDING if job.precision == "float32" else rounding,
            np.array([sizes[0], sizes[1:].sum()]),
        )
        found = history.difference(bests.values, functools.partial(self._judged, bests), False)
        return found and self._said(found, "the violation" if found.column else None)

    def _hear(self, order: Request) -> None:
        if self._room > 0 and len(order.points):
            values = order.values.reshape(len(order.points), -1)
            finite = np.isfinite(values[:, 0])
            usable = np.isfinite(order.points).all(axis=1) & (finite | (not self._heard))
            usable[list(order.errors)] = False  # their cause may be mended
            if (rows := np.flatnonzero(usable)[: self._room]).size:
                self._heard.append(Sample(order.points, order.runs, values).at(rows))
                self._room -= int(finite[rows].sum())

    def _values(self, sample: Sample, rows: Any) -> Float[np.ndarray, "m C"]:
        caller, shape = caller_of(self.job.problem), self.job.task.answer_shape
        values, left = np.empty((len(rows), self.columns)), np.arange(len(rows))
        for _ in range(_TRIES):
            order = filled_request(
                caller, sample.points[rows[left]], shape, sample.runs[rows[left]]
            )
            values[left] = order.values.reshape(len(left), -1)
            if not (left := left[sorted(order.errors)]).size:
                return values
        raise order.errors[min(order.errors)]  # a failure says nothing of what the problem is

    def _judged(self, sample: Sample, rows: Any) -> Float[np.ndarray, "m 2"]:
        """The value and the violation, as a history has them."""
        job, violations = self.job, np.zeros(len(rows))
        with np.errstate(over="ignore"):
            values = self._values(sample, rows).astype(job.precision)
        if job.task.limits is not None:
            with job.scope():
                violations = np.asarray(job.task.limits.excess(jnp.asarray(values[:, 1:])).sum(1))
        return np.column_stack([values[:, 0], violations]).astype(float)

    def _repaired(self, points: Float[np.ndarray, "n D"]) -> Float[np.ndarray, "n D"]:
        job, (_, repair) = self.job, self.job.functions
        assert repair is not None
        args = job.problem.args if job.data is None else job.data.args(0)
        table = np.full(points.shape, np.nan)
        for row, point in zip(table, points, strict=True):
            with on_cpu():
                key = None if repair.key_at is None else jax.random.key(0)
                repaired = repair(point.copy(), key, args)
            if np.shape(repaired) == point.shape:  # the runs say what is wrong with another
                row[:] = unmasked(repaired)
        return table


def _telling_rows(heard: Sample, unordered: Bool[Any, " D"] | None) -> list[int]:
    """A few that hide little: each function is off its plateaus in one, and each item is chosen."""
    shows = _is_particular(heard.values)
    merit = shows.sum(axis=1) + _is_particular(heard.points).mean(axis=1)
    # Among equals a middling value, which is least likely to be a mishap.
    ranks = heard.values[:, 0].argsort().argsort()
    extremity = abs(2 * ranks - len(ranks))
    for column in [] if unordered is None else heard.points[:, unordered].T:
        shows = np.column_stack([shows, (column[:, None] == np.unique(column))])
    rows: list[int] = []
    while len(rows) < min(_MOST_POINTS, len(merit)):
        news = (shows & ~shows[rows].any(axis=0)).sum(axis=1)
        if len(rows) >= FEWEST_WITH_NOISE and not news.any():
            break
        rows.append(next(r for r in np.lexsort((extremity, -merit, -news)) if r not in rows))
    return rows


def _is_particular(table: Float[np.ndarray, "n C"]) -> Bool[np.ndarray, "n C"]:
    """Finite, not 0, and not the same as in another row, as a penalty or a clipped value is."""
    alone = np.array([(table == row).sum(axis=0) == 1 for row in table])
    return alone & np.isfinite(table) & (table != 0)
