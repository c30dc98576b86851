"""Calling a user's objective, constraints and repair, a point at a time."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jecga._checks import InputError, shown
from jecga._cpu import OWN_KERNELS, preferring_cpu
from jecga._kernels.jaxprs import call_on_copies
from jecga._kernels.lapack import FACTORIZATIONS, can_portion
from jecga._user import indices, modes, tracing
from jecga._user.callbacks import with_wide_callbacks
from jecga._user.data import axes_of, merged, reordered
from jecga._user.naming import Naming
from jecga._user.signatures import signature_of


@dataclasses.dataclass(frozen=True, eq=False)
class PointFunction:
    """A function of one point. Equal for the same callable, so that programs are reused."""

    role: str
    function: Callable[..., Any]
    key_at: int | str | None  # the key's position, or its keyword
    takes_args: bool
    naming: Naming | None = None
    order: Any = None  # of the keys of any dicts in `args`, as the user wrote them
    callbacks: bool = False  # it calls back to the host
    factorizes: bool = False
    portable: bool = True  # it has no kernel that a CPU may lack
    indexes: bool = False  # it has an index that may be out of range
    suspect: bool = False  # and one that plainly is
    x64: bool | None = None  # the user's mode, if its random numbers depend on that
    code: int = 0
    constants: str = ""  # a digest of the arrays that it closes over
    size: int = 0  # of a constraint: how many values it returns
    constraints: tuple["PointFunction", ...] = ()  # of an objective: their values follow its own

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

    @classmethod
    def constraint(cls, role: str, function: Any) -> "PointFunction":
        parameters = _parameters(role, function)
        others = [p for p in parameters if p.name != "key" and p.kind < p.KEYWORD_ONLY]
        takes_args = len(others) != 1 or others[0].kind is others[0].VAR_POSITIONAL
        return cls(role, function, _key_position(parameters), takes_args)

    @property
    def alone(self) -> "PointFunction":
        return dataclasses.replace(self, constraints=())

    @property
    def is_constraint(self) -> bool:
        return self.role not in ("objective", "repair")

    @property
    def title(self) -> str:
        return f"{self.role}={getattr(self.function, '__name__', None) or shown(self.function)}"

    @property
    def built_in(self) -> bool:
        """Whether it belongs to one of our own problems, which need no second look."""
        function = getattr(self.function, "func", self.function)
        return str(getattr(function, "__module__", "")).startswith("jecga.problems.")

    def __call__(self, point: Any, key: Any, args: tuple[Any, ...]) -> Any:
        """For a JAX array or a NumPy one, and for a repair with a result of the same kind."""
        named = point if self.naming is None else self.naming.variables(point)
        arguments, keywords = self._arguments(named, key, reordered(args, self.order))
        result = modes.call_in(self.x64, self.function, *arguments, **keywords)
        if self.naming is None or self.role != "repair":
            return result
        xp = jnp if isinstance(point, jax.Array) else np
        return self.naming.point(result, "The repair's result", xp)

    def over_rows(
        self,
        keys: PRNGKeyArray,
        points: Float[Array, "N D"],
        args: tuple[Any, ...],
        own: Any = None,
    ) -> Float[Array, "N ..."]:
        """With a key for each row. `own` is the half of the args that also has one for each."""
        if any(each.factorizes for each in (self, *self.constraints)) and not can_portion():
            # Row by row, since a batch of factorizations could deadlock.
            rows = points, keys, own
            return lax.map(lambda row: _at_point(self, row[0], row[1], merged(args, row[2])), rows)
        axes = 0, 0, axes_of(own)
        return jax.vmap(functools.partial(_at_point, self), axes)(points, keys, merged(args, own))

    def traced(self, dim: int, args: tuple[Any, ...]) -> "PointFunction":
        """Itself, with what it computes now as part of its identity.

        Refuses a function that JAX cannot trace faithfully, or whose result does not fit its role.
        """
        title, plain = self.title, dataclasses.replace(self, x64=None)
        tracing.check_arguments(self.function, *self._arguments(None, None, args), title, len(args))
        result, code, constants, operations, indexes, suspect = tracing.traced(
            plain, title, dim, args
        )
        size, shape = 0, (dim,) * (self.role == "repair")
        if self.is_constraint:
            leaves = jax.tree.leaves(result)
            check_constraint_kinds(self.role, result, [leaf.dtype for leaf in leaves])
            size = sum(leaf.size for leaf in leaves)
        elif getattr(result, "shape", None) != shape or result.dtype.kind == "c":
            got = (
                f"{result.dtype} values of shape {result.shape}"
                if hasattr(result, "shape")
                else f"a {type(result).__name__}"
            )
            wanted = f"a point of shape {shape}" if shape else "one real scalar (jnp.sum may help)"
            raise InputError(f"{self.role} returned {got}: it must return {wanted}.")
        x64, key = None, None if self.key_at is None else 1
        if any(name.startswith("random_") for name in operations):
            x64 = modes.mode_for(plain, *tracing.inputs(dim, args), key=key)
        return dataclasses.replace(
            self,
            x64=x64,
            indexes=indexes and not self.built_in,
            suspect=suspect,
            portable=operations.isdisjoint(OWN_KERNELS),
            code=code,
            constants=constants,
            size=size,
            callbacks=any("callback" in name for name in operations),
            factorizes=not operations.isdisjoint(FACTORIZATIONS),
        )

    def overrun(self, point: Float[np.ndarray, " D"], args: tuple[Any, ...]) -> str:
        """Say how its result at the point rests on an index out of range, or return ""."""
        if not self.indexes:
            return ""
        with jax.enable_x64(True), preferring_cpu(self.portable):
            found = indices.overrun(_result_at, self, point, jax.random.key(0), args)
        return found and (
            f"{self.title} rests on an index out of range: {found}. JAX silently reads another "
            "entry there, or drops a write. Indices count from 0: correct it, narrow the bounds, "
            "or say what you mean with jnp.clip or mode=."
        )

    def _arguments(self, point: Any, key: Any, args: tuple[Any, ...]) -> tuple[list[Any], Any]:
        arguments = [point, *(args if self.takes_args else ())]
        if isinstance(self.key_at, int):
            arguments.insert(self.key_at, key)
        return arguments, {"key": key} if isinstance(self.key_at, str) else {}

    def _identity(self) -> tuple[Any, ...]:
        # A bound method is made anew at each access, and its owner may be unhashable.
        owner = getattr(self.function, "__self__", None)
        function = getattr(self.function, "__func__", self.function)
        calling = str(self.order), self.role, self.key_at, self.takes_args, self.x64, self.indexes
        return id(owner), id(function), calling, self.code, self.constants, self.constraints

    def __hash__(self) -> int:
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PointFunction) and self._identity() == other._identity()


def _result_at(function: PointFunction, point: Array, key: Array, args: tuple[Any, ...]) -> Array:
    def call(*given: Any) -> Any:  # a new one each time, so that JAX keeps no trace of it
        if function.callbacks:
            return with_wide_callbacks(function.__call__, *given)
        return function(*given)

    result = call_on_copies(call, point, key, args)
    if function.is_constraint:
        parts = [jnp.asarray(leaf, point.dtype).ravel() for leaf in jax.tree.leaves(result)]
        return jnp.concatenate([point[:0], *parts])
    others = [_at_point(constraint, point, key, args) for constraint in function.constraints]
    value = jnp.asarray(result, point.dtype)
    return jnp.hstack([value, *others]) if others else value


# Traced once, for tiles of all sizes.
_at_point = jax.jit(_result_at, static_argnums=0, inline=True)


def check_constraint_kinds(role: str, result: Any, types: list[np.dtype]) -> None:
    if any(kind.kind == "b" for kind in types):
        raise InputError(
            f"{role} returned True or False: it must return numbers, which show the way to "
            f"feasibility. For a {'<' if role == 'inequalities' else '='}= b, return a - b."
        )
    if result is None or any(kind.kind not in "iuf" for kind in types):
        raise InputError(f"{role} returned {shown(result)}: it must return real numbers.")


def _parameters(role: str, function: Any) -> list[inspect.Parameter]:
    if not callable(function):
        raise InputError(f"{role}={shown(function)} is not callable: give a function of one point.")
    signature = signature_of(function)
    return [] if signature is None else list(signature.parameters.values())


def _key_position(parameters: list[inspect.Parameter]) -> int | str | None:
    for position, parameter in enumerate(parameters):
        if parameter.name == "key":
            return "key" if parameter.kind is parameter.KEYWORD_ONLY else position
    return None
