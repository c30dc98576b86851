"""Tracing a user's function, and refusing one that compiling would silently change."""

import functools
import itertools
import pickle
import random
import re
import types
import uuid
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jecga._checks import InputError
from jecga._host.calls.forks import note_start_of_jax
from jecga._internals import find
from jecga._kernels.jaxprs import Program, core, equations
from jecga._user.data import digest_of, is_key

_MOST_CAUSE = 900  # characters of JAX's own message
_ANY_PYTHON = "or use Problem.from_python for any Python function."
# The remedy for the first pattern that an error's type or text has.
_REMEDIES = {
    "BoolConversion": f"Write it with jax.numpy (jnp.where in place of `if`), {_ANY_PYTHON}",
    "BooleanIndex": f"Shapes cannot depend on values: use jnp.where for a mask, {_ANY_PYTHON}",
    "Tracer|Concretization": (
        "The point and args have no values while they are traced. Use jax.numpy in place of "
        f"NumPy, math and float(), bind sizes with functools.partial, {_ANY_PYTHON}"
    ),
    r"(?s)(?=.*(float|int)32).*(float|int)64": (
        "The point is float64, but jnp arrays made outside the function are float32. Make them "
        "with NumPy, or convert them inside it with .astype(x.dtype). If a jit of yours has "
        "used its NumPy arrays, call jax.clear_caches() first."
    ),
    "immutable": f"Write x = x.at[i].set(v) in place of x[i] = v, {_ANY_PYTHON}",
    "(positional|keyword-only) argument": "Give args= one value for each of its other parameters.",
    "": "Correct that in the function, or in args.",
}
_reproduced: set[int] = set()  # the codes of programs that came out the same when traced twice
_partial_eval = find("jax.interpreters.partial_eval", "dce_jaxpr")


def traced(call: Callable[..., Any], title: str, given: Any) -> tuple[Program, Any, int]:
    """Trace `call(*given)`, where `given` is a point, a key and `args`.

    Returns:
        The program, the shapes of its result, and a hash of its operations and all its numbers.

    Raises:
        InputError: naming the function by `title`, if it cannot be traced or if two traces differ.
    """

    def trace() -> tuple[Program, Any, str | None]:
        """Trace once, and return the program, its result's shapes and a digest of its numbers."""
        anew = functools.partial(call)  # which JAX cannot have cached
        try:
            program, result = jax.make_jaxpr(anew, return_shape=True)(*given)
        except InputError:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {error}".partition("\n\nFor simplicity")[0]
            remedy = next(text for sign, text in _REMEDIES.items() if re.search(sign, cause))
            shapes = jax.tree.map(np.shape, given[2])
            raise InputError(
                f"{title} cannot be traced on a point of shape {given[0].shape}"
                f"{f', and args of shapes {shapes!s:.200}' if shapes else ''}:\n"
                f"{cause[:_MOST_CAUSE]}\n{remedy}"
            ) from error
        return program, result, digest_of_numbers(program) if core else _lowered(anew, given)

    before = _generator_states()
    program, result, numbers = trace()
    after = _generator_states()
    code = code_of(program, numbers)
    if before != after or code not in _reproduced:
        again, _, new_numbers = trace()
        repeated = numbers == new_numbers or _differ_only_in_unused(program, again)
        # A function that seeds the generator leaves it in the same state each time.
        if not repeated or before != after != _generator_states():
            raise InputError(
                f"{title} differs from call to call, as with NumPy's random numbers, a clock or a "
                "counter. Compiling would freeze one call's values for all evaluations. For noise, "
                f"give noise=True and draw from the key with jax.random, {_ANY_PYTHON}"
            )
        _reproduced.add(code)
    return program, result, code


def code_of(program: Program, numbers: str | None) -> int:
    """Return a hash of a program's operations, and of a digest of its `numbers` if there is one."""
    text = re.sub("0x[0-9a-f]+", "", str(program))  # addresses differ from trace to trace
    callbacks = (
        _essence(getattr(equation.params.get("callback"), "callback_func", None))
        for equation in (equations(program.jaxpr) if core else ())
        if equation.outvars
    )
    return hash((text, numbers or uuid.uuid4(), *callbacks))  # unknown numbers equal no others


def digest_of_constants(program: Program) -> str:
    """Return a digest of the arrays that a program closes over, random keys aside."""
    return _digest(array for array in program.consts if not is_key(array))


def _generator_states() -> bytes:
    """Return the states of NumPy's and Python's global random generators, for comparing."""
    return pickle.dumps((np.random.get_state(), random.getstate()))


def digest_of_numbers(program: Program) -> str:
    """Return a digest of all constants in a program, however deep in its loops and calls."""
    arrays, operands = list(program.consts), list(program.jaxpr.outvars)
    for equation in equations(program.jaxpr):
        operands += equation.invars
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else [value]:
                arrays += inner.consts if isinstance(inner, core.ClosedJaxpr) else []
    return _digest(arrays + [each.val for each in operands if isinstance(each, core.Literal)])


def _essence(part: Any, depth: int = 2) -> Any:
    """Return what tells a host callback from others, though each trace may make it anew."""
    if isinstance(part, functools.partial):
        parts = [part.func, *part.args, *part.keywords.values()]
    elif isinstance(part, types.MethodType):
        parts = [part.__func__, part.__self__]
    elif isinstance(part, types.FunctionType):
        cells = (cell.cell_contents for cell in part.__closure__ or () if cell != types.CellType())
        parts = [part.__code__, *(part.__defaults__ or ()), *cells]
    else:
        return repr(part) if np.isscalar(part) else id(part)
    return tuple(_essence(each, depth - 1) for each in parts) if depth else id(part)


def _lowered(function: Callable[..., Any], given: Any) -> str | None:
    """Return a function's lowered text, which needs no internals, or None if it hides constants."""
    note_start_of_jax()
    try:
        text = jax.jit(function).trace(*given).lower(lowering_platforms=("cpu",)).as_text()
    except Exception:  # it may have no form for a CPU
        return None
    return None if re.search(r"jax\.const|__elided__", text) else text


def _differ_only_in_unused(*programs: Program) -> bool:
    """Tell whether programs have the same numbers, but for ones that do not bear on the results.

    `checkify` makes such programs, since it numbers its checks by a global counter.
    """

    def used_in(program: Program) -> str:
        jaxpr = program.jaxpr
        bare = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        live, used = _partial_eval.dce_jaxpr(bare, [True] * len(jaxpr.outvars))
        constants = itertools.compress(program.consts, used)
        return _digest(constants) + digest_of_numbers(core.ClosedJaxpr(live, []))

    try:
        return len(set(map(used_in, programs))) == 1
    except Exception:  # there are no internals, or programs have another form in this JAX
        return False


def _digest(constants: Iterable[Any]) -> str:
    """Return a digest of some constants of a program, which may be arrays or references."""
    return digest_of(each[...] if isinstance(each, jax.Ref) else each for each in constants)
