"""The eight functions of Chen & Chen 2010, section 5.1."""

import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jecga._user.problem import Problem
from jecga.problems import _formulas as formulas
from jecga.problems._formulas import Scalar, Vector

# name: (formula, half the width of its box)
CLASSIC = {
    "sphere": (formulas.sphere, 100),
    "rosenbrock": (formulas.rosenbrock, 2.048),
    "ackley": (formulas.ackley, 32.768),
    "griewank": (formulas.griewank, 600),
    "weierstrass": (formulas.weierstrass, 0.5),
    "rastrigin": (formulas.rastrigin, 5.12),
    "noncontinuous-rastrigin": (formulas.noncontinuous_rastrigin, 5.12),
    "schwefel": (formulas.schwefel, 500),
}

# The printed constant 418.9829 is rounded up, so each variable leaves this much at 420.9687.
_SCHWEFEL_REST = 418.9829 - 418.9828872724337


def classic(name: str, dim: int = 10) -> Problem:
    reach, index = CLASSIC[name][1], np.int32(list(CLASSIC).index(name))
    problem = Problem(_any_of_them, -reach, reach, dim=dim, optimum=0, args=(index,), name=name)
    if name == "schwefel":
        problem.optimum = _SCHWEFEL_REST * problem.dim
    return problem


def _any_of_them(x: Vector, index: Int[Array, ""]) -> Scalar:
    """One objective for all eight, so that they share a compiled program."""
    return lax.switch(index, [formula for formula, _ in CLASSIC.values()], x)
