"""Differential grouping among few variables, by sweeps of all pairs.

The user's starting points are evaluated first.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jecga._algorithms.linkage.grouping import Grouping, far_apart, quiet_rounds
from jecga._algorithms.linkage.sweep import changed_in_tests, joined, links_in, sweep_cost
from jecga._algorithms.numerics.passes import entered
from jecga._algorithms.protocol import Context, Status, Step
from jecga._kernels.control import when
from jecga._kernels.index import iota, take
from jecga._kernels.shapes import BoolScalar, IntScalar, Labels, Points
from jecga.parts import Evaluated


class PairwiseGrouping(Grouping):
    """Each round is a sweep around a new point, in about D² / 2 evaluations."""

    sure_groups: Labels  # by the links that are too strong to be errors of the values
    ends: Float[Array, "2 D"]  # the point, and the values to which variables are changed
    values: Float[Array, " T"]
    test: IntScalar  # negative while starting points are left

    @classmethod
    def init(cls, step: Step) -> Self:
        """Return the state before the first sweep, which noise or a small budget rules out."""
        task, space, cost = step.task, step.space, sweep_cost(step.space.dim)
        allowance, alone = jnp.int32(step.probe_share * task.budget), iota(space.dim)
        sweeps = ~task.noisy & (allowance >= cost) & (space.dim > 1)
        shared = alone * sweeps, jnp.array(space.dim == 1), allowance, sweeps * quiet_rounds(space)
        given = 0 if step.parallel else task.given  # with `parallel` they are spare rows
        return cls(*shared, alone, far_apart(step.key, space), jnp.zeros(cost), jnp.int32(-given))

    @property
    def finished(self) -> BoolScalar:
        """Return whether the starting points and all sweeps have been evaluated."""
        return (self.test >= 0) & (self.quiet_left == 0)

    def ask(self, context: Context) -> tuple[Points, IntScalar]:
        """Ask for starting points or tests, or for no rows if there is nothing to do."""
        task, total, dim = context.task, len(self.values), context.space.dim
        tests = jnp.clip(self.test + iota(context.rows), 0, total - 1)
        changed = take(changed_in_tests(dim).T, tests)[..., None] == 1 + iota(dim)
        points = jnp.where(changed.any(axis=1), self.ends[1], self.ends[0])
        stop = total * ((self.test >= 0) & (self.quiet_left > 0))
        wanted = jnp.minimum(stop - self.test, context.rows)
        return task.with_given(points, task.given + self.test), wanted

    def tell(self, batch: Evaluated, context: Context) -> tuple[Self, Status]:
        """Enter the values of some tests, and draw conclusions once a sweep is complete."""
        count = batch.counted.sum(dtype=np.int32)
        values = entered(self.values, self.test, batch.fitness, count)
        told = self._replace(values=values, test=self.test + count)
        told = when(told.test == len(values), lambda old: old._concluded(context), told)
        # A small budget goes to the user's own points first, and the sweeps wait.
        waits = context.small_budget & (self.test < 0) & (told.test == 0)
        return told, Status(told.finished | waits, iterated=False)

    def _concluded(self, context: Context) -> Self:
        """Merge the groups that the sweep has linked, and begin another sweep if one is due."""
        space, cost = context.space, len(self.values)
        links = links_in(self.values, space.dim, space.integer is None)
        groups, sure = jax.vmap(joined)(jnp.stack([self.groups, self.sure_groups]), links)
        goes_on = groups.any() & (self.allowance >= 2 * cost)
        return self._replace(
            groups=groups,
            # Errors of the values, and failures, link all variables.
            measured=groups.any() | ~sure.any(),
            allowance=self.allowance - cost,
            quiet_left=goes_on * (self.quiet_left - jnp.all(groups == self.groups)),
            sure_groups=sure,
            ends=far_apart(context.key, space),
            test=jnp.int32(0),
        )
