"""Lagrangian relaxation of one constraint, for many variables that nothing else links.

A total couples all variables, so no change of one alone is feasible. But if the objective and the
constraint are both sums over the variables, each variable can be minimized by itself, with a
multiplier for what it adds to the total (Everett, "Generalized Lagrange Multiplier Method", 1963).
Those effects are measured on a grid and kept in a table, so finding the multiplier costs nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jecga._algorithms.numerics.sizes import ROWS
from jecga._kernels.index import put
from jecga._kernels.shapes import IntScalar, Point, Points
from jecga._run.task import Task
from jecga.parts import Space


class Relaxation(NamedTuple):
    """A scan that moves one variable in each step, away from a base point and across its range."""

    answers: Float[Array, "D N 2"]  # the fitness and the last constraint; NaN for a failure
    left: IntScalar  # variables

    @classmethod
    def idle(cls, dim: int) -> "Relaxation":
        """Return a scan with nothing left to do. Setting `left` to D begins it."""
        return cls(jnp.zeros((dim, ROWS, 2)), jnp.int32(0))

    def ask(self, base: Point, space: Space) -> Points:
        """Return the base point, and then the points of the next variable's grid."""
        own = np.arange(space.dim) == self.left - 1
        return jnp.where(own, _grid(jnp.arange(ROWS)[:, None], base, space), base)

    def tell(self, answers: Float[Array, "N 1+M"]) -> "Relaxation":
        """Enter the fitness and the constraints of the points that `ask` gave."""
        left = self.left - 1
        return Relaxation(put(self.answers, left, answers[:, np.array([0, -1])]), left)

    def solution(self, base: Point, task: Task) -> Point:
        """Return each variable's best value, at the multiplier that meets the constraint.

        Bisection finds that, as the angle between the fitness and the constraint.
        """
        assert task.limits is not None
        effects = self.answers - self.answers[:, :1]
        relative = effects / jnp.nanmean(abs(effects), axis=(0, 1))

        def chosen(angle: Array) -> Int[Array, " D"]:
            """Return each variable's cheapest row at this angle."""
            cost = jnp.cos(angle) * relative[..., 0] + jnp.sin(angle) * relative[..., 1]
            return jnp.nanargmin(cost, axis=1).clip(0)

        def halved(_: Array, ends: Float[Array, " 2"]) -> Float[Array, " 2"]:
            """Return the half of the angles that holds the multiplier."""
            added = effects[np.arange(len(base)), chosen(ends.mean()), 1]
            too_low = self.answers[0, 0, 1] + added.sum() > 0
            return jnp.where(jnp.stack([too_low, ~too_low]), ends.mean(), ends)

        # An inequality's multiplier cannot be negative.
        ends = jnp.array([-1.0 * jnp.isfinite(task.limits.lower[-1]), 1], float) * jnp.pi / 2
        ends = lax.fori_loop(0, jnp.finfo(ends.dtype).nmant, halved, ends)
        return _grid(chosen(ends[1]), base, task.space)


def _grid(rows: Int[Array, "..."], base: Point, space: Space) -> Float[Array, "... D"]:
    """Return the variables' values in these rows of their scans. Row 0 has the base point's.

    Each grid has a shift of its own, so that like variables do not all switch at one multiplier.
    """
    shares = (rows - jnp.linspace(0, 1, space.dim)) / (ROWS - 1)
    return jnp.where(rows == 0, base, space.frame_lower + shares * space.width)
