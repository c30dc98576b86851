"""A run's account of its evaluations: the count, the best point, and how the best improved."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jecga._kernels.control import while_any
from jecga._kernels.index import iota, put, running_total, take
from jecga._kernels.order import argmin
from jecga._kernels.shapes import BoolScalar, Floats, IntScalar, Mask, Point, Scalar, Values
from jecga._kernels.target import for_gpu
from jecga._run.task import Task
from jecga.parts import Evaluated

_REAL_GAIN = 1e-9  # of the value
# Near zero all gains are large beside the value. There they count beside 1 or an early value.
_REAL_NEAR_ZERO, _EARLY = 1e-11, 2  # `_EARLY`: evaluations for each variable


class Trace(NamedTuple):
    """How a run's best fitness improved, on the task's grid of evaluations and levels of error."""

    curve: Float[
        Array, " H"
    ]  # the best fitness at each point of the history grid that has been passed
    hits: Int[Array, " T"]  # the evaluations at which each level was reached
    grid_passed: IntScalar
    levels_reached: IntScalar


class RunHistory(NamedTuple):
    """A run's count of evaluations, its best point, and how the best has improved."""

    evaluations: IntScalar
    best_point: Point
    best_fitness: Scalar  # as ranked: see `to_fitness`
    best_value: Scalar  # as the objective returned it
    trace: Trace
    violation: Scalar | None = None  # of the best point, if there are constraints

    @property
    def has_a_point(self) -> Bool[Array, "..."]:
        """Whether anything has been evaluated yet, so that there is a best point."""
        return self.evaluations > 0


class Cost(NamedTuple):
    """What a step costs: `per_row` for each row from `first` to `stop`, or for those `paid`."""

    first: IntScalar
    stop: IntScalar
    per_row: int
    paid: Mask | None


def settled(history: RunHistory, task: Task) -> BoolScalar:
    """Tell whether a run has gone on for `patience`, and as long again as its last gain took."""
    assert task.patience is not None
    passed = jnp.sum(
        task.history_grid <= (history.evaluations - task.patience) // 2, dtype=np.int32
    )
    gain = take(history.trace.curve, jnp.maximum(passed - 1, 0)) - history.best_fitness
    found = history.best_fitness < jnp.finfo(gain.dtype).max
    early = jnp.sum(task.history_grid <= _EARLY * task.space.dim, dtype=np.int32)
    scale = jnp.minimum(abs(take(history.trace.curve, early)), 1)
    real = jnp.maximum(_REAL_GAIN * abs(history.best_fitness), _REAL_NEAR_ZERO * scale)
    return (passed > 0) & found & (gain <= real)


def to_fitness(values: Floats, sign: Any) -> Floats:
    """Convert values to the fitness that runs minimize. `sign` is -1 to maximize.

    Infinities of either sign are failures, and only NaN ranks behind them.
    """
    failure = jnp.where(jnp.isnan(values), jnp.inf, jnp.finfo(values.dtype).max)
    return jnp.where(jnp.isfinite(values), sign * values, failure)


def new_history(task: Task) -> RunHistory:
    """Return the history of a run that has evaluated nothing."""
    zero = jnp.int32(0)
    curve = jnp.full(len(task.history_grid), jnp.inf, float)
    trace = Trace(curve, jnp.zeros(len(task.levels), np.int32), zero, zero)
    nowhere = jnp.full(task.space.dim, jnp.nan, float)
    violation = None if task.limits is None else nowhere[0]
    return RunHistory(zero, nowhere, curve[0], nowhere[0], trace, violation)


def on_new_grid(history: RunHistory, old: Int[Array, " H"], new: Int[Array, " H"]) -> RunHistory:
    """Return the history with its curve moved from the `old` grid to the `new` one.

    Between two old points the best value is not known, and that at the first stands in.
    """
    latest = jnp.sum(old <= new[:, None], axis=1, dtype=np.int32) - 1
    curve = take(history.trace.curve, latest.clip(0))
    passed = jnp.sum(new <= history.evaluations, dtype=np.int32)
    return history._replace(trace=history.trace._replace(curve=curve, grid_passed=passed))


def record(
    history: RunHistory, task: Task, batch: Evaluated, answers: Float[Array, "N ..."], cost: Cost
) -> RunHistory:
    """Return the history with a step's rows in it, as if they were evaluated in their order.

    With constraints only feasible points have a fitness, and until there is one, the point with
    the least violation is the best.
    """
    (points, fitness, counted, _), (first, stop, per_row, paid) = batch, cost
    values, violation = answers if task.limits is None else answers[:, 0], history.violation
    if paid is not None:  # a value that the run was only told of must not be its answer
        fitness, values = jnp.where(paid, fitness, jnp.inf), jnp.where(paid, values, jnp.nan)
        counted &= paid
    row = argmin(fitness)
    if task.limits is not None:
        violations = jnp.where(counted, task.limits.excess(answers[:, 1:]).sum(axis=1), jnp.inf)
        fitness = jnp.where(violations > 0, jnp.inf, fitness)
        row = jnp.where(fitness.min() < jnp.inf, argmin(fitness), argmin(violations))
    row = jnp.maximum(row, first)
    better = (stop > first) & ((take(fitness, row) < history.best_fitness) | ~history.has_a_point)
    best_fitness = jnp.where(better, take(fitness, row), history.best_fitness)
    if violation is not None:
        better = counted.any() & ~(take(violations, row) >= violation)
        better |= best_fitness < history.best_fitness
        violation = jnp.where(better, take(violations, row), violation)
    rows = stop - first if paid is None else paid.sum(dtype=np.int32)
    now = RunHistory(
        history.evaluations + per_row * rows,
        jnp.where(better, take(points, row), history.best_point),
        best_fitness,
        jnp.where(better, take(values, row), history.best_value),
        history.trace,
        violation,
    )
    return now._replace(trace=_noted(history, now, task, fitness, cost))


def _noted(before: RunHistory, now: RunHistory, task: Task, fitness: Values, cost: Cost) -> Trace:
    """Return the trace with the grid points and the levels that a step's rows have passed."""

    def passed(history: RunHistory, grid: Array, levels: Array) -> tuple[Array, Array]:
        """Tell which of these grid points and levels a history has passed."""
        return grid <= history.evaluations, history.best_fitness - task.optimum <= levels

    def entries(grid: Array, levels: Array) -> tuple[Array, Array]:
        """Return the best fitness at these grid points, and the evaluations at these levels."""
        rows = (
            iota(len(fitness)) - cost.first + 1 if cost.paid is None else running_total(cost.paid)
        )
        spent = before.evaluations + cost.per_row * rows
        in_time = jnp.where(spent <= grid[..., None], fitness, jnp.inf)
        close = jnp.where(fitness - task.optimum <= levels[..., None], spent, now.evaluations)
        return jnp.minimum(in_time.min(axis=-1), before.best_fitness), close.min(axis=-1)

    if for_gpu():  # every row against every entry, which needs no loop
        marks = task.history_grid, task.levels
        old, new = passed(before, *marks), passed(now, *marks)
        tables = map(jnp.where, map(jnp.greater, new, old), entries(*marks), before.trace)
        return Trace(*tables, *(mask.sum(dtype=np.int32) for mask in new))

    def following(trace: Trace) -> tuple[Array, Array]:
        """Return the next grid point and the next level. The last of each is never passed."""
        return take(task.history_grid, trace.grid_passed), take(task.levels, trace.levels_reached)

    def due(trace: Trace) -> Bool[Array, " 2"]:
        return jnp.stack(passed(now, *following(trace)))

    def note(trace: Trace) -> Trace:
        # An entry that is not due yet is written too, and written again when it is.
        tables = map(put, trace[:2], trace[2:], entries(*following(trace)))
        return Trace(*tables, *map(jnp.add, trace[2:], due(trace)))

    return while_any(due, note, before.trace)  # in most steps, nothing is due
