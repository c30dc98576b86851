"""The compiled programs, each over a chunk of runs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from jecga._batch.job import Job
from jecga._functions import PointFunction
from jecga._run import engine
from jecga._run.algorithm import Algorithm
from jecga._run.engine import Run
from jecga._run.task import Task

# YNNPACK's float64 reductions are several times slower than XLA's own.
WANTED_OPTIONS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}


@jax.jit
def start(algorithm: Algorithm, task: Task, seeds: Any) -> Run:
    return _over_runs(functools.partial(engine.init, algorithm, task), seeds)


def advance_program() -> Any:
    return _jitted_advance(**compiler_options())


@functools.cache
def _jitted_advance(**options: Any) -> Any:
    return jax.jit(advance, static_argnums=(0, 1), compiler_options=options)


def compiler_options() -> dict[str, Any]:
    return {name: value for name, value in WANTED_OPTIONS.items() if _is_known(name, value)}


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def advance(
    objective: PointFunction,
    repair: PointFunction | None,
    algorithm: Algorithm,
    task: Task,
    runs: Run,
    evaluations: Any,
) -> Run:
    def one(run: Run) -> Run:
        return engine.advance(objective, repair, algorithm, task, run, evaluations)

    return _over_runs(one, runs)


def _over_runs(function: Callable[[Any], Run], inputs: Any) -> Run:
    """`vmap`, except that a lone run skips it: that traces faster and indexes without gathers."""
    if len(jax.tree.leaves(inputs)[0]) > 1:
        return jax.vmap(function)(inputs)
    run = function(jax.tree.map(lambda leaf: lax.squeeze(leaf, (0,)), inputs))
    return jax.tree.map(lambda leaf: lax.broadcast(leaf, (1,)), run)


def advance_arguments(job: Job, width: int) -> tuple[Any, ...]:
    """Arguments to lower `advance` with, for a chunk of `width` runs. Call in `job.scope()`."""
    runs = jax.eval_shape(start, job.algorithm, job.task, np.zeros((width, 2), np.uint32))
    return *job.functions, job.algorithm, job.task, runs, np.int32(1)
