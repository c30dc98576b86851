"""The points that may be a noisy run's answer: its best samples, and averages of its points.

Where noise hides the differences, a search scatters its points around the optimum. An average of
them is then far better than any one, however lucky (Polyak and Juditsky's averaging, 1992).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jecga._kernels import order
from jecga._kernels.control import when
from jecga._kernels.shapes import Point, Scalar
from jecga.parts import Evaluated

# Moving averages of the points that ranked among so many of the best when they came. They forget
# faster than points leave those ranks, since the early ones were far away.
_ELITES, _FORGETTING = np.array([16, 4, 64, 256]), 3
_RECENT = 0.04, 0.01, 0.15, 0.003  # moving averages of all points, over such parts
_SINGLES = len(_ELITES) + len(_RECENT)


class Candidates(NamedTuple):
    """The best samples so far, and as many moving averages."""

    singles: Float[Array, "S D"]  # best first
    fitness: Float[Array, " M"]  # the best so far, ascending
    averages: Float[Array, "S D"]
    averaged: Float[Array, " S"]  # the points that have gone into each

    @classmethod
    def of(cls, point: Point, fitness: Scalar) -> "Candidates":
        """Return candidates that are all one point, whose fitness may be infinite."""
        points, others = jnp.tile(point, (_SINGLES, 1)), jnp.full(_ELITES[-1] - 1, jnp.inf, float)
        return cls(points, jnp.append(fitness, others), points, jnp.zeros(_SINGLES))

    @property
    def points(self) -> Float[Array, "K D"]:
        """Return samples and averages by turns, the more promising first."""
        return jnp.hstack([self.singles, self.averages]).reshape(2 * _SINGLES, -1)

    def after(self, batch: Evaluated) -> "Candidates":
        """Return the candidates after a step's points. Those that failed play no part."""
        valid = batch.fitness < jnp.finfo(batch.fitness.dtype).max
        fitness = jnp.where(valid, batch.fitness, jnp.inf)

        def ranked(_: tuple[Array, Array]) -> tuple[Array, Array]:
            """Return the best samples and the best values with those of the batch among them."""
            best = jnp.argsort(jnp.append(self.fitness[:_SINGLES], fitness))[:_SINGLES]
            ranks = order.sort(jnp.append(self.fitness, fitness))[: _ELITES[-1]]
            return jnp.vstack([self.singles, batch.points])[best], ranks

        singles, ranks = when(fitness.min() < self.fitness[-1], ranked, self[:2])
        recent = jnp.array(_RECENT, float)  # anew, since JAX remembers an array's type across modes
        limits = jnp.append(ranks[_ELITES - 1], recent + jnp.inf)
        members = ((fitness <= limits[:, None]) & valid).astype(float)
        count = members.sum(axis=1)
        averaged = self.averaged + count
        memory = jnp.append(_ELITES / _FORGETTING, recent * averaged[-1])
        weight = jnp.maximum(jnp.minimum(averaged, memory), count).clip(1)[:, None]
        pull = members @ batch.points - count[:, None] * self.averages
        return Candidates(singles, ranks, self.averages + pull / weight, averaged)
