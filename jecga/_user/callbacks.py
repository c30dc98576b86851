"""Getting 64-bit numbers through the host callbacks inside a JAX function.

Our 64-bit mode holds in our own threads, and callbacks run in XLA's, where JAX would round their
arguments and refuse their results. So such numbers cross as 32-bit words, along one more axis.
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jecga._internals import find
from jecga._kernels.jaxprs import Equation, as_equation, call_rewritten

_experimental = find("jax.experimental", "io_callback")
_WIDE = frozenset(map(np.dtype, ("int64", "uint64", "float64", "complex128")))


def call_in_64_bits(function: Callable[..., Any], *arguments: Any) -> Any:
    """Trace a call of a user's function into a program of ours, which may be in 64-bit mode.

    Its host callbacks keep all 64 bits of each number. It also gets copies of the NumPy arrays
    that it closes over. While any trace holds such an array, JAX gives it that trace's type in the
    other mode too, so our program would break the user's own calls in 32-bit mode.
    """
    return call_rewritten(_widened, lambda: function(*arguments), copying=True)


def _widened(equation: Equation) -> Equation | None:
    """Return a replacement for a callback on 64-bit numbers, and None for any other operation."""
    name, settings = equation.primitive.name, equation.params
    if name not in ("pure_callback", "io_callback") or not _experimental:
        return None
    inputs, outputs = ([each.aval for each in side] for side in (equation.invars, equation.outvars))
    if _WIDE.isdisjoint(kind.dtype for kind in inputs + outputs):
        return None

    def on_host(*words: Any) -> list[Any]:
        # Views, as a large copy would wait for a thread of XLA's, and this may be the only one.
        given = _from_words((np.asarray(array, order="C") for array in words), inputs)
        with jax.enable_x64(True):
            results = settings["callback"](*jax.device_put(given))
        return _as_words(map(np.array, results, (kind.dtype for kind in outputs)))

    def crossing(*arrays: Any) -> list[Any]:
        shapes = jax.eval_shape(lambda: _as_words(map(jnp.zeros_like, outputs)))
        options = {key: settings[key] for key in settings.keys() & {"ordered", "vmap_method"}}
        call = getattr(jax if name == "pure_callback" else _experimental, name)
        return _from_words(call(on_host, shapes, *_as_words(arrays), **options), outputs)

    return as_equation(crossing, equation)


def _as_words(arrays: Iterable[Any]) -> list[Any]:
    """Return JAX or NumPy arrays with each 64-bit number viewed as a row of 32-bit words."""
    return [each[..., None].view(np.uint32) if each.dtype in _WIDE else each for each in arrays]


def _from_words(arrays: Iterable[Any], kinds: list[Any]) -> list[Any]:
    """Undo `_as_words`, for arrays that had the types of `kinds`."""
    pairs = zip(arrays, kinds, strict=True)
    return [each.view(kind.dtype)[..., 0] if kind.dtype in _WIDE else each for each, kind in pairs]
