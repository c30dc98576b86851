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
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jecga
from jecga import _internals
from jecga._batch.cache.folder import OWN_PREFIX, before_compiling
from jecga._batch.devices import lowering_platform
from jecga._batch.job import Job
from jecga._run.algorithm import Algorithm
from jecga._run.task import Task
from jecga._store import files
from jecga._user.data import is_key
from jecga._user.functions import PointFunction
from jecga.parts._settings import Part

_LARGEST_FUNCTION = 1 << 20  # bytes; more means data that would be stored again with each change
_DIGEST_BYTES = 32
_IMPORTED_AT = time.time()
_export = _internals.find("jax.export", "export", "deserialize")


def stored(
    job: Job,
    device: Any,
    folder: Path,
    function: Callable[..., Any],
    static: tuple[Any, ...],
    options: tuple[tuple[str, Any], ...],
    arguments: tuple[Any, ...],
    like: Any,
) -> Any:
    """As `compiling.program`, traced only if `folder` lacks it. None if it is not to be stored."""
    keyed = any(map(is_key, jax.tree.leaves(job.problem.args)))  # JAX cannot store their type
    if _export is None or keyed or not _is_ours(job.algorithm) or _source_digest() is None:
        return None
    signature = _Signature.of(arguments)
    platform = lowering_platform(device)
    result = jax.tree.structure(like)
    try:
        return _program(folder, function, static, options, signature, result, platform)
    except Exception:  # if the fault is not that of storing, the plain trace meets it again
        return None


def forget() -> None:
    """Only what is in memory."""
    _program.cache_clear()


class _Signature(NamedTuple):
    layout: Any
    types: tuple[Any, ...]

    @classmethod
    def of(cls, arguments: Any) -> "_Signature":
        leaves, layout = jax.tree.flatten(arguments)
        return cls(layout, tuple(map(jax.typeof, leaves)))


@functools.lru_cache(maxsize=128)
def _program(
    folder: Path,
    function: Callable[..., Any],
    static: tuple[Any, ...],
    options: tuple[tuple[str, Any], ...],
    signature: _Signature,
    result: Any,
    platform: str,
) -> Any:
    layout, types = signature
    shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
    _, task, *_, data = layout.unflatten(shapes)  # if there are user's functions, as in `advance`
    lowered = [
        _lowered(item, task, data, platform) for item in static if isinstance(item, PointFunction)
    ]
    if None in lowered:
        return None
    known = lowered, [item for item in static if not isinstance(item, PointFunction)]
    versions = jax.__version__, importlib.metadata.version("jaxlib"), np.__version__
    settings = versions, jax.config.values, sorted(_internals.lacking)
    facts = _source_digest(), function.__name__, known, signature, platform, settings
    path = folder / f"jecga-{hashlib.sha256(repr(facts).encode()).hexdigest()}.trace"

    def flat(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(function(*static, *layout.unflatten(leaves)))

    if (serialized := _read(path)) is None:
        before_compiling.get()()
        if (exported := _exported(flat, *shapes, platform=platform)) is None:
            return None
        serialized = bytes(exported.serialize())
        with contextlib.suppress(OSError), files.replacing(path) as file:
            file.write(hashlib.sha256(serialized).digest() + serialized)
    call = _export.deserialize(bytearray(serialized)).call

    def restored(*arguments: Any) -> Any:
        return result.unflatten(call(*jax.tree.leaves(arguments)))

    restored.__name__ = OWN_PREFIX + function.__name__  # as profiles and the cache's files show it
    return jax.jit(restored, compiler_options=dict(options))


@functools.cache
def _source_digest() -> bytes | None:
    """None if the files were replaced after this process read them."""
    sources = sorted(Path(jecga.__file__).parent.rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()
    changed = max(max(path.stat().st_ctime, path.stat().st_mtime) for path in sources)
    return None if _IMPORTED_AT < changed <= time.time() else digest


def _lowered(
    function: PointFunction, task: Task, data: Any, platform: str | None = None
) -> str | None:
    """What a user's function computes, constants included. None if it is not to be stored."""
    # Over rows, as the engine calls it: a `custom_vmap` rule shows only there.
    points = jax.ShapeDtypeStruct((2, task.space.dim), task.sign.dtype)
    keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0)))
    own = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((2, *leaf.shape[1:]), leaf.dtype), data)
    exported = _exported(function.over_rows, keys, points, task.args, own, platform=platform)
    if exported is None or len(exported.mlir_module_serialized) > _LARGEST_FUNCTION:
        return None
    # Without its locations, which tell who called it.
    return re.sub(r"#loc\d*( = .*\n)?", "", exported.mlir_module())


def _exported(function: Callable[..., Any], *shapes: Any, platform: str | None = None) -> Any:
    try:
        return _export.export(jax.jit(function), platforms=platform and [platform])(*shapes)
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
