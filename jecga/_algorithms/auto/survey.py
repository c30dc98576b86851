"""The first phase of `auto`: evaluate the user's starting points, then probe for linkage."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jecga._algorithms.auto.probe import Sweep, joined, sweep_cost
from jecga._kernels.control import when
from jecga._run.algorithm import Proposal
from jecga._run.task import Task
from jecga.parts import Evaluated

_ROWS = 64
_SWEEPS = 2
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

    def ask(self, task: Task) -> Proposal:
        tests = self.test + lax.iota(np.int32, _ROWS)
        points = self.sweep.points(jnp.maximum(tests, 0))
        if task.initial is not None:
            points = jnp.where(self.test < 0, task.initial[len(task.initial) + tests], points)
        end = jnp.where(self.test < 0, 0, len(self.sweep.values))
        return Proposal(points, jnp.int32(0), jnp.minimum(end - self.test, _ROWS))

    def tell(self, key: PRNGKeyArray, batch: Evaluated, task: Task) -> "Survey":
        total = len(self.sweep.values)
        tests = jnp.where(self.test < 0, total, self.test + lax.iota(np.int32, _ROWS))
        sweep = self.sweep._replace(
            values=self.sweep.values.at[tests].set(batch.fitness, mode="drop")
        )

        def conclude(survey: Survey) -> Survey:
            groups = joined(survey.groups, survey.sweep.interactions())
            left = jnp.where(jnp.any(groups > 0), survey.sweeps_left - 1, 0)
            return Survey(Sweep.draw(key, task.space), jnp.int32(0), left, groups)

        survey = self._replace(sweep=sweep, test=self.test + batch.counted.sum(dtype=np.int32))
        return when(survey.test == total, conclude, survey)
