"""Sequential quadratic programming (SQP) in a trust region.

It is Fletcher's Sl1QP with second-order corrections (Nocedal and Wright, "Numerical Optimization",
chapter 18). We depart from it in these ways. Constraints are measured by the distance at which
their linearizations reach zero, and weighted by their multipliers, so their scales cancel. It aims
a few roundings inside the limits. Integers stay as they are.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jecga._algorithms.constrained.quadratic import solve_program
from jecga._algorithms.numerics.differences import FORWARD, Measurement, balanced_difference
from jecga._algorithms.numerics.hessian import LowRank, Pairs
from jecga._algorithms.numerics.rounding import blur
from jecga._algorithms.ranges import movable
from jecga._kernels.control import pick, when
from jecga._run.limits import Limits
from jecga._run.task import Task
from jecga.parts import Evaluated

_FIRST_RADIUS = 0.1
_ACCEPTED, _GOOD = 0.01, 0.3  # parts of the expected gain
_GROWTH = 3  # the factor by which a good step widens the radius, and a refused one narrows it
_CORRECTIONS = 2  # of a refused trial, for the curvature of the constraints
_DAMPING = 0.2  # Powell's
_LEAST_WEIGHT = 0.01  # of a constraint, times the objective's gradient
_MARGIN = 32  # roundings inside the limits, so that the end point is feasible
_SHY = 0.9  # of the way to a bound
_MOST_MOVES, _MOST_SHORT = 200, 10  # in all; and in a row that are shorter than a difference

Answer = Float[Array, " 1+M"]  # the fitness, and then the constraints; NaN for a failure


class _Plan(NamedTuple):
    """A move, and what its trial is judged by."""

    move: Float[Array, " D"]
    multipliers: Float[Array, " M"]
    restoring: Bool[Array, ""]  # the constraints cannot be met in one move, so only they count
    weights: Float[Array, " M"]
    gain: Float[Array, ""]  # expected


class Sqp(NamedTuple):
    """One run of SQP, in units of the range. It measures a trial, judges it and plans the next."""

    trial: Measurement
    point: Float[Array, " D"]
    values: Answer
    jacobian: Float[Array, "1+M D"]
    pairs: Pairs
    plan: _Plan
    penalties: Float[Array, " M"]
    nonlinearity: Float[Array, " M"]  # of the constraints at a refused trial, to be corrected
    radius: Float[Array, ""]
    corrections: Int[Array, ""]
    moves: Int[Array, ""]
    short_moves: Int[Array, ""]
    shy: Bool[Array, ""]  # a trial has failed, as logarithms and quotients do on a bound
    over: Bool[Array, ""]

    @classmethod
    def begin(cls, point: Float[Array, " D"], task: Task, chance: ArrayLike = 0) -> "Sqp":
        """Begin a run at `point`. A random `chance` may give it wider differences."""
        values, zero, no = jnp.zeros(task.answer_shape), jnp.int32(0), jnp.array(False)
        point, none, one = task.space.confine(point), values[1:], jnp.ones(())
        difference = balanced_difference(one, jnp.finfo(one.dtype).eps, one, chance)
        trial = Measurement.at(point, movable(task.space), difference, FORWARD, values)
        plan, jacobian = _Plan(point, none, ~no, none, one), jnp.outer(values, point)
        models = jacobian, Pairs.none(len(point)), plan, none, none, _FIRST_RADIUS * one
        return cls(trial, point, values, *models, zero, zero, zero, no, no)

    def tell(
        self, batch: Evaluated, answers: Float[Array, "N 1+M"], task: Task, eager: bool
    ) -> "Sqp":
        """Enter the answers to `trial.ask`, and plan the next trial if they complete this one.

        An `eager` run asks for each trial's Jacobian with it, which halves the steps. With noise
        the fitness is ignored, so that it only restores feasibility.
        """
        answers = answers.at[:, 0].multiply(~task.noisy)
        repaired = jnp.where(
            (self.trial.told == 0) & batch.counted[0], batch.points[0], self.trial.point
        )
        trial = self.trial.tell(answers, batch.counted)._replace(point=repaired)
        failed = jnp.isnan(trial.value).any()
        share = self._gain(self.plan, trial.value, task) / self.plan.gain
        accepted = ~failed & ((share > _ACCEPTED) | (self.moves == 0))
        length = jnp.minimum(abs(self.plan.move).max(), self.radius)
        # After a shorter move, a new Jacobian would only be new noise.
        short = (length < 2 * trial.difference) & (self.moves > 0)
        trial = trial._replace(sides=trial.sides | (accepted & ~short))

        def judged(old: Sqp) -> Sqp:
            radius = jnp.where(share > _GOOD, _GROWTH, 1 - _GOOD) * length
            radius = jnp.where(old.moves > 0, radius.clip(old.radius / _GROWTH**2, 1), old.radius)
            moved, refused = old._moved(radius, short, task), old._refused(length, failed, task)
            return pick(accepted, moved, refused)._planned(task, eager)

        return when(trial.left <= 0, judged, self._replace(trial=trial))

    def newton_steps(self, count: int) -> Float[Array, "count D"]:
        """Return for each of the last `count` constraints the shortest move that lowers it by 1."""
        normals = self.jacobian[-count:]
        lengths, eps = _length(normals)[:, None], jnp.finfo(normals.dtype).eps
        return -jnp.linalg.pinv(normals / lengths, rtol=eps**_GOOD).T / lengths

    def _moved(self, radius: Array, short: Array, task: Task) -> "Sqp":
        """Move to the trial, and learn from the change of the Lagrangian's gradient."""
        point, (jacobian, _) = self.trial.point, self.trial.derivatives(task.space)
        y = jnp.append(1, self.plan.multipliers) @ (jacobian - self.jacobian)
        pairs = self.pairs.added((point - self.point) / task.space.scale, y)
        return self._replace(
            point=point,
            values=self.trial.value,
            jacobian=jnp.where(short, self.jacobian, jacobian),
            pairs=pick(short | self.plan.restoring, self.pairs, pairs),
            radius=radius,
            corrections=jnp.int32(0),
            moves=self.moves + 1,
            short_moves=short * (self.short_moves + 1),
        )

    def _refused(self, length: Array, failed: Array, task: Task) -> "Sqp":
        """Correct a trial that only the constraints' curvature spoilt, or narrow the radius."""
        values, move = self.trial.value, (self.trial.point - self.point) / task.space.scale
        nonlinearity = (values - self.values - self.jacobian @ move)[1:]
        linearized = values.at[1:].add(self.nonlinearity - nonlinearity)
        corrects = self._gain(self.plan, linearized, task) > _ACCEPTED * self.plan.gain
        corrects &= self.corrections < _CORRECTIONS
        return self._replace(
            nonlinearity=nonlinearity,
            corrections=corrects * (self.corrections + 1),
            radius=jnp.where(corrects, self.radius, length / _GROWTH),
            shy=self.shy | failed,
        )

    def _planned(self, task: Task, eager: bool) -> "Sqp":
        """Solve the quadratic program for the next trial, and see whether the run is over."""
        assert task.limits is not None
        space, aims, radius, free = task.space, self._aims(task), self.radius, self.trial.variables
        floats, correcting = jnp.finfo(radius.dtype), self.corrections > 0
        nonlinearity = jnp.where(correcting, self.nonlinearity, 0)
        gradient, normals = self.jacobian[0], self.jacobian[1:]
        steepness, lengths = _length(gradient), _length(normals)
        hessian = self.pairs.hessian(steepness / _FIRST_RADIUS, _DAMPING)
        unit = steepness + radius * hessian.diagonal[0]
        reach = np.sqrt(space.dim).item() + 1  # of the trust region along a normal, and some more

        def ends(limit: Array, bound: Array, side: int) -> Array:
            """Return one side's ends of the program's ranges, as multiples of the radius."""
            distance = (limit - self.values[1:] - nonlinearity) / lengths / radius
            # A constraint without a gradient can only be left to itself.
            distance = jnp.where(normals.any(axis=1), distance.clip(-reach, reach), side)
            way = jnp.where(self.shy, _SHY, 1) * (bound - self.point) / space.scale / radius
            return jnp.append(distance, jnp.where(free, way.clip(-1, 1), side))

        z, multipliers = solve_program(
            gradient / unit,
            LowRank(
                hessian.diagonal * radius / unit,
                hessian.rows * jnp.sqrt(radius / unit),
                hessian.weights,
            ),
            normals / lengths[:, None],
            ends(aims.lower, space.lower, -1),
            ends(aims.upper, space.upper, 1),
        )
        move, multipliers = radius * z * free, multipliers * unit / lengths
        expected = (self.values + self.jacobian @ move).at[0].add(move @ hessian.times(move) / 2)
        left = aims.excess(expected[1:] + nonlinearity) / lengths
        restoring = left.max() > floats.eps**0.3 * radius + floats.eps
        needed = jnp.maximum(1.5 * abs(multipliers), _LEAST_WEIGHT * steepness / lengths)
        penalties = jnp.minimum(jnp.maximum(needed, (needed + self.penalties) / 2), floats.max)
        weights = jnp.where(restoring, 1 / lengths, penalties)
        plan = _Plan(move, multipliers, restoring, weights, radius)
        plan = plan._replace(gain=jnp.maximum(self._gain(plan, expected, task), floats.tiny))
        # A correction is judged as the trial that it corrects.
        plan = pick(correcting, self.plan._replace(move=move), plan)

        feasible = ~task.limits.excess(self.values[1:]).any()
        negligible = floats.tiny + ~plan.restoring * blur(self.values[0])
        over = (feasible | plan.restoring) & ~(plan.gain > negligible)
        over |= self.short_moves >= jnp.where(feasible, 2, _MOST_SHORT)
        over |= ~(radius > floats.eps) | (self.moves == 0) | (self.moves > _MOST_MOVES)
        # A move that ends at a bound must end exactly there.
        point, near = (
            self.point + move * space.scale,
            ~self.shy * _MARGIN * floats.eps * space.width,
        )
        point = jnp.where(point - space.lower < near, space.lower, point)
        point = jnp.where(space.upper - point < near, space.upper, point)
        return self._replace(
            trial=self.trial.following(point, eager, self.values),
            plan=plan,
            penalties=pick(restoring | correcting, self.penalties, penalties),
            nonlinearity=nonlinearity,
            over=over | (feasible & task.noisy),
        )

    def _aims(self, task: Task) -> Limits:
        """Return the constraints' limits, narrowed by a few of their roundings."""
        assert task.limits is not None
        size = abs(self.jacobian[1:]) @ (1 + abs(self.point) / task.space.scale)
        return task.limits.narrowed(_MARGIN * jnp.finfo(size.dtype).eps * size)

    def _gain(self, plan: _Plan, values: Answer, task: Task) -> Float[Array, ""]:
        """Return how much better `values` are than the point's, by the plan's merit function."""
        aims = self._aims(task)
        relief = aims.excess(self.values[1:]) - aims.excess(values[1:])
        return plan.weights @ relief + ~plan.restoring * (self.values[0] - values[0])


def _length(vectors: Float[Array, "... D"]) -> Float[Array, "..."]:
    """Return the vectors' lengths, but no less than is safe to divide by."""
    return jnp.maximum(jnp.linalg.norm(vectors, axis=-1), jnp.sqrt(jnp.finfo(vectors.dtype).tiny))
