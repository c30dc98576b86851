"""Keeping traced programs on disk.

JAX's compilation cache is looked up by the lowered program, so it cannot save the tracing, which
takes as long as a small batch. Here a program is found by all that its trace depends on.
"""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jecga import _files
from jecga._batch import programs
from jecga._functions import PointFunction
from jecga._run.algorithm import Algorithm
from jecga._run.engine import Run
from jecga._run.task import Task
from jecga.parts._settings import Part

_LARGEST_FUNCTION = 1 << 20  # bytes; more means data that would be stored again with each change
_DIGEST_BYTES = 32


def _source_digest() -> bytes:
    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()


_SOURCE = _source_digest()  # now, in case the files are replaced while this process runs


def stored_advance(
    folder: Path,
    objective: PointFunction,
    repair: PointFunction | None,
    algorithm: Algorithm,
    task: Task,
    runs: Run,
    evaluations: Any,
) -> Run:
    """`programs.advance`, traced only if `folder` does not have it."""
    leaves, layout = jax.tree.flatten((algorithm, task, runs, evaluations))
    program = _program(folder, objective, repair, layout, tuple(map(jax.typeof, leaves)))
    if program is None:
        return programs.advance_program()(objective, repair, algorithm, task, runs, evaluations)
    return jax.tree.unflatten(jax.tree.structure(runs), program(*leaves))


@functools.lru_cache(maxsize=128)
def _program(
    folder: Path,
    objective: PointFunction,
    repair: PointFunction | None,
    layout: Any,
    types: tuple[Any, ...],
) -> Callable[..., Any] | None:
    shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
    algorithm, task, _, _ = layout.unflatten(shapes)
    functions = [_lowered(function, task) for function in (objective, repair) if function]
    if None in functions or not _is_ours(algorithm):
        return None
    settings = jax.__version__, jaxlib.__version__, np.__version__, jax.config.values
    facts = _SOURCE, functions, layout, types, jax.default_backend(), settings
    path = folder / f"jecga-{hashlib.sha256(repr(facts).encode()).hexdigest()}.trace"

    def advance(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(programs.advance(objective, repair, *layout.unflatten(leaves)))

    if (serialized := _read(path)) is None:
        if (exported := _exported(advance, *shapes)) is None:
            return None
        serialized = bytes(exported.serialize())
        with contextlib.suppress(OSError), _files.replacing(path) as file:
            file.write(hashlib.sha256(serialized).digest() + serialized)
    exported = jax.export.deserialize(bytearray(serialized))
    return jax.jit(exported.call, compiler_options=programs.compiler_options())


def _lowered(function: PointFunction, task: Task) -> bytes | None:
    """What a user's function computes, constants included. None if it is not to be stored."""
    point = jax.ShapeDtypeStruct((task.space.dim,), task.sign.dtype)
    key = jax.eval_shape(jax.random.key, 0)
    exported = _exported(function.__call__, point, key, task.args)
    if exported is None or len(exported.mlir_module_serialized) > _LARGEST_FUNCTION:
        return None
    return exported.mlir_module_serialized


def _exported(function: Callable[..., Any], *shapes: Any) -> jax.export.Exported | None:
    try:
        return jax.export.export(jax.jit(function))(*shapes)
    except (NotImplementedError, ValueError):  # a host callback, or some other unstable call
        return None


def _is_ours(algorithm: Algorithm) -> bool:
    """Whether it runs no user's code but those functions: no part, and no derivative rule."""
    parts = [algorithm, *(v for v in algorithm.settings().values() if isinstance(v, Part))]
    built_in = all(type(part).__module__.startswith("jecga.") for part in parts)
    return built_in and not any(phase.gradient for phase in algorithm.phases())


def _read(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, serialized = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return serialized if hashlib.sha256(serialized).digest() == digest else None
