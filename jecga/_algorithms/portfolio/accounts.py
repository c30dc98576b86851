"""What each arm of a run of few variables has cost and earned, and so which restarts next."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jecga._algorithms.portfolio.arms import Arm, Chances, Outlook, Plan
from jecga._algorithms.protocol import Step
from jecga._algorithms.searches.contexts import Restart
from jecga._kernels import order
from jecga._kernels.index import take

_BONUS = 4.5  # for all the credit, and each unit of `leader_bonus` above 1
_HOP_CREDIT, _FADING, _NO_CREDIT = 0.55, 0.6, 0.5  # a hop builds on the others' work
_FURTHER, _REACHES = 1.2, (0.002, 0.3)  # a hop's reach grows when it comes back
_HEAD_START = 0.13  # of a restart's likely cost, that an arm must be owed before it begins one


class Accounts(NamedTuple):
    """For each arm."""

    restarts: Int[Array, " A"]
    spent: Int[Array, " A"]
    credit: Float[Array, " A"]  # for improving the best point; it fades as others do
    reach: Float[Array, " A"]

    @classmethod
    def empty(cls, arms: Sequence[Any]) -> "Accounts":
        none, reach = jnp.zeros(len(arms), np.int32), [(arm.hop or (1, 1))[0] for arm in arms]
        return cls(none, none, jnp.zeros(len(arms)), jnp.array(reach, float))

    def closed(
        self, arms: Sequence[Arm], restart: Restart, came_back: Array, step: Step
    ) -> "Accounts":
        own = restart.arm == np.arange(len(arms), dtype=np.int32)
        spent = self.spent + own * (step.history.evaluations - restart.began)
        return self._replace(spent=spent).credited(arms, own, restart.won, came_back)

    def credited(
        self, arms: Sequence[Any], ended: Bool[Array, " A"], won: Array, came_back: Array
    ) -> "Accounts":
        """After the restarts that have `ended`."""
        worth = jnp.array([_HOP_CREDIT if arm.hop else 1 for arm in arms], float)
        nearer = jnp.array([(arm.hop or (1, 1))[1] for arm in arms], float)
        reach, winners = self.reach * jnp.where(came_back, _FURTHER, nearer), ended & won
        return self._replace(
            restarts=self.restarts + ended,
            credit=jnp.where(winners.any(), _FADING * self.credit + winners * worth, self.credit),
            reach=jnp.where(ended & ~won, reach.clip(*_REACHES), self.reach),
        )

    def shares(self, weights: Float[Array, " A"], step: Step) -> Float[Array, " A"]:
        """Of the budget, that the arms should have had by now."""
        earned = self.credit / (self.credit.sum() + _NO_CREDIT)
        weights *= 1 + _BONUS * (step.schedule.leader_bonus - 1) * earned
        return weights / weights.sum()

    def lag(
        self, likely_cost: Float[Array, " A"], shares: Float[Array, " A"]
    ) -> Float[Array, " A"]:
        """The run's evaluations at which each arm is due."""
        return (self.spent + _HEAD_START * likely_cost) / shares

    def next_arm(
        self, arms: Sequence[Arm], able: Bool[Array, " A"], chances: Chances, step: Step
    ) -> tuple[Int[Array, ""], Plan, Float[Array, ""]]:
        """The one furthest behind its share that has time to finish; its plan; what it is owed."""
        each = (
            arm.plan(Outlook(step, restarts, reach, chances)).as_arrays()
            for arm, restarts, reach in zip(arms, self.restarts, self.reach, strict=True)
        )
        plans = jax.tree.map(lambda *column: jnp.stack(column), *each)
        shares = self.shares(plans.weight * able, step)
        in_time = step.task.budget - step.history.evaluations >= plans.least_cost
        behind = self.lag(plans.likely_cost, shares)
        arm = order.argmin(jnp.where(in_time & (shares > 0), behind, jnp.inf))
        owed = take(shares * step.task.budget - self.spent, arm)
        return arm, jax.tree.map(lambda column: take(column, arm), plans), owed
