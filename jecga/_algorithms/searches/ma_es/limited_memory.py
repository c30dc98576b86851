"""The distribution of LM-MA-ES: a scale for each variable, and a few long directions."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jecga._algorithms.numerics.bounds import fold, unfold, useful_deviation
from jecga._algorithms.searches.ma_es.ranks import Ranks, cumulated, learning_rates
from jecga._kernels import draw
from jecga._kernels.index import iota, put, take
from jecga._kernels.shapes import BoolScalar, IntScalar, Point, Points, Scalar
from jecga.parts import Space

_DIRECTIONS = 12  # each remembers four times as long as the last, so more would never fill
_STRETCH = 0.6  # of LM-MA-ES's: its full strength can collapse sigma while scales still change
# With noise sigma holds at this square length of the path, and not at 1. So a ranking that is
# all noise widens it, until real differences show again.
_NOISY_PATH = 0.85
# The scales learn at these multiples of the usual rate, by how far their trend exceeds chance.
_SLOWEST, _FASTEST, _PER_EXCESS = 0.2, 2, 5
# As parts of the first direction's rate: the trend's, and that at which scales erase directions.
_TREND_RATE, _ERASING_RATE = 0.04, 0.025


class LimitedMemory(NamedTuple):
    """It is in units of the range, on an unbounded space that `fold` maps into the bounds."""

    own: Bool[Array, " D"]  # the variables that it moves
    mean: Point
    deviation: Point
    directions: Float[Array, "M D"]  # the first is also the path that sets the step size
    trend: Point  # of the scales

    @classmethod
    def around(cls, point: Array, step: Array, own: Array, space: Space) -> "LimitedMemory":
        """Return a round distribution of its `own` variables, with a deviation of `step` ranges."""
        none = jnp.zeros(space.dim)
        directions = jnp.zeros((_DIRECTIONS, space.dim))
        return cls(own, unfold(point, space), none + step, directions, none)

    def sample(self, key: Array, size: int, others: Point, space: Space) -> Points:
        """Return the mean and then random points, with the variables that it leaves at `others`."""
        positions = self.mean + self.deviation * self._stretched(self._draws(key, size))
        return jnp.where(self.own, fold(positions, space), others)

    def adapted(self, key: Array, ranks: Ranks, noisy: BoolScalar, space: Space) -> "LimitedMemory":
        """Return the distribution after the generation that was sampled with this key."""
        draws, dim, mu_eff = self._draws(key, len(ranks.positive)), self._dim, ranks.mu_eff
        shift = ranks.positive @ draws
        pace = jnp.minimum(ranks.size / dim, 0.25)
        rates = pace * (0.25 ** np.arange(_DIRECTIONS)[:, None]).astype(shift.dtype)
        directions = cumulated(self.directions, shift, rates, mu_eff)
        neutral = jnp.where(noisy, _NOISY_PATH, 1)
        growth = jnp.minimum(pace / 2 * (directions[0] @ directions[0] / dim - neutral), 1)

        weights = ranks.positive - ranks.negative
        excess = weights @ draws**2
        excess -= self.own * excess.sum() / dim
        trend = cumulated(self.trend, excess, _TREND_RATE * pace, 0.5 / (weights @ weights))
        haste = jnp.clip(_PER_EXCESS * (trend @ trend / dim - 1), _SLOWEST, _FASTEST)
        reshaping = haste * learning_rates(mu_eff, dim, 1)[1] / 2 * excess
        return LimitedMemory(
            self.own,
            self.mean + self.deviation * self._stretched(shift[None])[0],
            useful_deviation(self.deviation * jnp.exp(growth + reshaping), space),
            directions * (1 - _ERASING_RATE * pace * (haste - _SLOWEST)),
            trend,
        )

    @property
    def widest(self) -> Scalar:
        """The largest deviation of a variable that it moves."""
        return jnp.max(self.own * self.deviation)

    @property
    def _dim(self) -> Scalar:
        """The number of variables that it moves, but at least two."""
        return self.own.sum(dtype=float).clip(2)

    def _draws(self, key: Array, size: int) -> Points:
        """Return standard normal draws for the variables that it moves, after a row of zeros."""
        rows = iota(size)
        return draw.normal_rows(key, rows, len(self.mean)) * (self.own & (rows > 0)[:, None])

    def _stretched(self, draws: Points) -> Points:
        """Return the draws stretched along each direction, working on their few inner products."""
        rates = (1.5 ** -np.arange(_DIRECTIONS)).astype(draws.dtype) * _STRETCH / self._dim
        overlaps, along = self.directions @ self.directions.T, self.directions @ draws.T

        def add(index: IntScalar, amounts: Float[Array, "M N"]) -> Float[Array, "M N"]:
            length = take(along, index) + take(overlaps, index) @ amounts
            return put(amounts, index, take(rates / (1 - rates), index) * length)

        amounts = lax.fori_loop(np.int32(0), np.int32(_DIRECTIONS), add, jnp.zeros_like(along))
        return jnp.prod(1 - rates) * (draws + amounts.T @ self.directions)
