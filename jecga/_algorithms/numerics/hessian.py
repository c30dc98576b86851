"""The limited-memory BFGS model of a Hessian, which serves both L-BFGS and SQP.

The updates are unrolled as in Nocedal and Wright, "Numerical Optimization" (2006), procedure 7.6.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from jecga._algorithms.numerics.sizes import LARGEST_BLOCK
from jecga._kernels.shapes import Point, Scalar

_PAIRS = 24


class LowRank(NamedTuple):
    """The matrix diag(diagonal) + rows' diag(weights) rows."""

    diagonal: Point
    rows: Float[Array, "R D"]
    weights: Float[Array, " R"]

    def times(self, vector: Point) -> Point:
        """Return the product of this matrix and a vector."""
        return self.diagonal * vector + (self.weights * (self.rows @ vector)) @ self.rows

    def solver(self) -> Callable[[Array], Array]:
        """Factorize this matrix, and return a function that solves a linear system with it."""
        diagonal, rows, weights = self
        if len(diagonal) <= max(LARGEST_BLOCK, len(rows)):
            return partial(lu_solve, lu_factor(jnp.diag(diagonal) + rows.T * weights @ rows))
        # Woodbury's identity needs no matrix of D by D.
        factors = lu_factor(jnp.diag(1 / weights) + rows / diagonal @ rows.T)
        return lambda right: (
            (right - lu_solve(factors, rows @ (right / diagonal)) @ rows) / diagonal
        )


class Pairs(NamedTuple):
    """The last few steps, and the change of the gradient over each. The newest is last."""

    s: Float[Array, "K D"]
    y: Float[Array, "K D"]

    @classmethod
    def none(cls, dim: int) -> "Pairs":
        """Return pairs of zeros, which count for nothing."""
        return cls(*jnp.zeros((2, _PAIRS, dim)))

    def added(self, s: Point, y: Point) -> "Pairs":
        """Return the pairs with a new one in place of the oldest."""
        return Pairs(jnp.vstack([self.s[1:], s]), jnp.vstack([self.y[1:], y]))

    def curvature(self, guess: Scalar) -> Scalar:
        """Return the size of the second derivative along the last step, or else the `guess`."""
        seen = jnp.linalg.norm(self.y[-1]) / jnp.linalg.norm(self.s[-1])
        least = jnp.finfo(seen.dtype).eps * guess
        return jnp.where(jnp.isfinite(seen), jnp.maximum(seen, least), guess)

    def hessian(self, guess: Scalar, damping: float) -> LowRank:
        """Return the model of the Hessian, which is `guess` times the identity without any pair.

        An update keeps at least the share `damping` of the model's curvature along its step, by
        Powell's rule. Without damping, all pairs must have positive curvature.
        """

        def update(pair: Array, model: LowRank) -> LowRank:
            """Return the model with the two rows that this pair adds."""
            s, y = self.s[pair], self.y[pair]
            expected = model.times(s)
            before, after = s @ expected, s @ y
            trust = jnp.where(
                after < damping * before, (1 - damping) * before / (before - after), 1
            )
            y = trust * y + (1 - trust) * expected
            new = jnp.stack([y / jnp.sqrt(s @ y), expected / jnp.sqrt(before)])
            new = jnp.where(jnp.isfinite(new).all(), new, 0)
            return model._replace(
                rows=lax.dynamic_update_slice_in_dim(model.rows, new, 2 * pair, 0)
            )

        dim, signs = self.s.shape[1], jnp.tile(jnp.array([1.0, -1.0]), _PAIRS)
        blank = LowRank(jnp.full(dim, self.curvature(guess)), jnp.zeros((2 * _PAIRS, dim)), signs)
        return lax.fori_loop(np.int32(0), np.int32(_PAIRS), update, blank)
