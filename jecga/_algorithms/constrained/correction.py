"""Bringing a search's trials onto the equalities, which it would never meet by chance.

Each trial takes Newton steps with the Jacobian that SQP measured near the best point. Secants
make up for that being from elsewhere, and for the bounds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jecga._kernels.control import pick
from jecga._kernels.index import listed, running_total, take
from jecga._kernels.shapes import IntScalar, Mask, Points
from jecga._run.algorithm import Proposal
from jecga.parts import Evaluated, Space

_MOST_ROUNDS = 8


class Correction(NamedTuple):
    """The corrections under way, with a row for each row of the search's proposal."""

    rounds: IntScalar  # 0 between proposals
    batch: Evaluated  # the best version of each so far
    busy: Mask
    latest: Points
    newton: Points  # its step from there
    following: Points

    @classmethod
    def blank(cls, rows: int, dim: int) -> "Correction":
        """Return the state between two proposals of so many rows."""
        points, no = jnp.zeros((rows, dim)), jnp.zeros(rows, bool)
        return cls(jnp.int32(0), Evaluated(points, jnp.zeros(rows), no), no, points, points, points)

    def ask(self) -> Proposal:
        """Return the next version of each trial that is still being corrected."""
        points = take(self.following, listed(self.busy))
        return Proposal(points, jnp.int32(0), self.busy.sum(dtype=np.int32))

    def tell(self, batch: Evaluated, newton: Points, space: Space) -> "Correction":
        """Enter the search's proposal or the points of `ask`, and plan the next round.

        `newton` has each row's step towards the equalities in units of the range, or else zeros.
        """
        first = self.rounds == 0
        asked = first | self.busy
        source = (running_total(asked) - 1).clip(0)
        batch, newton = jax.tree.map(lambda column: take(column, source), (batch, newton))
        told = asked & batch.counted
        better = first | (told & (batch.fitness < self.batch.fitness))

        change, moved = newton - self.newton, (batch.points - self.latest) / space.scale
        share = jnp.vecdot(newton, change) / jnp.vecdot(change, change)
        secant = jnp.where(first, 0, share[:, None] * (moved + change))
        following = batch.points + (newton - secant) * space.scale
        size = jnp.vecdot(newton, newton)
        # The second round has the first secant, so only from then on must a trial get closer.
        closer = (self.rounds < 2) | (size < jnp.vecdot(self.newton, self.newton))
        busy = told & closer & (size > 0) & jnp.isfinite(following).all(axis=1)
        busy &= self.rounds < _MOST_ROUNDS
        best = jax.vmap(pick)(better, batch, self.batch)
        return Correction(
            (self.rounds + 1) * busy.any(), best, busy, batch.points, newton, following
        )
