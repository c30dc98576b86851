"""The scheduler for few variables: one restart after another, each to its end.

The probes, the trend and the refining of rough results come between them, on no arm's account.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jecga._algorithms.linkage.pairwise import PairwiseProbes
from jecga._algorithms.numerics import scales
from jecga._algorithms.numerics.sizes import default_population, most_rows
from jecga._algorithms.portfolio import starts
from jecga._algorithms.portfolio.accounts import Accounts
from jecga._algorithms.portfolio.arms import Chances, Plan
from jecga._algorithms.portfolio.scheduler import NOBODY, Scheduler, State, among
from jecga._algorithms.protocol import Start, Status, Step
from jecga._algorithms.searches.bfgs import Bfgs
from jecga._algorithms.searches.cma_es.search import CmaEs
from jecga._algorithms.searches.contexts import Restart, RestartContext
from jecga._algorithms.searches.trend import Trend
from jecga._kernels import draw
from jecga._kernels.control import pick
from jecga._kernels.index import take
from jecga._run.algorithm import Phase
from jecga.parts import Evaluated

_REFINING = Plan(0, step=0.003, local=True)


class _Books(NamedTuple):
    restart: Restart
    accounts: Accounts


class RestartScheduler(Scheduler):
    probes, others = PairwiseProbes, (Trend,)

    def phase(self, ask: Any, tell: Any, dim: int) -> Phase:
        tiles = default_population(dim), most_rows(dim)
        return Phase(ask, tell, tiles[-1], tiles, small=True, singles=True)

    def init(self, step: Step) -> tuple[int, _Books]:
        books = _Books(Restart.before_any(NOBODY, step.space), Accounts.empty(self.arms))
        return self.searches.index(PairwiseProbes), books

    def context(self, state: State, step: Step, active: Bool[Array, ""]) -> RestartContext:
        now, probes = state.scheduler.restart, state.of(PairwiseProbes)
        return RestartContext(
            **vars(step),
            active=active,
            groups=probes.groups,
            incumbent=now.incumbent,
            incumbent_fitness=now.incumbent_fitness,
            began=now.began,
            local=now.local,
            restart=now,
            probes=probes,
        )

    def outward(self, state: State, points: Float[Array, "N D"], step: Step) -> Float[Array, "N D"]:
        return scales.bent(points, state.scheduler.restart.logs, step.space)

    def inward(self, state: State, batch: Evaluated, step: Step) -> tuple[State, Evaluated]:
        restart = state.scheduler.restart
        restart = restart._replace(best=jnp.minimum(restart.best, batch.fitness.min()))
        batch = batch._replace(points=scales.straightened(batch.points, restart.logs, step.space))
        return state._replace(scheduler=state.scheduler._replace(restart=restart)), batch

    def choose(self, state: State, status: Status, step: Step) -> tuple[State, Start]:
        (last, accounts), space, history = state.scheduler, step.space, step.history
        search_keys = draw.split(step.key, len(self.searches))
        chance_key, *point_keys = draw.split(search_keys[0], 3)
        chances, came_back = Chances(*draw.uniform(chance_key, (4,))), status.returned | last.tied
        accounts = accounts.closed(self.arms, last, came_back, step)
        context = self.context(state, step, jnp.array(True))
        able = jnp.array([state.able(arm.search, context) for arm in self.arms])
        arm, plan, owed = accounts.next_arm(self.arms, able, chances, step)

        rough = self._rough_point(state, status, step)
        refines = jnp.isfinite(rough).all()
        extra = self._extra_search(state, refines, context)
        on_account, best = extra < 0, jnp.where(refines, rough, history.best_point)
        plan = pick(on_account, plan, _REFINING._replace(at_best=refines).as_arrays())
        plan = plan._replace(at_best=plan.at_best & jnp.isfinite(best).all())
        active = jnp.where(on_account, self.search_of(arm), extra)
        number = on_account * take(accounts.restarts, arm)

        logs = starts.logarithmic(plan, on_account & (number == 0), best, chances.logs, space)
        logs &= active != self.searches.index(PairwiseProbes)
        sampled = state.active == self.searches.index(CmaEs)
        restart = Restart(
            arm=jnp.where(on_account, arm, NOBODY),
            number=number,
            opening=accounts.restarts.sum() == 0,
            local=jnp.asarray(plan.local),
            patient=jnp.asarray(plan.patient),
            logs=logs,
            began=history.evaluations,
            incumbent=scales.straightened(history.best_point, logs, space),
            incumbent_fitness=history.best_fitness,
            polished=jnp.where(last.won, sampled, last.polished | (sampled & came_back)),
            best=jnp.full_like(last.best, jnp.inf),
        )
        key = draw.key_of(take(jax.random.key_data(search_keys), active))
        point = starts.point(point_keys, plan, scales.straightened(best, logs, space), space)
        size, population = starts.step_size(plan, space), starts.population(plan, step)
        state = state._replace(active=active, scheduler=_Books(restart, accounts))
        return state, Start(key, point, size, population, owed)

    def _rough_point(self, state: State, status: Status, step: Step) -> Float[Array, " D"]:
        """What the restart that has ended leaves to be refined, or NaN."""
        last = state.scheduler.restart
        rough = among(last.arm, (arm.rough for arm in self.arms))
        suggested = scales.bent(jnp.asarray(status.suggestion), last.logs, step.space)
        return jnp.where(rough & last.won, step.history.best_point, suggested)

    def _extra_search(
        self, state: State, refines: Array, context: RestartContext
    ) -> Int[Array, ""]:
        """The search that comes before any arm, or -1."""
        last, place = context.restart, self.searches.index
        after_local_cma_es = (state.active == place(CmaEs)) & last.local & (last.arm != NOBODY)
        fits = after_local_cma_es & state.able(Trend, context) & (context.schedule.global_share > 0)
        probes = ~context.probes.finished & (state.active != place(PairwiseProbes))
        refiner = jnp.where(state.able(Bfgs, context), place(Bfgs), place(CmaEs))
        extra = jnp.where(refines, refiner, jnp.where(fits, place(Trend), -1))
        return jnp.where(probes, place(PairwiseProbes), extra).astype(np.int32)
