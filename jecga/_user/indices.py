"""Finding a result that rests on an index out of range, of which JAX says nothing.

JAX reads the nearest entry, and drops a write. Reading too far and discarding what was read is a
common idiom, so an overrun counts only if the result changes with what is read or written there.
"""

import contextlib
import functools
import linecache
import os
import re
import sysconfig
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jecga._internals import find
from jecga._kernels.jaxprs import Equation, Program, as_equation, call_rewritten, core, equations
from jecga._kernels.lapack import without_deadlocks

_checkify = find("jax.experimental.checkify", "checkify", "index_checks")
_Mode = lax.GatherScatterMode
_JAX, _LIBRARIES = os.path.dirname(jax.__file__) + os.sep, sysconfig.get_path("purelib")
_WRITE = re.compile(r"\]\s*\.(set|add|subtract|mul|multiply|divide|power|min|max|apply)\(")
_INDEXING = re.compile(r"\b(take|dynamic_|gather|get)\w*\(")
# These programs run a few times, so only their time to compile matters.
_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def may_overrun(program: Program) -> bool:
    """Tell whether the program has an index that JAX would clamp or drop without being asked."""
    return bool(core and _checkify) and any(map(_is_unchecked, equations(program.jaxpr)))


def shows_overrun(program: Program) -> bool:
    """Tell whether it has a plain number as an index that is out of range, as in `x[len(x)]`."""
    # JAX adds the axis's length to such a number, in case it is negative.
    sums = (each.invars for each in equations(program.jaxpr) if each.primitive.name == "add")
    pairs = ([term.val for term in s if isinstance(term, core.Literal)] for s in sums)
    return any(not -pair[1] <= pair[0] < pair[1] for pair in pairs if _are_two_integers(pair))


def overrun(call: Callable[..., Array], function: Any, *arguments: Any) -> str:
    """Describe the overrun on which `call(function, *arguments)` rests. It is "" if there is none.

    The programs are compiled once for each `function`, which must be hashable.
    """
    found = "an index is out of bounds"
    with contextlib.suppress(Exception):  # checkify cannot follow every program
        if not (error := _first_error(call, function, *arguments).get()):
            return ""
        found = error.partition(": ")[2].strip(" .") or found
    with contextlib.suppress(Exception):  # a host callback may refuse what was altered
        same = np.asarray(_with_altered(call, function, (1, 0, 0), *arguments))
        # Far up, and to the other side of zero, so that no maximum or threshold hides both.
        for change in (1, 8, 8), (-0.5, 0, -0.125):
            other = np.asarray(_with_altered(call, function, change, *arguments))
            if (np.isfinite(same) & np.isfinite(other) & (same != other)).any():
                return found
    return ""


@functools.partial(_jit, static_argnums=(0, 1))
def _first_error(call: Callable[..., Array], function: Any, *arguments: Any) -> Any:
    """Return the first index out of range that `checkify` finds in the call."""
    guarded = without_deadlocks(functools.partial(call, function))
    return _checkify.checkify(guarded, _checkify.index_checks)(*arguments)[0]


@functools.partial(_jit, static_argnums=(0, 1, 2))
def _with_altered(call: Callable[..., Array], function: Any, change: Any, *arguments: Any) -> Array:
    """Return the call's result with other numbers read, or written, at each bad index.

    For `change` (a, b, c), each number v that is read out of range becomes a v + b |v| + c.
    """

    def rule(equation: Equation) -> Equation | None:
        if not _is_unchecked(equation):
            return None
        return as_equation(functools.partial(_altered, equation, change), equation)

    guarded = without_deadlocks(functools.partial(call, function))
    return call_rewritten(rule, guarded, *arguments)


def _altered(equation: Equation, change: Any, array: Array, *operands: Array) -> list[Array]:
    """Perform one read or write, and apply `change` to it wherever its index is out of range."""
    name, settings, bind = equation.primitive.name, equation.params, equation.primitive.bind
    result = other = bind(array, *operands, **settings)
    # The programs differ only in these numbers, and so they round alike.
    factor, gain, shift = lax.optimization_barrier(tuple(map(np.float32, change)))
    if name.startswith("scatter"):
        nearest = bind(array, *operands, **settings | {"mode": _Mode.CLIP, "unique_indices": False})
        return [jnp.where(shift == 0, result, nearest)]
    if name == "dynamic_slice":
        # A longer slice may rely on being shifted back inside, which is documented.
        places = zip(array.shape, operands, settings["slice_sizes"], strict=False)
        outside = jnp.array(
            [(at < 0) | (at.astype(int) >= n) for n, at, size in places if size == 1]
        ).any()
    else:
        axes = settings["dimension_numbers"].start_index_map
        single = np.array([settings["slice_sizes"][axis] == 1 for axis in axes], bool)
        filling = settings | {"mode": _Mode.FILL_OR_DROP, "fill_value": True}
        outside = bind(jnp.zeros(array.shape, bool), jnp.where(single, operands[0], 0), **filling)
    if jnp.issubdtype(result.dtype, jnp.inexact):
        other = factor * result + gain * abs(result) + shift
    elif jnp.issubdtype(result.dtype, jnp.integer):
        other = jnp.where(shift > 0, result + 1, jnp.where(shift < 0, result // 2 - 1, result))
    elif result.dtype == bool:
        other = result ^ (shift != 0)
    return [jnp.where(outside, other.astype(result.dtype), result)]


def _is_unchecked(equation: Equation) -> bool:
    """Tell whether an operation is a read or a write of the user's that JAX would clamp.

    A program is the same with mode="drop" as with no mode, so only its source can tell.
    """
    name, settings = equation.primitive.name, equation.params
    if name == "gather":
        kind, mode = equation.outvars[0].aval.dtype, settings["mode"]
        if mode == _Mode.FILL_OR_DROP:  # `jnp.take` fills in NaN, but for integers an extreme one
            signed = jnp.issubdtype(kind, np.signedinteger)
            return signed and settings["fill_value"] == np.iinfo(kind).min
        # In a vmap, `x[i]` has the mode CLIP, and collapses no axis.
        if mode != _Mode.PROMISE_IN_BOUNDS and settings["dimension_numbers"].collapsed_slice_dims:
            return False
    elif not name.startswith(("scatter", "dynamic_slice")):
        return False
    path, source = _source_of(equation)
    if path.startswith(_JAX) or re.search(r"\bmode\s*=", source):
        return False
    if name.startswith("scatter"):
        return bool(_WRITE.search(source)) and not path.startswith(_LIBRARIES)
    # JAX's other functions, such as `interp` and `median`, look after their own indices.
    return not source.endswith(")") or bool(_INDEXING.search(source))


def _source_of(equation: Equation) -> tuple[str, str]:
    """Return the file and the expression that made the equation, outside JAX if there is one."""
    with contextlib.suppress(AttributeError, IndexError):
        stack = equation.source_info.traceback
        frames = list(zip(*stack.raw_frames(), strict=True))
        frame = next(
            (each for each in frames if not each[0].co_filename.startswith(_JAX)), frames[0]
        )
        path, (first, start, last, end) = frame[0].co_filename, stack.code_addr2location(*frame)
        lines = [line.encode() for line in linecache.getlines(path)[first - 1 : last]] or [b""]
        return path, b"".join([*lines[:-1], lines[-1][:end]])[start:].decode(errors="replace")
    return "", ""


def _are_two_integers(values: list[Any]) -> bool:
    """Tell whether the constant terms of a sum are exactly two signed integers."""
    return len(values) == 2 and all(np.asarray(value).dtype.kind == "i" for value in values)
