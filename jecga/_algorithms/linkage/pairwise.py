"""Linkage learning among few variables: sweeps of all pairs, until they find no further link.

A sweep is Munetomo and Goldberg's check (see `sweep.py`). They repeat it on a whole population,
and we only around as many points as keep finding links. The user's starting points come first.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jecga._algorithms.linkage.sweep import Sweep, joined, reliability, sweep_cost
from jecga._algorithms.numerics.passes import entered
from jecga._algorithms.protocol import Context, Search, Status, Step
from jecga._kernels.control import when
from jecga.parts import Evaluated

_SWEEPS = 2  # an interaction may not show around one point
_INTEGER_SWEEPS = 24  # discrete interactions often show only around a few points


class PairwiseProbes(Search[Context]):
    sweep: Sweep
    test: Int[Array, ""]  # negative while starting points are left
    sweeps_left: Int[Array, ""]
    groups: Int[Array, " D"]

    @classmethod
    def init(cls, step: Step) -> Self:
        """With noise, or without the budget for one sweep, all variables are one group."""
        task, space = step.task, step.space
        most = _SWEEPS if space.integer is None else _INTEGER_SWEEPS
        sweeps = jnp.minimum(step.probe_share * task.budget // sweep_cost(space.dim), most)
        sweeps = jnp.where(task.noisy | (space.dim == 1), 0, sweeps.astype(np.int32))
        groups = lax.iota(np.int32, space.dim) * (sweeps > 0)
        return cls(Sweep.draw(step.key, space), jnp.int32(-task.given), sweeps, groups)

    @property
    def finished(self) -> Bool[Array, ""]:
        return (self.test >= 0) & (self.sweeps_left == 0)

    def reported_groups(self) -> tuple[Int[np.ndarray, "R D"], Bool[np.ndarray, " R"]]:
        """Return each run's groups, and whether they were measured and not merely assumed."""
        groups, values = jax.device_get((self.groups, self.sweep.values))
        told, blurred = reliability(values, groups.shape[-1])
        return groups, (told & (groups.any(axis=-1) | ~blurred)) | (groups.shape[-1] == 1)

    def able(self, context: Context) -> Bool[Array, ""]:
        return ~self.finished

    def ask(self, context: Context) -> tuple[Float[Array, "N D"], Int[Array, ""]]:
        """No rows at all, if there is nothing to do."""
        tests, task = self.test + lax.iota(np.int32, context.rows), context.task
        points = task.with_given(self.sweep.points(jnp.maximum(tests, 0)), task.given + self.test)
        stop = jnp.where(self.test < 0, 0, len(self.sweep.values) * (self.sweeps_left > 0))
        return points, jnp.minimum(stop - self.test, context.rows)

    def tell(self, batch: Evaluated, context: Context) -> tuple[Self, Status]:
        total = len(self.sweep.values)
        sweep = self.sweep._replace(
            values=entered(self.sweep.values, self.test, batch.fitness, batch.counted.sum())
        )

        def conclude(old: Self) -> Self:
            groups = joined(old.groups, old.sweep.interactions(context.space))
            allowed = context.probe_share * context.task.budget - context.history.evaluations
            # Where one sweep missed links, as between a penalty's terms, the next may too.
            further = jnp.any(groups != old.groups) * jnp.minimum(allowed // total, _SWEEPS)
            left = jnp.maximum(old.sweeps_left - 1, further.astype(np.int32))
            left = jnp.where(jnp.any(groups > 0), left, 0)
            # The old values stay until new ones replace them, to show what was measured.
            following = Sweep.draw(context.key, context.space)._replace(values=old.sweep.values)
            return type(self)(following, jnp.int32(0), left, groups)

        told = self._replace(sweep=sweep, test=self.test + batch.counted.sum(dtype=np.int32))
        told = when(told.test == total, conclude, told)
        # A small budget goes to the user's own points first, and the sweeps wait.
        waits = context.frugal & (self.test < 0) & (told.test == 0)
        return told, Status(told.finished | waits, iterated=False)
