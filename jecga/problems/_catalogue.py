"""The built-in problems by name."""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any

from jecga import _checks
from jecga._checks import InputError, shown
from jecga._user.problem import Problem
from jecga._user.signatures import signature_of
from jecga.problems._benchmarks.cec2005 import cec2005
from jecga.problems._benchmarks.classic import CLASSIC, classic
from jecga.problems._benchmarks.deceptive import rdp, traps
from jecga.problems._benchmarks.exploration import exploration
from jecga.problems._dispatch.problem import SYSTEMS, built_in

_MAKERS: dict[str, Callable[..., Problem]] = {
    **{name: functools.partial(classic, name) for name in CLASSIC},
    **{f"cec2005/f{number}": functools.partial(cec2005, number) for number in range(1, 26)},
    "rdp": rdp,
    "traps": traps,
    "exploration": exploration,
    "triangular": functools.partial(exploration, sine=False),
    **{f"dispatch{size}": functools.partial(built_in, size) for size in SYSTEMS},
}


def names() -> list[str]:
    """Every name that `get` knows."""
    return list(_MAKERS)


def get(name: str, /, dim: int | None = None, **options: Any) -> Problem:
    """A built-in problem. `options` are the keywords of the function that makes it."""
    return make(name, maker_of(name), dim, options)


def maker_of(name: Any) -> Callable[..., Problem]:
    if not isinstance(name, str) or name.lower() not in _MAKERS:
        raise _checks.unknown("problem", name, _MAKERS)
    return _MAKERS[name.lower()]


def make(
    name: str,
    maker: Callable[..., Any],
    dim: int | None,
    options: dict[str, Any],
    insist: bool = True,
    other_keys: Iterable[str] = (),
) -> Problem:
    """Call `maker` with checked options. A problem of fixed size ignores `dim` unless we insist."""
    signature = signature_of(maker) or inspect.Signature()
    parameters = signature.parameters
    open_ended = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    for option in options:
        if option not in parameters and not open_ended:
            raise _checks.unknown(
                f"option of {name}", option, [*parameters, *other_keys] or ["(none)"]
            )
    if dim is not None and "dim" in parameters:
        options = options | {"dim": dim}
    try:
        signature.bind(**options)
    except TypeError as error:
        raise InputError(f"{name}: {error}. Give it as an option.") from None
    problem = maker(**options)
    if not isinstance(problem, Problem):
        raise InputError(f"{name} gives {shown(problem)}: it must give a jecga.Problem.")
    if insist and dim not in (None, problem.dim):
        raise InputError(f"dim={dim}, but {name} has {problem.dim} variables: leave dim out.")
    return problem
