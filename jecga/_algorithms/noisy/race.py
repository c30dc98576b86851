"""Successive halving (Karnin, Koren and Somekh, 2013): repeats go to ever fewer candidates.

The winner has been lucky in the repeats that made it win. So a last round repeats it alone, and
only that round goes into its estimate.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jecga._algorithms.numerics.passes import usable
from jecga._kernels.control import when
from jecga._kernels.index import iota, take
from jecga._kernels.shapes import Indices, IntScalar, Points
from jecga.parts import Evaluated

_LAST_ROUND = 3  # it has one in so many repeats, and the other rounds have equal parts of the rest
PER_CANDIDATE = 6  # repeats of the whole race, at least: a short one has fewer candidates


class Race(NamedTuple):
    """Rounds of repeats. The candidates that are still in the race come first."""

    points: Float[Array, "K D"]
    # The repeats that gave a value, their mean, and the sum of their squared distances from it.
    moments: Float[Array, "3 K"]
    rivals: IntScalar  # a power of two
    left: IntScalar  # repeats
    round_end: IntScalar  # those that are left when this round ends
    round_length: IntScalar

    @classmethod
    def begin(cls, points: Float[Array, "K D"], repeats: IntScalar) -> "Race":
        """Begin a race of so many repeats. A short one has only the first few of the points."""
        fields = 2 ** np.arange(1, len(points).bit_length())
        rounds = jnp.sum(PER_CANDIDATE * fields <= repeats, dtype=np.int32)
        length = (repeats - repeats // _LAST_ROUND) // rounds.clip(1)
        end = (rounds > 0) * (repeats - length)
        return cls(points, jnp.zeros((3, len(points))), 1 << rounds, repeats, end, length)

    def ask(self, rows: int) -> tuple[Points, IntScalar]:
        """Return the next repeats of this round, and how many of them are wanted."""
        return take(self.points, self._turns(rows)), jnp.minimum(self.left - self.round_end, rows)

    def tell(self, batch: Evaluated) -> "Race":
        """Enter the repeats that gave a value. A repair's answer takes its candidate's place."""
        values, (counts, old, squares) = usable(batch.fitness), self.moments
        own = self._turns(len(values)) == np.arange(len(self.points))[:, None]
        own &= ~jnp.isnan(values)
        # This update loses nothing to a large mean.
        total = counts + own.sum(axis=1, dtype=float)
        means = old + jnp.sum(values - old[:, None], axis=1, where=own) / total.clip(1)
        squares += counts * (means - old) ** 2 + jnp.sum(
            (values - means[:, None]) ** 2, 1, where=own
        )
        race = self._replace(
            points=jnp.where(own.any(1, keepdims=True), batch.points[own.argmax(1)], self.points),
            moments=jnp.stack([total, means, squares]),
            left=self.left - batch.counted.sum(dtype=np.int32),
        )
        return when((race.left <= race.round_end) & (race.rivals > 1), Race._halved, race)

    def _turns(self, rows: int) -> Indices:
        """Return the candidate that each of the next rows repeats."""
        return (iota(rows) - self.left) % self.rivals

    def _halved(self) -> "Race":
        """Drop the worse half. The winner begins the last round with no repeats."""
        (counts, means, _), more = self.moments, self.rivals > 2
        racing = (np.arange(len(counts)) < self.rivals) & (counts > 0)
        best = jnp.argsort(jnp.where(racing, means, jnp.inf))
        return self._replace(
            points=self.points[best],
            moments=jnp.where(more, self.moments[:, best], 0),
            rivals=self.rivals // 2,
            round_end=more * (self.left - self.round_length),
        )
