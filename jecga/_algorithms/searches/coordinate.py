"""Coordinate search, among many variables: successive parabolic interpolation, and random jumps.

It solves free variables, and also those that only seem linked, as under a root or a logarithm. We
depart from the classic method, which ends one line search before it begins the next: a step visits
many variables, with one parabola each, and their gains are merged. Outside a `local` time slice it
only jumps.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jecga._algorithms.numerics.bounds import WIDE_STEP
from jecga._algorithms.numerics.rounding import blur
from jecga._algorithms.protocol import Search, Status, Step
from jecga._algorithms.searches.contexts import BlockContext, suggestion_of
from jecga._kernels import draw
from jecga._kernels.index import iota, listed, take
from jecga._kernels.shapes import BoolScalar, IntScalar, Point, Points
from jecga.parts import Evaluated, Space

TRIALS = 4  # for each variable: a jump and the parabola's three, or all jumps
_SHRINK, _GROW = 0.1, 4  # the limits of a change of reach
_ANYWHERE = 0.3  # the share of jumps that are uniform
_JUMP_DECADES = 2.5  # the others have lengths from the range down by so many


class CoordinateSearch(Search[BlockContext]):
    """The parabola of each variable, and the queue in which the variables are visited."""

    aim: Point  # where each variable's least value is expected
    reach: Point
    left: Point  # the value at which it left each variable
    queue: Int[Array, " D"]
    queued: IntScalar
    cursor: IntScalar

    @classmethod
    def init(cls, step: Step) -> Self:
        """Return a state with a wide parabola for each variable, and an empty queue."""
        space, zero = step.space, jnp.int32(0)
        reach = WIDE_STEP * (space.start_upper - space.start_lower)
        nowhere = jnp.full(space.dim, jnp.nan, float)
        return cls(nowhere, reach, nowhere, jnp.zeros(space.dim, np.int32), zero, zero)

    def prepare(self, context: BlockContext) -> Self:
        """Queue the variables that are in no block, shuffled so that neighbours move apart."""
        dim, own = len(self.aim), context.blocks.free | context.blocks.large
        shuffle = draw.permutation(context.key, jnp.int32(dim), dim)
        queue = take(shuffle, listed(take(own, shuffle)))
        return self._replace(queue=queue, queued=own.sum(dtype=np.int32))

    def able(self, context: BlockContext) -> BoolScalar:
        """Return whether any variable is in the queue."""
        return self.queued > 0

    def ask(self, context: BlockContext) -> tuple[Points, IntScalar]:
        """Return the incumbent, and then trials that each change one of the next variables."""
        only_jumps, unordered = ~context.local, context.task.unordered
        variables, here, centre, reach = self._visited(context)
        space = context.part(variables)
        kind, place, length = draw.uniform(context.key, (3, TRIALS, len(variables)))
        near = here + jnp.sign(place - 0.5) * 10 ** (-_JUMP_DECADES * length) * space.width
        anywhere = (kind < _ANYWHERE) | (near < space.lower) | (near > space.upper)
        if space.integer is not None:
            anywhere |= space.integer & (jnp.round(near) == here)
        if unordered is not None:
            anywhere |= take(unordered, variables)
            only_jumps |= take(unordered, variables)
        values = jnp.where(anywhere, space.frame_lower + place * space.width, near)
        local = (np.arange(TRIALS) > 0)[:, None] & ~only_jumps
        values = jnp.where(local, centre + (np.arange(TRIALS) - 2)[:, None] * reach, values)
        rows = jnp.repeat(variables, TRIALS)[:, None], values.T.reshape(-1, 1)
        trials = context.trials(*rows, (jnp.arange(context.rows) > 0)[:, None])
        return trials, TRIALS * jnp.minimum(self.queued, len(variables))

    def tell(self, batch: Evaluated, context: BlockContext) -> tuple[Self, Status]:
        """Move each visited variable's parabola, and suggest the values that gained."""
        variables, here, centre, reach = self._visited(context)
        space, dim, incumbent_value = context.part(variables), context.space.dim, batch.fitness[0]
        fitness, visits = batch.fitness.reshape(-1, TRIALS).T, len(variables)
        winners = TRIALS * iota(visits) + lax.argmin(fitness, 0, np.int32)
        won = fitness.min(axis=0) < incumbent_value
        gains = suggestion_of(batch.points, winners, variables, won)
        left = jnp.where(won, take(gains, variables), here)

        aim, next_reach = _next_parabola(centre, reach, fitness[1:], space)
        # A parabola is of no use if a better point lies outside it.
        outdone = jnp.minimum(fitness[0], incumbent_value) < fitness[1:].min(axis=0)
        outdone &= abs(left - centre) > reach / 2
        aim = jnp.where(outdone, left, aim)
        next_reach = jnp.where(outdone, reach / 2, next_reach)
        places = jnp.where((np.arange(visits) < self.queued) & context.local, variables, dim)
        told = self._replace(
            aim=self.aim.at[places].set(aim, mode="drop"),
            reach=self.reach.at[places].set(next_reach, mode="drop"),
            left=self.left.at[places].set(left, mode="drop"),
            cursor=(self.cursor + visits) % self.queued.clip(1),
        )
        return told, Status(False, suggestion=gains)

    def _visited(self, context: BlockContext) -> tuple[Array, Array, Array, Array]:
        """Return this step's variables, their values, and their parabolas' centres and reaches."""
        places = (self.cursor + iota(context.rows // TRIALS)) % self.queued.clip(1)
        variables = take(self.queue, places)
        space, here = context.part(variables), take(context.incumbent, variables)
        aim, reach, left = (take(column, variables) for column in (self.aim, self.reach, self.left))
        centre = jnp.where(here == left, aim, here)
        reach = jnp.fmax(reach, _SHRINK * abs(here - left))
        reach = jnp.maximum(reach, space.resolution(here, jnp.finfo(here.dtype).eps ** 2))
        if space.integer is not None:
            centre = jnp.where(space.integer, jnp.round(centre), centre)
            reach = jnp.where(space.integer, jnp.ceil(reach), reach)
        widest = jnp.fmin((space.upper - space.lower) / 2, abs(here) + space.width)
        reach = jnp.minimum(reach, widest)
        return variables, here, jnp.clip(centre, space.lower + reach, space.upper - reach), reach


def _next_parabola(
    centre: Float[Array, " S"],
    reach: Float[Array, " S"],
    fitness: Float[Array, "3 S"],
    space: Space,
) -> tuple[Float[Array, " S"], Float[Array, " S"]]:
    """Return the centre and the reach of each variable's next three points.

    They are at the vertex of the parabola through the last three, and as wide as that vertex is
    from the best of those.
    """
    below, middle, above = fitness
    best = jnp.where(middle <= jnp.minimum(below, above), 0, jnp.where(below < above, -1, 1))
    curvature = (below - middle) + (above - middle)
    vertex = jnp.clip((below - above) / (2 * curvature), -_GROW, _GROW)
    vertex = jnp.where((curvature > 0) & (curvature < jnp.inf), vertex, 3 * best)
    aim = jnp.clip(centre + vertex * reach, space.lower, space.upper)
    following = jnp.clip(abs(aim - centre - best * reach), _SHRINK * reach, _GROW * reach)
    flat = fitness.max(axis=0) - fitness.min(axis=0) <= blur(middle)
    return jnp.where(flat, centre, aim), jnp.where(flat, _GROW * reach, following)
