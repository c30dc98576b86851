"""Linkage learning among many variables: rounds of bisection, until one finds no further link.

The test is that of recursive differential grouping (Sun, Kirley and Halgamuge, 2018). We depart
from it in these ways. All groups search side by side (see `round.py`). The threshold comes from the
rounding that is measured in the values. A root or a logarithm over the sum is undone first (see
`transform.py`). Groups that overlap are cut apart afterwards.
"""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jecga._algorithms.linkage.blocks import sizes_of
from jecga._algorithms.linkage.cutting import Cutting
from jecga._algorithms.linkage.round import Round
from jecga._algorithms.linkage.transform import Transform
from jecga._algorithms.numerics.sizes import LARGEST_BLOCK, ROWS, whole_tiles
from jecga._algorithms.protocol import Context, Search, Start, Status, Step
from jecga._kernels import draw
from jecga._kernels.control import pick, when, when_cheap
from jecga._run.history import RunHistory
from jecga.parts import Evaluated

# It finishes after so many rounds without a link. Discrete links often show only at a few points.
_QUIET, _QUIET_WITH_INTEGERS = 2, 24
_MOST_VOID = 4
_DRAWING_IN = 0.25  # of the probes' reach, after each round that gave no answers
_SHARES = 4  # times `probe_share`: among many variables, groups pay even on a small budget
# It probes again, around the best point, when values are so much finer or the run older.
_FINER, _OLDER = 1e-6, 8


class BisectionProbes(Search[Context]):
    pausable: ClassVar[bool] = False

    transform: Transform
    tried: Int[Array, " K"]  # the variables that are to show a transform
    fitted: Bool[Array, ""]  # they have, in the first step
    round: Round
    cutting: Cutting
    cuts: Bool[Array, ""]  # the rounds are over, and it is cutting the large groups
    groups: Int[Array, " D"]
    blocks: Int[Array, " D"]  # each variable's group when that last fitted a full matrix
    allowance: Int[Array, ""]  # evaluations left for probes
    quiet_left: Int[Array, ""]
    voids_left: Int[Array, ""]
    informed: Bool[Array, ""]  # some round has given answers
    noisy: Bool[Array, ""]
    repaired: Bool[Array, ""]  # trials do not stay where they were put
    finished: Bool[Array, ""]
    level: Float[Array, ""]  # the size of the values in the last round
    ended: Int[Array, ""]  # the run's evaluations at that time

    @classmethod
    def init(cls, step: Step) -> Self:
        """With noise, or without the budget for a round, all variables are one group."""
        task, space, no = step.task, step.space, jnp.array(False)
        alone = lax.iota(np.int32, space.dim)
        first = Round.begin(draw.split(step.key)[0], alone, space.start_lower, no, space)
        allowance = (jnp.minimum(_SHARES * step.probe_share, 1) * task.budget).astype(np.int32)
        blind = task.noisy | (first.cost + ROWS > allowance)
        return cls(
            transform=Transform.none(),
            tried=Transform.variables(draw.key_of(draw.bits(step.key, (2,), draw.UNUSED)), space),
            fitted=no,
            round=first,
            cutting=Cutting.begin(alone < 0),
            cuts=no,
            groups=alone * ~blind,
            blocks=alone,
            allowance=allowance,
            quiet_left=jnp.int32(_QUIET if space.integer is None else _QUIET_WITH_INTEGERS),
            voids_left=jnp.int32(_MOST_VOID),
            informed=no,
            noisy=task.noisy,
            repaired=no,
            finished=blind,
            level=jnp.zeros(()),
            ended=jnp.int32(0),
        )

    def reported_groups(self) -> tuple[Int[np.ndarray, "R D"], Bool[np.ndarray, " R"]]:
        """Return each run's groups, and whether they were measured and not merely assumed."""
        own = jax.device_get(self)  # on a device, each operation would be compiled
        cut_short = own.finished & ~own.round.over & ~own.round.near_best
        return own.groups, own.informed & ~cut_short

    def start(self, start: Start, context: Context) -> Self:
        def again(old: Self) -> Self:
            best, one, no = context.history.best_point, jnp.int32(1), jnp.array(False)
            round = Round.begin(start.key, old.groups, best, jnp.array(True), context.space)
            return old._replace(round=round, quiet_left=one, voids_left=one, finished=no)

        return when(context.active & self.finished, again, self)

    def ask(self, context: Context) -> tuple[Float[Array, "N D"], Int[Array, ""]]:
        cutting, round, rows = self.cutting, self.round, context.rows
        points = jnp.where(self.cuts, cutting.ask(round, rows), round.ask(context.space, rows))
        wanted = jnp.where(self.cuts, cutting.tests.wanted(rows), round.wanted(rows))
        first = context.active & ~self.fitted
        points = when_cheap(first, lambda _: Transform.points(self.tried, *round[:2], rows), points)
        return points, jnp.where(self.fitted, whole_tiles(wanted), ROWS)

    def tell(self, batch: Evaluated, context: Context) -> tuple[Self, Status]:
        def fit(old: Self) -> Self:
            return old._replace(transform=Transform.fitted(batch.fitness), fitted=jnp.array(True))

        def linked(old: Self) -> Self:
            told = old._replace(round=old.round.tell(plain, old.transform, context.space))
            stops = told.round.over | (told.round.cost > told.allowance)
            return when(stops, lambda probes: probes._concluded(context), told)

        def cut(old: Self) -> Self:
            cutting = old.cutting.tell(plain, old.round, old.transform)
            over = cutting.over | (old.allowance < ROWS)
            blocks = when(over, cutting.applied, old.blocks)
            return old._replace(cutting=cutting, cuts=~over, blocks=blocks, finished=over)

        charged = self._replace(allowance=self.allowance - batch.counted.sum(dtype=np.int32))
        plain = batch._replace(fitness=self.transform.undone(batch.fitness))
        told = when(~self.fitted, fit, charged)
        told = when(self.cuts, cut, when(~self.cuts & self.fitted, linked, told))
        return told, Status(told.finished, iterated=False)

    def due(self, history: RunHistory) -> Bool[Array, ""]:
        """Whether links may show now that rounding hid, or that exist only near the best point."""
        finer = abs(history.best_fitness) < _FINER * self.level
        older = history.evaluations // _OLDER > self.ended
        affordable = ROWS + 2 * self.round.length <= self.allowance
        # There a root or a logarithm bends too sharply to be undone by a fit from far away.
        return (finer | older) & jnp.any(self.groups > 0) & affordable & ~self.transform.found

    def _concluded(self, context: Context) -> Self:
        last, key, task, history = self.round, context.key, context.task, context.history
        groups = pick(last.over, last.joined(self.groups), self.groups)
        blocks = jnp.where(sizes_of(groups) <= LARGEST_BLOCK, groups, self.blocks)
        found = jnp.any(groups != self.groups)
        quiet_left = self.quiet_left - (~found & ~last.void)
        voids_left = self.voids_left - last.void
        informed = self.informed | (last.over & ~last.void)
        random = last.rounding.random & ~last.near_best
        following = Round.begin(key, groups, history.best_point, last.near_best, task.space)
        share = _DRAWING_IN ** (_MOST_VOID - voids_left).astype(float)
        nearer = following.drawn_in(history.best_point, share, task.space)
        following = pick((voids_left < _MOST_VOID) & ~last.near_best, nearer, following)
        finished = ~last.over | random | (following.cost > self.allowance) | jnp.all(groups == 0)
        finished |= (quiet_left == 0) | (voids_left == 0)
        # Links that there is no budget to find could be anywhere.
        blind = finished & (~informed | (~last.over & ~last.near_best))
        large = sizes_of(groups) > LARGEST_BLOCK
        cuts = finished & ~blind & ~last.void & ~last.near_best & large.any()
        cuts &= 2 * large.sum() < self.allowance
        return type(self)(
            self.transform,
            self.tried,
            self.fitted,
            pick(finished, last, following),
            Cutting.begin(large),
            cuts,
            groups * ~blind,
            blocks,
            self.allowance,
            quiet_left,
            voids_left,
            informed,
            random & ~last.repaired_at_random,
            self.repaired | last.repaired,
            finished & ~cuts,
            abs(last.rounding.value),
            history.evaluations,
        )
