"""CEC 2005 (Suganthan et al.): F1 to F14 here, and the entry point for all 25.

The constants come from `optproblems`. They are arguments of the objective, so that functions of
one shape share one compiled program.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jecga import _checks
from jecga._checks import InputError, shown
from jecga._user.problem import Problem
from jecga.problems import _formulas as formulas
from jecga.problems._benchmarks import composition
from jecga.problems._formulas import Scalar, Vector

DIMS = (2, 10, 30, 50)
_NOISE = {4: 0.4, 17: 0.2, 24: 0.1, 25: 0.1}
_START = {7: (0, 600), 25: (2, 5)}  # these two have no bounds


class _Constants(NamedTuple):
    """The numbers that tell F1 to F14 apart. `formula` is a place in _FORMULAS."""

    formula: Any
    shift: Any  # (D,)
    matrix: Any  # (D, D); it multiplies rows from the right
    cosine_matrix: Any  # (D, D), for F12 alone
    noise: Any
    bias: Any


def _shifted(formula: Any, offset: float = 0) -> Any:
    """Return `formula` as a function of x and the constants, with its origin moved."""
    return lambda x, c: formula(x - c.shift + offset)


def _rotated(formula: Any) -> Any:
    """Return `formula` as a function of x and the constants, moved and then rotated."""
    return lambda x, c: formula((x - c.shift) @ c.matrix)


def _schwefel_2_13(x: Vector, c: _Constants) -> Scalar:
    """Return F12 without its bias: the squared distance between two sums of sines and cosines."""
    sines, cosines = jnp.sin(x) - jnp.sin(c.shift), jnp.cos(x) - jnp.cos(c.shift)
    return formulas.sphere(sines @ c.matrix + cosines @ c.cosine_matrix)


_FORMULAS = {
    1: _shifted(formulas.sphere),
    2: _rotated(formulas.sphere),  # the matrix forms the partial sums; F4 is this with noise
    3: _rotated(formulas.elliptic),
    5: _rotated(lambda z: jnp.max(abs(z))),
    6: _shifted(formulas.rosenbrock, 1),
    7: _rotated(formulas.griewank),
    8: _rotated(formulas.ackley),
    9: _shifted(formulas.rastrigin),
    10: _rotated(formulas.rastrigin),
    11: _rotated(formulas.weierstrass),
    12: _schwefel_2_13,
    13: _shifted(formulas.griewank_of_rosenbrock, 1),
    14: _rotated(formulas.scaffer),
}


def _plain(x: Vector, c: _Constants) -> Scalar:
    """Return the value of the noise-free function from F1 to F14 that the constants describe."""
    return lax.switch(c.formula, list(_FORMULAS.values()), x, c) + c.bias


def _noisy_schwefel(x: Vector, key: PRNGKeyArray, c: _Constants) -> Array:
    """Return F4, which is Schwefel's problem 1.2 with multiplicative noise."""
    return _FORMULAS[2](x, c) * (1 + c.noise * abs(jax.random.normal(key))) + c.bias


def cec2005(number: int, dim: int = 10, noise: bool = True) -> Problem:
    """Return a function of the CEC 2005 suite, with its optimum and its official accuracy level.

    Args:
        number: Which function, from 1 to 25. F7 and F25 have a start range and no bounds.
        dim: The number of variables: 2, 10, 30 or 50.
        noise: False silences the noisy F4, F17, F24 and F25.

    Raises:
        InputError: If the suite has no such function or dimension.

    Example:
        >>> jecga.problems.cec2005(9, dim=30).optimum
        -330.0
    """
    number = _checks.whole_number("CEC 2005 function number", number, 1, 25)
    if isinstance(dim, bool) or dim not in DIMS:
        raise InputError(f"dim={shown(dim)} is not defined for CEC 2005: use 2, 10, 30 or 50.")
    from optproblems import cec2005 as published  # slow to import

    dim = int(dim)
    source = getattr(published, f"F{number}")(dim)
    level = _NOISE.get(number, 0.0) if _checks.flag("noise", noise) else 0.0
    objective, constants = (_build if number < 15 else composition.build)(
        number, dim, source, level
    )
    return Problem(
        objective,
        source.min_bounds or -np.inf,
        source.max_bounds or np.inf,
        dim=dim,
        optimum=source.bias,
        accuracy=1e-6 if number <= 5 else 1e-2 if number <= 16 else 1e-1,
        noise=level > 0,
        start=_START.get(number),
        args=(constants,),
        name=f"cec2005/f{number}",
    )


def _build(number: int, dim: int, source: Any, noise: float) -> tuple[Any, Any]:
    """Return the objective and constants of one of F1 to F14, from its twin in `optproblems`."""
    shift = np.array(source.get_optimal_solutions()[0].phenome, float)
    matrix = cosine_matrix = np.array(getattr(source, f"matrix{dim}D", np.eye(dim)), float)
    if number in (2, 4):
        matrix = np.triu(np.ones((dim, dim)))
    elif number == 5:
        shift[3 * dim // 4 - 1 :] = 100  # as the organisers' C code has it, also at D = 2
        matrix = np.array(source.A, float)[:dim, :dim].T
    elif number == 12:
        matrix, cosine_matrix = np.array([source.a, source.b], float)[:, :dim, :dim].mT
    formula = list(_FORMULAS).index(2 if number == 4 else number)
    constants = _Constants(
        np.int32(formula), shift, matrix, cosine_matrix, noise, float(source.bias)
    )
    return _noisy_schwefel if noise else _plain, constants
