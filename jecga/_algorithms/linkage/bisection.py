"""Differential grouping among many variables, by rounds of bisection.

The test is that of recursive differential grouping (Sun, Kirley and Halgamuge, 2018). We depart
from it in these ways. All groups search side by side (see `round.py`). The threshold comes from the
rounding that is measured in the values. A root or a logarithm over the sum is undone first (see
`transform.py`).
"""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from jecga._algorithms.linkage.blocks import sizes_of
from jecga._algorithms.linkage.grouping import Grouping, far_apart, quiet_rounds
from jecga._algorithms.linkage.round import Round
from jecga._algorithms.numerics.passes import usable
from jecga._algorithms.numerics.sizes import LARGEST_BLOCK, ROWS, whole_tiles
from jecga._algorithms.protocol import Context, Status, Step
from jecga._algorithms.ranges import movable
from jecga._kernels.control import pick, when
from jecga._kernels.shapes import IntScalar, Labels, Points
from jecga.parts import Evaluated

_MOST_VOID = 4  # rounds that give no answers
_SHARES = 4  # times `probe_share`: among many variables, groups pay even on a small budget


class BisectionGrouping(Grouping):
    """Each round is one of bisection. Together they take about D log D evaluations."""

    pausable: ClassVar[bool] = False

    blocks: Labels  # each variable's group when that last fitted a full matrix
    round: Round
    voids: IntScalar

    @classmethod
    def init(cls, step: Step) -> Self:
        """Return the state before the first round, which noise or a small budget rules out."""
        task, space, alone = step.task, step.space, lax.iota(np.int32, step.space.dim)
        first = Round.begin(far_apart(step.key, space), alone)
        allowance = jnp.int32(jnp.minimum(_SHARES * step.probe_share, 1) * task.budget)
        tries = ~task.noisy & (2 * first.left <= allowance)
        shared = alone * tries, jnp.array(False), allowance, tries * quiet_rounds(space)
        return cls(*shared, alone, first, jnp.int32(0))

    def ask(self, context: Context) -> tuple[Points, IntScalar]:
        """Return the round's next points, and how many are wanted, rounded up to whole tiles."""
        return self.round.ask(context), whole_tiles(jnp.minimum(self.round.left, ROWS))

    def tell(self, batch: Evaluated, context: Context) -> tuple[Self, Status]:
        """Enter a step's values, and conclude the round if it is over or too dear to finish."""
        round = self.round.tell(usable(batch.fitness[:ROWS]))
        allowance = self.allowance - batch.counted.sum(dtype=np.int32)
        told = self._replace(round=round, allowance=allowance)
        told = when(
            (round.left == 0) | (round.left > allowance), lambda old: old._concluded(context), told
        )
        return told, Status(told.finished, iterated=False)

    def _concluded(self, context: Context) -> Self:
        """Merge the groups that the round has linked, and begin another round if one is due."""
        last, space, best = self.round, context.space, context.history.best_point
        over, voids = last.left == 0, self.voids + last.void
        answered = over & ~last.void
        groups = pick(answered, last.joined(self.groups), self.groups)
        # After a void round, the next start from the best point and keep ever nearer to it.
        ends = far_apart(context.key, space)
        nearer = jnp.where(movable(space), best + (ends[1] - best) / 4**voids, ends[1])
        following = Round.begin(pick(voids > 0, jnp.stack([best, nearer]), ends), groups, last)
        goes_on = (
            over & groups.any() & (2 * following.left <= self.allowance) & (voids < _MOST_VOID)
        )
        # Links that a round had no budget to find could be anywhere.
        measured = over & (self.measured | answered)
        return self._replace(
            groups=groups * (measured | goes_on),
            measured=measured,
            quiet_left=goes_on * (self.quiet_left - (answered & jnp.all(groups == self.groups))),
            blocks=jnp.where(sizes_of(groups) <= LARGEST_BLOCK, groups, self.blocks),
            round=following,
            voids=voids,
        )
