"""The quadratic program of one step of SQP, solved by Mehrotra's interior-point method."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jecga._algorithms.numerics.hessian import LowRank
from jecga._kernels.control import pick, repeat_while
from jecga._kernels.shapes import Point, Scalar

_MOST_ITERATIONS = 50
_TO_BOUNDARY = 0.995
# Powers of the floats' precision.
_PRICE, _ACCURACY = -0.35, 0.75

# z; the slack, multiplier, excess and spare price of each end of each range; and the iterations.
_Iterate = tuple[Point, Float[Array, "4 2 M+D"], Any]


def solve_program(
    gradient: Point,
    hessian: LowRank,
    normals: Float[Array, "M D"],
    lower: Float[Array, " M+D"],
    upper: Float[Array, " M+D"],
) -> tuple[Point, Float[Array, " M"]]:
    """Minimize gradient z + z hessian z / 2, with `normals @ z` and then z within their ranges.

    Leaving a range of `normals @ z` is allowed at a high price, so there always is a solution.
    Everything must be scaled to about 1.

    Returns:
        z, and the multipliers of the M ranges, which are positive where the upper end holds.
    """
    count, eps = len(normals), jnp.finfo(gradient.dtype).eps

    def along(z: Array) -> Float[Array, "2 M+D"]:
        """Return how far z goes towards the upper and the lower end of each range."""
        rows = jnp.append(normals @ z, z)
        return jnp.stack([rows, -rows])

    def back(ends: Float[Array, "2 M+D"]) -> Point:
        """Apply the transpose of `along`."""
        net = ends[0] - ends[1]
        return net[:count] @ normals + net[count:]

    def improved(old: _Iterate) -> _Iterate:
        """Take one predictor-corrector step, or end the loop if that is not finite."""
        z, positive, iterations = old
        slack, multiplier, excess, spare = positive
        stiffness = 1 / (slack / multiplier + excess / spare + eps**_ACCURACY)
        total, rows = stiffness.sum(axis=0), jnp.vstack([normals, hessian.rows])
        weights = jnp.append(total[:count], hessian.weights)
        solve = LowRank(hessian.diagonal + total[count:], rows, weights).solver()
        beyond = along(z) - jnp.stack([upper, -lower])

        def newton(inner: Array, outer: Array) -> tuple[Array, Array, Array]:
            """Return the step towards these values of slack * multiplier and excess * spare."""
            offset = beyond + inner / multiplier - outer / spare
            move = -solve(hessian.times(z) + gradient + back(multiplier + stiffness * offset))
            push = stiffness * (along(move) + offset)
            widening = (inner - slack * push) / multiplier - slack
            way = jnp.stack([widening, push, (outer + excess * push) / spare - excess, -push])
            return move, way, 1 / jnp.maximum(jnp.max(-way / positive) / _TO_BOUNDARY, 1)

        _, way, length = newton(*jnp.zeros(2))
        centre = _gap(positive + length * way) ** 3 / _gap(positive) ** 2
        move, way, length = newton(*(centre - way[::2] * way[1::2]))
        z, positive = z + length * move, positive + length * way
        sound = jnp.isfinite(_gap(positive) + z.sum())
        return pick(sound, (z, positive, iterations + 1), (*old[:2], _MOST_ITERATIONS))

    def unfinished(now: _Iterate) -> Array:
        """Return whether the gap is still open and iterations are left."""
        return (_gap(now[1]) > eps**_ACCURACY) & (now[2] < _MOST_ITERATIONS)

    # The box is dearer to leave than all other ranges together.
    price = eps**_PRICE * jnp.where(np.arange(len(lower)) < count, 1, 10 * (count + 1))
    ones = jnp.ones((2, len(lower)))
    positive = jnp.stack([ones, ones, ones / price, price - ones])
    z, positive, _ = repeat_while(unfinished, improved, (0 * gradient, positive, jnp.int32(0)))
    return z.clip(lower[count:], upper[count:]), (positive[1, 0] - positive[1, 1])[:count]


def _gap(positive: Float[Array, "4 2 M+D"]) -> Scalar:
    """Return the mean complementarity gap of an iterate, which is 0 at the solution."""
    return jnp.mean(positive[::2] * positive[1::2])
