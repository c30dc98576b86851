"""Control flow that stays cheap under `vmap`.

A batched predicate makes `cond` run both branches, and `while_loop` select its whole carry on
every pass. Reducing the predicate over the batch first keeps them real branches and plain loops.
"""

import contextvars
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jecga._kernels.shapes import BoolScalar, IntScalar
from jecga._kernels.target import for_gpu, holding

T = TypeVar("T")

_straight = contextvars.ContextVar("without_branches", default=False)


@jax.custom_batching.custom_vmap
def any_lane(predicate: Bool[Array, "..."]) -> BoolScalar:
    """Tell whether `predicate` holds anywhere, across every enclosing `vmap`."""
    return jnp.any(predicate)


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: Any, predicate: Array) -> tuple[Array, bool]:
    """Reduce over the batch too, as the rule of `any_lane` under `vmap`."""
    return any_lane(predicate), False


@jax.custom_batching.custom_vmap
def _known_true(predicate: BoolScalar) -> BoolScalar:
    """Return `predicate` where some lane is known to have it, which for a lone lane is True."""
    return jnp.array(True)


@_known_true.def_vmap
def _known_true_batched(size: int, batched: Any, predicate: Array) -> tuple[Array, bool]:
    """Keep each lane's own predicate, as the rule of `_known_true` under `vmap`."""
    return predicate, batched[0]


def pick(predicate: BoolScalar, chosen: T, otherwise: T) -> T:
    """Choose between two pytrees as `jnp.where` would. Leaves that both share cost nothing."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(predicate, a, b), chosen, otherwise)


def when(predicate: BoolScalar, change: Callable[[T], T], value: T) -> T:
    """Return `change(value)` if `predicate` holds, else `value`.

    It is skipped if no lane needs it.
    """
    if _straight.get():
        return pick(predicate, change(value), value)
    return lax.cond(
        any_lane(predicate),
        lambda v: pick(_known_true(predicate), change(v), v),
        lambda v: v,
        value,
    )


def straight_line(wanted: bool = True) -> Any:
    """Return a context for tracing code in which every `when` is a select, and not a branch."""
    return holding(_straight, wanted)


def when_cheap(predicate: BoolScalar, change: Callable[[T], T], value: T) -> T:
    """Do as `when`, for a `change` that is small or nearly always due. A GPU gets a select."""
    return pick(predicate, change(value), value) if for_gpu() else when(predicate, change, value)


def while_any(unfinished: Callable[[T], Array], step: Callable[[T], T], value: T) -> T:
    """Repeat `step` until every lane has finished. It must do no harm to a finished lane."""
    return lax.while_loop(lambda v: any_lane(unfinished(v)), step, value)


def repeat_while(unfinished: Callable[[T], Array], step: Callable[[T], T], value: T) -> T:
    """Repeat `step` until every lane has finished, and discard its changes to finished ones."""
    return while_any(unfinished, lambda v: pick(_known_true(unfinished(v)), step(v), v), value)


def count_up(stop: IntScalar, visit: Callable[[Array, T], T], value: T) -> T:
    """Call `visit(i, value)` for i up to the highest `stop` of any lane, as `fori_loop` would.

    Visits past a lane's own `stop` must do no harm.
    """
    start = jnp.int32(0), value
    return while_any(lambda s: s[0] < stop, lambda s: (s[0] + 1, visit(*s)), start)[1]


def separately(compute: Callable[[], T]) -> T:
    """Return `compute()`, and on a CPU keep it from being fused with the code around it.

    There XLA fuses through `optimization_barrier`, and arithmetic that is fused into a gather is
    not vectorized. It does not fuse through a branch. Elsewhere the branch is compiled away.
    """
    if for_gpu():
        return compute()
    result = jax.jit(compute)  # traced once, for its shapes and for its branch
    return lax.cond(_hidden_truth(), result, lambda: zeros_like_result(result))


def zeros_like_result(compute: Callable[..., T], *arguments: Any) -> T:
    """Return zeros in the shapes of `compute(*arguments)`, without computing that."""
    shapes = jax.eval_shape(compute, *arguments)
    return jax.tree.map(lambda leaf: lax.full(leaf.shape, 0, leaf.dtype), shapes)


@jax.jit
def _hidden_truth() -> BoolScalar:
    """Return True, in a way that XLA cannot see through on a CPU."""
    return lax.platform_dependent(np.True_, cpu=lax.optimization_barrier, default=lambda x: x)
