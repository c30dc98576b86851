"""Many tiny operations as one kernel on a CPU.

There XLA makes a kernel of every scalar and reduction, and each costs more to compile and to
dispatch than to compute. It can also emit a whole call as one function, which it does by itself
for tiny loops. That emitter aborts the process on what it does not know, so it gets only listed
operations, and only in the releases of JAX that it has been tested with.
"""

import contextvars
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jecga._internals import find
from jecga._kernels.jaxprs import Program, core, equations, mlir, primitive
from jecga._kernels.target import holding

T = TypeVar("T")

_NEWEST_TESTED = (0, 12)
_MOST_WORK = 1 << 15  # elements or products in one operation: XLA's own kernels are faster at more
_SAFE = frozenset(
    """
    abs add and argmax argmin bitcast_convert_type broadcast_in_dim ceil clamp concatenate cond
    convert_element_type copy cos custom_jvp_call custom_vmap_call div dot_general dynamic_slice
    dynamic_update_slice eq exp floor gather ge gt integer_pow iota is_finite jit le log lt max min
    mul ne neg not one_kernel optimization_barrier or pad pow random_fold_in random_unwrap
    random_wrap reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape round
    select_n shift_right_logical sign sin slice split sqrt square squeeze stack sub tanh transpose
    unstack while xor
    """.split()  # noqa: SIM905
)
_TYPES = frozenset({"bool", "int32", "int64", "uint32", "uint64", "float32", "float64"})

NEEDED_OPTION = "xla_cpu_experimental_ynn_fusion_type"  # empty: no code of YNNPACK can be inside

_metadata = find("jax.experimental.xla_metadata", "set_xla_metadata")
_inside = contextvars.ContextVar("inside_a_kernel", default=False)
_fusing = contextvars.ContextVar("with_kernels", default=False)


def can_fuse() -> bool:
    """Tell whether internals are on, and this JAX is one that kernels have been tested with."""
    return bool(_one_kernel and _metadata) and jax.__version_info__[:2] <= _NEWEST_TESTED


def with_kernels(allowed: bool = True) -> Any:
    """Return a context for tracing a program that will be compiled with `NEEDED_OPTION`.

    Only there does `one_kernel` make kernels. It is also a decorator.
    """
    return holding(_fusing, allowed and can_fuse())


def without_kernels() -> Any:
    """Return a context for tracing what may go into a program whose options are not ours."""
    return holding(_fusing, False)


def making_kernels() -> bool:
    """Tell whether `one_kernel` makes kernels in the code that is being traced."""
    return _fusing.get()


def one_kernel(compute: Callable[[], T]) -> T:
    """Return `compute()`, compiled as a single kernel where that is possible.

    It is plain code under `vmap`, off a CPU, or if it is too large or has an unlisted operation.
    Calls may nest, and the outermost one that fits is the kernel.
    """
    if not making_kernels():
        return compute()
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    jaxpr = traced.jaxpr
    if jaxpr.effects:  # such as printing, in a user's own part
        return compute()
    # What only passes through must not be copied by the kernel.
    given = {id(name): value for name, value in zip(jaxpr.constvars, traced.consts, strict=True)}
    made = [name for name in jaxpr.outvars if id(name) not in given]
    body = core.ClosedJaxpr(jaxpr.replace(constvars=[], invars=jaxpr.constvars, outvars=made), [])
    results = iter(_one_kernel.bind(*traced.consts, body=body))
    leaves = [given[id(name)] if id(name) in given else next(results) for name in jaxpr.outvars]
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def kernel_of(function: Callable[..., T]) -> Callable[..., T]:
    """Return the same function, with each call of it compiled as `one_kernel`."""
    return lambda *arguments: one_kernel(lambda: function(*arguments))


def is_tiny(function: Callable[..., Any], *arguments: Any) -> bool:
    """Tell whether a user's function may join a kernel: it has no loop, and does little in all.

    `tests/kernels/random_programs.py` tries the emitter on such functions.
    """
    if not can_fuse():
        return False
    steps = list(equations(jax.make_jaxpr(function)(*arguments).jaxpr))
    loops = any(equation.primitive.name == "while" for equation in steps)
    return not loops and sum(map(_work, steps)) <= _MOST_WORK


def _work(equation: Any) -> float:
    """Return an operation's elements or products, or infinity if the emitter may not know it."""
    kinds = [name.aval for name in (*equation.invars, *equation.outvars)]
    if equation.primitive.name not in _SAFE or not all(map(_is_ordinary, kinds)):
        return math.inf
    if equation.primitive.name == "clamp" and kinds[0].dtype == bool:
        return math.inf
    work = max((result.aval.size for result in equation.outvars), default=0)
    if equation.primitive.name != "dot_general":
        return work
    (summed, _), (batched, _) = equation.params["dimension_numbers"]
    plain = len(summed) == 1 and not batched and all(kind.ndim <= 2 for kind in kinds)
    floats = len({kind.dtype for kind in kinds}) == 1 and kinds[0].dtype.kind == "f"
    return work * kinds[0].shape[summed[0]] if plain and floats else math.inf


@functools.lru_cache(maxsize=1024)
def _is_ordinary(kind: Any) -> bool:
    """Tell whether a type is that of a non-empty array which the emitter can handle."""
    if not isinstance(kind, jax.core.ShapedArray):  # a token, or a reference
        return False
    return kind.size > 0 and (_is_key(kind) or kind.dtype.name in _TYPES)


def _as_kernel(body: Program, *arrays: Array) -> list[Array]:
    """Call a program on these arrays, marked so that XLA emits the call as one function."""

    def kernel(*arrays: Array) -> list[Array]:
        # The emitter also aborts on an argument that it finds no use for, so each gets one.
        used = functools.reduce(_using, arrays, jnp.array(False))
        return [*_plainly(*arrays, body=body), used]

    # Without the barrier XLA would move constants inside, and leave their arguments unused.
    first, *others, _ = jax.jit(kernel)(*lax.optimization_barrier(arrays))
    marked = _metadata.set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return [marked, *others]


@jax.jit  # traced once for each shape, of hundreds of arguments
def _using(used: Array, array: Array) -> Array:
    """Fold an array's first entry into a flag, so that the array counts as used."""
    numbers = jax.random.key_data(array) if _is_key(array) else array
    return used ^ (numbers.ravel()[0] != 0)


def _is_key(array: Any) -> bool:
    """Tell whether an array, or the type of one, holds JAX's typed random keys."""
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _plainly(*arrays: Array, body: Program) -> list[Array]:
    """Run the program, which is what `one_kernel` means wherever it makes no kernel."""
    return core.jaxpr_as_fun(body)(*arrays)


def _lower_for_a_cpu(context: Any, *values: Any, body: Program) -> Any:
    """Lower `one_kernel` to a kernel if it fits and is in no other, and else to plain code."""
    usable = not _inside.get() and body.out_avals and all(map(_is_ordinary, body.in_avals))
    if not (usable and all(_work(equation) <= _MOST_WORK for equation in equations(body.jaxpr))):
        return mlir.lower_fun(core.jaxpr_as_fun(body))(context, *values)
    with holding(_inside, True):
        return mlir.lower_fun(functools.partial(_as_kernel, body))(context, *values)


def _batched(arrays: Any, axes: Any, body: Program) -> tuple[Any, list[int]]:
    """Map the plain program over the batch, as the rule of `one_kernel` under `vmap`."""
    results = jax.vmap(core.jaxpr_as_fun(body), tuple(axes))(*arrays)
    return results, [0] * len(results)


_one_kernel = primitive(
    "one_kernel", _plainly, lambda *_, body: body.out_avals, _batched, _lower_for_a_cpu
)
