"""Learning linkage by experiment, as in Munetomo and Goldberg's nonlinearity check (LINC).

Two variables interact if changing both does not have the sum of the effects of changing each.
A sweep tests every pair around one random point, in (D + 1)(D + 2) / 2 evaluations: far fewer
than the population from which the same pairs could be learned by statistics.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jecga._kernels import draw
from jecga.parts._types import Space

_SAME_EXCESSES, _CLEAR = 3, 100  # and a digit is so many times what floats blur
_COARSEST_DIGIT = 2e-4  # of the values
_DIGITS_OFF = 25  # four values are rounded, and those past a power of ten more coarsely
_FAINT = 1e-6  # of the values


def sweep_cost(dim: int) -> int:
    return (dim + 1) * (dim + 2) // 2


def far_apart(key: PRNGKeyArray, space: Space) -> tuple[Float[Array, " D"], Float[Array, " D"]]:
    """Two random points of the start range that differ much in every variable."""
    place, distance = draw.uniform(key, (2, space.dim))
    width = space.start_upper - space.start_lower
    distance = 0.25 + distance / 2
    if space.integer is not None:  # a whole number of steps, so that the value does change
        distance = jnp.where(space.integer, jnp.round(distance * width) / width, distance)
    return space.start_lower + place * width, space.start_lower + (place + distance) % 1 * width


class Sweep(NamedTuple):
    """Test t changes variables i - 1 and j - 1 of `base`, where t = j (j + 1) / 2 + i, i <= j."""

    base: Float[Array, " D"]
    other: Float[Array, " D"]
    values: Float[Array, " T"]  # infinite until they are told

    @classmethod
    def draw(cls, key: PRNGKeyArray, space: Space) -> "Sweep":
        return cls(*far_apart(key, space), jnp.full(sweep_cost(space.dim), jnp.inf, float))

    def points(self, tests: Int[Array, " N"]) -> Float[Array, "N D"]:
        j = ((jnp.sqrt(8.0 * tests + 2) - 1) / 2).astype(np.int32)
        i = tests - j * (j + 1) // 2
        variable = lax.iota(np.int32, len(self.base)) + 1
        return jnp.where((variable == i[:, None]) | (variable == j[:, None]), self.other, self.base)

    def interactions(self, space: Space) -> Bool[Array, "D D"]:
        """Pairs whose excess is more than rounding can explain, or is not a number."""
        variable = lax.iota(np.int32, len(self.base)) + 1
        i, j = jnp.minimum(variable[:, None], variable), jnp.maximum(variable[:, None], variable)
        both = self.values[j * (j + 1) // 2 + i]
        single = self.values[variable * (variable + 1) // 2]
        excess = (both - single) - (single[:, None] - self.values[0])
        largest = jnp.maximum(abs(both), jnp.maximum(abs(single).max(), abs(self.values[0])))
        rounding = 16 * len(variable) ** 0.5 * jnp.finfo(both.dtype).eps * largest
        if space.integer is None:  # steps of integers are alike, and so true excesses may be too
            rounding += _printing(jnp.triu(abs(excess), 1), rounding, largest)
        return ~(abs(excess) <= rounding) | ~(largest < jnp.finfo(both.dtype).max)


def reliability(values: Float[np.ndarray, "... T"], dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Tell, on the host, two ways in which sweeps link all variables without cause.

    Returns:
        Whether each has the values of all single changes, and whether only excesses as faint as
        the errors of float32 or of a solver hold its variables together.
    """
    variable = np.arange(1, dim + 1)
    i, j = np.minimum.outer(variable, variable), np.maximum.outer(variable, variable)
    base, single = values[..., :1], values[..., variable * (variable + 1) // 2]
    largest = np.maximum(abs(single), abs(base)).max(axis=-1)
    with np.errstate(all="ignore"):
        excess = (
            values[..., j * (j + 1) // 2 + i] - single[..., None] - (single - base)[..., None, :]
        )
        excess = abs(excess) / largest[..., None, None]
    strong = ~(excess < _FAINT) | (i == j)
    faint = ~strong & (excess > 16 * dim**0.5 * np.finfo(values.dtype).eps)
    reached = strong[..., 0, :]
    while ((further := (strong & reached[..., None]).any(axis=-2)) != reached).any():
        reached = further
    return largest < np.finfo(values.dtype).max, faint.any(axis=(-2, -1)) & ~reached.all(axis=-1)


def _printing(excess: Float[Array, "D D"], rounding: Array, largest: Array) -> Float[Array, ""]:
    """What printing the values can explain. Its sign is that many excesses are one last digit."""
    digit = jnp.min(jnp.where(excess > rounding, excess, jnp.inf))
    often = jnp.sum(abs(excess - digit) <= rounding) >= _SAME_EXCESSES
    clear = (digit > _CLEAR * rounding.max()) & (digit < _COARSEST_DIGIT * largest.max())
    return jnp.where(often & clear, _DIGITS_OFF * digit, 0)


def joined(groups: Int[Array, " D"], links: Bool[Array, "D D"]) -> Int[Array, " D"]:
    """The groups after merging every two that a link connects."""
    links = links | links.T | (groups[:, None] == groups)
    for _ in range(max(len(groups) - 2, 0).bit_length()):  # each pass doubles the chains' length
        links = jnp.any(links[:, :, None] & links, axis=1)
    return jnp.where(links, groups, len(groups)).min(axis=1)
