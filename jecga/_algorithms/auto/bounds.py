"""The map from a Gaussian's unbounded space into the bounds, and back."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jecga.parts import Space

COLLAPSED = 1e-12  # of the range: points that are all this close have converged
_MARGIN = 0.05  # of the range, over which a bound is rounded off


def fold(position: Float[Array, "... D"], space: Space) -> Float[Array, "... D"]:
    """Mirror at the bounds, with a parabola at each, so that an optimum there is a smooth one."""
    has_lower, has_upper = jnp.isfinite(space.lower), jnp.isfinite(space.upper)
    period = 2 + 4 * _MARGIN
    position -= (has_lower & has_upper) * period * jnp.round((position - 0.5) / period)
    position = jnp.where(has_lower & (position < -_MARGIN), -2 * _MARGIN - position, position)
    position = jnp.where(has_upper & (position > 1 + _MARGIN), 2 + 2 * _MARGIN - position, position)
    low = has_lower * (_MARGIN - position).clip(0)
    high = has_upper * (position - 1 + _MARGIN).clip(0)
    return space.frame_lower + (position + (low**2 - high**2) / (4 * _MARGIN)) * space.width


def unfold(point: Float[Array, " D"], space: Space) -> Float[Array, " D"]:
    share = (point - space.frame_lower) / space.scale
    low, high = (2 * jnp.sqrt(_MARGIN * side.clip(0)) - _MARGIN for side in (share, 1 - share))
    share = jnp.where(jnp.isfinite(space.upper) & (share > 1 - _MARGIN), 1 - high, share)
    return jnp.where(jnp.isfinite(space.lower) & (share < _MARGIN), low, share)
