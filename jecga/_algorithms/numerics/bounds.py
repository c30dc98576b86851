"""The box as searches see it: an unbounded space folded into it, and useful widths."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jecga._kernels.shapes import Point, Scalar
from jecga.parts import Space

COLLAPSED = 1e-12  # of the range: points that are all this close have converged
_MARGIN = 0.05  # of the range, over which a bound is rounded off
WIDE_STEP, NEAR_STEP = 0.25, 0.1  # of the start range: to explore, and to stay near a good point
_WIDEST = 0.4  # the largest deviation between two bounds, in ranges
_INTEGER_DEVIATION = 0.2  # the least, in whole steps, or else rounding would freeze the variable


def fold(position: Float[Array, "... D"], space: Space) -> Float[Array, "... D"]:
    """Map unbounded positions, in units of the range, to points within the bounds.

    They are mirrored at the bounds, with a parabola at each, so that an optimum there is smooth.
    """
    has_lower, has_upper = jnp.isfinite(space.lower), jnp.isfinite(space.upper)
    period = 2 + 4 * _MARGIN
    position -= (has_lower & has_upper) * period * jnp.round((position - 0.5) / period)
    position = jnp.where(has_lower & (position < -_MARGIN), -2 * _MARGIN - position, position)
    position = jnp.where(has_upper & (position > 1 + _MARGIN), 2 + 2 * _MARGIN - position, position)
    low = has_lower * (_MARGIN - position).clip(0)
    high = has_upper * (position - 1 + _MARGIN).clip(0)
    return space.frame_lower + (position + (low**2 - high**2) / (4 * _MARGIN)) * space.width


def unfold(point: Point, space: Space) -> Point:
    """Return a position that `fold` maps to this point."""
    share = (point - space.frame_lower) / space.scale
    low, high = (2 * jnp.sqrt(_MARGIN * side.clip(0)) - _MARGIN for side in (share, 1 - share))
    share = jnp.where(jnp.isfinite(space.upper) & (share > 1 - _MARGIN), 1 - high, share)
    return jnp.where(jnp.isfinite(space.lower) & (share < _MARGIN), low, share)


def in_ranges(step: Array | float, space: Space) -> Scalar:
    """Return a step that is given as a share of the start range as a share of the whole range."""
    return step * jnp.max((space.start_upper - space.start_lower) / space.scale)


def useful_deviation(deviation: Point, space: Space) -> Point:
    """Return the deviations, limited so that they neither swamp the bounds nor freeze integers."""
    bounded = jnp.isfinite(space.upper - space.lower)
    allowed = jnp.where(bounded, deviation.clip(0, _WIDEST), deviation)
    if space.integer is None:
        return allowed
    return jnp.maximum(allowed, space.integer * _INTEGER_DEVIATION / space.scale)
