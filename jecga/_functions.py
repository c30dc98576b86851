"""Calling a user's objective and repair, a point at a time."""

import dataclasses
import functools
import hashlib
import inspect
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jecga._checks import InputError, shown


@dataclasses.dataclass(frozen=True, eq=False)
class PointFunction:
    """A function of one point. Equal for the same callable, so that programs are reused."""

    role: str
    function: Callable[..., Any]
    key_at: int | str | None  # the key's position, or its keyword
    takes_args: bool
    code: int = 0
    constants: str = ""  # a digest of the arrays that it closes over

    @classmethod
    def objective(cls, function: Any, noise: bool) -> "PointFunction":
        key_at = _key_position(_parameters("objective", function))
        if noise and key_at is None:
            key_at = 1
        return cls("objective", function, key_at if noise else None, True)

    @classmethod
    def repair(cls, function: Any) -> "PointFunction":
        parameters = _parameters("repair", function)
        needed = [p for p in parameters if p.name != "key" and p.default is p.empty]
        return cls("repair", function, _key_position(parameters), len(needed) > 1)

    def __call__(self, point: Any, key: Any, args: tuple[Any, ...]) -> Any:
        arguments = [point, *(args if self.takes_args else ())]
        if isinstance(self.key_at, str):
            return self.function(*arguments, key=key)
        if self.key_at is not None:
            arguments.insert(self.key_at, key)
        return self.function(*arguments)

    def over_rows(
        self, keys: PRNGKeyArray, points: Float[Array, "N D"], args: tuple[Any, ...]
    ) -> Float[Array, "N ..."]:
        """With a key for each row."""
        return jax.vmap(functools.partial(_at_point, self), (0, 0, None))(points, keys, args)

    def traced(self, dim: int, args: tuple[Any, ...], shape: tuple[int, ...]) -> "PointFunction":
        """Itself, with what it computes now as part of its identity.

        Refuses a function that JAX cannot trace, or whose result does not have `shape`.
        """
        try:
            program, result = jax.make_jaxpr(
                lambda x, key, data: self(x, key, data), return_shape=True
            )(np.zeros(dim), jax.eval_shape(jax.random.key, 0), args)
        except Exception as error:
            cause = str(error).partition("\n")[0]
            raise InputError(
                f"{self.role}={shown(self.function)} cannot be traced on a point of shape "
                f"({dim},): {type(error).__name__}: {cause}\nWrite it with jax.numpy (jnp.where "
                "in place of `if`), or use Problem.from_python for any Python function."
            ) from error
        if getattr(result, "shape", None) != shape or result.dtype.kind == "c":
            got = (
                f"{result.dtype} values of shape {result.shape}"
                if hasattr(result, "shape")
                else f"a {type(result).__name__}"
            )
            wanted = f"a point of shape {shape}" if shape else "one real scalar (jnp.sum may help)"
            raise InputError(f"{self.role} returned {got}: it must return {wanted}.")
        code = re.sub("0x[0-9a-f]+", "", str(program))  # addresses differ from trace to trace
        arrays = (np.asarray(c) for c in program.consts if not _is_key(c))
        constants = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
        return dataclasses.replace(self, code=hash(code), constants=constants)

    def _identity(self) -> tuple[Any, ...]:
        # A bound method is made anew at each access, and its owner may be unhashable.
        owner = getattr(self.function, "__self__", None)
        function = getattr(self.function, "__func__", self.function)
        return id(owner), id(function), self.key_at, self.takes_args, self.code, self.constants

    def __hash__(self) -> int:
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PointFunction) and self._identity() == other._identity()


@functools.partial(jax.jit, static_argnums=0, inline=True)  # traced once, for tiles of all sizes
def _at_point(function: PointFunction, point: Array, key: Array, args: tuple[Any, ...]) -> Array:
    return jnp.asarray(function(point, key, args), point.dtype)


def _is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _parameters(role: str, function: Any) -> list[inspect.Parameter]:
    if not callable(function):
        raise InputError(f"{role}={shown(function)} is not callable: give a function of one point.")
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # some compiled callables have no signature
        return []


def _key_position(parameters: list[inspect.Parameter]) -> int | str | None:
    for position, parameter in enumerate(parameters):
        if parameter.name == "key":
            return "key" if parameter.kind is parameter.KEYWORD_ONLY else position
    return None
