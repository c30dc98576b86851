"""Gaussian process regression, with a Matérn 5/2 kernel and a length scale for each variable.

See Rasmussen and Williams, "Gaussian Processes for Machine Learning" (2006), chapters 2 and 5.
Points are in units of the range, and values are standardized.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jecga._algorithms.numerics.kernel_solve import kernel_solve
from jecga._kernels.shapes import Points, Values

# The medians of a length and of the noise's variance, and the deviation of the latter's logarithm.
# The priors are log-normal, and all their other numbers are 1.
_LENGTH, _NOISE, _NOISE_DEVIATION = 0.25, 1e-3, 2.5
_LEAST_NOISE = 1e-6


def prior(dim: int) -> Float[Array, "2 D+2"]:
    """Return the means and deviations of the logarithms of the lengths, variance and noise."""
    means = np.log([_LENGTH * dim**0.5] * dim + [1, _NOISE])
    return jnp.array([means, np.r_[np.ones(dim + 1), _NOISE_DEVIATION]], float)


class GaussianProcess(NamedTuple):
    """A Gaussian process that has been given some points' values."""

    points: Float[Array, "M D"]
    known: Bool[Array, " M"]
    unordered: Bool[Array, " D"]  # such a variable's values are all equally far apart
    hyperparameters: Float[Array, " D+2"]
    whitening: Float[Array, "M M"]  # the inverse of the covariance's Cholesky factor
    weights: Float[Array, " M"]

    @classmethod
    def fitted(
        cls, points: Array, values: Float[Array, " M"], unordered: Array, hyperparameters: Array
    ) -> "GaussianProcess":
        """Return the process given these values, of which NaN stands for one that is not known."""
        identity = jnp.eye(len(values))
        blank = cls(points, ~jnp.isnan(values), unordered, hyperparameters, identity, values)
        factor, weights = kernel_solve(blank._covariance(hyperparameters), jnp.zeros(()), values)
        return blank._replace(
            whitening=solve_triangular(factor, identity, lower=True), weights=weights
        )

    def gradient(self) -> Float[Array, " D+2"]:
        """Return the gradient of the hyperparameters' log posterior."""
        pull = jnp.outer(self.weights, self.weights) - self.whitening.T @ self.whitening
        pull *= self.known[:, None] & self.known
        likelihood = jax.grad(lambda own: jnp.sum(pull * self._covariance(own)) / 2)
        means, deviations = prior(len(self.unordered))
        return likelihood(self.hyperparameters) - (self.hyperparameters - means) / deviations**2

    def at(self, points: Points) -> tuple[Values, Values]:
        """Return the mean and the standard deviation that the process predicts at these points."""
        kernel = self._kernel(points, self.hyperparameters) * self.known
        variance = jnp.exp(self.hyperparameters[-2]) - jnp.sum((kernel @ self.whitening.T) ** 2, 1)
        return kernel @ self.weights, jnp.sqrt(variance.clip(_LEAST_NOISE**2))

    def _covariance(self, hyperparameters: Array) -> Float[Array, "M M"]:
        """Return the covariance of the values at the process's own points, noise included."""
        noise = jnp.exp(hyperparameters[-1]) + _LEAST_NOISE * jnp.exp(hyperparameters[-2])
        return self._kernel(self.points, hyperparameters) + noise * jnp.eye(len(self.known))

    def _kernel(self, points: Points, hyperparameters: Array) -> Float[Array, "N M"]:
        """Return the kernel between these points and the process's own."""
        gaps = points.T[:, :, None] - self.points.T[:, None]
        squares = jnp.where(self.unordered[:, None, None], (gaps != 0) / 4, gaps**2)
        scaled = jnp.sum(jnp.exp(-2 * hyperparameters[:-2, None, None]) * squares, axis=0)
        apart = jnp.sqrt(5 * scaled + _LEAST_NOISE**2)
        return jnp.exp(hyperparameters[-2] - apart) * (1 + apart + apart**2 / 3)
