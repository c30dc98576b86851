"""A sweep: the tests of all pairs of variables around one point."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jecga._algorithms.numerics.passes import usable
from jecga._kernels.shapes import Labels

_ROUNDINGS = 16  # of a float, times the root of D, that an excess may have by chance
_FAINT = 1e-6  # of the values: float32 or a solver's errors could cause such an excess
_COARSEST_DIGIT = 2e-4  # of the values
_DIGITS_OFF = 25  # four values are rounded, and those past a power of ten more coarsely


def sweep_cost(dim: int) -> int:
    """Return the number of tests in a sweep: the point, each variable, and each pair."""
    return 1 + dim * (dim + 1) // 2


def changed_in_tests(dim: int) -> Int[np.ndarray, "2 T"]:
    """Return the two variables that each test changes, counted from 1. A 0 stands for none.

    Test k changes variable k alone, up to k = D.
    """
    return np.insert(np.triu_indices(dim + 1, 1), 0, 0, axis=1).astype(np.int32)


def links_in(fitness: Float[Array, " T"], dim: int, real: bool) -> Bool[Array, "2 D D"]:
    """Return the pairs that may interact, judged by a sweep's values, and those that surely do.

    A pair may interact if rounding cannot explain its excess, or if a value has failed. Among
    `real` variables, values that were printed with few digits are allowed for.
    """
    (first, second), values = changed_in_tests(dim), usable(fitness)
    excess = abs((values - values[second]) - (values[first] - values[0]))
    largest = jnp.maximum(abs(values), abs(values[: 1 + dim]).max())
    rounding = _ROUNDINGS * dim**0.5 * jnp.finfo(values.dtype).eps * largest
    if real:  # steps of integers are alike, and so true excesses may be too
        # The sign of printing is that several excesses are exactly one last digit.
        digit = jnp.where(excess > _DIGITS_OFF * rounding, excess, jnp.inf).min()
        often = jnp.sum(abs(excess - digit) <= rounding) > 2
        rounding += jnp.where(often & (digit < _COARSEST_DIGIT * largest), _DIGITS_OFF * digit, 0)
    tests = np.zeros((1 + dim, 1 + dim), np.int32)
    tests[first, second] = range(len(values))
    return jnp.stack([~(excess <= rounding), excess > _FAINT * largest])[:, tests[1:, 1:]]


def joined(groups: Labels, links: Bool[Array, "D D"]) -> Int[Array, " D"]:
    """Return the groups after merging every two that a link connects."""
    links = links | links.T | (groups[:, None] == groups)
    for _ in range(len(groups).bit_length()):  # each pass doubles the chains' length
        links = jnp.any(links[:, :, None] & links, axis=1)
    return jnp.where(links, groups, len(groups)).min(axis=1)
