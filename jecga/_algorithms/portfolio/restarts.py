"""The scheduler for few variables: each turn is one restart of a search, to its end.

The arm that is furthest behind its share of the budget comes first.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jecga._algorithms.numerics import scales, sizes
from jecga._algorithms.numerics.bounds import NEAR_STEP, WIDE_STEP, fold, in_ranges, unfold
from jecga._algorithms.portfolio.arms import ArmContext, Plan
from jecga._algorithms.portfolio.scheduler import Scheduler, State
from jecga._algorithms.protocol import Search, Start, Status, Step
from jecga._algorithms.ranges import anywhere
from jecga._algorithms.searches.bfgs import Bfgs
from jecga._algorithms.searches.contexts import Restart, RestartContext, beats
from jecga._algorithms.searches.differential.mixing import Mixing
from jecga._algorithms.searches.ma_es.search import MaEs
from jecga._algorithms.searches.response_surface import ResponseSurface
from jecga._algorithms.searches.sqp import SqpSearch
from jecga._algorithms.searches.transfers import Transfers
from jecga._kernels import draw
from jecga._kernels.index import take
from jecga._kernels.shapes import IntScalar, Point, Points, Scalar
from jecga.parts import Evaluated, Space

_BONUS = 4.5  # for all the credit, and each unit of `leader_bonus` above 1
_FADING = 0.6  # of all credit, whenever the best point is improved
_HEAD_START = 0.13  # of a restart's likely cost, that an arm must be owed before it begins one
_FURTHER, _NEARER = 1.2, 0.97  # a hop's reach, after it has come back or has found worse
_LEAST_REACH = 0.005
_FEW_MOVE, _FEW_FURTHER = 0.4, 6  # some hops move few variables, and those much further


class Accounts(NamedTuple):
    """What each arm has cost and earned, and what the restarts have learned of the best point."""

    restarts: Int[Array, " A"]
    spent: Int[Array, " A"]
    owed: Float[Array, " A"]  # the evaluations that remain of its share of the whole budget
    credit: Float[Array, " A"]  # for improving the best point; it fades as others do
    reach: Float[Array, " A"]  # of its basin hops
    descended: Scalar  # the best fitness at which a descent has ended
    converged: Scalar  # likewise for an evolution strategy
    hint: Point  # the response surface's lowest point until it is refined, or NaN

    def shares(self, weights: Float[Array, " A"], step: Step) -> Float[Array, " A"]:
        """Return the arms' shares of the budget, for these weights and the credit they earned."""
        earned = self.credit / (self.credit.sum() + 0.5)
        weights *= 1 + _BONUS * (step.schedule.leader_bonus - 1) * earned
        return weights / weights.sum()


class RestartScheduler(Scheduler):
    """Schedules the arms of `arms.py`."""

    context_type, fused = RestartContext, True

    def init(self, step: Step) -> Accounts:
        """Return accounts on which no arm has spent or earned anything."""
        none, zeros = jnp.zeros(len(self.arms), np.int32), jnp.zeros(len(self.arms))
        worst, nowhere = jnp.full((), jnp.inf, float), jnp.full(step.space.dim, jnp.nan, float)
        return Accounts(none, none, zeros, zeros, zeros + NEAR_STEP, worst, worst, nowhere)

    def tiles(self, dim: int) -> tuple[int, ...]:
        """Return the sizes of a step's calls: one usual population, or the most rows."""
        return sizes.default_population(dim), sizes.most_rows(dim)

    def slot_rows(self, search: type[Search[Any]], step: Step) -> int:
        """Return the most points that a search may ask for at once, with `parallel`.

        A wider step gets larger populations, and once those are large enough, more slots.
        """
        dim = step.space.dim
        rows = min(max(step.parallel // 2, sizes.most_rows(dim)), sizes.LARGEST_POPULATION)
        fewer = {
            Bfgs: 1 + 2 * dim,
            SqpSearch: 1 + dim,
            Mixing: min(rows, 128),
            Transfers: rows // 2,
            MaEs: rows // 2,
        }
        return fewer.get(search, rows)

    def ranked(self, state: State, step: Step) -> tuple[State, Float[Array, " A"]]:
        """Return the state, and the count of the run's evaluations at which each arm is due."""
        accounts, arms = state.shared, jnp.arange(len(self.arms), dtype=np.int32)
        plans = self._plan(accounts, arms, jnp.zeros((3, 1)), step)
        weights = plans.weight * self.able(self.context(state, state.slots, step)) / self._copies
        weights *= jnp.where(state.running & state.slots.won, step.schedule.leader_bonus, 1)
        shares = accounts.shares(weights, step)
        due = (accounts.spent + _HEAD_START * plans.cost / self._copies) / shares
        accounts = accounts._replace(owed=shares * step.task.budget - accounts.spent)
        return state._replace(shared=accounts), jnp.where(shares > 0, due, jnp.inf)

    def begun(self, state: State, arm: IntScalar, key: PRNGKeyArray, step: Step) -> Restart:
        """Return the record of an arm's next restart: its point, step, population and scales."""
        accounts, space, history = state.shared, step.space, step.history
        own_key, chance_key, point_key, hop_key = draw.split(key, 4)
        plan = self._plan(accounts, arm, draw.uniform(chance_key, (3,)), step)
        number = take(accounts.restarts, arm)

        hinted = plan.hinted & jnp.isfinite(accounts.hint).all()
        best = jnp.where(hinted, accounts.hint, history.best_point)
        at_best = plan.at_best & jnp.isfinite(best).all()
        # Nobody has said which scale suits bounds that span decades, so restarts try both.
        logs = jnp.where(plan.at_best, scales.in_low_decades(best, space), number % 2 == 0)
        logs &= scales.spans_decades(space) & take(self.column("scaled"), arm)
        best, size = scales.straightened(best, logs, space), in_ranges(plan.step, space)
        point = jnp.where(at_best, best, anywhere(point_key, 1, space)[0])
        point = jnp.where(plan.perturbed, _hopped(hop_key, point, size, space), point)

        usual = sizes.default_population(space.dim)
        population = usual * plan.population * (1 + step.task.noisy)
        population = jnp.minimum(population, step.left / sizes.generations_to_converge(space.dim))
        least = (self.column("fill") * step.parallel / self._copies).clip(usual).astype(np.int32)
        population = jnp.maximum(population.astype(np.int32), take(least, arm))
        return Restart(
            arm,
            draw.bits(own_key, (2,)),
            Start(point, size, population, take(accounts.owed, arm)),
            jnp.int32(0),
            jnp.asarray(plan.local),
            history.best_fitness,
            jnp.full((), jnp.inf, float),
            number,
            jnp.asarray(plan.patient),
            logs,
            hinted,
        )

    def outward(self, slot: Restart, points: Points, step: Step) -> Points:
        """Map a search's points from its restart's scales to those of the objective."""
        return scales.bent(points, slot.logs, step.space)

    def inward(self, slot: Restart, batch: Evaluated, step: Step) -> tuple[Restart, Evaluated]:
        """Return the restart charged for a batch, and the batch on that restart's scales."""
        best, lowest = jnp.minimum(slot.best, batch.fitness.min()), step.history.best_fitness
        others = jnp.where(lowest < best, lowest, slot.incumbent_fitness)
        batch = batch._replace(points=scales.straightened(batch.points, slot.logs, step.space))
        return super().inward(slot._replace(best=best, incumbent_fitness=others), batch, step)

    def closed(
        self,
        state: State,
        ended: Bool[Array, " A"],
        spent: Int[Array, " A"],
        status: Status,
        step: Step,
    ) -> State:
        """Return the state with arms charged, and credited for restarts that have `ended`."""
        old, slots = state.shared, state.slots
        earned = (ended & slots.won) * self.column("credit").astype(old.credit.dtype)
        came_back = status.returned | ~beats(slots.incumbent_fitness, slots.best)
        reach = jnp.where(came_back, _FURTHER, _NEARER) * old.reach
        best = jnp.where(ended, slots.best, jnp.inf)
        surface = ended & self.using(ResponseSurface)
        hint = jnp.where(jnp.any(ended & slots.hinted), jnp.nan, old.hint)
        lowest = jnp.where(surface[:, None], status.suggestion, 0).sum(axis=0)
        accounts = Accounts(
            old.restarts + ended,
            old.spent + spent,
            old.owed,
            jnp.where(earned.any(), _FADING * old.credit + earned, old.credit),
            jnp.where(ended & ~slots.won, reach.clip(_LEAST_REACH, 2 * WIDE_STEP), old.reach),
            best.min(where=self.using(Bfgs, SqpSearch), initial=old.descended),
            best.min(where=self.using(MaEs), initial=old.converged),
            jnp.where(surface.any(), lowest, hint),
        )
        return state._replace(shared=accounts)

    @property
    def _copies(self) -> Int[np.ndarray, " A"]:
        """For each arm, the number of slots among which its share is divided."""
        return np.array([self.arms.count(arm) for arm in self.arms], np.int32)

    def _plan(self, accounts: Accounts, arm: Int[Array, "*A"], chances: Array, step: Step) -> Plan:
        """Return the plan of an arm, or those of an array of arms, given three uniform `chances`.

        Every arm's plan is computed and one is selected, which fuses into few kernels.
        """
        rough = (
            beats(step.history.best_fitness, accounts.descended) | (accounts.hint < jnp.inf).all()
        )
        reach = take(accounts.reach, arm) * 2 ** (2 * chances[2] - 1)
        now = ArmContext(step, take(accounts.restarts, arm), reach, chances, rough)
        kinds = list(dict.fromkeys(self.arms))
        own = take(np.array([kinds.index(each) for each in self.arms], np.int32), arm)

        def selected(options: tuple[Any, ...]) -> Array:
            kind = jnp.result_type(*options)
            return lax.select_n(own, *(jnp.full(own.shape, each, kind) for each in options))

        return Plan._make(map(selected, zip(*(kind.plan(now) for kind in kinds), strict=True)))


def _hopped(key: PRNGKeyArray, point: Point, reach: Scalar, space: Space) -> Point:
    """Return a random point about `reach` of the range away, in all variables or in a few."""
    choice_key, step_key = draw.split(key)
    shares = draw.uniform(choice_key, (1 + space.dim,))
    few = shares[1:] <= jnp.maximum(1 / space.dim, shares[1:].min())
    reach *= jnp.where(shares[0] < _FEW_MOVE, _FEW_FURTHER * few, 1)
    hop = reach * draw.normal_rows(step_key, jnp.zeros(1, np.int32), space.dim)[0]
    return fold(unfold(point, space) + hop, space)
