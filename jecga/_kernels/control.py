"""Control flow that stays cheap under `vmap`.

A batched predicate makes `cond` run both branches, and `while_loop` select its whole carry on
every pass. Reducing the predicate over the batch first keeps them real branches and plain loops.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jecga._kernels.target import for_gpu

T = TypeVar("T")

_straight = contextvars.ContextVar("without_branches", default=False)


@jax.custom_batching.custom_vmap
def any_lane(predicate: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Whether `predicate` holds anywhere, across every enclosing `vmap`."""
    return jnp.any(predicate)


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: Any, predicate: Array) -> tuple[Array, bool]:
    return any_lane(predicate), False


@jax.custom_batching.custom_vmap
def _known_true(predicate: Bool[Array, ""]) -> Bool[Array, ""]:
    """`predicate`, where `any_lane(predicate)` is known to hold: a lone lane needs no mask."""
    return jnp.array(True)


@_known_true.def_vmap
def _known_true_batched(size: int, batched: Any, predicate: Array) -> tuple[Array, bool]:
    return predicate, batched[0]


def pick(predicate: Bool[Array, ""], chosen: T, otherwise: T) -> T:
    """`jnp.where` on pytrees. Leaves that both sides share cost nothing."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(predicate, a, b), chosen, otherwise)


def when(predicate: Bool[Array, ""], change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `predicate` holds, else `value`. Skipped if no lane needs it."""
    if _straight.get():
        return pick(predicate, change(value), value)
    return lax.cond(
        any_lane(predicate),
        lambda v: pick(_known_true(predicate), change(v), v),
        lambda v: v,
        value,
    )


@contextlib.contextmanager
def straight_line(wanted: bool = True) -> Iterator[None]:
    """For tracing code in which every `when` is a select."""
    token = _straight.set(wanted)
    try:
        yield
    finally:
        _straight.reset(token)


def when_cheap(predicate: Bool[Array, ""], change: Callable[[T], T], value: T) -> T:
    """`when`, for a `change` that is small or nearly always due: on a GPU, a select."""
    return pick(predicate, change(value), value) if for_gpu() else when(predicate, change, value)


def while_any(unfinished: Callable[[T], Array], step: Callable[[T], T], value: T) -> T:
    """Loop until every lane has finished. `step` must do no harm to a finished lane."""
    return lax.while_loop(lambda v: any_lane(unfinished(v)), step, value)


def repeat_while(unfinished: Callable[[T], Array], step: Callable[[T], T], value: T) -> T:
    """`while_any` for a `step` whose changes to finished lanes must be thrown away."""
    return while_any(unfinished, lambda v: pick(_known_true(unfinished(v)), step(v), v), value)


def count_up(stop: Int[Array, ""], visit: Callable[[Array, T], T], value: T) -> T:
    """`fori_loop` to the highest `stop` of any lane. Further visits must do no harm."""
    start = jnp.int32(0), value
    return while_any(lambda s: s[0] < stop, lambda s: (s[0] + 1, visit(*s)), start)[1]


def separately(compute: Callable[[], T]) -> T:
    """`compute()`, in kernels of its own on a CPU.

    There XLA fuses through `optimization_barrier`, and arithmetic that is fused into a gather is
    not vectorized. It does not fuse through a branch. Elsewhere the branch is compiled away.
    """
    if for_gpu():
        return compute()
    result = jax.jit(compute)  # traced once, for its shapes and for its branch
    return lax.cond(_hidden_truth(), result, lambda: zeros_like_result(result))


def zeros_like_result(compute: Callable[..., T], *arguments: Any) -> T:
    """A placeholder with the shapes of `compute(*arguments)`, which compiles to nothing."""
    shapes = jax.eval_shape(compute, *arguments)
    return jax.tree.map(lambda leaf: lax.full(leaf.shape, 0, leaf.dtype), shapes)


@jax.jit
def _hidden_truth() -> Bool[Array, ""]:
    return lax.platform_dependent(np.True_, cpu=lax.optimization_barrier, default=lambda x: x)
