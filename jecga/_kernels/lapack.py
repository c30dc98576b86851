"""Factorizing batches of matrices on a CPU without the risk of a deadlock.

jaxlib hands a large batch to XLA's thread pool and waits, often in a thread of that pool. Once all
its threads wait, which takes two such calls on two cores, nothing ever runs again. So the traced
program is rewritten, users' code included, to give LAPACK only batches that it does not hand out.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jecga._internals import find
from jecga._kernels.jaxprs import Equation, call_rewritten, mlir, primitive

T = TypeVar("T")

FACTORIZATIONS = frozenset(
    """
    cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal tridiagonal_solve
    """.split()  # noqa: SIM905
)
# jaxlib keeps a batch of under 200,000 operations. No routine counts 50 for each cube of a side.
_MOST_CUBES = 4000

_ad = find("jax.interpreters.ad", "instantiate_zeros", "primitive_jvps")


def can_portion() -> bool:
    """Tell whether `without_deadlocks` works. If not, keep factorizations out of a `vmap`."""
    return _in_portions is not None


def without_deadlocks(function: Callable[..., T]) -> Callable[..., T]:
    """Return the same function for use under `jit`, with its factorizations in portions."""

    @functools.wraps(function)
    def guarded(*arguments: Any) -> T:
        return call_rewritten(_portioned, lambda: function(*arguments))

    return guarded if can_portion() else function


def _portioned(equation: Equation) -> Equation | None:
    """Return a factorization's replacement that works in portions, and None for all else."""
    if equation.primitive.name not in FACTORIZATIONS:
        return None
    call = {"routine": equation.primitive, "options": tuple(equation.params.items())}
    return equation.replace(primitive=_in_portions, params=call)


def _at_once(*arrays: Array, routine: Any, options: Any) -> list[Array]:
    """Run a factorization `routine` on the whole batch, as JAX itself would."""
    return jax.tree.leaves(routine.bind(*arrays, **dict(options)))


def _portion_by_portion(*arrays: Array, **call: Any) -> list[Array]:
    """Run a factorization on portions of the batch that jaxlib keeps in one thread."""
    batch = max(arrays, key=jnp.ndim).shape[:-2]
    side = max(1, *(length for array in arrays for length in array.shape[len(batch) :]))
    count, portion = math.prod(batch), max(_MOST_CUBES // side**3, 1)
    if count <= portion:
        return _at_once(*arrays, **call)
    flat = [array.reshape(count, *array.shape[len(batch) :]) for array in arrays]
    size = portion if portion > 1 else None
    results = lax.map(lambda own: _at_once(*own, **call), flat, batch_size=size)
    return [result.reshape(batch + result.shape[1:]) for result in results]


def _kinds(*kinds: Any, routine: Any, options: Any) -> list[Any]:
    """Return the shapes and types of a factorization's results."""
    return jax.tree.leaves(routine.abstract_eval(*kinds, **dict(options))[0])


def _batched(arrays: Any, axes: Any, **call: Any) -> tuple[Any, list[int]]:
    """Give a factorization one more leading axis, as its rule under `vmap`."""
    results = _in_portions.bind(*jax.vmap(lambda *own: own, tuple(axes))(*arrays), **call)
    return results, [0] * len(results)


def _differentiated(arrays: Any, tangents: Any, **call: Any) -> Any:
    """Return a factorization's results and their derivatives, by JAX's own rule."""
    at_once = functools.partial(_at_once, **call)
    return jax.jvp(at_once, tuple(arrays), tuple(map(_ad.instantiate_zeros, tangents)))


_on_a_cpu = mlir and mlir.lower_fun(_portion_by_portion)
_in_portions = _ad and primitive("in_portions", _at_once, _kinds, _batched, _on_a_cpu)
if _in_portions:
    _ad.primitive_jvps[_in_portions] = _differentiated
