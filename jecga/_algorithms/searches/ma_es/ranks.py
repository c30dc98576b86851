"""What evolution strategies learn from a generation's ranks: weights, and signs of stagnation."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jecga._kernels.shapes import IntScalar, Scalar, Values


class Ranks(NamedTuple):
    """The recombination weights of a generation's members, and its best and median fitness."""

    positive: Values  # weights of the better half, which sum to 1
    negative: Values  # and of the worse half
    size: Scalar
    best: Scalar
    median: Scalar

    @classmethod
    def of(cls, fitness: Values, valid: Bool[Array | np.ndarray, " N"]) -> "Ranks":
        """Rank the `valid` members by comparing all pairs, which needs no sort."""
        row, size = np.arange(len(fitness), dtype=np.int32), valid.sum(dtype=fitness.dtype)
        others = jnp.where(valid, fitness, jnp.nan)[:, None]
        ahead = jnp.where(row[:, None] < row, others <= fitness, others < fitness)
        rank = jnp.where(ahead, 1.0, 0.0).sum(axis=0)
        preference = valid * jnp.log((size + 1) / (2 * rank + 2))
        positive, negative = preference.clip(0), preference.clip(None, 0)
        best, median = (
            jnp.min(jnp.where(valid & (rank >= place), fitness, jnp.inf))
            for place in (0, (size - 1) / 2)
        )
        return cls(positive / positive.sum(), negative / negative.sum(), size, best, median)

    @property
    def mu_eff(self) -> Scalar:
        """The effective number of parents."""
        return 1 / jnp.sum(self.positive**2)

    @property
    def spread(self) -> Scalar:
        """The gap between the median fitness and the best."""
        return self.median - self.best


class Stagnation(NamedTuple):
    """The sign that an evolution strategy has stalled: its generations' medians get no better."""

    first_median: Scalar
    best_median: Scalar
    generations: IntScalar  # since the best median

    @classmethod
    def begin(cls) -> "Stagnation":
        """Return the record before any generation."""
        worst = jnp.full((), jnp.inf, float)
        return cls(worst, worst, jnp.int32(0))

    def after(self, median: Scalar) -> "Stagnation":
        """Return the record after a generation that has this median fitness."""
        return Stagnation(
            jnp.where(self.first_median < jnp.inf, self.first_median, median),
            jnp.minimum(self.best_median, median),
            jnp.where(median < self.best_median, 0, self.generations + 1),
        )


def learning_rates(mu_eff: Array, dim: Array, parameters: Array | int) -> tuple[Array, Array]:
    """Return the rates of the rank-one and rank-mu updates, for so many `parameters` a variable.

    They are Akimoto and Hansen's ("Diagonal Acceleration for CMA-ES", 2020).
    """
    c_1 = 1 / (2 * (parameters + 1) * (dim + 1) ** 0.75 + mu_eff / 2)
    return c_1, jnp.minimum(c_1 * (mu_eff + 1 / mu_eff - 1.75), 1 - c_1)


def cumulated(path: Array, shift: Array, rate: Array, mu_eff: Array) -> Float[Array, "... D"]:
    """Return an evolution path after a shift of the mean. Without selection it stays standard."""
    return (1 - rate) * path + jnp.sqrt(rate * (2 - rate) * mu_eff) * shift
