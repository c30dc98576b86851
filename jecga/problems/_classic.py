"""The eight functions of Chen & Chen 2010, section 5.1."""

from jecga._problem import Problem
from jecga.problems import _formulas as formulas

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
    formula, reach = CLASSIC[name]
    problem = Problem(formula, -reach, reach, dim=dim, optimum=0, name=name)
    if name == "schwefel":
        problem.optimum = _SCHWEFEL_REST * problem.dim
    return problem
