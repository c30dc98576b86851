"""Stepping one run. Bounds, repair, budget and the best point are kept here for all algorithms."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jecga._functions import PointFunction
from jecga._kernels import draw
from jecga._kernels.control import repeat_while, while_any
from jecga._run.algorithm import CONVERGED, GRADIENT_COST, Algorithm, Proposal
from jecga._run.ledger import Ledger, open_ledger, record, to_fitness
from jecga._run.task import Task
from jecga.parts import Evaluated

_ASK, _REPAIR, _NOISE, _TELL = range(4)


class Run(NamedTuple):
    seed: UInt32[Array, " 2"]
    steps: Int[Array, ""]
    ledger: Ledger
    state: Any
    reached_target: Bool[Array, ""]
    finished: Bool[Array, ""]


def init(algorithm: Algorithm, task: Task, seed: UInt32[Array, " 2"]) -> Run:
    state = algorithm.init(step_keys(seed, jnp.int32(0))[_ASK], task)
    run = Run(seed, jnp.int32(1), open_ledger(task), state, jnp.array(False), jnp.array(False))
    # Weak types would give the first segment a program of its own.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), run)


def step_keys(seed: UInt32[Array, " 2"], steps: Int[Array, ""]) -> PRNGKeyArray:
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    return draw.split(jax.random.fold_in(key, steps), 4)


def ask(algorithm: Algorithm, phase: int, task: Task, run: Run) -> tuple[Proposal, Run]:
    """The phase's next points, within the bounds and the budget."""
    key = ask_key(run)
    (points, first, stop), state = algorithm.phases()[phase].ask(key, run.state, task, run.ledger)
    affordable = (task.budget - run.ledger.evaluations) // _cost(algorithm, phase)
    stop = first + jnp.minimum(stop - first, affordable)
    return Proposal(task.space.confine(points), first, stop), run._replace(state=state)


def tell(
    algorithm: Algorithm,
    phase: int,
    task: Task,
    run: Run,
    proposal: Proposal,
    values: Float[Array, " N"],
    gradient: Float[Array, "N D"] | None = None,
) -> Run:
    points, first, stop = proposal
    row = lax.iota(np.int32, len(points))
    counted = (row >= first) & (row < stop)
    fitness = jnp.where(counted, to_fitness(values, task.sign), jnp.inf)
    batch = Evaluated(points, fitness, counted, None if gradient is None else task.sign * gradient)
    ledger = record(run.ledger, task, batch, values, (first, stop), _cost(algorithm, phase))
    state = algorithm.phases()[phase].tell(
        lambda: step_keys(run.seed, run.steps)[_TELL], run.state, batch, task, ledger
    )
    reached = algorithm.reached_target(state, task, ledger)
    finished = reached | (ledger.evaluations >= task.budget) | (state.phase == CONVERGED)
    return Run(run.seed, run.steps + 1, ledger, state, reached, finished)


def advance(
    objective: PointFunction,
    repair: PointFunction | None,
    algorithm: Algorithm,
    task: Task,
    run: Run,
    evaluations: Int[Array, ""],
) -> Run:
    """Step until the run ends or has spent `evaluations` more. Pausing changes no result."""
    started = run.ledger.evaluations

    def running(run: Run) -> Bool[Array, ""]:
        return ~run.finished & (run.ledger.evaluations - started < evaluations)

    def in_phase(phase: int, run: Run) -> Bool[Array, ""]:
        return running(run) & (run.state.phase == phase)

    def step(phase: int, run: Run) -> Run:
        keys = step_keys(run.seed, run.steps)
        proposal, run = ask(algorithm, phase, task, run)
        points, feasible = proposal.points, jnp.array(True)
        if repair is not None:
            points = repair.over_rows(keys[_REPAIR], points, task.args)
            points, feasible = settle_repaired(task, points)
        # Without the barrier, XLA may compute a point twice, and round the two differently.
        proposal = proposal._replace(points=lax.optimization_barrier(points))
        evaluate = functools.partial(objective.over_rows, keys[_NOISE], args=task.args)
        if algorithm.phases()[phase].gradient:
            values, pull_back = jax.vjp(evaluate, proposal.points)
            (gradient,) = pull_back(jnp.ones_like(values))
        else:
            values, gradient = lax.optimization_barrier(evaluate(proposal.points)), None
        values = jnp.where(feasible, values, jnp.nan)  # an infeasible point must not be the best
        return tell(algorithm, phase, task, run, proposal, values, gradient)

    def each_phase(run: Run) -> Run:
        for phase in range(len(algorithm.phases())):
            run = repeat_while(
                functools.partial(in_phase, phase), functools.partial(step, phase), run
            )
        return run

    return while_any(running, each_phase, run)


def settle_repaired(
    task: Task, points: Float[Array, "N D"]
) -> tuple[Float[Array, "N D"], Bool[Array, " N"]]:
    """What a repair returned, back within the bounds, and the rows where it gave no NaN."""
    return task.space.confine(points), ~jnp.isnan(points).any(axis=1)


def ask_key(run: Run) -> PRNGKeyArray:
    return step_keys(run.seed, run.steps)[_ASK]


def repair_keys(run: Run, count: int) -> PRNGKeyArray:
    return jax.random.split(step_keys(run.seed, run.steps)[_REPAIR], count)


def _cost(algorithm: Algorithm, phase: int) -> int:
    return GRADIENT_COST if algorithm.phases()[phase].gradient else 1
