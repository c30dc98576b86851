"""The first phase of `auto`: evaluate the user's starting points, then probe for linkage."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jecga._algorithms.auto.probe import Sweep, joined, sweep_cost
from jecga._kernels.control import when
from jecga._kernels.index import take
from jecga._run.task import Task
from jecga.parts import Evaluated

_SWEEPS = 2  # an interaction may not show around one point
_INTEGER_SWEEPS = 24  # discrete interactions often show only around a few points


class Survey(NamedTuple):
    sweep: Sweep
    test: Int[Array, ""]  # negative while starting points are left
    sweeps_left: Int[Array, ""]
    groups: Int[Array, " D"]

    @classmethod
    def start(cls, key: PRNGKeyArray, task: Task, share: Array | float) -> "Survey":
        """With noise, or without the budget for one sweep, all variables are one group."""
        space = task.space
        most = _SWEEPS if space.integer is None else _INTEGER_SWEEPS
        sweeps = jnp.minimum(share * task.budget // sweep_cost(space.dim), most).astype(np.int32)
        sweeps = jnp.where(task.noisy | (space.dim == 1), 0, sweeps)
        given = 0 if task.initial is None else len(task.initial)
        groups = lax.iota(np.int32, space.dim) * (sweeps > 0)
        return cls(Sweep.draw(key, space), jnp.int32(-given), sweeps, groups)

    @property
    def finished(self) -> Bool[Array, ""]:
        return (self.test >= 0) & (self.sweeps_left == 0)

    def wanted(self, most: int) -> Int[Array, ""]:
        """No rows at all, if there is nothing to do."""
        tests = len(self.sweep.values) * (self.sweeps_left > 0)
        return jnp.minimum(jnp.where(self.test < 0, 0, tests) - self.test, most)

    def ask(self, rows: int, task: Task) -> Float[Array, "rows D"]:
        tests = self.test + lax.iota(np.int32, rows)
        points = self.sweep.points(jnp.maximum(tests, 0))
        if task.initial is not None:
            points = jnp.where(self.test < 0, task.initial[len(task.initial) + tests], points)
        return points

    def tell(
        self, key: PRNGKeyArray, batch: Evaluated, allowed: Float[Array, ""], task: Task
    ) -> "Survey":
        """It may spend `allowed` more evaluations on sweeps that were not planned."""
        total = len(self.sweep.values)
        row = lax.iota(np.int32, total) - self.test
        new = (self.test >= 0) & (row >= 0) & (row < len(batch.fitness))
        values = take(batch.fitness, row.clip(0, len(batch.fitness) - 1))
        sweep = self.sweep._replace(values=jnp.where(new, values, self.sweep.values))

        def conclude(survey: Survey) -> Survey:
            groups = joined(survey.groups, survey.sweep.interactions())
            # Where one sweep missed links, as between a penalty's terms, the next may too.
            further = jnp.any(groups != survey.groups) * jnp.minimum(allowed // total, _SWEEPS)
            left = jnp.maximum(survey.sweeps_left - 1, further.astype(np.int32))
            left = jnp.where(jnp.any(groups > 0), left, 0)
            return Survey(Sweep.draw(key, task.space), jnp.int32(0), left, groups)

        survey = self._replace(sweep=sweep, test=self.test + batch.counted.sum(dtype=np.int32))
        return when(survey.test == total, conclude, survey)
