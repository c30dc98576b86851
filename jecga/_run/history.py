"""A run's account of its evaluations: the count, the best point, and how the best improved."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jecga._kernels.control import while_any
from jecga._kernels.index import put, running_total, take
from jecga._kernels.order import argmin
from jecga._kernels.target import for_gpu
from jecga._run.limits import ConstrainedBatch
from jecga._run.task import Task
from jecga.parts import Evaluated

_REAL_GAIN = 1e-9  # of the value
# Near zero all gains are large beside the value. There they count beside 1 or an early value.
_REAL_NEAR_ZERO, _EARLY = 1e-11, 2  # `_EARLY`: evaluations for each variable


class Trace(NamedTuple):
    curve: Float[Array, " H"]  # the best fitness at each checkpoint passed
    hits: Int[Array, " T"]  # the evaluations at which each level was reached
    grid_passed: Int[Array, ""]
    levels_reached: Int[Array, ""]


class RunHistory(NamedTuple):
    evaluations: Int[Array, ""]
    best_point: Float[Array, " D"]
    best_fitness: Float[Array, ""]  # as ranked: see `to_fitness`
    best_value: Float[Array, ""]  # as the objective returned it
    trace: Trace
    violation: Float[Array, ""] | None = None  # of the best point, if there are constraints

    @property
    def has_a_point(self) -> Bool[Array, "..."]:
        return self.evaluations > 0


class Cost(NamedTuple):
    """`per_row` for each of the rows from `first` to `stop`, or only for those that were `paid`."""

    first: Int[Array, ""]
    stop: Int[Array, ""]
    per_row: int
    paid: Bool[Array, " N"] | None = None

    @property
    def total(self) -> Int[Array, ""]:
        rows = self.stop - self.first if self.paid is None else self.paid.sum(dtype=np.int32)
        return self.per_row * rows

    def running(self, rows: int) -> Int[Array, " N"]:
        if self.paid is None:
            return self.per_row * (lax.iota(np.int32, rows) - self.first + 1)
        return self.per_row * running_total(self.paid)


def settled(history: RunHistory, task: Task) -> Bool[Array, ""]:
    """Whether the run has gone on for `patience`, and as long again as its last real gain took."""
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


def to_fitness(values: Float[Array, "..."], sign: Array) -> Float[Array, "..."]:
    """Lower is better. Infinities of either sign are failures, and only NaN ranks behind them."""
    failure = jnp.where(jnp.isnan(values), jnp.inf, jnp.finfo(values.dtype).max)
    return jnp.where(jnp.isfinite(values), sign * values, failure)


def new_history(task: Task) -> RunHistory:
    zero = jnp.int32(0)
    curve = jnp.full(len(task.history_grid), jnp.inf, float)
    trace = Trace(curve, jnp.zeros(len(task.levels), np.int32), zero, zero)
    nowhere = jnp.full(task.space.dim, jnp.nan, float)
    violation = None if task.limits is None else nowhere[0]
    return RunHistory(zero, nowhere, curve[0], nowhere[0], trace, violation)


def on_new_grid(history: RunHistory, old: Int[Array, " H"], new: Int[Array, " H"]) -> RunHistory:
    """Between two old checkpoints the best value is not known, and that at the first stands in."""
    latest = jnp.sum(old <= new[:, None], axis=1, dtype=np.int32) - 1
    curve = take(history.trace.curve, latest.clip(0))
    passed = jnp.sum(new <= history.evaluations, dtype=np.int32)
    return history._replace(trace=history.trace._replace(curve=curve, grid_passed=passed))


def record_constrained(
    history: RunHistory,
    task: Task,
    judged: ConstrainedBatch,
    values: Float[Array, " N"],
    cost: Cost,
) -> RunHistory:
    """As `record`. Only feasible points have a fitness; until one, the least violation is best."""
    assert task.limits is not None and history.violation is not None
    batch = judged.batch
    violations = task.limits.excess(judged.constraints).sum(axis=1)
    violations = jnp.where(batch.counted, violations, jnp.inf)
    fitness = jnp.where(violations > 0, jnp.inf, batch.fitness)
    entered = record(history, task, batch._replace(fitness=fitness), values, cost)
    row = jnp.where(fitness.min() < jnp.inf, argmin(fitness), argmin(violations))
    row = jnp.maximum(row, cost.first)
    better = batch.counted.any() & ~(take(violations, row) >= history.violation)
    better |= entered.best_fitness < history.best_fitness
    return entered._replace(
        best_point=jnp.where(better, take(batch.points, row), history.best_point),
        best_value=jnp.where(better, take(values, row), history.best_value),
        violation=jnp.where(better, take(violations, row), history.violation),
    )


def record(
    history: RunHistory,
    task: Task,
    batch: Evaluated,
    values: Float[Array, " N"],
    cost: Cost,
) -> RunHistory:
    """Charge the bill's rows, as if they were evaluated in their order."""
    first, stop = cost.first, cost.stop
    row = jnp.maximum(argmin(batch.fitness), first)
    better = (stop > first) & (
        (take(batch.fitness, row) < history.best_fitness) | ~history.has_a_point
    )
    evaluations = history.evaluations + cost.total
    best_fitness = jnp.where(better, take(batch.fitness, row), history.best_fitness)
    noting = _noted_at_once if for_gpu() else _noted_one_by_one
    return RunHistory(
        evaluations,
        jnp.where(better, take(batch.points, row), history.best_point),
        best_fitness,
        jnp.where(better, take(values, row), history.best_value),
        noting(history, task, batch.fitness, cost, best_fitness),
    )


def _noted_at_once(
    history: RunHistory, task: Task, fitness: Float[Array, " N"], cost: Cost, best_fitness: Array
) -> Trace:
    """Every row against every checkpoint and level, which needs no loop."""
    evaluations = history.evaluations + cost.total
    spent = history.evaluations + cost.running(len(fitness))
    in_time = spent <= task.history_grid[:, None]
    best = jnp.minimum(jnp.where(in_time, fitness, jnp.inf).min(axis=1), history.best_fitness)
    close = fitness - task.optimum <= task.levels[:, None]
    hits = jnp.where(close, spent, evaluations).min(axis=1)
    passed, reached = task.history_grid <= evaluations, best_fitness - task.optimum <= task.levels
    newly_passed = passed & (task.history_grid > history.evaluations)
    newly_reached = reached & ~(history.best_fitness - task.optimum <= task.levels)
    return Trace(
        jnp.where(newly_passed, best, history.trace.curve),
        jnp.where(newly_reached, hits, history.trace.hits),
        passed.sum(dtype=np.int32),
        reached.sum(dtype=np.int32),
    )


def _noted_one_by_one(
    history: RunHistory, task: Task, fitness: Float[Array, " N"], cost: Cost, best_fitness: Array
) -> Trace:
    """Only the checkpoints and levels that are due, which in most steps are none."""
    evaluations = history.evaluations + cost.total

    def due(trace: Trace) -> Bool[Array, " 2"]:
        # Both arrays end in an entry that is never due.
        passed = take(task.history_grid, trace.grid_passed) <= evaluations
        reached = best_fitness - task.optimum <= take(task.levels, trace.levels_reached)
        return jnp.stack([passed, reached])

    def note(trace: Trace) -> Trace:
        passed, reached = due(trace)
        spent = history.evaluations + cost.running(len(fitness))
        in_time = spent <= take(task.history_grid, trace.grid_passed)
        best = jnp.min(jnp.where(in_time, fitness, jnp.inf), initial=history.best_fitness)
        close = fitness - task.optimum <= take(task.levels, trace.levels_reached)
        # An entry that is not due yet is written too, and written again when it is.
        return Trace(
            put(trace.curve, trace.grid_passed, best),
            put(trace.hits, trace.levels_reached, jnp.min(jnp.where(close, spent, evaluations))),
            trace.grid_passed + passed,
            trace.levels_reached + reached,
        )

    return while_any(due, note, history.trace)
