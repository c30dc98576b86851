"""Stepping one run. Bounds, repair, budget and the best point are kept here for all algorithms."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jecga._kernels import draw
from jecga._kernels.control import pick
from jecga._kernels.fuse import one_kernel
from jecga._kernels.index import take
from jecga._run.algorithm import CONVERGED, GRADIENT_COST, Algorithm, Proposal
from jecga._run.history import (
    Cost,
    RunHistory,
    new_history,
    on_new_grid,
    record,
    record_constrained,
    settled,
    to_fitness,
)
from jecga._run.limits import ConstrainedBatch
from jecga._run.task import Task
from jecga.parts import Evaluated

_ASK, _REPAIR, _NOISE, _TELL = range(4)
_FEW_ROWS = 128  # up to which keeping the books is mostly scalar work


class Run(NamedTuple):
    seed: UInt32[Array, " 2"]
    steps: Int[Array, ""]
    history: RunHistory
    state: Any
    reached_target: Bool[Array, ""]
    finished: Bool[Array, ""]
    # Only on the host: the values that the run knows, and what its last repeats showed.
    memory: Any = None
    repeats: Any = None

    @property
    def for_device(self) -> "Run":
        return self._replace(memory=None, repeats=None)


def init(algorithm: Algorithm, task: Task, seed: UInt32[Array, " 2"]) -> Run:
    state = algorithm.init(step_keys(seed, jnp.int32(0))[_ASK], task.as_planned(jnp.int32(0)))
    run = Run(seed, jnp.int32(1), new_history(task), state, jnp.array(False), jnp.array(False))
    # Weak types would give the first segment a program of its own.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), run)


def take_over(algorithm: Algorithm, task: Task, run: Run) -> Run:
    """Give a new state to a run that an earlier revision began. Its history is untouched."""
    key = step_keys(run.seed, run.steps)[_TELL]
    state = algorithm.taken_over(key, task, run.history)
    return run._replace(steps=run.steps + 1, state=state)


def extend(algorithm: Algorithm, task: Task, run: Run, earlier: Int[Array, " H"]) -> Run:
    """A run that had a smaller budget, and so recorded its history at the `earlier` checkpoints."""
    history = on_new_grid(run.history, earlier, task.history_grid)
    state = algorithm.extended(run.state, task, history)
    stays = run.reached_target | (state.phase == CONVERGED)
    finished = run.finished & (stays if task.patience is None else stays | settled(history, task))
    finished |= history.evaluations >= task.budget
    return run._replace(history=history, state=state, finished=finished)


def step_keys(seed: UInt32[Array, " 2"], steps: Int[Array, ""]) -> PRNGKeyArray:
    return draw.split(jax.random.fold_in(draw.key_of(seed), steps), 4)


def ask(algorithm: Algorithm, phase: int, task: Task, run: Run) -> tuple[Proposal, Run]:
    """The phase's next points, within the bounds and the budget."""
    steps = algorithm.phases()[phase]

    def asked() -> tuple[Proposal, Any]:
        planned = task.as_planned(run.history.evaluations)
        (points, first, stop), state = steps.ask(
            lambda: ask_key(run), run.state, planned, run.history
        )
        # A stored run may have spent more than its task now allows.
        affordable = jnp.maximum(task.budget - run.history.evaluations, 0) // _cost(
            algorithm, phase
        )
        stop = first + jnp.minimum(stop - first, affordable)
        return Proposal(task.space.confine(points), first, stop), state

    proposal, state = one_kernel(asked) if steps.small else asked()
    return proposal, run._replace(state=state)


def tell(
    algorithm: Algorithm,
    phase: int,
    task: Task,
    run: Run,
    proposal: Proposal,
    answers: Float[Array, "N ..."],
    gradient: Float[Array, "N D"] | None = None,
    paid: Bool[Array, " N"] | None = None,
) -> Run:
    """`answers` have the task's `answer_shape` in each row. By default all rows are `paid`."""
    cost = _cost(algorithm, phase)

    def entered() -> tuple[Evaluated | ConstrainedBatch, RunHistory]:
        return _entered(task, run.history, proposal, answers, gradient, cost, paid)

    batch, history = one_kernel(entered) if len(answers) <= _FEW_ROWS else entered()
    planned = task.as_planned(history.evaluations)
    state = algorithm.phases()[phase].tell(
        lambda: step_keys(run.seed, run.steps)[_TELL], run.state, batch, planned, history
    )
    return _stepped(algorithm, task, run, history, state)


def tell_ahead(
    algorithm: Algorithm,
    phase: int,
    task: Task,
    run: Run,
    candidates: Float[Array, "K D"],
    answers: Float[Array, " K"],
) -> Run:
    """The one or two steps that the phase's `Lookahead` allows. Only their points are charged."""
    lookahead = algorithm.phases()[phase].lookahead
    assert lookahead is not None

    def only(row: Int[Array, ""]) -> tuple[Proposal, Float[Array, " 1"]]:
        point, answer = (take(table, row)[None] for table in (candidates, answers))
        return Proposal(point, jnp.int32(0), jnp.int32(1)), answer

    batch, history = _entered(task, run.history, *only(jnp.int32(0)))
    row, state = lookahead.glance(run.state, batch, task, history)
    glanced = _stepped(algorithm, task, run, history, state)
    row = jnp.where(glanced.finished, 0, row)
    return tell(algorithm, phase, task, pick(row > 0, glanced, run), *only(row))


def _counted(proposal: Proposal) -> Bool[Array, " N"]:
    row = lax.iota(np.int32, len(proposal.points))
    return (row >= proposal.first) & (row < proposal.stop)


def _entered(
    task: Task,
    history: RunHistory,
    proposal: Proposal,
    answers: Float[Array, "N ..."],
    gradient: Float[Array, "N D"] | None = None,
    per_row: int = 1,
    paid: Bool[Array, " N"] | None = None,
) -> tuple[Evaluated | ConstrainedBatch, RunHistory]:
    points, first, stop = proposal
    values, counted = answers if task.limits is None else answers[:, 0], _counted(proposal)
    fitness = jnp.where(counted, to_fitness(values, task.sign), jnp.inf)
    batch = Evaluated(points, fitness, counted, None if gradient is None else task.sign * gradient)
    cost = Cost(first, stop, per_row, paid)
    measured = batch
    if paid is not None:  # a value that the run was only told of must not be its answer
        measured = batch._replace(fitness=jnp.where(paid, fitness, jnp.inf), counted=counted & paid)
        values = jnp.where(paid, values, jnp.nan)
    if task.limits is None:
        return batch, record(history, task, measured, values, cost)
    constraints = answers[:, 1:]
    history = record_constrained(
        history, task, ConstrainedBatch(measured, constraints), values, cost
    )
    return ConstrainedBatch(batch, constraints), history


def _stepped(algorithm: Algorithm, task: Task, run: Run, history: RunHistory, state: Any) -> Run:
    reached = algorithm.reached_target(state, task, history)
    due = reached if task.patience is None else reached | settled(history, task)
    state, ends = algorithm.ending(state, due)
    finished = ends | (history.evaluations >= task.budget) | (state.phase == CONVERGED)
    return Run(run.seed, run.steps + 1, history, state, reached, finished)


def ask_key(run: Run) -> PRNGKeyArray:
    return step_keys(run.seed, run.steps)[_ASK]


def evaluation_keys(seed: UInt32[Array, " 2"], steps: Int[Array, ""]) -> UInt32[Array, "2 2"]:
    """The words of this step's keys for the repair and the noise."""
    return jax.random.key_data(step_keys(seed, steps))[_REPAIR : _NOISE + 1]


def row_keys(words: UInt32[Array, "2 2"], row: Int[Array, ""]) -> tuple[PRNGKeyArray, ...]:
    """One point's two keys, which are the same in whatever tile it is evaluated."""
    return tuple(jax.random.fold_in(draw.key_of(key), row) for key in words)


def _cost(algorithm: Algorithm, phase: int) -> int:
    return GRADIENT_COST if algorithm.phases()[phase].gradient else 1
