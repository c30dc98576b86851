"""Keeping a function's random numbers the same as in its user's own JAX mode.

Runs are in 64-bit mode, whichever the user is in. To most functions that only means less rounding,
but from a given key `jax.random` draws other numbers in each mode.
"""

import contextlib
import contextvars
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jecga._kernels.jaxprs import Jaxpr, core
from jecga._kernels.target import holding
from jecga._user.data import key_order, reordered

_DRAWS = "random_bits", "random_gamma"
_users_mode = contextvars.ContextVar[bool]("the user's 64-bit mode")


def users_mode() -> bool:
    """Tell whether the user's own code runs in 64-bit mode."""
    return _users_mode.get(jax.config.values["jax_enable_x64"])


@contextlib.contextmanager
def in_64_bits() -> Iterator[None]:
    """Turn on 64-bit mode for this thread, and remember the mode that the user is in."""
    with holding(_users_mode, users_mode()), jax.enable_x64(True):
        yield


def mode_for(function: Callable[..., Any], *arguments: Any, key: int | None = None) -> bool | None:
    """Return the user's mode if the function's draws depend on the mode, and otherwise None.

    Draws from the key that is leaf number `key` of the arguments are noise, and do not count.
    """

    def traced(x64: bool) -> Any:
        with jax.enable_x64(x64), warnings.catch_warnings(action="ignore"):  # of types it lacks
            return jax.make_jaxpr(lambda *given: function(*given))(*arguments)  # never cached

    def draws_64_bits(program: Any) -> bool:
        if core is None:
            return key is None and "bit_width=64" in str(program)
        noisy = set() if key is None else {program.jaxpr.invars[key]}
        return any(kind.itemsize == 8 for kind in _fixed_draws(program.jaxpr, noisy))

    if not draws_64_bits(traced(True)):
        return None
    try:
        traced(users_mode())
    except Exception:  # it works in 64-bit mode only
        return None
    return users_mode()


def call_in(
    x64: bool | None, function: Callable[..., Any], *arguments: Any, **keywords: Any
) -> Any:
    """Call the function in the mode that `mode_for` gave, from code that is in 64-bit mode."""
    if x64 is not False:
        return function(*arguments, **keywords)

    def narrowed(leaf: Any) -> Any:
        numeric = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.number)
        return leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype)) if numeric else leaf

    with jax.enable_x64(False):
        given = arguments, keywords
        arguments, keywords = reordered(jax.tree.map(narrowed, given), key_order(given))
        return function(*arguments, **keywords)


def _fixed_draws(jaxpr: Jaxpr, noisy: set[Any]) -> Iterator[Any]:
    """Yield the type of each draw that does not depend on the variables in `noisy`."""
    for equation in jaxpr.eqns:
        marks = [not isinstance(name, core.Literal) and name in noisy for name in equation.invars]
        if any(marks):
            noisy.update(equation.outvars)
        elif equation.primitive.name in _DRAWS:
            yield equation.outvars[0].aval.dtype
        for inner in core.jaxprs_in_params(equation.params):
            # The inputs of a call, a branch or a loop's body are its equation's last.
            pairs = zip(inner.invars[::-1], marks[::-1], strict=False)
            yield from _fixed_draws(inner, {name for name, marked in pairs if marked})
