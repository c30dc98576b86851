"""The eight functions of Chen & Chen 2010, section 5.1."""

import numpy as np
from jax import lax
from jaxtyping import Array

from jecga._user.problem import Problem
from jecga.problems import _formulas as formulas
from jecga.problems._formulas import Scalar, Vector

# Half the width of each function's box.
CLASSIC = {
    "sphere": 100,
    "rosenbrock": 2.048,
    "ackley": 32.768,
    "griewank": 600,
    "weierstrass": 0.5,
    "rastrigin": 5.12,
    "noncontinuous-rastrigin": 5.12,
    "schwefel": 500,
}

# The printed constant 418.9829 is rounded up, so each variable leaves this much at 420.9687.
_SCHWEFEL_REST = 418.9829 - 418.9828872724337


def classic(name: str, dim: int = 10) -> Problem:
    """Return the classic function of that name as a problem in `dim` variables."""
    reach, index = CLASSIC[name], np.int32(list(CLASSIC).index(name))
    problem = Problem(_any_of_them, -reach, reach, dim=dim, optimum=0, args=(index,), name=name)
    if name == "schwefel":
        problem.optimum = _SCHWEFEL_REST * problem.dim
    return problem


def _any_of_them(x: Vector, index: Array) -> Scalar:
    """Return the value of the function at `index` in CLASSIC, so that all share one program."""
    return lax.switch(index, [getattr(formulas, name.replace("-", "_")) for name in CLASSIC], x)
