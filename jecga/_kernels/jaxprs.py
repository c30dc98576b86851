"""Walking and rewriting a traced program, however deep in its loops, branches and calls.

JAX does not promise the form of its programs. Where `core` is None, only `operations`,
`primitive` and `call_rewritten` may be called.
"""

import re
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np

from jecga._internals import find

T = TypeVar("T")
Jaxpr: TypeAlias = Any
Program: TypeAlias = Any  # a jaxpr with its constants
Equation: TypeAlias = Any
Rule = Callable[[Equation], Equation | None]  # None for one that is to stay

_CLASSES = "ClosedJaxpr", "Jaxpr", "JaxprEqn", "Literal", "Primitive"
core = find("jax.extend.core", *_CLASSES, "jaxpr_as_fun", "jaxprs_in_params")
mlir = find("jax.interpreters.mlir", "lower_fun", "register_lowering")
_batching = find("jax.interpreters.batching", "primitive_batchers")


def operations(program: Program | str) -> set[str]:
    """Return the names of a program's operations, read from its text.

    Those on references are missing, and a few other words are among them.
    """
    return set(re.findall(r"(?<== )[\w-]+|\b[\w-]+(?=\[)", str(program)))


def primitive(name: str, plain: Any, kinds: Any, batched: Any, lower_for_a_cpu: Any) -> Any:
    """Define a JAX operation with a list of results, or return None without internals.

    `plain` computes it, `kinds` gives its results' types, and `batched` is its rule under `vmap`.
    """
    if not (core and mlir and _batching):
        return None
    new = core.Primitive(name)
    new.multiple_results = True
    new.def_impl(plain)
    new.def_abstract_eval(kinds)
    _batching.primitive_batchers[new] = batched
    mlir.register_lowering(new, mlir.lower_fun(plain))
    mlir.register_lowering(new, lower_for_a_cpu, platform="cpu")
    return new


def equations(jaxpr: Jaxpr) -> Iterator[Equation]:
    """Yield all operations of a program, however deep in its loops, branches and calls."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def call_rewritten(rule: Rule, compute: Callable[[], T], copying: bool = False) -> T:
    """Return `compute()`, with the operations that `rule` gives in place of its own.

    If `copying`, the NumPy arrays that it closes over are replaced by copies. Without internals
    it is called as it is.
    """
    if core is None:
        return compute()
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    constants = [x.copy() if copying and isinstance(x, np.ndarray) else x for x in traced.consts]
    results = core.jaxpr_as_fun(core.ClosedJaxpr(_rewritten(traced.jaxpr, rule, {}), constants))()
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def with_numbers_as_inputs(program: Program) -> tuple[Program, list[Any]]:
    """Return a program that first takes the arrays and floats that this one closes over, and those.

    Exponents stay, since XLA has short ways to some powers. So do floats inside loops and calls.
    """

    def is_number(name: Any, equation: Equation) -> bool:
        floating = isinstance(name, core.Literal) and name.aval.dtype.name.startswith("float")
        return floating and equation.primitive.name != "pow"

    jaxpr = program.jaxpr
    numbers = [name for each in jaxpr.eqns for name in each.invars if is_number(name, each)]
    inputs = jax.make_jaxpr(lambda *_: ())(*_shapes_of(numbers)).jaxpr.invars
    unused = iter(inputs)
    rewritten = [
        each.replace(invars=[next(unused) if is_number(n, each) else n for n in each.invars])
        for each in jaxpr.eqns
    ]
    names = [*jaxpr.constvars, *inputs, *jaxpr.invars]
    bare = jaxpr.replace(constvars=[], invars=names, eqns=rewritten)
    values = [np.asarray(name.val, name.aval.dtype) for name in numbers]
    return core.ClosedJaxpr(bare, []), [*program.consts, *values]


def _shapes_of(names: list[Any]) -> list[jax.ShapeDtypeStruct]:
    """Return the shapes and types of some of a program's variables or numbers."""
    kinds = (name.aval for name in names)
    return [jax.ShapeDtypeStruct(k.shape, k.dtype, weak_type=k.weak_type) for k in kinds]


def as_equation(function: Callable[..., list[Any]], old: Equation) -> Equation:
    """Return a call of `function` that takes the operands of `old`, and gives its results."""
    (call,) = jax.make_jaxpr(jax.jit(function))(*_shapes_of(old.invars)).eqns
    return call.replace(invars=old.invars, outvars=old.outvars)


def _rewritten(part: Any, rule: Rule, done: dict[int, Any]) -> Any:
    """Apply `rule` to all operations in a part of a program. An unchanged part is not copied."""
    if isinstance(part, core.Jaxpr):  # first, since newer releases of JAX have one class for both
        if id(part) not in done:
            new = _rewritten(part.eqns, rule, done)
            done[id(part)] = part if new is part.eqns else part.replace(eqns=new)
        return done[id(part)]
    if isinstance(part, core.ClosedJaxpr):
        inner = _rewritten(part.jaxpr, rule, done)
        return part if inner is part.jaxpr else core.ClosedJaxpr(inner, part.consts)
    if isinstance(part, core.JaxprEqn):
        if (replacement := rule(part)) is not None:
            return replacement
        values = _rewritten(old := list(part.params.values()), rule, done)
        new = dict(zip(part.params, values, strict=True))
        return part if values is old else part.replace(params=new)
    if isinstance(part, list | tuple):
        items = [_rewritten(item, rule, done) for item in part]
        if any(new is not old for new, old in zip(items, part, strict=True)):
            return getattr(part, "_make", type(part))(items)
    return part
