"""Tracing a user's function, and refusing what JAX would silently get wrong."""

import functools
import hashlib
import random
import re
import textwrap
import types
import uuid
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jecga._checks import InputError
from jecga._host.calls.forks import note_start_of_jax
from jecga._internals import find
from jecga._kernels.jaxprs import Program, core, equations, operations
from jecga._user.data import digest_of, is_key
from jecga._user.indices import may_overrun, shows_overrun
from jecga._user.signatures import signature_of

_MOST_CAUSE = 900  # characters of JAX's own message
_MOST_REMEMBERED = 4096
_ANY_PYTHON = "or use Problem.from_python for any Python function."
_reproduced: set[int] = set()
_partial_eval = find("jax.interpreters.partial_eval", "dce_jaxpr")


class Traced(NamedTuple):
    result: Any  # its shapes
    code: int  # a hash of its operations and all its numbers
    constants: str  # a digest of the arrays that it closes over
    operations: set[str]
    indexes: bool  # it has an index that may be out of range
    suspect: bool  # and one that plainly is


def traced(call: Callable[..., Any], title: str, dim: int, args: tuple[Any, ...]) -> Traced:
    """`call` takes a point, a key and `args`. Errors name it by `title`."""

    def trace() -> tuple[Program, Any, str | None]:
        def anew(x: Any, key: Any, data: Any) -> Any:  # which JAX cannot have cached
            return call(x, key, data)

        given = inputs(dim, args)
        try:
            program, result = jax.make_jaxpr(anew, return_shape=True)(*given)
        except InputError:
            raise
        except Exception as error:
            cause = str(error).partition("\n\nFor simplicity")[0].strip()[:_MOST_CAUSE]
            raise InputError(
                f"{title} cannot be traced on a point of shape ({dim},):\n"
                f"{textwrap.indent(f'{type(error).__name__}: {cause}', '    ')}\n"
                f"{_advice(error, args)}"
            ) from error
        return program, result, _numbers_in(program) if core else _lowered(anew, given)

    before = _generator_states()
    program, result, numbers = trace()
    after = _generator_states()
    text = re.sub("0x[0-9a-f]+", "", str(program))  # addresses differ from trace to trace
    # With unknown numbers, it equals no other.
    code = hash((text, numbers or uuid.uuid4(), *_callbacks_in(program)))
    constants = digest_of(_held(array) for array in program.consts if not is_key(array))
    if before != after or code not in _reproduced:
        again, _, new_numbers = trace()
        repeated = numbers == new_numbers or _differ_only_in_unused(program, again)
        # A function that seeds the generator leaves it in the same state each time.
        if not repeated or (before != after and after != _generator_states()):
            raise InputError(
                f"{title} differs from call to call, as with NumPy's random numbers, a clock or a "
                "counter. Compiling would freeze one call's values for all evaluations. For noise, "
                f"give noise=True and draw from the key with jax.random, {_ANY_PYTHON}"
            )
        if len(_reproduced) > _MOST_REMEMBERED:
            _reproduced.clear()
        _reproduced.add(code)
    indexes = may_overrun(program)
    suspect = indexes and shows_overrun(program)
    return Traced(result, code, constants, operations(text), indexes, suspect)


def inputs(dim: int, args: tuple[Any, ...]) -> tuple[Any, Any, tuple[Any, ...]]:
    """Return the point, the key and the args on which a function is traced."""
    return np.zeros(dim), jax.eval_shape(jax.random.key, 0), args


def check_arguments(
    function: Any, arguments: list[Any], keywords: Any, title: str, given: int
) -> None:
    try:
        if (signature := signature_of(function, wrapped=False)) is not None:
            signature.bind(*arguments, **keywords)
    except TypeError as error:
        raise InputError(
            f"{title} cannot take a point and the {given} value{'s' * (given != 1)} in args: "
            f"{error}. Give args= one value for each of its other parameters."
        ) from None


def _advice(error: Exception, args: tuple[Any, ...]) -> str:
    text, errors = str(error), jax.errors
    if isinstance(error, errors.TracerBoolConversionError):
        return f"Write it with jax.numpy (jnp.where in place of `if`), {_ANY_PYTHON}"
    if isinstance(error, errors.NonConcreteBooleanIndexError):
        return f"Shapes cannot depend on values: use jnp.where in place of a mask, {_ANY_PYTHON}"
    if isinstance(error, errors.JAXTypeError | errors.JAXIndexError) or "Tracer" in text:
        return (
            "The point and args have no values while they are traced. Use jax.numpy in place of "
            f"NumPy, math and float(), bind sizes with functools.partial, {_ANY_PYTHON}"
        )
    if re.search("(float|int)32", text) and re.search("(float|int)64", text):
        return (
            "The point is float64, but jnp arrays made outside the function are float32. Make them "
            "with NumPy, or convert them inside it with .astype(x.dtype). If a jit of yours has "
            "used its NumPy arrays, call jax.clear_caches() first."
        )
    if "immutable" in text:
        return f"Write x = x.at[i].set(v) in place of x[i] = v, {_ANY_PYTHON}"
    shapes = ", ".join(str(np.shape(leaf)) for leaf in jax.tree.leaves(args)[:8])
    if "missing" in text and "argument" in text:
        return "Give args= one value for each of its other parameters."
    return "Correct that in the function" + (
        f", or in args, whose shapes are {shapes}." if shapes else "."
    )


def _generator_states() -> Any:
    _, words, position, *normal = np.random.get_state()
    return np.asarray(words).tobytes(), position, normal, random.getstate()


def _numbers_in(program: Program) -> str:
    """A digest of all its constants, however deep."""
    arrays, operands = list(program.consts), list(program.jaxpr.outvars)
    for equation in equations(program.jaxpr):
        operands += equation.invars
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else [value]:
                arrays += inner.consts if isinstance(inner, core.ClosedJaxpr) else []
    arrays += [operand.val for operand in operands if isinstance(operand, core.Literal)]
    return digest_of(map(_held, arrays))


def _callbacks_in(program: Program) -> Iterator[Any]:
    """Yield what tells its host callbacks from others, though a trace may make them anew."""

    def essence(part: Any, depth: int = 2) -> Any:
        if isinstance(part, functools.partial):
            parts = [part.func, *part.args, *part.keywords.values()]
        elif isinstance(part, types.MethodType):
            parts = [part.__func__, part.__self__]
        elif isinstance(part, types.FunctionType):
            cells = (
                cell.cell_contents for cell in part.__closure__ or () if cell != types.CellType()
            )
            parts = [part.__code__, *(part.__defaults__ or ()), *cells]
        else:
            return repr(part) if np.isscalar(part) else id(part)
        return tuple(essence(each, depth - 1) for each in parts) if depth else id(part)

    for equation in equations(program.jaxpr) if core else ():
        if (callback := equation.params.get("callback")) and equation.outvars:
            yield essence(getattr(callback, "callback_func", None))


def _lowered(function: Callable[..., Any], given: tuple[Any, ...]) -> str | None:
    """A digest of it and its constants that needs no internals. None if they do not show."""
    note_start_of_jax()
    try:
        text = jax.jit(function).trace(*given).lower(lowering_platforms=("cpu",)).as_text()
    except Exception:  # it may have no form for a CPU
        return None
    hidden = "jax.const" in text or "__elided__" in text
    return None if hidden else hashlib.sha256(text.encode()).hexdigest()


def _differ_only_in_unused(one: Program, other: Program) -> bool:
    """In numbers that do not bear on the results: `checkify` counts its own checks."""

    def used_in(program: Program) -> str:
        jaxpr = program.jaxpr
        bare = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        live, used = _partial_eval.dce_jaxpr(bare, [True] * len(jaxpr.outvars))
        constants = (array for array, kept in zip(program.consts, used, strict=False) if kept)
        return digest_of(map(_held, constants)) + _numbers_in(core.ClosedJaxpr(live, []))

    try:
        return bool(core and _partial_eval) and used_in(one) == used_in(other)
    except Exception:  # programs have another form in this release of JAX
        return False


def _held(constant: Any) -> Any:
    return constant[...] if isinstance(constant, jax.Ref) else constant
