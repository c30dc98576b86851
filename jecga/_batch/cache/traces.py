"""Keeping traced programs on disk.

JAX's compilation cache is looked up by the lowered program, so it cannot save the tracing, which
takes as long as a small batch. Here a program is found by all that its trace depends on.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import re
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jecga
from jecga import _internals
from jecga._batch.cache.folder import OWN_PREFIX, before_compiling
from jecga._batch.job import Job
from jecga._run.task import Task
from jecga._store import files
from jecga._user.data import is_key
from jecga._user.functions import PointFunction
from jecga.parts._settings import Part

_LARGEST_FUNCTION = 1 << 20  # bytes; more means data that would be stored again with each change
_IMPORTED_AT = time.time()
_export = _internals.find("jax.export", "export", "deserialize")


def may_store(job: Job) -> bool:
    """Tell whether the job's programs can be known again in another process.

    They must run no code of the user's but the problem's functions: no part, and no derivative
    rule. And JAX cannot store the type of a key in `args`.
    """
    parts = [part for part in job.algorithm.settings().values() if isinstance(part, Part)]
    return bool(
        _export
        and _source_digest()
        and all(type(part).__module__.startswith("jecga.") for part in [job.algorithm, *parts])
        and not any(phase.gradient for phase in job.algorithm.phases())
        and not any(map(is_key, jax.tree.leaves(job.problem.args)))
    )


@functools.lru_cache(maxsize=128)
def restored(
    function: Callable[..., Any],
    static: tuple[Any, ...],
    folder: Path,
    platform: str,
    layout: Any,
    types: tuple[Any, ...],
    result: Any,
) -> Callable[..., Any] | None:
    """Return `partial(function, *static)` as read from its trace, which is stored first if need be.

    Return None if JAX cannot export it, as with a host callback, or if it holds much data.

    Args:
        function: one of jecga's own.
        static: its first arguments, among which may be the user's functions.
        folder: the cache folder.
        platform: what it is lowered for.
        layout: the tree structure of its other arguments.
        types: the abstract values of their leaves.
        result: the tree structure of what it returns.
    """
    shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
    _, task, *_, data = layout.unflatten(shapes)  # if there are user's functions, as in `advance`

    def flat(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(function(*static, *layout.unflatten(leaves)))

    def program(*arguments: Any) -> Any:
        return result.unflatten(call(*jax.tree.leaves(arguments)))

    program.__name__ = OWN_PREFIX + function.__name__  # as profiles and the cache's files show it
    try:
        known = [
            _lowered(item, task, data, platform) if isinstance(item, PointFunction) else item
            for item in static
        ]
        versions = jax.__version__, importlib.metadata.version("jaxlib"), np.__version__
        settings = versions, jax.config.values, sorted(_internals.lacking), platform
        facts = _source_digest(), function.__name__, known, layout, types, settings
        path = folder / f"jecga-{hashlib.sha256(repr(facts).encode()).hexdigest()}.trace"
        try:
            serialized = zlib.decompress(path.read_bytes())  # which tests a checksum
        except (OSError, zlib.error):
            before_compiling.get()()
            serialized = _export.export(jax.jit(flat), platforms=[platform])(*shapes).serialize()
            with contextlib.suppress(OSError), files.replacing(path) as file:
                file.write(zlib.compress(serialized))
        call = _export.deserialize(bytearray(serialized)).call
    except Exception:  # if the fault is not that of storing, the plain trace meets it again
        return None
    return program


def _lowered(function: PointFunction, task: Task, data: Any, platform: str) -> str:
    """Return the text of what a user's function computes, its constants included."""
    # Over rows, as the engine calls it: a `custom_vmap` rule shows only there.
    points = jax.ShapeDtypeStruct((2, task.space.dim), task.sign.dtype)
    keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0)))
    own = jax.tree.map(lambda leaf: leaf.update(shape=(2, *leaf.shape[1:])), data)
    export = _export.export(jax.jit(function.over_rows), platforms=[platform])
    exported = export(keys, points, task.args, own)
    if len(exported.mlir_module_serialized) > _LARGEST_FUNCTION:
        raise ValueError("It closes over too much data to be stored.")
    # Without its locations, which tell who called it.
    return re.sub(r"#loc\d*( = .*\n)?", "", exported.mlir_module())


@functools.cache
def _source_digest() -> bytes | None:
    """Return a digest of jecga's source, or None if that was replaced after it was imported."""
    sources = sorted(Path(jecga.__file__).parent.rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()
    changed = max(max(path.stat().st_ctime, path.stat().st_mtime) for path in sources)
    return None if _IMPORTED_AT < changed <= time.time() else digest
