"""Calling a user's function as SciPy would, here or in workers. Importing this starts no JAX."""

import contextlib
import contextvars
import sys
from typing import Any

import numpy as np

from jecga._host.calls.attempts import Args, Function

# While it is set, functions are simply called in this process: not compiled, and not by a map.
checking = contextvars.ContextVar("checking", default=False)


class UserFunction:
    """`function(x, *args)` on NumPy arrays, or on JAX's once it has shown that it needs them.

    If it has a `compiled` form, that is called instead, but for checks.
    """

    def __init__(self, function: Function, args: Args, compiled: Any) -> None:
        self.function, self.args, self.compiled, self._sums = function, args, compiled, _sums(args)
        self.points = 0  # that the function has been given in this process
        self._jax_args: dict[Any, list[Any]] | None = None  # for each of JAX's modes

    def __call__(self, x: Any, *_: Any) -> Any:
        """Return the value at a point, or at columns of them. The `args` are here already."""
        self.points += x.shape[1] if x.ndim == 2 else 1
        if self.compiled and not checking.get():
            return self.compiled(x)
        if self._jax_args is not None:
            import jax.numpy as jnp

            if (mode := (x := jnp.asarray(x)).dtype) not in self._jax_args:
                # Beside anything else, a float may be a setting that has to stay one.
                data = all(isinstance(arg, np.ndarray | jnp.ndarray | float) for arg in self.args)
                self._jax_args[mode] = [
                    jnp.asarray(arg)
                    if _is_numeric(arg) or (data and isinstance(arg, float))
                    else arg
                    for arg in self.args
                ]
            return self.function(x, *self._jax_args[mode])
        try:
            return self.function(x.copy(), *self.args)
        except (AttributeError, TypeError) as error:
            if not asks_for_jax(error):
                raise
            if _sums(self.args) != self._sums:
                error.add_note(
                    "jecga: this call changed args, so it was not tried with JAX's arrays."
                )
                raise
        self._jax_args = {}
        return self(x)

    def in_float64(self, x: np.ndarray) -> Any:
        """Call the function in JAX's 64-bit mode, in a thread or a process that is not ours."""
        jax = sys.modules.get("jax")
        with jax.enable_x64(True) if jax else contextlib.nullcontext():
            return self(x)


def asks_for_jax(error: Exception) -> bool:
    """Tell whether an error shows a need for JAX's arrays, as `x.at[0]` does on NumPy's."""
    if isinstance(error, AttributeError) and isinstance(error.obj, np.ndarray | np.generic | float):
        import jax

        return hasattr(jax.Array, error.name or "")
    return isinstance(error, getattr(sys.modules.get("jax.errors"), "JAXTypeError", ()))


def _is_numeric(arg: Any) -> bool:
    """Tell whether an argument is a plain NumPy array of numbers."""
    return type(arg) is np.ndarray and arg.dtype.kind in "biufc"


def _sums(args: Args) -> list[bytes]:
    """Return the sums of the arrays, which show a change in place with no copy of large data."""
    with np.errstate(all="ignore"):
        return [arg.sum().tobytes() for arg in args if _is_numeric(arg)]
