"""One step of a chunk of runs of a JAX objective: ask, evaluate, tell. It comes in three shapes.

`alone` and `packed` evaluate the rows that count and few others, in tiles. `padded` evaluates all
rows of all lanes in one call, which is for a cheap objective on a GPU.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jecga._kernels.control import pick
from jecga._kernels.fuse import is_tiny
from jecga._run import engine, tiles
from jecga._run.algorithm import Algorithm, Proposal
from jecga._run.engine import Run
from jecga._run.evaluation import Answers, evaluate
from jecga._run.task import Task
from jecga._user.data import merged
from jecga._user.functions import PointFunction


class Chunk(NamedTuple):
    runs: Run  # with a leading axis of lanes
    spare: Float[Array, ""]  # see `tiles.Plan`


def waiting_in(phase: int, runs: Run) -> Bool[Array, "..."]:
    return ~runs.finished & (runs.state.phase == phase)


def _settled(proposal: Proposal) -> Proposal:
    """Without the barrier, XLA may compute a point twice, and round the two differently."""
    return proposal._replace(points=lax.optimization_barrier(proposal.points))


class Stepper(NamedTuple):
    objective: PointFunction
    repair: PointFunction | None
    algorithm: Algorithm
    task: Task
    data: Any

    @property
    def tiny(self) -> bool:
        phases, task = self.algorithm.phases(), self.task
        if not all(phase.small for phase in phases):
            return False
        points = jax.ShapeDtypeStruct((phases[0].rows, task.space.dim), task.sign.dtype)
        keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0), phases[0].rows))
        functions = (function for function in (self.objective, self.repair) if function)
        return all(is_tiny(function.over_rows, keys, points, task.args) for function in functions)

    def alone(self, phase: int, chunk: Chunk) -> Chunk:
        proposal, run = engine.ask(self.algorithm, phase, self.task, chunk.runs)
        proposal = _settled(proposal)
        keys, steps = engine.evaluation_keys(run.seed, run.steps), self.algorithm.phases()[phase]
        answers = tiles.evaluate_alone(
            self._evaluator(phase, lambda lane: jnp.broadcast_to(keys, (len(lane), *keys.shape))),
            proposal,
            (1,) * steps.singles + steps.tiles,
            self._blank(phase, proposal),
        )
        return chunk._replace(runs=self._tell(phase, run, proposal, answers))

    def packed(self, phase: int, chunk: Chunk) -> Chunk:
        runs, waiting = chunk.runs, waiting_in(phase, chunk.runs)
        sizes = tiles.sizes_for(self.algorithm.phases()[phase].tiles, len(waiting))
        ask = functools.partial(engine.ask, self.algorithm, phase, self.task)
        proposals, asked = jax.vmap(ask)(runs)
        proposals = _settled(proposals)
        # The runs that have most left to do set the length of the batch, and so go first.
        rows = waiting * (proposals.stop - proposals.first)
        multiphase = len(self.algorithm.phases()) > 1
        allowance = tiles.MULTIPHASE_ALLOWANCE if multiphase else tiles.ALLOWANCE
        plan = tiles.plan(rows, -runs.history.evaluations, chunk.spare, sizes, allowance)
        # With no rows, the other lanes also keep out of the branches that few need.
        served = waiting & plan.served
        proposals = proposals._replace(stop=jnp.where(served, proposals.stop, proposals.first))
        keys = jax.vmap(engine.evaluation_keys)(runs.seed, runs.steps)
        answers = tiles.evaluate_packed(
            self._evaluator(phase, lambda lane: keys[lane]),
            proposals,
            dict(zip(sizes, plan.calls, strict=True)),
            self._blank(phase, proposals),
        )

        def told(served: Array, before: Run, *answered: Any) -> Run:
            return pick(served, self._tell(phase, *answered), before)

        return Chunk(jax.vmap(told)(served, runs, asked, proposals, answers), plan.spare)

    def padded(self, phase: int, chunk: Chunk) -> Chunk:
        step = functools.partial(self._padded_lane, phase)
        if chunk.runs.steps.ndim:
            step = jax.vmap(step)
        return chunk._replace(runs=step(chunk.runs, self.data))

    def _padded_lane(self, phase: int, before: Run, own: Any) -> Run:
        steps, waiting = self.algorithm.phases()[phase], waiting_in(phase, before)
        task = self.task._replace(args=merged(self.task.args, own))

        def answered(points: Array, step: Int[Array, " N"], row: Int[Array, " N"]) -> Answers:
            words = jax.vmap(engine.evaluation_keys, (None, 0))(before.seed, step)
            keys = jax.vmap(engine.row_keys)(words, row)
            return evaluate(self.objective, self.repair, steps.gradient, task, points, *keys)

        if steps.lookahead is None:
            proposal, run = engine.ask(self.algorithm, phase, self.task, before)
            # With no rows, an idle lane keeps out of the branches that few need.
            stop = jnp.where(waiting, proposal.stop, proposal.first)
            proposal, row = _settled(proposal._replace(stop=stop)), jnp.arange(steps.rows)
            answers = answered(proposal.points, jnp.full(len(row), before.steps), row)
            return pick(waiting, self._tell(phase, run, proposal, answers), before)
        points = task.space.confine(steps.lookahead.candidates(before.state))
        points, later = lax.optimization_barrier(points), np.arange(len(points)) > 0
        # Each has the keys that it would have as the only row of its step.
        answers = answered(points, before.steps + later, jnp.zeros(len(points), np.int32))
        points = points if answers.repaired is None else answers.repaired
        told = engine.tell_ahead(self.algorithm, phase, self.task, before, points, answers.values)
        return pick(waiting, told, before)

    def _evaluator(self, phase: int, keys_of: Callable[[Array], Array]) -> tiles.Evaluate:
        gradient = self.algorithm.phases()[phase].gradient

        def evaluator(points: Array, lane: Array, row: Array) -> Answers:
            keys = jax.vmap(engine.row_keys)(keys_of(lane), row)
            own = jax.tree.map(lambda leaf: leaf[lane], self.data)
            return evaluate(
                self.objective, self.repair, gradient, self.task, points, keys[0], keys[1], own
            )

        return evaluator

    def _blank(self, phase: int, proposal: Proposal) -> Answers:
        gradient = self.algorithm.phases()[phase].gradient
        return Answers.blank(self.task, proposal.points, self.repair is not None, gradient)

    def _tell(self, phase: int, run: Run, proposal: Proposal, answers: Answers) -> Run:
        if answers.repaired is not None:
            proposal = proposal._replace(points=answers.repaired)
        return engine.tell(
            self.algorithm, phase, self.task, run, proposal, answers.values, answers.gradient
        )
