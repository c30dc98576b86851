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
from jecga._user.data import is_key

_checkify = find("jax.experimental.checkify", "checkify", "index_checks")
_Mode = lax.GatherScatterMode
_JAX, _LIBRARIES = os.path.dirname(jax.__file__) + os.sep, sysconfig.get_path("purelib")
_WRITE = re.compile(r"\]\s*\.(set|add|subtract|mul|multiply|divide|power|min|max|apply)\(")
_INDEXING = re.compile(r"\b(take|dynamic_|gather|get)\w*\(")
# For (a, b, c), a number v that is read out of range becomes a v + b |v| + c: the same, far up,
# and on the other side of zero, so that no maximum or threshold hides both changes.
_CHANGES = (1, 0, 0), (1, 8, 8), (-0.5, 0, -0.125)


def may_overrun(program: Program) -> bool:
    """Tell whether the program has an index that JAX would clamp or drop without being asked."""
    return bool(core and _checkify) and any(map(_is_unchecked, equations(program.jaxpr)))


def shows_overrun(program: Program) -> bool:
    """Tell whether a program has a plain number as an index out of range, as in `x[len(x)]`."""
    # JAX adds the axis's length to such a number, in case it is negative.
    for equation in equations(program.jaxpr):
        match equation.primitive.name, equation.invars:
            case "add", [core.Literal(val=index), core.Literal(val=length)]:
                if np.result_type(index).kind == "i" and not -length <= index < length:
                    return True
    return False


def overrun(call: Callable[..., Array], function: Any, *arguments: Any) -> str:
    """Describe the overrun on which `call(function, *arguments)` rests. It is "" if there is none.

    The programs are compiled once for each `function`, which must be hashable.
    """
    found = "an index is out of bounds"
    with contextlib.suppress(Exception):  # checkify cannot follow every program
        if not (error := _probed(call, function, None, *arguments).get()):
            return ""
        found = error.partition(": ")[2].strip(" .") or found
    with contextlib.suppress(Exception):  # a host callback may refuse what was altered
        same, *others = (np.asarray(_probed(call, function, each, *arguments)) for each in _CHANGES)
        if np.any(np.isfinite(same) & np.isfinite(others) & (same != others)):
            return found
    return ""


# These programs run a few times, so only their time to compile matters.
@functools.partial(
    jax.jit, static_argnums=(0, 1, 2), compiler_options={"xla_backend_optimization_level": 0}
)
def _probed(call: Callable[..., Array], function: Any, change: Any, *arguments: Any) -> Any:
    """Return the call's result with one of the `_CHANGES` at each index that is out of range.

    With no `change`, return the first such index that `checkify` finds.
    """

    def rule(equation: Equation) -> Equation | None:
        altered = functools.partial(_altered, equation, change)
        return as_equation(altered, equation) if _is_unchecked(equation) else None

    compute = without_deadlocks(lambda: call(function, *arguments))
    if change is None:
        return _checkify.checkify(compute, _checkify.index_checks)()[0]
    return call_rewritten(rule, compute)


def _altered(equation: Equation, change: Any, array: Array, *operands: Array) -> list[Array]:
    """Perform one read or write, and apply `change` to it wherever its index is out of range."""
    name, settings = equation.primitive.name, equation.params
    bind = functools.partial(equation.primitive.bind, **settings)
    result = bind(array, *operands)
    # The programs differ only in these numbers, and so they round alike.
    factor, gain, shift = lax.optimization_barrier(tuple(map(np.float32, change)))
    if name.startswith("scatter"):  # the write goes to the nearest entry, and is not dropped
        nearest = bind(array, *operands, mode=_Mode.CLIP, unique_indices=False)
        return [jnp.where(shift == 0, result, nearest)]
    if is_key(result):
        return [result]
    # A longer slice may rely on being shifted back inside, which is documented.
    single = np.equal(settings["slice_sizes"], 1)
    if name == "dynamic_slice":
        starts = jnp.array(operands, int)
        outside = jnp.any(single & ((starts < 0) | (starts >= np.array(array.shape))))
    else:
        starts = operands[0] * single[list(settings["dimension_numbers"].start_index_map)]
        outside = bind(
            jnp.zeros(array.shape, bool), starts, mode=_Mode.FILL_OR_DROP, fill_value=True
        )
    other = factor * result + gain * abs(result) + shift
    other = other > 0 if result.dtype == bool else other.astype(result.dtype)
    return [jnp.where(outside, other, result)]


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
