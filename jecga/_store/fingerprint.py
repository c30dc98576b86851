"""Knowing a problem again by what it does: a few points, and the values that it gave there.

Unlike a digest of its code, these outlast a mended crash, a new JAX and another machine.
"""

import dataclasses
import functools
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jecga._batch.devices import devices_of
from jecga._batch.job import Job
from jecga._batch.programs.cost import cost_of
from jecga._batch.result_builder import ResultBuilder
from jecga._checks import InputError
from jecga._cpu import on_cpu
from jecga._host.calls.evaluator import filled_request
from jecga._host.calls.request import Request
from jecga._kernels.lapack import without_deadlocks
from jecga._result import Result
from jecga._run.engine import Run
from jecga._run.evaluation import evaluate
from jecga._run.task import Task
from jecga._store.archives import Members, table_in
from jecga._store.digests import digests_of
from jecga._user.problem import columns_of
from jecga._user.python_problem import caller_of, calling_of
from jecga._user.values import unmasked

FEWEST_POINTS = 3  # under noise so many must all differ, since any one may have been an outlier
_MOST_POINTS = 8
_HEARD = 64  # of a Python problem's first evaluations, among which its sample is chosen
_TRIES = 3  # at a point whose call fails, if failures are to be skipped
_REPEATS = 3  # of a sample whose values differ: noise differs from itself too
_MARGIN = 5  # times the range of the repeats: about 10 standard deviations
_ROUNDING = 1e-9
_LOOSE_ROUNDING = 1e-5  # where float32 may be summed in another order
_NEAR = np.geomspace(1e-4, 0.1, _MOST_POINTS)[:, None]  # of the way from the best to a fixed point

Table: TypeAlias = Float[np.ndarray, "n C"]


class Sample(NamedTuple):
    """Some points, the runs whose data sets they were evaluated with, and what they gave."""

    points: Float[np.ndarray, "n D"]
    runs: Int[np.ndarray, " n"]
    values: Table

    @classmethod
    def of(cls, rows: Iterable[Any]) -> "Sample | None":
        """Return the sample of these triples of a point, a run and values, if there are any."""
        columns = list(map(np.array, zip(*rows, strict=True)))
        return cls(*columns) if columns else None


class Fingerprint:
    """What a problem's functions gave at a few points, and which numbers its `args` held.

    The calls of a Python objective may be dear, and are counted outside, so its sample is taken
    from the runs' own calls. JAX functions are called by a program of its own, since those of the
    runs round in other ways.

    Attributes:
        samples: by name. "spread" covers the box, "near" is near a JAX problem's best point, and
            "repair" says where a Python repair takes some points.
        digests: of those parts of a Python objective's `args` that its calls have not changed.
        unsaved: whether it has changed since it was last stored.
    """

    def __init__(self, job: Job, device: Any = None) -> None:
        """Begin with no samples. `device` is where to call a function that no CPU can run."""
        self.job, self.device, self.unsaved = job, device, True
        self.samples: dict[str, Sample] = {}
        self._args = job.problem.args if job.on_host else ()
        self.digests = digests_of(self._args)
        self._heard: list[Any] = []  # the first calls with a finite value, as rows of a sample
        self._stage: Any = None

    def as_arrays(self) -> dict[str, Any]:
        """Return the arrays that `load` reads."""
        return {"samples": list(self.samples), "digests": json.dumps(self.digests)} | {
            f"{name} {part}": array
            for name, sample in self.samples.items()
            for part, array in sample._asdict().items()
        }

    def load(self, arrays: Members) -> list[str]:
        """Take over a stored fingerprint, and name the parts of `args` that now differ from it."""
        for name in arrays["samples"].tolist():
            self.samples[name] = Sample(*(arrays[f"{name} {part}"] for part in Sample._fields))
        now = self.digests
        if "digests" in arrays:  # earlier releases stored none
            self.digests = table_in(str(arrays["digests"]))
        return [name for name, digest in self.digests.items() if now.get(name) != digest]

    def watched(self) -> Job:
        """Take the first samples, and return the job for the runs, which may add to them."""
        job, fixed = self.job, fixed_sample(self.job)
        if not job.on_host:
            self._take("spread", fixed, self._compiled_values)
            return job
        if job.problem.repair is not None and "repair" not in self.samples:
            points = np.where(job.problem.integer, fixed.points.round(), fixed.points)
            self._take("repair", fixed._replace(points=points), self._repaired)
        self._heard = list(zip(*self.samples.get("spread", ()), strict=True))
        return dataclasses.replace(job, listener=self._hear)

    def follow(self, builder: ResultBuilder | None) -> None:
        """Catch up with the runs, if their evaluations have doubled or there is no `builder`."""
        stage = builder and (int(builder.evaluations.sum()).bit_length(), builder.finished.any())
        if stage and stage == self._stage:
            return
        self._stage, kept = stage, dict(self.digests.items() & digests_of(self._args).items())
        self.unsaved |= kept != self.digests
        self.digests = kept
        if builder and not self.job.on_host:
            run = np.lexsort((self.job.task.sign * builder.best_fitness, builder.violation))[0]
            if np.isfinite(builder.best_fitness[run]):
                # Not the point itself, which may be on an edge where rounding decides the value.
                best, (points, runs, values) = builder.best_solution[run], fixed_sample(self.job)
                near = Sample(best + _NEAR * (points - best), runs + run, values)
                self._take("near", near, self._compiled_values)

    def change(self, results: Sequence[Result], states: Mapping[int, Run]) -> str | None:
        """Call the functions at the stored points, and say which of them gives another value.

        A Python objective is also called at the best point of the `results` and `states`.

        Raises:
            InputError: if a function gives no finite value where it gave one, as in an outage.
        """
        job, samples = self.job, self.samples
        repair = ["the repair's result"] * job.problem.dim
        columns = columns_of(job.problem).answers + repair
        values = self._python_values if job.on_host else self._compiled_values
        # Near zero, rounding goes by the size of the terms that cancelled, which the spread shows.
        typical = samples["spread"].values if "spread" in samples else np.ones((1, 1))
        best = _best_sample(job, results, states) if job.on_host and not job.problem.noise else None
        # A batched function may round by the number of its rows.
        loose = job.on_host and (calling_of(job.problem).batched or job.precision == "float32")
        rounding = _LOOSE_ROUNDING if loose else _ROUNDING
        # The keys of a JAX function are fixed, so only a host callback can make it random.
        noisy = job.problem.noise and (job.on_host or job.calls_back)
        for sample, function, names, scale in (
            (samples.get("spread"), values, columns, typical),
            (samples.get("near"), values, columns, typical),
            (samples.get("repair"), self._repaired, repair, job.problem.start),
            (best, self._value_and_violation, ["value", "violation"], typical[:, [0, -1]]),
        ):
            random = noisy and function is values
            if found := sample and first_difference(sample, function, rounding, scale, random):
                column, before, now = found
                if np.isfinite(before) and not np.isfinite(now):
                    raise InputError(
                        f"The stored runs cannot go on yet: {names[column]} is {now} at a point "
                        f"where it was {before:.10g}. Try again when the problem works there."
                    )
                return (
                    f"the problem's functions give other values: {names[column]} was "
                    f"{before:.10g} at a stored point, and is now {now:.10g}"
                )
        return None

    def _take(self, name: str, sample: Sample, function: Callable[[Sample], Table]) -> None:
        """Keep the sample under that name, with the values that `function` gives for it."""
        try:
            self.samples[name], self.unsaved = sample._replace(values=function(sample)), True
        except Exception:  # Python code that fails at a point of ours must not end the runs
            if not (self.job.on_host or self.job.calls_back):
                raise

    def _hear(self, request: Request) -> None:
        """Choose the sample of a Python objective anew, while it has given few finite values."""
        if len(self._heard) < _HEARD and not request.repeats:
            calls = zip(request.points.copy(), request.runs, np.c_[request.values], strict=True)
            # The cause of an error may be mended, and a NaN may be a passing failure.
            rows = [row for at, row in enumerate(calls) if at not in request.errors]
            rows = [row for row in rows if np.isfinite(row[0]).all()]
            self._heard += [row for row in rows if np.isfinite(row[2][0])]
            if heard := Sample.of((self._heard or rows)[:_HEARD]):
                self.samples["spread"], self.unsaved = _telling(heard, self.job.task), True
        if self.job.listener:
            self.job.listener(request)

    def _python_values(self, sample: Sample) -> Table:
        """Return what a Python objective and its constraints give now, or raise their error."""
        caller, shape = caller_of(self.job.problem), self.job.task.answer_shape
        left = np.arange(len(sample.runs))
        values = np.empty((len(left), *shape))
        for _ in range(_TRIES):
            request = filled_request(caller, sample.points[left], shape, sample.runs[left])
            values[left] = request.values
            if not (left := left[sorted(request.errors)]).size:
                return np.c_[values]
        raise request.errors[min(request.errors)]  # a failure says nothing of what the problem is

    def _value_and_violation(self, sample: Sample) -> Table:
        """Return a Python problem's value and violation now, as a run's history would have them."""
        values, limits = self._python_values(sample), self.job.task.limits
        excess = limits.excess(values[:, 1:], np) if limits else values[:, 1:]
        return np.c_[values[:, 0], excess.sum(axis=1)]

    def _repaired(self, sample: Sample) -> Table:
        """Return where a Python repair takes the sample's points."""
        repair: Any = self.job.functions[1]
        with on_cpu():
            given = None if repair.key_at is None else jax.random.key(0), _args_of(self.job, 0)
            rows = [unmasked(repair(point, *given)) for point in sample.points.copy()]
        return np.array(rows, float).reshape(sample.points.shape)

    def _compiled_values(self, sample: Sample) -> Table:
        """Return what a JAX problem's objective, constraints and repair give now, in float64."""
        task = self.job.task._replace(args=_args_of(self.job, sample.runs[0]))
        with self.job.scope(), jax.enable_x64(True):
            given = jax.device_put((task, sample.points), self._device)
            return np.asarray(_answers(*self.job.functions, *given))

    @functools.cached_property
    def _device(self) -> Any:
        """Return a CPU if it can be: a GPU rounds in other ways, and may not be ours to use."""
        default = self.device or jax.local_devices()[0]
        cpu, *_ = devices_of("cpu") or [default]
        return cpu if cpu == default or cost_of(self.job, cpu).portable else default


def fixed_sample(job: Job, values: Any = ()) -> Sample:
    """Return the fixed random points of the start range at which a problem is checked for changes.

    `values` are those that were stored for them, if any.
    """
    # Stored values depend on the points, and NumPy keeps this generator's stream as it is.
    points = np.random.RandomState(0).uniform(*job.problem.start, (_MOST_POINTS, job.problem.dim))
    return Sample(points, np.zeros(_MOST_POINTS, int), np.array(values))


def first_difference(
    sample: Sample, function: Callable[[Sample], Table], rounding: float, scale: Any, noisy: bool
) -> tuple[int, float, float] | None:
    """Return a column in which `function` no longer gives the sample's values, with both values.

    Args:
        sample: the points, and the values that they had.
        function: evaluates a sample anew. It may give further columns, which are ignored.
        rounding: the relative difference that does not count.
        scale: rows of typical values. The least in a column decides how near to 0 is 0.
        noisy: whether the function is known to be random. A column whose repeats differ is so too.
            It counts only if at every point it has moved by several times its scatter.
    """
    before, sizes = sample.values, np.abs(scale)
    floor = 0.1 * rounding * sizes.min(axis=0, where=sizes > 0, initial=1)
    agree = functools.partial(np.isclose, rtol=rounding, atol=floor, equal_nan=True)
    calls = (function(sample)[:, : before.shape[1]] for _ in range(1 + _REPEATS))
    if agree(now := next(calls), before).all():
        return None
    repeats = np.array([now, *calls])
    low, high = np.fmin.reduce(repeats), np.fmax.reduce(repeats)
    with np.errstate(invalid="ignore", over="ignore"):
        near = abs(before - before.clip(low, high)) <= _MARGIN * (high - low)
    off = ~(near | agree(repeats, before).any(axis=0))
    steady = agree(low, high).all(axis=0) & (not noisy)
    for row, column in np.argwhere(off & (steady | off.all(axis=0) & (len(off) >= FEWEST_POINTS))):
        return column, before[row, column], now[row, column]
    return None


def _best_sample(job: Job, results: Sequence[Result], states: Mapping[int, Run]) -> Sample | None:
    """Return the best stored point with its value and violation, or that of each data set."""
    histories = ((number, run.history) for number, run in states.items())
    rows = [(h.best_point, number, [h.best_value, h.violation or 0]) for number, h in histories]
    for each in results:
        values = np.c_[each.best_fitness, each.violation]
        rows += zip(each.best_solution, each.seeds, values, strict=True)
    rows = [row for row in rows if np.isfinite(row[2][0])]
    rows.sort(key=lambda row: (row[2][1], job.task.sign * row[2][0]))
    return Sample.of(rows if job.data else rows[:1])


def _telling(heard: Sample, task: Task) -> Sample:
    """Return a few rows that hide little of a problem.

    Each function is off its plateaus in one of them, and each item of a choice is chosen in one.
    """
    points, _, values = heard
    particular = _is_particular(np.c_[values, points])
    order = np.argsort(-particular.sum(axis=1), kind="stable")
    rows = [*order[:FEWEST_POINTS], *order[particular[order, : values.shape[1]].argmax(axis=0)]]
    for items in [] if task.unordered is None else points.T[task.unordered]:
        rows += list(np.unique(items, return_index=True)[1])
    return Sample(*(part[np.unique(rows)[:_MOST_POINTS]] for part in heard))


def _is_particular(table: Table) -> Bool[np.ndarray, "n C"]:
    """Mark what is finite, not 0, and not repeated in its column, as a penalty would be."""
    alone = np.array([(table == row).sum(axis=0) == 1 for row in table])
    return alone & np.isfinite(table) & (table != 0)


def _args_of(job: Job, run: int) -> tuple[Any, ...]:
    """Return the `args` that the problem's functions get in that run."""
    return job.data.args(run) if job.data else job.problem.args


@functools.partial(jax.jit, static_argnums=(0, 1))
def _answers(objective: Any, repair: Any, task: Task, points: Array) -> Float[Array, "n C"]:
    """Return for each point its value, its constraints' values, and where a repair takes it."""
    keys = jax.random.split(jax.random.key(0), len(points))
    answered = without_deadlocks(functools.partial(evaluate, objective, repair, False))
    given = answered(task, task.space.confine(points), keys, keys)
    return jnp.column_stack(jax.tree.leaves(given))
