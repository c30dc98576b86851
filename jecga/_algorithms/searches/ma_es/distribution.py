"""A normal distribution that is adapted through a factor of its covariance matrix.

This is Beyer and Sendhoff's MA-ES ("Simplify Your CMA-ES", 2017). We add negative weights, and use
other learning rates. It may be padded, so that blocks of different sizes are updated together.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jecga._algorithms.numerics.bounds import fold, unfold, useful_deviation
from jecga._algorithms.searches.ma_es.ranks import Ranks, cumulated, learning_rates
from jecga._kernels.shapes import Scalar
from jecga._kernels.small import weighted_scatter
from jecga.parts import Space


class Recombined(NamedTuple):
    """Weighted sums of a ranked generation's standard normal draws. Those of its parts add up."""

    mu_eff: Scalar
    shift: Float[Array, " K"]
    better: Float[Array, "K K"]  # the scatter of the better half
    worse: Float[Array, "K K"]  # and of the worse half's directions, at a mean square length of 1

    @classmethod
    def of(cls, draws: Float[Array, "N K"], ranks: Ranks, parts: Any = 1) -> "Recombined":
        """Return the sums of one of so many equal `parts` of a generation."""
        positive, lengths = ranks.positive / parts, jnp.sum(draws**2, axis=1)
        worse = weighted_scatter(ranks.negative / parts / (lengths + (lengths == 0)), draws)
        return cls(ranks.mu_eff, positive @ draws, weighted_scatter(positive, draws), worse)


class Distribution(NamedTuple):
    """It is in units of the range, on an unbounded space that `fold` maps into the bounds."""

    mean: Float[Array, " K"]
    sigma: Scalar  # the root of the mean variance
    factor: Float[Array, "K K"]  # a row for each variable, and zeros for padding
    path: Float[Array, " K"]

    @classmethod
    def around(cls, point: Float[Array, " K"], sigma: Array, space: Space) -> "Distribution":
        """Return a round distribution around a point, with a deviation of `sigma` ranges."""
        return cls(unfold(point, space), sigma, jnp.eye(len(point)), jnp.zeros(len(point)))

    @property
    def deviation(self) -> Float[Array, " K"]:
        """Each variable's standard deviation."""
        return self.sigma * jnp.linalg.norm(self.factor, axis=1)

    def sample(self, draws: Float[Array, "N K"], space: Space) -> Float[Array, "N K"]:
        """Return the points for these standard normal draws, which are zero in the padding."""
        return fold(self.mean + self.sigma * (draws @ self.factor.T), space)

    def adapted(self, sums: Recombined, linked: Bool[Array, "K K"], space: Space) -> "Distribution":
        """Return the distribution after a generation.

        It learns correlations only between `linked` variables, and the fewer they are the faster.
        A variable that is not linked to itself is padding.
        """
        real, mu_eff = linked.any(axis=0), sums.mu_eff
        dim = real.sum(dtype=float)
        c_1, c_mu = learning_rates(mu_eff, dim, (linked.sum(dtype=float) / dim + 1) / 2)
        c_sigma = (mu_eff + 2) / (dim + mu_eff + 5)
        path = real * cumulated(self.path, sums.shift, c_sigma, mu_eff)
        # The negative weights sum to no more than keeps the matrix positive definite.
        negative = jnp.minimum(c_1 + c_mu, (1 - c_1 - c_mu) / dim)
        change = c_1 * jnp.outer(path, path) + c_mu * sums.better - negative * dim * sums.worse
        kept = 1 - (c_1 + c_mu - negative) / 2
        factor = kept * self.factor + self.factor @ (linked * change / 2)

        damping = 1 + c_sigma + 2 * jnp.maximum(jnp.sqrt((mu_eff - 1).clip(0) / (dim + 1)) - 1, 0)
        length = jnp.linalg.norm(path) / jnp.sqrt(dim - 0.5)  # beside its expected value
        sigma = self.sigma * jnp.exp(jnp.minimum(c_sigma / damping * (length - 1), 1))
        mean = self.mean + self.sigma * (self.factor @ sums.shift)
        return Distribution(mean, sigma, factor, path).within(real, space)

    def within(self, real: Bool[Array, " K"], space: Space) -> "Distribution":
        """Return the distribution with deviations that are of use, and all its scale in `sigma`."""
        lengths = jnp.linalg.norm(self.factor, axis=1)
        allowed = real * useful_deviation(self.sigma * lengths, space)
        longest = allowed.max()  # its square may not be a float
        sigma = longest * jnp.sqrt(jnp.sum((allowed / longest) ** 2) / real.sum(dtype=float))
        stretch = jnp.where(real, allowed / sigma / lengths, 0)
        return self._replace(sigma=sigma, factor=self.factor * stretch[:, None])
