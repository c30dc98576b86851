"""Calling a user's objective, constraints and repair, a point at a time."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Key

from jecga._checks import InputError, shown
from jecga._cpu import OWN_KERNELS, preferring_cpu
from jecga._kernels.jaxprs import operations
from jecga._kernels.lapack import FACTORIZATIONS, can_portion
from jecga._kernels.shapes import HostPoint, Points
from jecga._user import indices, modes, tracing
from jecga._user.callbacks import call_in_64_bits
from jecga._user.data import Args, key_order, merged, reordered
from jecga._user.naming import Naming
from jecga._user.signatures import signature_of
from jecga._user.values import check_constraint_kinds


@dataclasses.dataclass(frozen=True, eq=False)
class PointFunction:
    """A user's function of one point, with how to call it and what tracing it has shown.

    Two are equal if they hold the same callable and it computes the same. They are static
    arguments of compiled programs, which are thus reused exactly when they may be.
    """

    role: str  # "objective", "repair", "inequalities" or "equalities"
    function: Callable[..., Any]
    key_at: int | str | None  # the random key's position, or its keyword
    takes_args: bool
    naming: Naming | None
    constraints: tuple["PointFunction", ...] = ()  # of an objective: their values follow its own
    size: int = 0  # of a constraint: how many values it returns
    # The rest is known once it has been `traced`.
    order: Any = None  # of the keys of any dicts in `args`, as the user wrote them
    code: int = 0  # a hash of its operations and all its numbers
    constants: str = ""  # a digest of the arrays that it closes over
    callbacks: bool = False  # it calls back to the host
    factorizes: bool = False  # it calls LAPACK
    portable: bool = True  # it has no kernel that a CPU may lack
    indexes: bool = False  # it has an index that may be out of range
    suspect: bool = False  # and one that plainly is
    x64: bool | None = None  # the user's mode, if its random numbers depend on that

    @classmethod
    def of(cls, role: str, function: Any, naming: Naming | None, noise: bool = False) -> Self:
        """Wrap a user's function, and read from its signature whether it gets a key and `args`."""
        if not callable(function):
            raise InputError(
                f"{role}={shown(function)} is not callable: give a function of one point."
            )
        parameters = dict(getattr(signature_of(function), "parameters", {}))
        key_at: int | str | None = 1 if noise else None
        if "key" in parameters and (noise or role != "objective"):
            position, key = list(parameters).index("key"), parameters.pop("key")
            key_at = "key" if key.kind is key.KEYWORD_ONLY else position
        if role == "repair":
            takes_args = sum(p.default is p.empty for p in parameters.values()) > 1
        else:  # a constraint need not take them
            named = [
                p.kind < p.VAR_POSITIONAL for p in parameters.values() if p.kind < p.KEYWORD_ONLY
            ]
            takes_args = role == "objective" or named != [True]
        return cls(role, function, key_at, takes_args, naming)

    @property
    def alone(self) -> Self:
        """The objective without its constraints."""
        return dataclasses.replace(self, constraints=())

    @property
    def is_constraint(self) -> bool:
        """Whether the function returns inequalities or equalities."""
        return self.role.endswith("equalities")

    @property
    def title(self) -> str:
        """The function's role and name, by which errors refer to it."""
        return f"{self.role}={getattr(self.function, '__name__', None) or shown(self.function)}"

    @property
    def built_in(self) -> bool:
        """Whether the function belongs to one of our own problems, which need no second look."""
        function = getattr(self.function, "func", self.function)
        return str(getattr(function, "__module__", "")).startswith("jecga.problems.")

    def __call__(self, point: Any, key: Any, args: Args) -> Any:
        """Call the function at a JAX or a NumPy point. A repair's result comes as coordinates."""
        named = self.naming.variables(point) if self.naming else point
        arguments = [named, *reordered(args, self.order)] if self.takes_args else [named]
        if isinstance(self.key_at, int):
            arguments.insert(self.key_at, key)
        keywords = {"key": key} if self.key_at == "key" else {}
        result = modes.call_in(self.x64, self.function, *arguments, **keywords)
        if self.naming and self.role == "repair":
            xp = jnp if isinstance(point, jax.Array) else np
            return self.naming.point(result, "The repair's result", xp)
        return result

    def over_rows(
        self, keys: Key[Array, " N"], points: Points, args: Any, own: Any = None
    ) -> Float[Array, "N ..."]:
        """Return the result at each row of `points`, with the values of any constraints after it.

        Each row has its own key, and its own entry of `own`, the mapped half of `DataSets`.
        """

        def at(point: Array, key: Array, own: Any) -> Array:
            return _at_point(self, point, key, merged(args, own))

        if any(each.factorizes for each in (self, *self.constraints)) and not can_portion():
            # Row by row, since a batch of factorizations could deadlock.
            return lax.map(lambda row: at(*row), (points, keys, own))
        return jax.vmap(at)(points, keys, own)

    def traced(self, dim: int, args: Args) -> Self:
        """Return a copy that records what the function computes now, on these `args`.

        Raises:
            InputError: if JAX cannot trace it faithfully, or its result does not fit its role.
        """
        plain = dataclasses.replace(self, x64=None, order=key_order(args))
        given = np.zeros(dim), jax.eval_shape(jax.random.key, 0), args
        program, result, code = tracing.traced(plain, self.title, given)
        leaves, shape = jax.tree.leaves(result), (dim,) * (self.role == "repair")
        if self.is_constraint:
            check_constraint_kinds(self.role, result, [leaf.dtype for leaf in leaves])
        elif getattr(result, "shape", None) != shape or result.dtype.kind == "c":
            got = f"a {type(result).__name__}"
            if hasattr(result, "shape"):
                got = f"{result.dtype} values of shape {result.shape}"
            wanted = f"a point of shape {shape}" if shape else "one real scalar (jnp.sum may help)"
            raise InputError(f"{self.role} returned {got}: it must return {wanted}.")
        names = operations(program)
        indexes = not self.built_in and indices.may_overrun(program)
        draws = any(name.startswith("random_") for name in names)
        noise = None if self.key_at is None else 1
        return dataclasses.replace(
            plain,
            size=self.is_constraint * sum(leaf.size for leaf in leaves),
            code=code,
            constants=tracing.digest_of_constants(program),
            callbacks=any("callback" in name for name in names),
            factorizes=bool(names & FACTORIZATIONS),
            portable=not names & OWN_KERNELS,
            indexes=indexes,
            suspect=indexes and indices.shows_overrun(program),
            x64=modes.mode_for(plain, *given, key=noise) if draws else None,
        )

    def overrun(self, point: HostPoint, args: Args) -> str:
        """Say how the result at this point rests on an index out of range, or return ""."""
        if not self.indexes:
            return ""
        with jax.enable_x64(True), preferring_cpu(self.portable):
            found = indices.overrun(_result_at, self, point, jax.random.key(0), args)
        return found and (
            f"{self.title} rests on an index out of range: {found}. JAX silently reads another "
            "entry there, or drops a write. Indices count from 0: correct it, narrow the bounds, "
            "or say what you mean with jnp.clip or mode=."
        )

    def _identity(self) -> Hashable:
        """Return all that a compiled program of this function depends on."""
        # A bound method is made anew at each access, and its owner may be unhashable.
        owner = getattr(self.function, "__self__", None)
        function = getattr(self.function, "__func__", self.function)
        calling = str(self.order), self.role, self.key_at, self.x64, self.indexes
        return id(owner), id(function), calling, self.code, self.constants, self.constraints

    def __hash__(self) -> int:
        """Hash all that a compiled program of this function depends on."""
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:
        """Tell whether a compiled program of the other function would serve for this one."""
        return isinstance(other, PointFunction) and self._identity() == other._identity()


def _result_at(function: PointFunction, point: Array, key: Array, args: Args) -> Array:
    """Return a function's result at one point, with any constraints' values after it."""
    result = call_in_64_bits(function, point, key, args)
    if function.is_constraint:
        parts = [jnp.asarray(leaf, point.dtype).ravel() for leaf in jax.tree.leaves(result)]
        return jnp.concatenate([point[:0], *parts])
    others = [_at_point(constraint, point, key, args) for constraint in function.constraints]
    value = jnp.asarray(result, point.dtype)
    return jnp.hstack([value, *others]) if others else value


# Traced once, for tiles of all sizes.
_at_point = jax.jit(_result_at, static_argnums=0, inline=True)
