"""Compiling the programs that step runs, and finding them again."""

import functools
import gc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, UInt32

from jecga import _internals
from jecga._batch.cache import mmap_limit, traces
from jecga._batch.cache.folder import before_compiling
from jecga._batch.job import Job
from jecga._cpu import on_cpu
from jecga._kernels import fuse
from jecga._kernels.control import pick
from jecga._run import engine
from jecga._run.algorithm import Algorithm
from jecga._run.engine import Run
from jecga._run.stepping import Pause, Style, advance, advance_sequentially
from jecga._run.steps import Chunk
from jecga._run.task import Task

# YNNPACK is off, since its float64 reductions are several times slower than XLA's own.
WANTED_OPTIONS: dict[str, Any] = {fuse.NEEDED_OPTION: ""} if _internals.ON else {}
_UNOPTIMIZED = {"xla_backend_optimization_level": 0} if _internals.ON else {}


def program(
    job: Job,
    device: Any,
    folder: Path | None,
    function: Callable[..., Any],
    static: tuple[Any, ...],
    arguments: tuple[Any, ...],
    like: Any,
) -> Any:
    """`function(*static, *arguments)` jitted, by way of a trace in `folder` if there is one.

    Its result has the structure of `like`. Call in `job.scope()`.
    """
    watch.make_room()
    known = compiler_options(job.unoptimized)
    options = tuple(known.items())
    if fuse.NEEDED_OPTION in known:
        function = _with_kernels(function)
    stored = folder and traces.stored(
        job, device, folder, function, static, options, arguments, like
    )
    return stored or _jitted(function, static, options)


def forget() -> None:
    """Free the programs that no batch is using."""
    _jitted.cache_clear()
    traces.forget()
    for small in start, start_sequentially, seated:
        small.clear_cache()  # type: ignore[attr-defined]
    gc.collect()


watch = mmap_limit.Watch(forget)


def advance_program(
    job: Job,
    style: Style,
    device: Any,
    folder: Path | None,
    arguments: tuple[Any, ...],
    sequential: bool = False,
) -> Any:
    function, static = advance_sequentially if sequential else advance, (style, *job.functions)
    return program(job, device, folder, function, static, arguments, arguments[2])


@functools.lru_cache(maxsize=256)
def _jitted(function: Callable[..., Any], static: tuple[Any, ...], options: Any) -> Any:
    before_compiling.get()()
    return jax.jit(functools.partial(function, *static), compiler_options=dict(options))


@functools.cache  # so that its programs are found again
def _with_kernels(function: Callable[..., Any]) -> Callable[..., Any]:
    return fuse.with_kernels()(function)


def compiler_options(unoptimized: bool = False) -> dict[str, Any]:
    wanted = WANTED_OPTIONS | (_UNOPTIMIZED if unoptimized else {})
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        with on_cpu():
            jax.jit(lambda: 0, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@jax.jit
def start(algorithm: Algorithm, task: Task, seeds: UInt32[Array, "W 2"]) -> Run:
    init = functools.partial(engine.init, algorithm, task)
    if len(seeds) > 1:
        return jax.vmap(init)(seeds)
    with fuse.without_kernels():  # this trace is also compiled without our options
        return jax.tree.map(lambda leaf: leaf[None], init(seeds[0]))


@jax.jit
def start_sequentially(algorithm: Algorithm, task: Task, seeds: UInt32[Array, "W 2"]) -> Run:
    return jax.lax.map(functools.partial(engine.init, algorithm, task), seeds)


@jax.jit
def seated(runs: Run, newcomers: Run, lanes: Bool[Array, " W"], empty: Bool[Array, " W"]) -> Run:
    """`runs`, with `newcomers` in those `lanes`. The `empty` ones never ask for a point."""
    runs = jax.vmap(pick)(lanes, newcomers, runs)
    return runs._replace(finished=jnp.logical_or(runs.finished, empty))


def run_shapes(algorithm: Algorithm, task: Task) -> Run:
    runs = jax.eval_shape(start, algorithm, task, np.zeros((1, 2), np.uint32))
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), runs)


def advance_arguments(job: Job, width: int, device: Any) -> tuple[Any, ...]:
    """Arguments to lower `stepping.advance` with, after the functions. Call in `job.scope()`."""
    runs = jax.eval_shape(start, job.stepped, job.task, np.zeros((width, 2), np.uint32))
    pause = Pause._make([np.int32(1), np.int32(0)])
    data = job.data and job.data.own(np.zeros(width, int))
    chunk = Chunk._make([runs, np.float32(0)])
    return shapes_on(device, (job.stepped, job.task, chunk, pause, data))


def shapes_on(device: Any, arrays: Any) -> Any:
    """To lower a program for that device with, and move nothing there."""
    # JAX 0.12 deprecates the class in favour of the function.
    make: Any = getattr(jax.sharding, "make_single_device_sharding", None)
    there = (make or jax.sharding.SingleDeviceSharding)(device)
    shapes = jax.eval_shape(lambda same: same, arrays)
    return jax.tree.map(lambda leaf: leaf.update(sharding=there), shapes)
