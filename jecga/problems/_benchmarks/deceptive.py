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
    """A sum over blocks of variables, maximized. `groups` is the true linkage."""

    def __init__(self, objective: Any, dim: Any, size: int, shuffle: Any, **keywords: Any) -> None:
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
        keywords |= {"dim": dim, "maximize": True, "optimum": dim // size, "accuracy": 1e-9}
        super().__init__(objective, 0, 1, args=(blocks,), **keywords)


def rdp(dim: int = 20, shuffle: int | bool | None = None) -> BlockProblem:
    """The real deceptive function on [0, 1]: a pair scores 1 only if both are at least 0.8.

    Elsewhere its slope leads to the origin. `shuffle`, a seed, scatters the pairs.
    """
    return BlockProblem(_real_traps, dim, 2, shuffle, name="rdp")


def traps(dim: int = 20, k: int = 4, shuffle: int | bool | None = None) -> BlockProblem:
    """Concatenated traps of `k` bits: a block scores 1 for all ones, else (k - 1 - ones) / k."""
    k = _checks.whole_number("k", k, 2, MAX_DIM)
    return BlockProblem(_bit_traps, dim, k, shuffle, integer=True, name="traps")


def _real_traps(x: Vector, blocks: Int[Array, "B 2"]) -> Scalar:
    u, v = x[blocks[:, 0]], x[blocks[:, 1]]
    return jnp.sum(jnp.where((u >= 0.8) & (v >= 0.8), 1, 0.8 - jnp.sqrt((u**2 + v**2) / 2)))


def _bit_traps(x: Vector, blocks: Int[Array, "B k"]) -> Scalar:
    ones, k = x[blocks].sum(axis=1), blocks.shape[1]
    return jnp.sum(jnp.where(ones == k, k, k - 1 - ones)) / k
