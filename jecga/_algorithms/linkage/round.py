"""One round of bisection, in which each group looks for one other that it interacts with.

The groups stand in a row. A group's *effect* is the change of value when it moves from the first of
two points to the second. If that effect is different once all groups before it have moved, one of
them is a partner, and bisection finds which. That takes 2 evaluations for each group and log2 more
for each link, and all groups search side by side.

The row starts with the smallest effects, so that a light group is not tested in the rounding of
heavy ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jecga._algorithms.linkage.transform import Transform, transform_tests
from jecga._algorithms.numerics.passes import entered
from jecga._algorithms.numerics.rounding import LINES, Rounding
from jecga._algorithms.numerics.sizes import ROWS
from jecga._algorithms.protocol import Step
from jecga._algorithms.ranges import movable
from jecga._kernels.control import when, when_cheap
from jecga._kernels.index import iota, listed, running_total, take
from jecga._kernels.shapes import BoolScalar, IntScalar, Labels, Point, Points, Values

_ALONE, _TOGETHER, _HALVING = range(3)
# Two steps come before the first pass, and count as these tests.
_FITTING, _ROUNDING = -2 * ROWS, -ROWS
_CLEAR = 1e-3  # of the largest effect: with a tolerance above it, the tests show nothing


class Round(NamedTuple):
    """A round measures the rounding, and then in each pass an effect for each place in the row."""

    ends: Float[Array, "2 D"]  # the two points
    place: Int[Array, " D"]  # of each variable's group in the row
    transform: Transform
    rounding: Rounding
    stage: IntScalar
    told: IntScalar  # tests of this pass
    values: Point  # by test
    tested: Bool[Array, " D"]  # by place, as are the next three
    before: Point  # the value with all groups before it moved
    # Its partner is from the first of these places up to the second. Without one both are its own.
    bracket: Int[Array, "2 D"]
    effects: Float[Array, "2 D"]  # with the groups before those places moved
    void: BoolScalar  # noise or failed values hid the answers

    @classmethod
    def begin(
        cls, ends: Float[Array, "2 D"], groups: Array, last: "Round | None" = None
    ) -> "Round":
        """Begin a round between two points. Only the first one looks for an outer function."""
        index, none = iota(len(groups)), jnp.zeros_like(ends)
        places = running_total(groups == index) - 1
        return cls(
            ends,
            take(places, groups),
            last.transform if last else Transform(*jnp.zeros(3)),
            last.rounding if last else Rounding(*jnp.zeros(2)),
            jnp.int32(_ALONE),
            jnp.int32(_ROUNDING if last else _FITTING),
            none[0],
            index <= places[-1],
            none[0],
            jnp.int32(none),
            none,
            jnp.array(False),
        )

    @property
    def left(self) -> IntScalar:
        """Return the evaluations that this pass still needs. After `tell`, 0 ends the round."""
        return ~self.void * (self.tested.sum(dtype=np.int32) - self.told)

    def ask(self, step: Step) -> Points:
        """Return the points of the next step."""
        (base, other), space = self.ends, step.space
        tests = jnp.clip(self.told + iota(ROWS), 0, space.dim - 1)
        own = take(listed(self.tested), tests)[:, None]
        moved = (self.place < take(self._middle, own)) | (self.place == own)
        moved = when_cheap(self.told == _FITTING, lambda _: transform_tests(step.key, space), moved)
        lines = base + jnp.outer(LINES.astype(base.dtype), (other - base) * movable(space))
        return jnp.where(self.told == _ROUNDING, lines, jnp.where(moved, other, base))

    def tell(self, values: Values) -> "Round":
        """Enter the values of the points that `ask` gave, which are NaN where they failed."""
        sums = self.transform.undone(values)
        told = self._replace(
            transform=when(
                self.told == _FITTING, lambda _: Transform.fitted(values), self.transform
            ),
            rounding=when(self.told == _ROUNDING, lambda _: Rounding.of(sums), self.rounding),
            told=self.told + ROWS,
            values=entered(self.values, self.told, sums, ROWS),
        )
        told = when((told.left <= 0) & (self.stage == _ALONE), Round._sorted, told)
        told = when(told.left <= 0, Round._narrowed, told)
        return told._replace(void=told.void | jnp.isnan(sums[0]) & (self.told == _ROUNDING))

    def joined(self, groups: Labels) -> Int[Array, " D"]:
        """Return the groups after this round's links, each named by its lowest variable."""
        dim, partners = len(groups), self.bracket[0]
        roots = take(
            lax.fori_loop(0, dim.bit_length(), lambda _, to: take(to, to), partners), self.place
        )
        return take(jnp.full_like(groups, dim).at[roots].min(groups), roots)

    @property
    def _middle(self) -> Int[Array, " D"]:
        """Return for each place how many groups are moved before its next effect is measured."""
        return self.bracket.sum(axis=0, dtype=np.int32) // 2

    def _sorted(self) -> "Round":
        """Order the row by the groups' effects alone, and begin to measure them together."""
        index = iota(len(self.place))
        alone = jnp.where(self.tested, self.values - self.rounding.value, jnp.nan)
        order = jnp.argsort(abs(alone))  # stable, with NaN last
        return self._replace(
            place=jnp.argsort(order)[self.place].astype(np.int32),
            stage=self.stage + 1,
            told=jnp.int32(0),
            bracket=self.bracket + index,
            effects=self.effects + alone[order],
        )

    def _narrowed(self) -> "Round":
        """Halve the brackets after a pass, and drop the links that rounding can explain."""
        index, first = iota(len(self.place)), self.stage == _TOGETHER
        values = take(self.values, (running_total(self.tested) - 1).clip(0))
        before = jnp.where(first, jnp.append(self.rounding.value, values[:-1]), self.before)
        effect = values - take(before, self._middle)
        # The half over which the effect changes more leads to a strong link.
        upper = ~first & jnp.less(*abs(self.effects - effect))
        moves = jnp.stack([upper, ~upper]) & self.tested
        bracket = jnp.where(moves, self._middle, self.bracket * ~first)
        effects, levels = jnp.where(moves, effect, self.effects), take(before, bracket)

        largest = jnp.maximum(abs(levels), abs(levels + effects)).max(axis=0)
        tolerance = self.rounding.tolerance(largest, len(index))
        tolerance += self.transform.tolerance(effects[0], levels[1] - levels[0])
        change = abs(effects[1] - effects[0])
        bracket = jnp.where(change > tolerance, bracket, index)
        failed = 2 * jnp.sum(~jnp.isnan(change)) < self.tested.sum()
        drowned = self.rounding.tolerance(jnp.zeros(()), 1) > _CLEAR * jnp.nanmax(abs(effects[0]))
        return self._replace(
            stage=jnp.int32(_HALVING),
            told=jnp.int32(0),
            tested=bracket[1] - bracket[0] > 1,
            before=before,
            bracket=bracket,
            effects=effects,
            void=first & (failed | drowned),
        )
