"""Stepping one run. Bounds, repair, budget and the best point are kept here for all algorithms."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Key, PRNGKeyArray, UInt32

from jecga._kernels import draw
from jecga._kernels.control import pick
from jecga._kernels.fuse import kernel_of, one_kernel
from jecga._kernels.index import iota, take
from jecga._kernels.shapes import BoolScalar, IntScalar, Mask, Points
from jecga._run.algorithm import CONVERGED, GRADIENT_COST, Algorithm, Proposal
from jecga._run.history import (
    Cost,
    RunHistory,
    new_history,
    on_new_grid,
    record,
    settled,
    to_fitness,
)
from jecga._run.limits import ConstrainedBatch
from jecga._run.task import Task
from jecga.parts import Evaluated

_ASK, _REPAIR, _NOISE, _TELL = range(4)
_FEW_ROWS = 128  # up to which recording a step is mostly scalar work


class Run(NamedTuple):
    """The whole state of one run, which is what a checkpoint stores."""

    seed: UInt32[Array, " 2"]
    steps: IntScalar
    history: RunHistory
    state: Any
    reached_target: BoolScalar
    finished: BoolScalar
    # Only on the host: the values that the run knows, and what its last repeats showed.
    memory: Any = None
    repeats: Any = None

    @property
    def for_device(self) -> "Run":
        """The run without the fields that exist only on the host."""
        return self._replace(memory=None, repeats=None)


def init(algorithm: Algorithm, task: Task, seed: UInt32[Array, " 2"]) -> Run:
    """Return a new run, from the key data of its seed."""
    state = algorithm.init(step_keys(seed, jnp.int32(0))[_ASK], task.as_planned(jnp.int32(0)))
    run = Run(seed, jnp.int32(1), new_history(task), state, jnp.array(False), jnp.array(False))
    # Weak types would give the first segment a program of its own.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), run)


def take_over(algorithm: Algorithm, task: Task, run: Run) -> Run:
    """Return a run that an earlier revision began, with its history kept and a new state."""
    key = step_keys(run.seed, run.steps)[_TELL]
    state = algorithm.taken_over(key, task, run.history)
    return run._replace(steps=run.steps + 1, state=state)


def extend(algorithm: Algorithm, task: Task, run: Run, earlier: Int[Array, " H"]) -> Run:
    """Return a run fitted to a larger budget. Its history was recorded on the `earlier` grid."""
    history = on_new_grid(run.history, earlier, task.history_grid)
    state = algorithm.extended(run.state, task, history)
    stays = run.reached_target | (state.phase == CONVERGED)
    finished = run.finished & (stays if task.patience is None else stays | settled(history, task))
    finished |= history.evaluations >= task.budget
    return run._replace(history=history, state=state, finished=finished)


def step_keys(seed: UInt32[Array, " 2"], steps: IntScalar) -> Key[Array, " 4"]:
    """Return a step's four keys: for `ask`, the repair, the noise and `tell`."""
    return draw.split(jax.random.fold_in(draw.key_of(seed), steps), 4)


def ask(algorithm: Algorithm, phase: int, task: Task, run: Run) -> tuple[Proposal, Run]:
    """Return the phase's next points, cut to the bounds and the budget, and the run that asked."""
    steps = algorithm.phases()[phase]

    def asked() -> tuple[Proposal, Any]:
        """Return the algorithm's proposal within the bounds and the budget, and its state."""
        planned = task.as_planned(run.history.evaluations)
        (points, first, stop), state = steps.ask(
            lambda: ask_key(run), run.state, planned, run.history
        )
        # A stored run may have spent more than its task now allows.
        left = jnp.maximum(task.budget - run.history.evaluations, 0)
        stop = first + jnp.minimum(stop - first, left // (GRADIENT_COST if steps.gradient else 1))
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
    gradient: Points | None = None,
    paid: Mask | None = None,
) -> Run:
    """Record the answers to a proposal, tell them to the algorithm, and return the stepped run.

    `answers` have the task's `answer_shape` in each row. Only rows that were `paid` for, by default
    all, are charged and may become the best point.
    """
    entered = kernel_of(_entered) if len(answers) <= _FEW_ROWS else _entered
    batch, history = entered(task, run.history, proposal, answers, gradient, paid)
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
    """Take the one or two steps that the answers to a `Lookahead`'s candidates allow.

    Only the points of those steps are charged.
    """
    lookahead = algorithm.phases()[phase].lookahead
    assert lookahead is not None

    def only(row: IntScalar) -> tuple[Proposal, Float[Array, " 1"]]:
        """Return one candidate as a proposal, with its answer."""
        point, answer = (take(table, row)[None] for table in (candidates, answers))
        return Proposal(point, jnp.int32(0), jnp.int32(1)), answer

    batch, history = _entered(task, run.history, *only(jnp.int32(0)))
    row, state = lookahead.glance(run.state, batch, task, history)
    glanced = _stepped(algorithm, task, run, history, state)
    row = jnp.where(glanced.finished, 0, row)
    return tell(algorithm, phase, task, pick(row > 0, glanced, run), *only(row))


def _entered(
    task: Task,
    history: RunHistory,
    proposal: Proposal,
    answers: Float[Array, "N ..."],
    gradient: Points | None = None,
    paid: Mask | None = None,
) -> tuple[Evaluated | ConstrainedBatch, RunHistory]:
    """Return the batch that the algorithm is to be told, and the history with its rows in it."""
    (points, first, stop), row = proposal, iota(len(answers))
    counted = (row >= first) & (row < stop)
    values = answers if task.limits is None else answers[:, 0]
    batch = Evaluated(points, jnp.where(counted, to_fitness(values, task.sign), jnp.inf), counted)
    if gradient is not None:
        batch = batch._replace(gradient=task.sign * gradient)
    cost = Cost(first, stop, 1 if gradient is None else GRADIENT_COST, paid)
    history = record(history, task, batch, answers, cost)
    return batch if task.limits is None else ConstrainedBatch(batch, answers[:, 1:]), history


def _stepped(algorithm: Algorithm, task: Task, run: Run, history: RunHistory, state: Any) -> Run:
    """Return the run one step on, with this history and state, and finished if that is due."""
    reached = algorithm.reached_target(state, task, history)
    due = reached if task.patience is None else reached | settled(history, task)
    state, ends = algorithm.ending(state, due)
    finished = ends | (history.evaluations >= task.budget) | (state.phase == CONVERGED)
    return Run(run.seed, run.steps + 1, history, state, reached, finished)


def ask_key(run: Run) -> PRNGKeyArray:
    """Return the key that the algorithm gets in the run's next `ask`."""
    return step_keys(run.seed, run.steps)[_ASK]


def evaluation_keys(seed: UInt32[Array, " 2"], steps: IntScalar) -> UInt32[Array, "2 2"]:
    """Return the key data of a step's two keys, for the repair and for the noise."""
    return jax.random.key_data(step_keys(seed, steps))[_REPAIR : _NOISE + 1]


def row_keys(key_data: UInt32[Array, "2 2"], row: IntScalar) -> tuple[PRNGKeyArray, ...]:
    """Return a point's keys for the repair and the noise, which are the same in any tile."""
    return tuple(jax.random.fold_in(draw.key_of(key), row) for key in key_data)
