"""A sweep: the tests of all pairs of variables around one point."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jecga._algorithms.numerics.passes import usable
from jecga._algorithms.numerics.rounding import COARSEST, Rounding
from jecga._kernels.shapes import Labels

# The last digit of printed values is at least so many times what floats blur, and at most this
# share of the values.
_FINEST_DIGIT, _COARSEST_DIGIT = 100, 2e-4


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
    `real` variables, values that were printed with few digits are allowed for. A pair surely
    interacts if not even float32 or a solver's errors could explain its excess.
    """
    (first, second), values = changed_in_tests(dim), usable(fitness)
    excess = abs((values - values[second]) - (values[first] - values[0]))
    largest = jnp.maximum(abs(values), abs(values[: 1 + dim]).max())
    rounding = Rounding(largest, 0 * largest).tolerance(largest, dim)
    if real:  # steps of integers are alike, and so true excesses may be too
        # The sign of printing is that several excesses are exactly one last digit.
        digit = jnp.where(excess > rounding, excess, jnp.inf).min()
        printed = jnp.sum(abs(excess - digit) <= rounding) > 2
        printed &= digit > _FINEST_DIGIT * rounding.max()
        printed &= digit < _COARSEST_DIGIT * largest.max()
        rounding = Rounding(largest, jnp.where(printed, digit, 0)).tolerance(largest, dim)
    tests = np.zeros((1 + dim, 1 + dim), np.int32)
    tests[first, second] = range(len(values))
    return jnp.stack([~(excess <= rounding), excess > COARSEST * largest])[:, tests[1:, 1:]]


def joined(groups: Labels, links: Bool[Array, "D D"]) -> Int[Array, " D"]:
    """Return the groups after merging every two that a link connects."""
    links = links | links.T | (groups[:, None] == groups)
    for _ in range(len(groups).bit_length()):  # each pass doubles the chains' length
        links = jnp.any(links[:, :, None] & links, axis=1)
    return jnp.where(links, groups, len(groups)).min(axis=1)
