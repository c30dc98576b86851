"""The points that may be a noisy run's answer: its best samples, and averages of its points.

Where noise hides the differences, a search scatters its points around the optimum. An average of
them is then far better than any one, however lucky (Polyak and Juditsky's averaging, 1992).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jecga._algorithms.numerics.passes import usable
from jecga._kernels import order
from jecga._kernels.control import when
from jecga._kernels.index import take
from jecga.parts import Evaluated

_SINGLES = 9
# Moving averages of the points that ranked among so many of the best when they came. They forget
# faster than points leave those ranks, since the early ones were far away.
_ELITES, _FORGETTING = np.array([4, 16, 64, 256], np.int32), 3
_RECENT = 0.01, 0.04, 0.15  # moving averages of all points, over such parts of the run
# Places among the singles and then the averages. A short race takes only the first few.
_BY_PROMISE = np.array([0, 10, 1, 9, 14, 11, 2, 13, 15, 12, 3, 4, 5, 6, 7, 8], np.int32)


class Candidates(NamedTuple):
    singles: Float[Array, "S D"]  # best first
    fitness: Float[Array, " M"]  # the best so far, ascending
    averages: Float[Array, "A D"]
    averaged: Float[Array, " A"]  # the points that have gone into each

    @classmethod
    def none(cls, point: Float[Array, " D"]) -> "Candidates":
        averages = len(_ELITES) + len(_RECENT)
        return cls(
            jnp.tile(point, (_SINGLES, 1)),
            jnp.full(_ELITES[-1], jnp.inf, float),
            jnp.tile(point, (averages, 1)),
            jnp.zeros(averages),
        )

    @property
    def points(self) -> Float[Array, "K D"]:
        return jnp.vstack([self.singles, self.averages])[_BY_PROMISE]

    def after(self, batch: Evaluated) -> "Candidates":
        fitness = jnp.where(jnp.isnan(usable(batch.fitness)), jnp.inf, batch.fitness)

        def ranked(old: Candidates) -> Candidates:
            best = jnp.argsort(jnp.append(old.fitness[:_SINGLES], fitness))[:_SINGLES]
            return old._replace(
                singles=take(jnp.vstack([old.singles, batch.points]), best.astype(np.int32)),
                fitness=order.sort(jnp.append(old.fitness, fitness))[: _ELITES[-1]],
            )

        new = when(fitness.min() < self.fitness[-1], ranked, self)
        limits = jnp.append(new.fitness[_ELITES - 1], jnp.full(len(_RECENT), jnp.inf))
        members = ((fitness <= limits[:, None]) & (fitness < jnp.inf)).astype(float)
        count = members.sum(axis=1)
        averaged = self.averaged + count
        memory = jnp.append(_ELITES / _FORGETTING, jnp.array(_RECENT) * averaged[-1]).astype(float)
        weight = jnp.maximum(jnp.minimum(averaged, memory), count).clip(1)[:, None]
        pull = members @ batch.points - count[:, None] * self.averages
        return new._replace(averages=self.averages + pull / weight, averaged=averaged)
