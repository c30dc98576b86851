"""Compiling the programs that step runs, and finding them again."""

import functools
import gc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, UInt32

from jecga import _internals
from jecga._batch.cache import mmap_limit, traces
from jecga._batch.cache.folder import before_compiling
from jecga._batch.devices import lowering_platform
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
WANTED_OPTIONS: dict[str, Any] = {fuse.NEEDED_OPTION: ""}
_with_kernels = functools.cache(fuse.with_kernels())  # cached, so that programs are found again


def program(
    job: Job,
    device: Any,
    folder: Path | None,
    function: Callable[..., Any],
    static: tuple[Any, ...],
    arguments: tuple[Any, ...],
    like: Any,
) -> Any:
    """Return `partial(function, *static)` jitted with our options. Call in `job.scope()`.

    If `folder` is given, the program comes by way of a trace there. That is a trace for `device`
    and for arguments like `arguments`, whose result has the structure of `like`.
    """
    watch.make_room()
    options = tuple(compiler_options(job.unoptimized).items())
    if fuse.NEEDED_OPTION in dict(options):
        function = _with_kernels(function)
    if folder and traces.may_store(job):
        leaves, layout = jax.tree.flatten(arguments)
        signature = layout, tuple(map(jax.typeof, leaves)), jax.tree.structure(like)
        if stored := traces.restored(
            function, static, folder, lowering_platform(device), *signature
        ):
            return _jitted(stored, None, options)
    return _jitted(function, static, options)


def advance_program(
    job: Job,
    style: Style,
    device: Any,
    folder: Path | None,
    arguments: tuple[Any, ...],
    sequential: bool = False,
) -> Any:
    """Return the program that advances a chunk of a JAX problem's runs to their next pause."""
    function = advance_sequentially if sequential else advance
    return program(job, device, folder, function, (style, *job.functions), arguments, arguments[2])


@functools.lru_cache(maxsize=256)
def _jitted(function: Callable[..., Any], static: tuple[Any, ...] | None, options: Any) -> Any:
    """Return the function jitted, and bound to `static`, which is None for a restored trace."""
    if static is not None:
        before_compiling.get()()
    return jax.jit(functools.partial(function, *static or ()), compiler_options=dict(options))


def forget() -> None:
    """Free the programs that no batch is using."""
    _jitted.cache_clear()
    traces.restored.cache_clear()
    for small in start, start_sequentially, refilled:
        small.clear_cache()  # type: ignore[attr-defined]
    gc.collect()


watch = mmap_limit.Watch(forget)


def compiler_options(unoptimized: bool = False, **more: Any) -> dict[str, Any]:
    """Return those of our options, and of any `more`, that XLA knows.

    `unoptimized` code compiles faster.
    """
    wanted = WANTED_OPTIONS | more | ({"xla_backend_optimization_level": 0} if unoptimized else {})
    return dict(filter(_is_known, wanted.items())) if _internals.ON else {}


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    """Tell whether XLA takes an option, which is given as its name and value."""
    try:
        with on_cpu():
            jax.jit(lambda: 0, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@jax.jit
def start(algorithm: Algorithm, task: Task, seeds: UInt32[Array, "W 2"]) -> Run:
    """Return the first state of a run for each seed, which is given as key data."""
    init = functools.partial(engine.init, algorithm, task)
    if len(seeds) > 1:
        return jax.vmap(init)(seeds)
    with fuse.without_kernels():  # this trace is also compiled without our options
        return jax.tree.map(lambda leaf: leaf[None], init(seeds[0]))


@jax.jit
def start_sequentially(algorithm: Algorithm, task: Task, seeds: UInt32[Array, "W 2"]) -> Run:
    """Return what `start` does, but computed for one seed after another, as for a lone run."""
    return jax.lax.map(functools.partial(engine.init, algorithm, task), seeds)


@jax.jit
def refilled(runs: Run, newcomers: Run, lanes: Bool[Array, " W"], empty: Bool[Array, " W"]) -> Run:
    """Return `runs` with `newcomers` in those `lanes`. The `empty` ones never ask for a point."""
    runs = jax.vmap(pick)(lanes, newcomers, runs)
    return runs._replace(finished=runs.finished | empty)


def run_shapes(algorithm: Algorithm, task: Task) -> Run:
    """Return the shapes and types of the arrays in one run's state."""
    runs = jax.eval_shape(start, algorithm, task, np.zeros((1, 2), np.uint32))
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), runs)


def advance_arguments(job: Job, width: int, device: Any) -> tuple[Any, ...]:
    """Return abstract arguments to lower `advance_program` with. Call in `job.scope()`."""
    runs = jax.eval_shape(start, job.stepped, job.task, np.zeros((width, 2), np.uint32))
    chunk, pause = Chunk._make([runs, np.float32(0)]), Pause._make(np.ones(2, np.int32))
    data = job.data and job.data.own(np.zeros(width, int))
    return shapes_on(device, (job.stepped, job.task, chunk, pause, data))


def shapes_on(device: Any, arrays: Any) -> Any:
    """Return the arrays' shapes as if they lay on `device`, to lower a program and move nothing."""
    # JAX 0.12 deprecates the class in favour of the function.
    make: Any = getattr(jax.sharding, "make_single_device_sharding", None)
    there = (make or jax.sharding.SingleDeviceSharding)(device)
    shapes = jax.eval_shape(lambda same: same, arrays)
    return jax.tree.map(lambda leaf: leaf.update(sharding=there), shapes)


def bytes_in(arrays: Any) -> int:
    """Return the size of a tree of arrays, or of their shapes."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(arrays))
