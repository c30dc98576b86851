"""How many points `auto` asks for."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jecga._algorithms.protocol import Step
from jecga._kernels.shapes import IntScalar, Scalar

_SMALL_BUDGET = 200  # evaluations for each variable
_AMPLE_BUDGET = 500  # times D^2

# Among few variables. Populations are multiples of the default one, so that none is padded.
LARGEST_POPULATION = 512  # in one step
USUAL_DIM = 10  # at which the constants hold as they stand
POPULATIONS_IN_A_STEP = 6  # more would save few steps, and make every step of a wide batch dearer

# Among many. No shape grows faster than the number of variables.
LARGEST_BLOCK = 100  # variables in one full matrix
ROWS = 96  # the most points of one step
TILES = 4, 24, ROWS  # steps ask for multiples of the first


def default_population(dim: int) -> int:
    """Return the usual population of CMA-ES on so many variables."""
    return 4 + int(3 * math.log(max(dim, 2)))


def is_small(budget: int, dim: int) -> bool:
    """Return whether a budget is so small that an evaluation is worth much time and many steps."""
    return budget <= _SMALL_BUDGET * dim


def most_rows(dim: int) -> int:
    """Return the most points of one step among few variables."""
    return POPULATIONS_IN_A_STEP * default_population(dim)


def slowness(dim: int) -> float:
    """Return how many times less one generation or iteration gains than on ten variables."""
    return max(dim / USUAL_DIM, 1)


def scarcity(step: Step) -> Scalar:
    """Return a factor from 1 to 2, which is above 1 if many variables leave only a few restarts."""
    dim, budget = step.space.dim, step.task.budget.astype(float)
    return jnp.clip(_AMPLE_BUDGET * dim**2 / budget, 1, min(slowness(dim), 2))


def generations_to_converge(dim: int) -> int:
    """Return about how many generations MA-ES takes with a large population."""
    return 40 + 8 * dim


def multiple_of(size: int, rows: Array) -> IntScalar:
    """Round `rows` down to a multiple of `size`, but not to 0."""
    return jnp.maximum(rows.astype(np.int32) // size, 1) * size


def whole_tiles(rows: Array) -> IntScalar:
    """Round `rows` up to a multiple of the smallest tile of many variables."""
    return -(-rows // TILES[0]) * TILES[0]
