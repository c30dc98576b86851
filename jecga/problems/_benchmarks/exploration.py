"""Su & Yu's exploration problems: a wide local optimum at 0 and a narrow global one at 1."""

import jax.numpy as jnp
from jaxtyping import Array

from jecga import _checks
from jecga._user.problem import Problem
from jecga.problems._formulas import Scalar, Vector, cos_turns


def exploration(row: float = 10, ropv: float = 1.1, sine: bool = True, dim: int = 1) -> Problem:
    """Return Su & Yu's problem of two peaks on [0, 1], to be maximized.

    It falls from 1 at 0 to 0 at 1 - 1/`row`, and then rises to `ropv` at 1. The paper defines no
    success; here it is to come within 1% of the gap between the two peaks.

    Args:
        row: The ratio of the whole width to that of the higher peak.
        ropv: The ratio of the two peaks' values.
        sine: Whether the two triangles are multiplied by cos(20 pi x).
        dim: The number of variables, whose values add up.

    Raises:
        InputError: If a ratio is not above 1.

    Example:
        >>> jecga.problems.exploration(ropv=1.5).optimum
        1.5
    """
    row = _checks.real_number("row", row, 1, above=True)
    ropv = _checks.real_number("ropv", ropv, 1, above=True)
    waves = 10.0 if _checks.flag("sine", sine) else 0.0
    problem = Problem(
        _two_peaks,
        0,
        1,
        dim=dim,
        maximize=True,
        accuracy=(ropv - 1) / 100,
        args=(row, ropv, waves),
        name="exploration" if sine else "triangular",
    )
    problem.optimum = ropv * problem.dim
    return problem


def _two_peaks(x: Vector, row: Array, ropv: Array, waves: Array) -> Scalar:
    """Return the sum over the variables of two triangles, times a cosine of `waves` turns."""
    triangles = jnp.maximum(1 - x / (1 - 1 / row), ropv * (1 - (1 - x) * row))
    return jnp.sum(triangles * cos_turns(waves * x))
