"""Undoing a root, a power or a logarithm over a sum, which makes all variables seem linked.

Where two variables are in different terms, all that links them is the outer function's curvature.
Its *radius* is the first derivative of its inverse over the second. For those functions, whatever
their factors and offsets, the radius is a straight line in the value, as risk tolerance is for
hyperbolic utilities. So if many pairs lie on one such line, it gives the function to undo.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jecga._algorithms.linkage.sweep import changed_in_tests
from jecga._algorithms.numerics.sizes import ROWS
from jecga._kernels import draw
from jecga._kernels.shapes import Scalar, Values
from jecga.parts import Space

_VARIABLES = 9  # a sweep of so many around each of two points fills one step
_CHANGED = changed_in_tests(_VARIABLES)
_AGREEING, _AGREEMENT = 24, 3e-3  # so many of the 72 pairs must be so close to the line
_LEFT_OVER = 0.02  # of the curvature, at most, once it has been undone


def transform_tests(key: PRNGKeyArray, space: Space) -> Bool[Array, "N D"]:
    """Return which variables each test takes from the second of two points, and not the first.

    The tests are a sweep of a few random variables around each of the points.
    """
    numbers = 1 + jnp.argsort(jnp.argsort(draw.uniform(key, (space.dim,)) + (space.width == 0)))
    changed = jnp.any(_CHANGED[..., None] == numbers, axis=0)
    return jnp.resize(jnp.vstack([changed, ~changed]), (ROWS, space.dim))


class Transform(NamedTuple):
    """Values near `level` have the radius 1 / `curvature`, which grows with them by `slope`."""

    level: Scalar
    curvature: Scalar  # 0 for a plain sum
    slope: Scalar

    @classmethod
    def fitted(cls, values: Values) -> "Transform":
        """Return the outer function that the values of `transform_tests` show, if there is one.

        Each pair proposes the line through its two radii, and the others vote.
        """
        values, pairs = values[: _CHANGED.size].reshape(2, -1), np.s_[:, 1 + _VARIABLES :]
        first, second = (values[:, own] for own in _CHANGED[pairs])
        neither, both = values[:, :1], values[pairs]
        excess = (both - first) - (second - neither)
        # In this symmetric form they are exact for a square root.
        radii = ((first - second) ** 2 - (both - neither) ** 2) / (4 * excess)
        levels = (neither + first + second + both) / 4
        slopes = (radii[1] - radii[0]) / (levels[1] - levels[0])
        lines = radii[0] + slopes * (levels.reshape(-1, 1) - levels[0])
        errors = jnp.sort(abs(lines / radii.reshape(-1, 1) - 1), axis=0)[_AGREEING]
        best = jnp.stack([levels[0], 1 / radii[0], slopes])[:, jnp.nanargmin(errors)]
        return cls(*jnp.where(jnp.any(errors < _AGREEMENT), best, 0))

    def undone(self, values: Values) -> Values:
        """Return the sums that lie under these values, up to a factor and an offset."""
        level, curvature, slope = self
        logs = jnp.log1p(slope * curvature * (values - level)) / slope
        sums = level + jnp.expm1((1 + slope) * logs) / ((1 + slope) * curvature)
        return jnp.where(curvature != 0, sums, values)

    def tolerance(self, effect: Float[Array, "..."], other: Array) -> Float[Array, "..."]:
        """Return what an inexact fit can add to two such effects when they come together."""
        return _LEFT_OVER * abs(self.curvature * effect * other)
