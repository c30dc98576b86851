"""The built-in problems by name."""

import inspect
from collections.abc import Callable, Iterable
from functools import partial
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
    **{name: partial(classic, name) for name in CLASSIC},
    **{f"cec2005/f{number}": partial(cec2005, number) for number in range(1, 26)},
    "rdp": rdp,
    "traps": traps,
    "exploration": exploration,
    "triangular": partial(exploration, sine=False),
    **{f"dispatch{size}": partial(built_in, size) for size in SYSTEMS},
}


def names() -> list[str]:
    """Return the name of every built-in problem, as `get` takes it."""
    return list(_MAKERS)


def get(name: str, /, dim: int | None = None, **options: Any) -> Problem:
    """Return a built-in problem by its name.

    Args:
        name: One of `names()`, in any letter case.
        dim: The number of variables. Each problem has its own default.
        **options: Keywords of the function that makes the problem, such as `shuffle` or `demand`.

    Raises:
        InputError: If the name or an option is unknown, or the problem cannot have that `dim`.

    Example:
        >>> jecga.problems.get("rastrigin", dim=5).dim
        5
    """
    return make(name, maker_of(name), dim, options)


def maker_of(name: Any) -> Callable[..., Problem]:
    """Return the function that makes the built-in problem of that name, or refuse the name."""
    return _MAKERS[_checks.one_of("problem", str(name).lower(), _MAKERS)]


def make(
    name: str,
    maker: Callable[..., Any],
    dim: int | None,
    options: dict[str, Any],
    insist: bool = True,
    other_keys: Iterable[str] = (),
) -> Problem:
    """Return the problem that `maker` makes from `options`, which are checked first.

    A problem of another size than `dim` is refused if we `insist`. The refusal of an unknown option
    also suggests `other_keys`, which the caller has handled.
    """
    signature = signature_of(maker) or inspect.Signature()
    parameters = signature.parameters
    if all(each.kind is not each.VAR_KEYWORD for each in parameters.values()):
        for option in options:
            if option not in parameters:
                known = [*parameters, *other_keys] or ["(none)"]
                raise _checks.unknown(f"option of {name}", option, known)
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
