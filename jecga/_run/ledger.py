"""A run's account of its evaluations: the count, the best point, and how the best improved."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jecga._kernels.control import while_any
from jecga._kernels.index import put, take
from jecga._kernels.order import argmin
from jecga._run.task import Task
from jecga.parts import Evaluated


class Trace(NamedTuple):
    history: Float[Array, " H"]  # the best fitness at each checkpoint passed
    hits: Int[Array, " T"]  # the evaluations at which each level was reached
    checkpoints_passed: Int[Array, ""]
    levels_reached: Int[Array, ""]


class Ledger(NamedTuple):
    evaluations: Int[Array, ""]
    best_point: Float[Array, " D"]
    best_fitness: Float[Array, ""]  # as ranked: see `to_fitness`
    best_value: Float[Array, ""]  # as the objective returned it
    trace: Trace


def to_fitness(values: Float[Array, "..."], sign: Array) -> Float[Array, "..."]:
    """Lower is better. Infinities of either sign are failures, and only NaN ranks behind them."""
    failure = jnp.where(jnp.isnan(values), jnp.inf, jnp.finfo(values.dtype).max)
    return jnp.where(jnp.isfinite(values), sign * values, failure)


def open_ledger(task: Task) -> Ledger:
    zero = jnp.int32(0)
    history = jnp.full(len(task.checkpoints), jnp.inf, float)
    trace = Trace(history, jnp.zeros(len(task.levels), np.int32), zero, zero)
    nowhere = jnp.full(task.space.dim, jnp.nan, float)
    return Ledger(zero, nowhere, history[0], nowhere[0], trace)


def record(
    ledger: Ledger,
    task: Task,
    batch: Evaluated,
    values: Float[Array, " N"],
    rows: tuple[Int[Array, ""], Int[Array, ""]],
    cost: int,
) -> Ledger:
    """Charge `cost` for each of the rows from first to stop, as if evaluated in that order."""
    first, stop = rows
    row = jnp.maximum(argmin(batch.fitness), first)
    better = (stop > first) & (
        (take(batch.fitness, row) < ledger.best_fitness) | (ledger.evaluations == 0)
    )
    evaluations = ledger.evaluations + cost * (stop - first)
    best_fitness = jnp.where(better, take(batch.fitness, row), ledger.best_fitness)

    def due(trace: Trace) -> Bool[Array, " 2"]:
        # Both arrays end in an entry that is never due.
        passed = take(task.checkpoints, trace.checkpoints_passed) <= evaluations
        reached = best_fitness - task.optimum <= take(task.levels, trace.levels_reached)
        return jnp.stack([passed, reached])

    def note(trace: Trace) -> Trace:
        passed, reached = due(trace)
        spent = ledger.evaluations + cost * (lax.iota(np.int32, len(values)) - first + 1)
        in_time = spent <= take(task.checkpoints, trace.checkpoints_passed)
        best = jnp.min(jnp.where(in_time, batch.fitness, jnp.inf), initial=ledger.best_fitness)
        close = batch.fitness - task.optimum <= take(task.levels, trace.levels_reached)
        # An entry that is not due yet is written too, and written again when it is.
        return Trace(
            put(trace.history, trace.checkpoints_passed, best),
            put(trace.hits, trace.levels_reached, jnp.min(jnp.where(close, spent, evaluations))),
            trace.checkpoints_passed + passed,
            trace.levels_reached + reached,
        )

    return Ledger(
        evaluations,
        jnp.where(better, take(batch.points, row), ledger.best_point),
        best_fitness,
        jnp.where(better, take(values, row), ledger.best_value),
        while_any(due, note, ledger.trace),
    )
