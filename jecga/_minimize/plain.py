"""Calling a user's function as SciPy would, here or in workers. Importing this starts no JAX."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any

import numpy as np


class PlainCall:
    """`function(x, *args)` on NumPy arrays, or on JAX's once it has shown that it needs them."""

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.function, self.args, self.sums = function, args, _sums(args)
        self.points = 0  # that the function has been given in this process
        self.jax_args: dict[bool, tuple[Any, ...]] | None = None  # in 64-bit mode, and outside it

    def __call__(self, x: np.ndarray, *_: Any) -> Any:
        """Take a point, or columns of them. The `args` that a problem adds are here already."""
        self.points += x.shape[1] if x.ndim == 2 else 1
        if self.jax_args is not None:
            return self._on_jax_arrays(x, self.jax_args)
        try:
            return self.function(x.copy(), *self.args)
        except (AttributeError, TypeError) as error:
            if not asks_for_jax(error):
                raise
            if _sums(self.args) != self.sums:
                error.add_note(
                    "jecga: this call changed args, so it was not tried with JAX's arrays."
                )
                raise
        self.jax_args = {}
        return self(x)

    def _on_jax_arrays(self, x: np.ndarray, converted: dict[bool, tuple[Any, ...]]) -> Any:
        import jax.numpy as jnp

        if (wide := jnp.result_type(float) == np.float64) not in converted:
            # Beside anything else, a float may be a setting that has to stay one.
            data = all(isinstance(arg, np.ndarray | jnp.ndarray | float) for arg in self.args)
            converted[wide] = tuple(
                jnp.asarray(arg) if _is_numeric(arg) or (data and isinstance(arg, float)) else arg
                for arg in self.args
            )
        return self.function(jnp.asarray(x), *converted[wide])


def asks_for_jax(error: Exception) -> bool:
    """As `x.at[0]` does, or `x[i]` inside one of JAX's loops."""
    if isinstance(error, AttributeError):
        if not isinstance(error.obj, np.ndarray | np.generic | float):
            return False
        import jax

        return hasattr(jax.Array, error.name or "")
    jax_errors = sys.modules.get("jax.errors")
    return jax_errors is not None and isinstance(error, jax_errors.JAXTypeError)


def _is_numeric(arg: Any) -> bool:
    return type(arg) is np.ndarray and arg.dtype.kind in "biufc"


def _sums(args: tuple[Any, ...]) -> list[bytes]:
    """Enough to see a change in place, with no copy of large data."""
    with np.errstate(all="ignore"):
        return [arg.sum().tobytes() for arg in args if _is_numeric(arg)]


def in_float64(call: PlainCall, x: np.ndarray) -> Any:
    """For a thread or a process that is not ours."""
    jax = sys.modules.get("jax")
    with jax.enable_x64(True) if jax else contextlib.nullcontext():
        return call(x)
