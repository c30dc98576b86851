"""`auto`: learn the groups, then let several searches take turns on one budget.

To the engine it is all one phase, which lets the runs of a wide batch step together whatever each
is doing.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jecga._algorithms.auto import scales, surrogate
from jecga._algorithms.auto.accounts import LOCAL, NOBODY, WIDE, Accounts
from jecga._algorithms.auto.bounds import COLLAPSED, fold
from jecga._algorithms.auto.conserved import Conserved
from jecga._algorithms.auto.descent import Descent
from jecga._algorithms.auto.epoch import Epoch
from jecga._algorithms.auto.finish import Finish
from jecga._algorithms.auto.gaussian import Gaussian
from jecga._algorithms.auto.handover import begun, handed_over, switched
from jecga._algorithms.auto.large.algorithm import LargeAuto
from jecga._algorithms.auto.large.sizes import LARGEST_PIECE
from jecga._algorithms.auto.mixing import MOVES_WITH_A_REPAIR, USUAL_MOVES, Mixing, mixing_size
from jecga._algorithms.auto.sampling import Outcome, Sampling
from jecga._algorithms.auto.settings import AutoSettings
from jecga._algorithms.auto.sizes import block, most_rows
from jecga._algorithms.auto.state import Method, State
from jecga._algorithms.auto.surrogate import Surrogate
from jecga._algorithms.auto.survey import Survey
from jecga._algorithms.auto.trend import Trend
from jecga._algorithms.ranges import anywhere
from jecga._kernels import draw
from jecga._kernels.control import when, zeros_like_result
from jecga._kernels.fuse import one_kernel
from jecga._run.algorithm import Algorithm, Phase, Proposal, check_budget
from jecga._run.ledger import Ledger
from jecga._run.task import Task
from jecga.parts import Evaluated

T = TypeVar("T")

_FRUGAL = 200  # evaluations for each variable, up to which one is worth much time and many steps
_BESIDE_A_REPAIR = 0.2  # of the budget: a small Gaussian that crawls on would leave mixing none
_LAST_DIGITS = 1e-15  # of the range: a run that stops by itself has the budget for them


class _Turn(NamedTuple):
    state: State
    ended: Bool[Array, ""]  # the epoch is over
    switches: Bool[Array, ""] | bool = False  # to or from a descent of the finish


class Auto(AutoSettings):
    """For as many variables as one covariance matrix holds. With more it prepares a `LargeAuto`."""

    revision: ClassVar[int] = 10
    remembering_revision: ClassVar[int | None] = 11
    lasting: ClassVar[tuple[str, ...]] = "survey", "generations"

    _dim: int = 0
    _frugal: bool = False
    _in_blocks: bool = False

    def prepared(self, dim: int, budget: int, initial_points: int) -> Algorithm:
        check_budget(budget, max(block(dim), initial_points))
        if dim > LARGEST_PIECE:
            return LargeAuto(self.name, self.probe_share, self.schedule)
        return dataclasses.replace(self, _dim=dim, _frugal=budget <= _FRUGAL * dim)  # type: ignore[type-var]

    def in_blocks(self) -> "Auto":
        return dataclasses.replace(self, _in_blocks=True)  # type: ignore[type-var]

    def phases(self) -> tuple[Phase, ...]:
        few, most = block(self._dim), most_rows(self._dim)
        return (Phase(self._ask, self._tell, most, (few, most), small=True, singles=True),)

    def init(self, key: PRNGKeyArray, task: Task) -> State:
        space, zero, one = task.space, jnp.int32(0), jnp.ones(())
        survey = Survey.start(key, task, self.probe_share)
        gaussian = Gaussian.around(space.start_lower, one, survey.groups, space)
        # Under constraints the fitness is only a ranking, which no quadratic would fit.
        modelled = task.limits is None
        helped = modelled and self._frugal and space.dim <= surrogate.MOST_VARIABLES
        finishes = modelled and not self._frugal and space.integer is None and task.repaired is None
        return State(
            zero,
            jnp.int32(Method.SURVEY),
            jnp.int32(NOBODY),
            jnp.zeros(space.dim, bool),
            survey,
            Trend.begin(space.dim) if modelled and not self._frugal else None,
            Descent.begin(space.start_lower, one, space) if modelled else None,
            zeros_like_result(Sampling.begin, key, gaussian, zero),
            Finish.begin(space.dim) if finishes else None,
            Surrogate.begin(space.dim) if helped else None,
            Mixing.blank(key, most_rows(space.dim), space),
            None if task.repaired is None else Conserved.begin(space),
            one,
            Epoch.begin(zero, jnp.full((), jnp.inf, float), space.start_lower),
            Accounts.empty(),
            zero,
        )

    def taken_over(self, key: PRNGKeyArray, state: State, task: Task, ledger: Ledger) -> State:
        """The epoch under way is lost. In its place, one refines the best point."""
        state = self.init(key, task)._replace(survey=state.survey, generations=state.generations)
        method = jnp.where(state.survey.finished, Method.SAMPLING, Method.SURVEY).astype(np.int32)
        return begun(key, state._replace(method=method), ledger.best_point, task, ledger)

    def groups_of(self, state: State) -> Int[Array, "... D"]:
        survey = jax.device_get(state.survey)  # on a device, each operation would be compiled
        return survey.groups * survey.finished[..., None]

    def _ask(
        self, key_fn: draw.KeyFn, state: State, task: Task, ledger: Ledger
    ) -> tuple[Proposal, State]:
        space, method, trend, descent = task.space, state.method, state.trend, state.descent
        few, most = block(space.dim), most_rows(space.dim)
        wanted = jnp.where(method == Method.MIXING, state.mixing.wanted, most)
        wanted = jnp.where(method == Method.SURVEY, state.survey.wanted(most), wanted)
        wanted = jnp.where(
            method == Method.SAMPLING, (state.surrogate or state.sampling).wanted, wanted
        )
        if descent is not None:
            wanted = jnp.where(method == Method.DESCENT, descent.wanted(most), wanted)

        def by(wanted: Array, ask: Callable[[], Array], points: Array) -> Float[Array, "N D"]:
            return when(wanted, lambda old: lax.dynamic_update_slice(old, ask(), (0, 0)), points)

        points = jnp.zeros((most, space.dim))
        points = by(method == Method.MIXING, lambda: _trials(key_fn(), state, task), points)
        if state.surrogate is not None:
            sample = partial(state.surrogate.ask, state.sampling, space)
            points = by(method == Method.SAMPLING, sample, points)
        else:  # a step of one block should not pay for more
            for rows, fits in (few, wanted <= few), (most, wanted > few):
                sample = partial(state.sampling.ask, rows, space)
                points = by(fits & (method == Method.SAMPLING), sample, points)
        if descent is not None:
            tests = partial(descent.ask, min(most, len(descent.values)), space)
            points = by(method == Method.DESCENT, tests, points)
        if trend is not None:
            points = by(method == Method.TREND, lambda: anywhere(key_fn(), most, space), points)
        points = by(method == Method.SURVEY, partial(state.survey.ask, most, task), points)
        return Proposal(scales.bent(points, state.logs, space), jnp.int32(0), wanted), state

    def _tell(
        self, key_fn: draw.KeyFn, state: State, batch: Evaluated, task: Task, ledger: Ledger
    ) -> State:
        def tell_survey(turn: _Turn) -> _Turn:
            allowed = self.probe_share * task.budget - ledger.evaluations
            survey = turn.state.survey.tell(key_fn(), batch, allowed, task)
            # A small budget goes to the user's own points first, and the probes wait.
            waits = self._frugal & (turn.state.survey.test < 0) & (survey.test == 0)
            return _Turn(turn.state._replace(survey=survey), survey.finished | waits)

        def by(method: int, tell: Callable[..., _Turn], turn: _Turn) -> _Turn:
            def told(old: _Turn) -> _Turn:
                return tell(old.state, batch, task, ledger)

            return _kernel_when(state.method == method, told, turn)

        def next_generation(turn: _Turn) -> _Turn:
            sampling, outcome = turn.state.sampling.next_generation(due, task.space)
            bred = turn.state._replace(sampling=sampling)
            return one_kernel(lambda: self._judged(bred, outcome, task, ledger))

        def next_epoch(state: State) -> State:
            chosen = one_kernel(
                lambda: handed_over(state, self.schedule, self._frugal, task, ledger)
            )
            return one_kernel(lambda: begun(key_fn(), *chosen, task, ledger))

        batch = batch._replace(points=scales.straightened(batch.points, state.logs, task.space))
        epoch = state.epoch._replace(best=jnp.minimum(state.epoch.best, batch.fitness.min()))
        sampling = state.sampling if state.surrogate else state.sampling.tell(batch)
        turn = _Turn(state._replace(epoch=epoch, sampling=sampling), jnp.array(False))
        turn = _kernel_when(state.method == Method.SURVEY, tell_survey, turn)
        turn = by(Method.MIXING, self._mixed, turn)
        if state.trend is not None:
            turn = by(Method.TREND, self._fitted, turn)
        if state.descent is not None:
            turn = by(Method.DESCENT, self._descended, turn)
        if state.surrogate is not None:
            turn = by(Method.SAMPLING, self._modelled, turn)
        else:
            due = (state.method == Method.SAMPLING) & sampling.complete
            turn = _kernel_when(due, next_generation, turn)
        if state.finish is not None:
            switch = partial(switched, space=task.space)
            turn = turn._replace(state=_kernel_when(jnp.asarray(turn.switches), switch, turn.state))
        return _kernel_when(turn.ended, next_epoch, turn.state)

    def _judged(self, state: State, outcome: Outcome, task: Task, ledger: Ledger) -> _Turn:
        """After a generation of a Gaussian."""
        gaussian, space = state.sampling.gaussian, task.space
        epoch, ended = state.epoch.watched(outcome, state.sampling.size, self.schedule, ledger)
        # Within wide bounds, ripples beside the record look like the record itself from afar.
        may_return = state.accounts.polished & (state.search != WIDE)
        returned = may_return & epoch.returning(
            epoch.first_median,
            outcome.median,
            fold(gaussian.mean, space),
            gaussian.deviation,
            space,
        )
        crawling = epoch.crawling(self.schedule, task, ledger)
        if task.repaired is not None and not self._frugal:
            crawling |= ledger.evaluations - epoch.began > _BESIDE_A_REPAIR * task.budget
        ended |= returned | (state.search <= LOCAL) & crawling
        share = COLLAPSED if task.patience is None else _LAST_DIGITS
        ended |= gaussian.broken | gaussian.collapsed(space, share)
        epoch = epoch._replace(returned=returned)
        state = state._replace(epoch=epoch, generations=state.generations + 1)
        if state.finish is None:
            return _Turn(state, ended)
        due = state.finish.due(gaussian, ledger.evaluations - epoch.began, task)
        return _Turn(state, ended, due & ~ended)

    def _modelled(self, state: State, batch: Evaluated, task: Task, ledger: Ledger) -> _Turn:
        assert state.surrogate is not None
        unit = block(task.space.dim) if self._in_blocks else 1
        model, sampling, outcome = state.surrogate.tell(state.sampling, batch, unit, task.space)
        return self._judged(
            state._replace(surrogate=model, sampling=sampling), outcome, task, ledger
        )

    def _descended(self, state: State, batch: Evaluated, task: Task, ledger: Ledger) -> _Turn:
        assert state.descent is not None
        eager = self._in_blocks or not self._frugal
        finishing = jnp.array(False) if state.finish is None else state.finish.under_way > 0
        patient = finishing | state.accounts.is_patient(state.search) & (not self._frugal)
        descent = state.descent.tell(batch, ledger.best_fitness, eager, patient, task.space)
        returned = ~patient & state.epoch.returning(
            descent.first_value, descent.value, descent.point, 0, task.space
        )
        ended = descent.over | returned | state.epoch.crawling(self.schedule, task, ledger)
        if self._frugal and task.initial is None:  # it could use up what a Gaussian needs
            ended |= (state.accounts.epochs.sum() == 0) & descent.on_a_ripple(task.space)
        epoch = state.epoch._replace(returned=returned)
        state = state._replace(descent=descent, epoch=epoch, generations=state.generations + 1)
        if state.finish is None:
            return _Turn(state, ended)
        finish = state.finish.charged(batch)
        agreed = finish.agrees(descent, state.sampling.gaussian, ledger.best_fitness, task.space)
        ended = jnp.where(finishing, agreed, ended)
        return _Turn(state._replace(finish=finish), ended, finish.done_with(descent) & ~ended)

    def _fitted(self, state: State, batch: Evaluated, task: Task, ledger: Ledger) -> _Turn:
        assert state.trend is not None
        trend = state.trend.tell(batch, state.survey.groups, task.budget, task.space)
        return _Turn(state._replace(trend=trend), trend.over)

    def _mixed(self, state: State, batch: Evaluated, task: Task, ledger: Ledger) -> _Turn:
        spent, dim = ledger.evaluations - state.epoch.began, task.space.dim
        size = mixing_size(state.mixing_length, spent, dim, most_rows(dim))
        if state.conserved is None:
            mixing = state.mixing.tell(batch)
        else:
            mixing = state.mixing.crowded(batch, spent / state.mixing_length, task.space)
            state = state._replace(conserved=state.conserved.tell(batch, state.mixing, task.space))
        mixing = mixing.shrunk(size)
        ended = (spent >= state.mixing_length) | mixing.collapsed(task.space)
        if task.repaired is not None:  # it may keep the points from ever coinciding
            ended |= mixing.level
        return _Turn(state._replace(mixing=mixing, generations=state.generations + 1), ended)


def _kernel_when(predicate: Bool[Array, ""], change: Callable[[T], T], value: T) -> T:
    """XLA compiles several kernels at once, and copies only what the one that runs has changed."""
    return when(predicate, lambda old: one_kernel(lambda: change(old)), value)


def _trials(key: PRNGKeyArray, state: State, task: Task) -> Float[Array, "N D"]:
    mixing, rows, groups = state.mixing, most_rows(task.space.dim), state.survey.groups
    if state.conserved is None:
        return mixing.ask(key, rows, groups, task, USUAL_MOVES)
    move_key, balance_key = draw.split(key)
    trials = mixing.ask(move_key, rows, groups, task, MOVES_WITH_A_REPAIR)
    return state.conserved.balanced(balance_key, trials, mixing, task.space)
