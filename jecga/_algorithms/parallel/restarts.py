"""The parallel scheduler for few variables: each slot restarts in place when its search is done.

Rows go first to the slots that are furthest behind their shares of the budget. So a narrow step
serves much the same searches as a run without `parallel` would, and a wide one serves them all.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jecga._algorithms.linkage.pairwise import PairwiseProbes
from jecga._algorithms.numerics import scales
from jecga._algorithms.parallel.arms import POLISH, PROBES, TREND, lineup
from jecga._algorithms.parallel.scheduler import SlotScheduler, State, Team
from jecga._algorithms.parallel.table import Dealt, owned
from jecga._algorithms.portfolio import starts
from jecga._algorithms.portfolio.accounts import Accounts
from jecga._algorithms.portfolio.arms import Chances, Outlook, Plan
from jecga._algorithms.protocol import Start, Status, Step
from jecga._algorithms.searches.bfgs import Bfgs
from jecga._algorithms.searches.contexts import Restart, RestartContext, same_value
from jecga._algorithms.searches.ma_es.search import MaEs
from jecga._algorithms.searches.sqp import SqpSearch
from jecga._kernels import draw
from jecga._kernels.control import pick, when, zeros_like_result
from jecga._kernels.index import take
from jecga.parts import Evaluated

_LEADER = 3  # times the share of a slot whose restart has the run's best point
_LAST = 1e6  # times the lag of a slot that has no time to finish: it is better than a spare row


class _Slot(NamedTuple):
    """A restart's incumbent is the best point that the other slots have found."""

    restart: Restart
    spent: Int[Array, ""]  # in this restart
    running: Bool[Array, ""]


class _Shared(NamedTuple):
    accounts: Accounts  # one for each slot
    polished: Float[Array, ""]  # the best fitness on which an evolution strategy has converged
    descended: Float[Array, ""]  # and the best that a descent has had
    suggestion: Float[Array, " D"]  # for the polish to start from, or NaN


class _Traits(NamedTuple):
    linear: Bool[np.ndarray, " S"]  # it never takes logarithmic scales
    fewest: Int[np.ndarray, " S"]  # members of a population
    most: Int[np.ndarray, " S"]


class RestartSlots(SlotScheduler):
    probes = PairwiseProbes

    def lineup(self) -> list[Team]:
        return lineup(self.step)

    def init(self) -> tuple[_Slot, _Shared]:
        space, worst = self.step.space, self.step.history.best_fitness
        blank = _Slot(Restart.before_any(0, space), jnp.int32(0), jnp.array(False))
        nowhere = jnp.full(space.dim, jnp.nan, float)
        return self._for_each_slot(blank), _Shared(Accounts.empty(self.arms), worst, worst, nowhere)

    def context(self, state: State, slot: _Slot, step: Step) -> RestartContext:
        probes, history = state.of(PairwiseProbes), step.history
        polished = same_value(state.shared.polished, history.best_fitness)
        return RestartContext(
            **vars(step),
            active=jnp.array(True),
            groups=probes.groups * probes.finished,
            incumbent=slot.restart.incumbent,
            incumbent_fitness=slot.restart.incumbent_fitness,
            began=history.evaluations - slot.spent,
            local=slot.restart.local,
            restart=slot.restart._replace(polished=polished),
            probes=probes,
        )

    def outward(self, state: State, rows: Dealt) -> Float[Array, "N D"]:
        return scales.bent(rows.points, self._logs(state, rows), self.step.space)

    def inward(self, state: State, rows: Dealt, batch: Evaluated) -> tuple[State, Evaluated]:
        (restart, spent, running), space, history = state.slots, self.step.space, self.step.history
        own = owned(rows.slot, len(self.arms))
        best = jnp.minimum(restart.best, jnp.where(own, batch.fitness, jnp.inf).min(axis=1))
        beaten, served = history.best_fitness < best, own.sum(axis=1, dtype=np.int32)
        incumbents = jnp.broadcast_to(history.best_point, restart.incumbent.shape)
        incumbents = scales.straightened(incumbents, restart.logs, space)
        restart = restart._replace(
            best=best,
            incumbent=jnp.where(beaten[:, None], incumbents, restart.incumbent),
            incumbent_fitness=jnp.where(beaten, history.best_fitness, restart.incumbent_fitness),
        )
        accounts = state.shared.accounts._replace(spent=state.shared.accounts.spent + served)
        state = state._replace(
            slots=_Slot(restart, spent + served, running),
            shared=state.shared._replace(accounts=accounts),
        )
        points = scales.straightened(batch.points, self._logs(state, rows), space)
        return state, batch._replace(points=points)

    def reviewed(self, state: State, complete: Bool[Array, " S"], status: Status) -> State:
        (restart, spent, running), shared = state.slots, state.shared
        ended, came_back = complete & status.done, status.returned | restart.tied
        converged = ended & self._of(MaEs) & (restart.won | came_back)
        descended = jnp.where(self._of(Bfgs, SqpSearch), restart.best, jnp.inf).min()
        trend = self._are(TREND)
        suggested = jnp.sum(jnp.where(trend[:, None], status.suggestion, 0), axis=0)
        rivals = ended & ~self._are(PROBES, POLISH)
        shared = _Shared(
            shared.accounts.credited(self.arms, rivals, restart.won, came_back),
            jnp.where(converged.any(), self.step.history.best_fitness, shared.polished),
            jnp.minimum(shared.descended, descended),
            jnp.where(jnp.any(ended & trend), suggested, shared.suggestion),
        )
        return state._replace(slots=_Slot(restart, spent, running & ~ended), shared=shared)

    def ranked(self, state: State, able: Bool[Array, " S"]) -> tuple[State, Float[Array, " S"]]:
        (restart, _, running), shared, step = state.slots, state.shared, self.step
        plans = self._plans(shared.accounts, Chances(*jnp.zeros((4, len(self.arms)))))
        rough = ~same_value(shared.descended, step.history.best_fitness)
        able &= running | ~self._are(POLISH) | rough | jnp.isfinite(shared.suggestion).all()
        able &= ~self._are(TREND) | state.of(PairwiseProbes).finished
        copies = np.array([self.arms.count(arm) for arm in self.arms])
        weights = plans.weight / copies * jnp.where(running & restart.won, _LEADER, 1)
        behind = shared.accounts.lag(
            plans.likely_cost / copies, shared.accounts.shares(weights, step)
        )
        in_time = running | (step.task.budget - step.history.evaluations >= plans.least_cost)
        urgency = jnp.where(able & (weights > 0), jnp.where(in_time, 1, _LAST) * behind, jnp.inf)
        # An iteration that has had some rows is finished first, since it is of no use before.
        return state, jnp.where(state.table.open & (state.table.dealt > 0), -jnp.inf, urgency)

    def opened(
        self, state: State, opening: Bool[Array, " S"]
    ) -> tuple[State, Bool[Array, " S"], Start]:
        starting, shared = opening & ~state.slots.running, state.shared

        def begun(_: Any = None) -> tuple[_Slot, Start]:
            keys = draw.split(self.step.key, 1 + len(self.arms))
            chances = Chances(*draw.uniform(keys[0], (4, len(self.arms))))
            polishes = self._are(POLISH) & jnp.isfinite(shared.suggestion).all()
            best = jnp.where(polishes[:, None], shared.suggestion, self.step.history.best_point)
            plans, numbers = self._plans(shared.accounts, chances), shared.accounts.restarts
            own = keys[1:], plans, numbers, best, chances.logs, self._traits()
            slots, start = jax.vmap(self._begun)(*own)
            return jax.vmap(pick)(starting, slots, state.slots), start

        blank = zeros_like_result(lambda: begun()[1])
        slots, start = when(starting.any(), begun, (state.slots, blank))
        taken = jnp.any(starting & self._are(POLISH))
        shared = shared._replace(suggestion=jnp.where(taken, jnp.nan, shared.suggestion))
        start = start._replace(key=draw.key_of(start.key))
        return state._replace(slots=slots, shared=shared), starting, start

    def _traits(self) -> _Traits:
        least = [arm.fill * self.step.parallel / self.arms.count(arm) for arm in self.arms]
        linear = self._are(PROBES, TREND) | self._of(SqpSearch)
        return _Traits(linear, np.array(least, np.int32), self.capacities)

    def _begun(
        self, key: Array, plan: Plan, number: Array, best: Array, chance: Array, traits: _Traits
    ) -> tuple[_Slot, Start]:
        """One slot's next restart. Its key is given as words, which a select can choose."""
        step, space, history = self.step, self.step.space, self.step.history
        search_key, *point_keys = draw.split(key, 3)
        plan = plan._replace(at_best=plan.at_best & jnp.isfinite(best).all())
        logs = starts.logarithmic(plan, number == 0, best, chance, space) & ~traits.linear
        restart = Restart.before_any(0, space)._replace(
            number=number,
            local=jnp.asarray(plan.local),
            patient=jnp.asarray(plan.patient),
            logs=logs,
            incumbent=scales.straightened(history.best_point, logs, space),
            incumbent_fitness=history.best_fitness,
        )
        start = Start(
            jax.random.key_data(search_key),
            starts.point(point_keys, plan, scales.straightened(best, logs, space), space),
            starts.step_size(plan, space),
            starts.population(plan, step).clip(traits.fewest, traits.most),
            jnp.zeros(()),
        )
        return _Slot(restart, jnp.int32(0), jnp.array(True)), start

    def _plans(self, accounts: Accounts, chances: Chances) -> Plan:
        """Each slot computes every arm's plan and keeps its own, which fuses into few kernels."""
        arms = list(dict.fromkeys(self.arms))

        def own(place: Any, restarts: Array, reach: Array, chances: Chances) -> Plan:
            outlook = Outlook(self.step, restarts, reach, chances)
            plans = [arm.plan(outlook).as_arrays() for arm in arms]
            return jax.tree.map(lambda *options: jax.lax.select_n(place, *options), *plans)

        places = np.array([arms.index(arm) for arm in self.arms], np.int32)
        return jax.vmap(own)(places, accounts.restarts, accounts.reach, chances)

    def _logs(self, state: State, rows: Dealt) -> Bool[Array, "N D"]:
        logs = state.slots.restart.logs
        return take(logs, jnp.minimum(rows.slot, len(logs) - 1))
