"""One step of a chunk of runs of a JAX objective: ask, evaluate, tell. It comes in three shapes.

`alone` and `packed` evaluate the rows that count and few others, in tiles. `padded` evaluates all
rows of all lanes in one call, which is for a cheap objective on a GPU.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jecga._kernels.control import pick
from jecga._kernels.fuse import is_tiny
from jecga._kernels.index import iota
from jecga._kernels.shapes import Scalar
from jecga._run import engine, tiles
from jecga._run.algorithm import Algorithm, Lookahead, Proposal
from jecga._run.engine import Run
from jecga._run.evaluation import Answers, evaluate
from jecga._run.task import Task
from jecga._user.data import merged
from jecga._user.functions import PointFunction


class Chunk(NamedTuple):
    """Runs that one compiled program steps together."""

    runs: Run  # with a leading axis of lanes
    spare: Scalar  # see `tiles.Plan`


def waiting_in(phase: int, runs: Run) -> Bool[Array, "..."]:
    """Mark the unfinished runs whose next step is of this phase."""
    return ~runs.finished & (runs.state.phase == phase)


def _only_if(wanted: Bool[Array, "..."], proposal: Proposal) -> Proposal:
    """Empty the proposals of idle lanes, which then keep out of the branches that few need."""
    return proposal._replace(stop=jnp.where(wanted, proposal.stop, proposal.first))


class Stepper(NamedTuple):
    """All that the runs of a chunk share, with a method for each shape of step."""

    objective: PointFunction
    repair: PointFunction | None
    algorithm: Algorithm
    task: Task
    data: Any  # the half of the args that has an entry for each lane

    def of_lane(self, own: Any) -> "Stepper":
        """Return the stepper of a single run, whose entry of `data` is `own`."""
        return self._replace(task=self.task._replace(args=merged(self.task.args, own)), data=None)

    @property
    def tiny(self) -> bool:
        """Whether the algorithm and the user's functions are small enough to be one kernel."""
        phases, task = self.algorithm.phases(), self.task
        points = jax.ShapeDtypeStruct((phases[0].rows, task.space.dim), task.sign.dtype)
        keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0), phases[0].rows))
        functions = filter(None, (self.objective, self.repair))
        return all(phase.small for phase in phases) and all(
            is_tiny(function.over_rows, keys, points, task.args) for function in functions
        )

    def alone(self, phase: int, chunk: Chunk) -> Chunk:
        """Step a run that has no axis of lanes, and evaluate its rows in the phase's tiles."""
        steps = self.algorithm.phases()[phase]
        sizes = (1,) * steps.singles + steps.tiles
        return chunk._replace(runs=self._answered(phase, *self._ask(phase, chunk.runs), sizes))

    def packed(self, phase: int, chunk: Chunk) -> Chunk:
        """Step those lanes that wait in the phase, and whose rows fit side by side in the tiles."""
        runs, waiting, phases = chunk.runs, waiting_in(phase, chunk.runs), self.algorithm.phases()
        sizes = tiles.sizes_for(phases[phase].tiles, len(waiting))
        proposals, asked = jax.vmap(functools.partial(self._ask, phase))(runs)
        # The runs that have most left to do set the length of the batch, and so go first.
        rows = waiting * (proposals.stop - proposals.first)
        allowance = tiles.MULTIPHASE_ALLOWANCE if len(phases) > 1 else tiles.ALLOWANCE
        plan = tiles.plan(rows, -runs.history.evaluations, chunk.spare, sizes, allowance)
        served = waiting & plan.served
        proposals = _only_if(served, proposals)
        key_data = jax.vmap(engine.evaluation_keys)(runs.seed, runs.steps)
        answers = tiles.evaluate_packed(
            functools.partial(self._evaluate, phase, key_data),
            proposals,
            zip(sizes, plan.calls, strict=True),
            self._blank(phase, proposals.points),
        )
        told = jax.vmap(functools.partial(self._tell, phase))(asked, proposals, answers)
        return Chunk(jax.vmap(pick)(served, told, runs), plan.spare)

    def padded(self, phase: int, chunk: Chunk) -> Chunk:
        """Step every lane that waits in the phase, by one call for all rows of all lanes."""

        def step(run: Run, own: Any) -> Run:
            """Step one lane, or leave it as it is if it does not wait in the phase."""
            stepper, waiting = self.of_lane(own), waiting_in(phase, run)
            if lookahead := self.algorithm.phases()[phase].lookahead:
                return pick(waiting, stepper._looked_ahead(phase, lookahead, run), run)
            proposal, asked = self._ask(phase, run)
            sizes = (len(proposal.points),)
            told = stepper._answered(phase, _only_if(waiting, proposal), asked, sizes)
            return pick(waiting, told, run)

        each = jax.vmap(step) if chunk.runs.steps.ndim else step
        return chunk._replace(runs=each(chunk.runs, self.data))

    def _ask(self, phase: int, run: Run) -> tuple[Proposal, Run]:
        """Ask a run. Without the barrier XLA may compute a point twice, with two roundings."""
        proposal, run = engine.ask(self.algorithm, phase, self.task, run)
        return proposal._replace(points=lax.optimization_barrier(proposal.points)), run

    def _answered(self, phase: int, proposal: Proposal, run: Run, sizes: tuple[int, ...]) -> Run:
        """Evaluate one run's proposal in tiles of these sizes, and tell the run the answers."""
        key_data = engine.evaluation_keys(run.seed, run.steps)[None]
        evaluate = functools.partial(self._evaluate, phase, key_data)
        blank = self._blank(phase, proposal.points)
        answers = tiles.evaluate_alone(evaluate, proposal, sizes, blank)
        return self._tell(phase, run, proposal, answers)

    def _looked_ahead(self, phase: int, lookahead: Lookahead, run: Run) -> Run:
        """Evaluate a run's next point with those that may follow it, and take one or two steps."""
        points = lax.optimization_barrier(self.task.space.confine(lookahead.candidates(run.state)))
        # Each has the keys that it would have as the only row of its step.
        rows = iota(len(points))
        key_data = jax.vmap(engine.evaluation_keys, (None, 0))(run.seed, run.steps + (rows > 0))
        values, repaired, _ = self._evaluate(phase, key_data, points, rows, 0 * rows)
        points = points if repaired is None else repaired
        return engine.tell_ahead(self.algorithm, phase, self.task, run, points, values)

    def _evaluate(
        self, phase: int, key_data: Array, points: Array, lane: Array, row: Array
    ) -> Answers:
        """Evaluate points, each with the data of its `lane` and the keys of its `row` there."""
        key_data, own = jax.tree.map(lambda leaf: leaf[lane], (key_data, self.data))
        repair_keys, noise_keys = jax.vmap(engine.row_keys)(key_data, row)
        gradient = self.algorithm.phases()[phase].gradient
        return evaluate(
            self.objective, self.repair, gradient, self.task, points, repair_keys, noise_keys, own
        )

    def _blank(self, phase: int, points: Float[Array, "... D"]) -> Answers:
        """Return the answers that these points keep if they are not evaluated."""
        return Answers(
            jnp.zeros(points.shape[:-1] + self.task.answer_shape, points.dtype),
            points if self.repair else None,
            jnp.zeros_like(points) if self.algorithm.phases()[phase].gradient else None,
        )

    def _tell(self, phase: int, run: Run, proposal: Proposal, answers: Answers) -> Run:
        """Tell a run the answers to its proposal, with any repaired points in place of its own."""
        values, repaired, gradient = answers
        proposal = proposal if repaired is None else proposal._replace(points=repaired)
        return engine.tell(self.algorithm, phase, self.task, run, proposal, values, gradient)
