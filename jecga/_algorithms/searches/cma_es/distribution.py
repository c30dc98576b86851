"""The normal distribution of CMA-ES, and its updates, with negative weights."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jecga._algorithms.numerics import recombination
from jecga._algorithms.numerics.bounds import fold, unfold, useful_deviation
from jecga._kernels import draw
from jecga._kernels.control import count_up
from jecga._kernels.fuse import one_kernel
from jecga._kernels.index import take
from jecga._kernels.small import cholesky, weighted_scatter
from jecga.parts import Space


class Recombined(NamedTuple):
    """A ranked generation's weighted sums, in the terms of its standard normal draws."""

    mu_eff: Float[Array, ""]  # the effective number of parents
    negative_sum: Float[Array, ""]  # the sum of the negative weights
    shift: Float[Array, " D"]
    scatter: Float[Array, "D D"]


class Distribution(NamedTuple):
    """In units of the range, on an unbounded space that `fold` maps into the bounds."""

    mean: Float[Array, " D"]
    sigma: Float[Array, ""]
    covariance: Float[Array, "D D"]
    factor: Float[Array, "D D"]  # upper triangular
    covariance_path: Float[Array, " D"]
    sigma_path: Float[Array, " D"]
    groups: Int[Array, " D"]
    updates: Int[Array, ""]

    @classmethod
    def around(cls, point: Array, sigma: Array, groups: Array, space: Space) -> "Distribution":
        mean, identity, zero = unfold(point, space), jnp.eye(space.dim), jnp.zeros(space.dim)
        return cls(mean, sigma, identity, identity, zero, zero, groups, jnp.int32(0))

    def sample(
        self, key: PRNGKeyArray, members: Int[Array, " N"], space: Space
    ) -> Float[Array, "N D"]:
        """These members of the generation that `key` stands for."""
        draws = draw.normal_rows(key, members, space.dim)
        return fold(self.mean + self.sigma * (draws @ self.factor), space)

    def recombined(
        self, key: PRNGKeyArray, ranked: Int[Array, "S N"], size: Int[Array, ""]
    ) -> Recombined:
        """From the generation's members, best first, N at a time.

        Drawing them again is cheaper than carrying them from step to step.
        """
        dim, rank = len(self.mean), np.arange(ranked.size).reshape(ranked.shape) + 1
        preference = jnp.log((size.astype(float) + 1) / 2) - np.log(rank)
        preference = jnp.where(rank <= size, preference, 0).astype(float)
        positive, negative = recombination.signed_weights(preference)
        mu_eff = 1 / jnp.sum(positive**2)
        negative_sum = recombination.negative_total(negative, mu_eff, *self._rates(mu_eff), dim)

        def add(part: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            draws = draw.normal_rows(key, take(ranked, part), dim)
            lengths = jnp.maximum(jnp.sum(draws**2, axis=1), 1e-9)
            weights = take(positive, part) - negative_sum * take(negative, part) * dim / lengths
            shift, scatter = take(positive, part) @ draws, weighted_scatter(weights, draws)
            return sums[0] + shift, sums[1] + scatter

        sums = jnp.zeros(dim), jnp.zeros((dim, dim))
        parts = -(-size // ranked.shape[1])
        sums = add(jnp.int32(0), sums) if len(ranked) == 1 else count_up(parts, add, sums)
        return Recombined(mu_eff, negative_sum, *sums)

    def adapted(self, sums: Recombined, space: Space) -> "Distribution":
        moved = one_kernel(lambda: self._moved(sums, space)._within(space))
        return moved._replace(factor=cholesky(moved.covariance))

    @property
    def broken(self) -> Bool[Array, ""]:
        """Whether floats can no longer hold the covariance."""
        return ~jnp.isfinite(self.sigma * self.factor).all()

    @property
    def deviation(self) -> Float[Array, " D"]:
        diagonal = jnp.eye(len(self.mean), dtype=bool)
        return self.sigma * jnp.sqrt(jnp.sum(jnp.where(diagonal, self.covariance, 0), axis=0))

    @property
    def _linked(self) -> Bool[Array, "D D"]:
        return self.groups[:, None] == self.groups

    def _rates(self, mu_eff: Array) -> tuple[Array, Array]:
        """Of the rank-one and the rank-mu update. Smaller groups have less to learn."""
        span = jnp.sqrt(self._linked.sum(dtype=float))
        c_1 = 2 / ((span + 1.3) ** 2 + mu_eff)
        c_mu = 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((span + 2) ** 2 + mu_eff)
        return c_1, jnp.minimum(1 - c_1, c_mu)

    def _moved(self, sums: Recombined, space: Space) -> "Distribution":
        dim, mu_eff, updates = space.dim, sums.mu_eff, self.updates + 1
        c_c = (4 + mu_eff / dim) / (dim + 4 + 2 * mu_eff / dim)
        c_sigma = (mu_eff + 2) / (dim + mu_eff + 3)
        c_1, c_mu = self._rates(mu_eff)

        shift = sums.shift @ self.factor
        sigma_path = recombination.cumulated(self.sigma_path, sums.shift, c_sigma, mu_eff)
        length = jnp.sum(sigma_path**2) / dim
        steady = length / (1 - (1 - c_sigma) ** (2.0 * updates)) < 2 + 4 / (dim + 1)
        path = recombination.cumulated(self.covariance_path, steady * shift, c_c, mu_eff)
        # XLA may compute the 32-bit draws twice and round them differently, which skews the sum.
        scatter = self.factor.T @ ((sums.scatter + sums.scatter.T) / 2 @ self.factor)
        kept = 1 - c_1 * (1 - ~steady * c_c * (2 - c_c))
        kept -= c_mu * (1 - sums.negative_sum)
        covariance = kept * self.covariance + c_1 * jnp.outer(path, path) + c_mu * scatter
        relative_length = jnp.sqrt(length) / recombination.expected_length(dim)
        growth = recombination.log_sigma_change(relative_length, c_sigma, mu_eff, dim)
        return self._replace(
            mean=self.mean + self.sigma * shift,
            sigma=self.sigma * jnp.exp(growth),
            covariance=jnp.where(self._linked, covariance, 0),
            covariance_path=path,
            sigma_path=sigma_path,
            updates=updates,
        )

    def _within(self, space: Space) -> "Distribution":
        deviation = self.deviation
        stretch = useful_deviation(deviation, space) / deviation
        return self._replace(covariance=self.covariance * jnp.outer(stretch, stretch))
