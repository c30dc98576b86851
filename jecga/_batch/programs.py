"""The compiled programs, each over a chunk of runs, and how wide a chunk should be."""

import functools
import os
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
_PROBE_WIDTH = 8
_MEMORY_SHARE = 0.6
_ASSUMED_MEMORY = 4 << 30  # for a device that does not report its own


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
    return job.problem._objective, job.problem._repair, job.algorithm, job.task, runs, np.int32(1)


def bytes_per_run(job: Job) -> int:
    """From the compiler's own analysis of a narrow chunk."""
    with job.scope():
        lowered = advance_program().lower(*advance_arguments(job, _PROBE_WIDTH))
    usage = lowered.compile().memory_analysis()
    assert usage is not None
    # Twice the states: one chunk runs while the next waits.
    states = 2 * (usage.argument_size_in_bytes + usage.output_size_in_bytes)
    return (usage.temp_size_in_bytes + states) // _PROBE_WIDTH + 1


def chunk_width(job: Job, runs: int, devices: list[Any]) -> int:
    """On a CPU one run, which waits for no other. Elsewhere, all that memory holds."""
    if devices[0].platform == "cpu":
        return 1
    memory = (devices[0].memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)
    fitting = max(1, int(_MEMORY_SHARE * memory) // bytes_per_run(job))
    share = -(-runs // len(devices))
    # Powers of two, so that a slightly different number of seeds compiles nothing.
    return min(1 << (share - 1).bit_length(), 1 << (fitting.bit_length() - 1))


def worker_count(devices: list[Any]) -> int:
    if devices[0].platform != "cpu":
        return len(devices)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def describe_devices() -> str:
    devices = jax.local_devices()
    if devices[0].platform == "cpu":
        cores = worker_count(devices)
        return f"cpu ({cores} core{'s' * (cores > 1)})"
    return f"{devices[0].platform} ({len(devices)} x {devices[0].device_kind})"
