"""Getting 64-bit numbers through the host callbacks inside a JAX function.

Our 64-bit mode holds in our own threads, and callbacks run in XLA's, where JAX would round their
arguments and refuse their results. So such numbers cross as pairs of 32-bit words.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Shaped, UInt32

from jecga._internals import find
from jecga._kernels.jaxprs import as_equation, call_rewritten, core

_experimental = find("jax.experimental", "io_callback")
_CALLBACKS = "pure_callback", "io_callback"
_WIDE = frozenset(map(np.dtype, ("int64", "uint64", "float64", "complex128")))


def with_wide_callbacks(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`."""
    if not (core and _experimental):
        return function(*arguments)
    return call_rewritten(_widened, function, *arguments)


def _is_narrow(equation: Any) -> bool:
    names = *equation.invars, *equation.outvars
    return equation.primitive.name in _CALLBACKS and any(_is_wide(name.aval) for name in names)


def _is_wide(kind: Any) -> bool:
    return getattr(kind, "dtype", None) in _WIDE


def _as_words(array: Shaped[Array, "*shape"]) -> UInt32[Array, "*shape words"]:
    parts = [array.real, array.imag] if jnp.iscomplexobj(array) else [array]
    return jnp.concatenate([lax.bitcast_convert_type(part, np.uint32) for part in parts], -1)


def _from_words(words: UInt32[Array, "*shape words"], dtype: np.dtype) -> Shaped[Array, "*shape"]:
    if dtype.kind != "c":
        return lax.bitcast_convert_type(words, dtype)
    return lax.complex(*(_from_words(half, np.dtype(float)) for half in jnp.split(words, 2, -1)))


def _widened(equation: Any) -> Any:
    if not _is_narrow(equation):
        return None
    settings = equation.params
    inputs, outputs = (
        [name.aval for name in names] for names in (equation.invars, equation.outvars)
    )

    def on_host(*words: Any) -> list[Any]:
        # Views, as a large copy would wait for a thread of XLA's, and this may be the only one.
        given = [
            np.ascontiguousarray(array).view(kind.dtype)[..., 0] if _is_wide(kind) else array
            for array, kind in zip(words, inputs, strict=True)
        ]
        with jax.enable_x64(True):
            results = settings["callback"](*jax.device_put(given))
        return [
            np.array(array, kind.dtype, order="C")[..., None].view(np.uint32)
            if _is_wide(kind)
            else array
            for array, kind in zip(results, outputs, strict=True)
        ]

    def crossing(*arrays: Any) -> list[Any]:
        words = [_as_words(a) if _is_wide(a) else a for a in arrays]
        shapes = [
            jax.ShapeDtypeStruct((*k.shape, k.dtype.itemsize // 4), np.uint32)
            if _is_wide(k)
            else jax.ShapeDtypeStruct(k.shape, k.dtype)
            for k in outputs
        ]
        if equation.primitive.name == "io_callback":
            results = _experimental.io_callback(
                on_host, shapes, *words, ordered=settings["ordered"]
            )
        else:
            results = jax.pure_callback(
                on_host, shapes, *words, vmap_method=settings["vmap_method"]
            )
        return [
            _from_words(array, kind.dtype) if _is_wide(kind) else array
            for array, kind in zip(results, outputs, strict=True)
        ]

    return as_equation(crossing, equation)
