"""Problems that cannot be solved without their linkage: real and binary traps."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jecga import _checks
from jecga._checks import MAX_DIM, InputError
from jecga._user.problem import Problem
from jecga.problems._formulas import Scalar, Vector


class BlockProblem(Problem):
    """A sum over blocks of variables, to be maximized. `groups` has the true linkage."""

    def __init__(self, objective: Any, dim: Any, size: int, shuffle: Any, **keywords: Any) -> None:
        """Divide `dim` variables into blocks of `size`, which the seed `shuffle` may scatter."""
        dim = _checks.whole_number("dim", dim, 1, MAX_DIM)
        if dim % size:
            raise InputError(f"dim={dim} does not divide into blocks: give a multiple of {size}.")
        order = np.arange(dim, dtype=np.int32)
        if shuffle is not None and shuffle is not False:
            seed = _checks.whole_number("shuffle", 0 if shuffle is True else shuffle, 0, 2**32 - 1)
            # The legacy generator's stream is frozen, so a seed always names the same problem.
            order = np.random.RandomState(seed).permutation(order)
        blocks = order.reshape(-1, size)
        self.groups: list[list[int]] = sorted(sorted(block) for block in blocks.tolist())
        super().__init__(
            objective,
            0,
            1,
            dim=dim,
            maximize=True,
            optimum=dim // size,
            accuracy=1e-9,
            args=(blocks,),
            **keywords,
        )


def rdp(dim: int = 20, shuffle: int | bool | None = None) -> BlockProblem:
    """Return the real deceptive function on [0, 1], to be maximized.

    A pair of variables scores 1 only if both are at least 0.8. Elsewhere its slope leads to 0.

    Args:
        dim: The number of variables, which must be even.
        shuffle: A seed that scatters the pairs. By default, neighbours are paired.

    Raises:
        InputError: If `dim` is odd, or `shuffle` is no seed.

    Example:
        >>> jecga.problems.rdp(4).groups
        [[0, 1], [2, 3]]
    """
    return BlockProblem(_real_traps, dim, 2, shuffle, name="rdp")


def traps(dim: int = 20, k: int = 4, shuffle: int | bool | None = None) -> BlockProblem:
    """Return concatenated traps of bits, to be maximized.

    A block of `k` bits scores 1 if all are ones, and otherwise (k - 1 - ones) / k.

    Args:
        dim: The number of bits, which must be a multiple of `k`.
        k: The number of bits in a block.
        shuffle: A seed that scatters the blocks. By default, a block's bits are neighbours.

    Raises:
        InputError: If `dim` does not divide into blocks, or `shuffle` is no seed.

    Example:
        >>> jecga.problems.traps(6, k=3).groups
        [[0, 1, 2], [3, 4, 5]]
    """
    k = _checks.whole_number("k", k, 2, MAX_DIM)
    return BlockProblem(_bit_traps, dim, k, shuffle, integer=True, name="traps")


def _real_traps(x: Vector, blocks: Int[Array, "B 2"]) -> Scalar:
    """Return the sum of the real deceptive function over the pairs of variables in `blocks`."""
    u, v = x[blocks[:, 0]], x[blocks[:, 1]]
    return jnp.sum(jnp.where((u >= 0.8) & (v >= 0.8), 1, 0.8 - jnp.sqrt((u**2 + v**2) / 2)))


def _bit_traps(x: Vector, blocks: Int[Array, "B k"]) -> Scalar:
    """Return the sum of the trap function over the blocks of bits in `blocks`."""
    ones, k = x[blocks].sum(axis=1), blocks.shape[1]
    return jnp.sum(jnp.where(ones == k, k, k - 1 - ones)) / k
