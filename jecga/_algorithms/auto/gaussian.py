"""One normal distribution for each group, adapted over the generations and not refitted.

Refitting by maximum likelihood, as `Mixture` does, shrinks the distribution before it has reached
the optimum. These are the cumulative updates of CMA-ES (Hansen, "The CMA Evolution Strategy: A
Tutorial", 2016), with negative weights, kept within the groups.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jecga._kernels import draw
from jecga._kernels.control import pick
from jecga._kernels.index import take
from jecga.parts._model import Model, Offspring
from jecga.parts._types import Population, Space

_MARGIN = 0.05  # of the range, over which a bound is rounded off
_WIDEST = 0.4  # the largest deviation between two bounds, in ranges
_INTEGER_DEVIATION = 0.2


class Gaussian(NamedTuple):
    """In units of the range, on an unbounded space that `fold` maps into the bounds."""

    mean: Float[Array, " D"]
    step: Float[Array, ""]
    covariance: Float[Array, "D D"]
    factor: Float[Array, "D D"]
    path: Float[Array, " D"]
    whitened_path: Float[Array, " D"]
    draws: Float[Array, "N D"]  # the standard normals behind the last offspring
    groups: Int[Array, " D"]
    broken: Bool[Array, ""]  # floats can no longer hold the covariance

    @classmethod
    def around(
        cls, point: Array, step: Array, groups: Array, capacity: int, space: Space
    ) -> "Gaussian":
        identity, zero = jnp.eye(space.dim), jnp.zeros(space.dim)
        draws = jnp.zeros((capacity, space.dim))
        mean = unfold(point, space)
        return cls(mean, step, identity, identity, zero, zero, draws, groups, jnp.array(False))


class AdaptiveGaussian(Model):
    """Needs the whole population as `selected`, and a `Gaussian` as its first memory."""

    def breed(
        self,
        key: PRNGKeyArray,
        selected: Population,
        size: Int[Array, ""],
        generation: Int[Array, ""],
        space: Space,
        memory: Gaussian,
    ) -> Offspring:
        model = pick(generation > 0, _adapted(memory, selected, generation, space), memory)
        draws = draw.normal(key, memory.draws.shape)
        points = fold(model.mean + model.step * draws @ model.factor.T, space)
        return Offspring(points, model.groups, model._replace(draws=draws))


def _adapted(old: Gaussian, ranked: Population, generation: Array, space: Space) -> Gaussian:
    assert ranked.origin is not None
    dim, same = space.dim, old.groups[:, None] == old.groups
    # Smaller groups have fewer numbers to learn, and may learn them faster.
    span = jnp.sqrt(same.sum(dtype=float))
    rank = lax.iota(np.int32, ranked.capacity) + 1.0
    preference = jnp.where(ranked.valid, jnp.log((ranked.size + 1) / 2 / rank), 0).astype(float)
    good, bad = (side / side.sum() for side in (preference.clip(0), preference.clip(None, 0)))
    mass, bad_mass = 1 / (good @ good), 1 / (bad @ bad)
    path_rate = (4 + mass / dim) / (dim + 4 + 2 * mass / dim)
    step_rate = (mass + 2) / (dim + mass + 3)
    one_rate = 2 / ((span + 1.3) ** 2 + mass)
    many_rate = jnp.minimum(1 - one_rate, 2 * (mass - 1.75 + 1 / mass) / ((span + 2) ** 2 + mass))
    bad_share = jnp.minimum(1 + one_rate / many_rate, 1 + 2 * bad_mass / (mass + 2))
    bad_share = jnp.minimum(bad_share, (1 - one_rate - many_rate) / (dim * many_rate))

    draws = take(old.draws, ranked.origin)
    shift = old.factor @ (good @ draws)
    whitened_path = _accumulate(old.whitened_path, good @ draws, step_rate, mass)
    length = whitened_path @ whitened_path / dim
    steady = length / (1 - (1 - step_rate) ** (2 * generation)) < 2 + 4 / (dim + 1)
    path = _accumulate(old.path, steady * shift, path_rate, mass)
    weights = good - bad_share * bad * dim / jnp.maximum(jnp.sum(draws**2, axis=1), 1e-9)
    scatter = old.factor @ ((weights[:, None] * draws).T @ draws) @ old.factor.T
    kept = 1 - one_rate * (1 - ~steady * path_rate * (2 - path_rate)) - many_rate * (1 - bad_share)
    covariance = kept * old.covariance + one_rate * jnp.outer(path, path) + many_rate * scatter
    damping = 1 + step_rate + 2 * jnp.maximum(jnp.sqrt((mass - 1) / (dim + 1)) - 1, 0)
    expected = 1 - 1 / (4 * dim) + 1 / (21 * dim**2)
    step = old.step * jnp.exp(
        jnp.minimum(step_rate / damping * (jnp.sqrt(length) / expected - 1), 1)
    )

    deviation = step * jnp.sqrt(jnp.diag(covariance))
    allowed = jnp.where(
        jnp.isfinite(space.upper - space.lower), deviation.clip(0, _WIDEST), deviation
    )
    if space.integer is not None:  # or else rounding would freeze the variable
        allowed = jnp.maximum(allowed, space.integer * _INTEGER_DEVIATION / space.scale)
    stretch = allowed / deviation
    covariance = jnp.where(same, covariance, 0) * jnp.outer(stretch, stretch)
    factor = jnp.linalg.cholesky(covariance)
    mean = old.mean + old.step * shift
    new = Gaussian(mean, step, covariance, factor, path, whitened_path, *old[-3:])
    return pick(jnp.isfinite(step * factor).all(), new, old._replace(broken=jnp.array(True)))


def _accumulate(path: Array, shift: Array, rate: Array, mass: Array) -> Float[Array, " D"]:
    return (1 - rate) * path + jnp.sqrt(rate * (2 - rate) * mass) * shift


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
