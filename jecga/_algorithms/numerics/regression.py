"""A kernel regression: a quadratic within the groups, and a Matérn kernel for what that misses.

Points come whitened, so that those of interest have a length of about 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jecga._algorithms.numerics.kernel_solve import kernel_solve
from jecga._kernels.shapes import Points, Scalar, Values

MOST_POINTS = 128  # a fit costs their cube
_LINEAR = 10  # the weight of the linear terms, beside the quadratic's 1
# A value is trusted to a share of its height above the best, as no objective is quite quadratic.
_DOUBT, _LEAST_HEIGHT = 1e-3, 0.1


def points_for(dim: int) -> int:
    """Return how many points are worth keeping for a fit: about three for each coefficient."""
    return min(3 * (max(dim, 4) + 1) * (max(dim, 4) + 2) // 2, MOST_POINTS)


class Regression(NamedTuple):
    """A fitted model, as a weight for each of its points."""

    points: Float[Array, "M D"]
    weights: Float[Array, " M"]
    floor: Scalar
    groups: Int[Array, " D"]
    diagonal: float  # a further weight of the squares of single variables
    matern: float

    @classmethod
    def fitted(
        cls,
        points: Float[Array, "M D"],
        values: Float[Array, " M"],
        usual: Scalar,
        groups: Int[Array, " D"],
        diagonal: float,
        matern: float,
    ) -> "Regression":
        """Fit the model to these values, of which NaN stands for one that is not known.

        `usual` is the height above the best value that a good point has.
        """
        floor = jnp.nanmin(values)
        heights, points = values - floor, jnp.where(jnp.isnan(values)[:, None], 0, points)
        blank = cls(points, heights, floor, groups, diagonal, matern)
        doubt = _DOUBT * (_LEAST_HEIGHT + jnp.where(heights > 0, heights / usual, 0)) ** 2
        return blank._replace(weights=kernel_solve(blank._kernel(points), doubt, heights)[1])

    def at(self, points: Points) -> Values:
        """Return the model's predictions at these points."""
        return self.floor + self._kernel(points) @ self.weights

    def newton_steps(self, dampings: Float[np.ndarray, " K"]) -> Float[Array, "K D"]:
        """Return a damped Newton step from the origin on the quadratic, for each damping.

        Negative curvatures are taken as positive.
        """
        squares, linked = self.weights @ self.points**2, self.groups[:, None] == self.groups
        hessian = linked * ((self.weights[:, None] * self.points).T @ self.points)
        hessian += jnp.diag(squares.sum() + self.diagonal * squares)
        curvatures, axes = jnp.linalg.eigh(2 * hessian)
        gradient, curvatures = _LINEAR * self.weights @ self.points @ axes, abs(curvatures)
        damping = dampings.astype(gradient.dtype)[:, None] * curvatures.max()
        return -(gradient / (curvatures + damping)) @ axes.T

    def _kernel(self, a: Points) -> Float[Array, "N M"]:
        """Return the kernel between these points and the model's own."""

        def pairs(points: Array) -> Array:
            linked = self.groups[:, None] == self.groups
            return (points[:, :, None] * points[:, None] * linked).reshape(len(points), -1)

        b = self.points
        products, a_squares, b_squares = a @ b.T, jnp.sum(a**2, axis=1), jnp.sum(b**2, axis=1)
        # Whitening has made the bowl nearly round, so that shape has a term of its own.
        quadratic = pairs(a) @ pairs(b).T + jnp.outer(a_squares, b_squares)
        quadratic += self.diagonal * a**2 @ (b**2).T
        apart = jnp.sqrt(0.75 * jnp.maximum(a_squares[:, None] + b_squares - 2 * products, 0))
        return _LINEAR * (1 + products) + quadratic + self.matern * (1 + apart) * jnp.exp(-apart)
