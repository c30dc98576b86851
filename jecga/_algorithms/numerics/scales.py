"""Logarithmic scales for variables whose bounds span many decades.

Nobody has said which scale suits them, so restarts try both. The searches know nothing of it: their
box is bent onto itself on the way to the objective, and back.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jecga._kernels.control import when
from jecga._kernels.shapes import Point
from jecga.parts import Space

_WIDE = 1e3  # the ratio of the bounds: below it, a linear scale serves every decade
_TOP = 0.03  # of the larger bound: above it, a linear scale serves


def spans_decades(space: Space) -> Bool[Array, " D"]:
    """Return which real variables start anywhere between bounds of one sign and a wide ratio."""
    ratio = jnp.divide(space.upper, space.lower)
    wide = (ratio > 0) & jnp.isfinite(ratio) & ((ratio >= _WIDE) | (ratio <= 1 / _WIDE))
    wide &= (space.start_lower <= space.lower) & (space.start_upper >= space.upper)
    return wide if space.integer is None else wide & ~space.integer


def in_low_decades(point: Point, space: Space) -> Bool[Array, " D"]:
    """Return which of a point's variables are too small beside their bounds for a linear scale."""
    return abs(point) < _TOP * jnp.maximum(abs(space.lower), abs(space.upper))


def bent(points: Float[Array, "... D"], logs: Bool[Array, " D"], space: Space) -> Array:
    """Map a search's points to the objective's, exponentially in the variables of `logs`."""

    def bend(points: Array) -> Array:
        share = (points - space.lower) / space.scale
        return jnp.where(logs, space.lower * jnp.exp(share * _log_ratio(space)), points)

    return when(logs.any(), bend, points)


def straightened(points: Float[Array, "... D"], logs: Bool[Array, " D"], space: Space) -> Array:
    """Map the objective's points to a search's, which is the inverse of `bent`."""

    def straighten(points: Array) -> Array:
        share = jnp.log(points / space.lower) / _log_ratio(space)
        return jnp.where(logs, space.lower + share.clip(0, 1) * space.width, points)

    return when(logs.any(), straighten, points)


def _log_ratio(space: Space) -> Point:
    """Return the logarithm of the ratio of each variable's bounds."""
    return jnp.log(jnp.divide(space.upper, space.lower))
