"""Sequential quadratic programming (SQP) in a trust region.

It is Fletcher's Sl1QP (Nocedal and Wright, "Numerical Optimization", chapter 18). We depart from it
in these ways. Constraints are measured by the distance at which their linearizations reach zero,
and weighted by their multipliers, so their scales cancel. It aims a few roundings inside the
limits. Integers stay as they are.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jecga._algorithms.constrained.quadratic import solve_program
from jecga._algorithms.numerics.differences import FORWARD, Measurement, balanced_difference
from jecga._algorithms.numerics.hessian import LowRank, Pairs
from jecga._algorithms.numerics.rounding import blur
from jecga._algorithms.ranges import movable
from jecga._kernels.control import pick, when
from jecga._kernels.shapes import BoolScalar, IntScalar, Point, Scalar
from jecga._run.limits import Limits
from jecga._run.task import Task
from jecga.parts import Evaluated

_FIRST_RADIUS = 0.1
_ACCEPTED = 0.01  # of the expected gain
# A step with more than 1 / this of the expected gain widens the radius by it, and a refused one
# narrows the radius by it.
_GROWTH = 3
_DAMPING = 0.2  # Powell's
_WEIGHT, _LEAST_WEIGHT = 1.5, 0.01  # of a constraint: times its multiplier; and times the gradient
_MARGIN = 32  # roundings inside the limits, so that the end point is feasible
_NEGLIGIBLE = 0.3  # as a power of the floats' precision: a share that is taken for 0
_SHY = 0.9  # of the way to a bound
_MOST_MOVES, _MOST_SHORT = 200, 10  # in all; and in a row that are hardly longer than a difference

Answer = Float[Array, " 1+M"]  # the fitness, and then the constraints; NaN for a failure


class Sqp(NamedTuple):
    """One run of SQP, in units of the range. It measures a trial, judges it and plans the next."""

    trial: Measurement
    point: Point
    values: Answer
    jacobian: Float[Array, "1+M D"]
    pairs: Pairs
    radius: Scalar
    # Of the move to the trial:
    length: Scalar
    multipliers: Float[Array, " M"]
    weights: Answer  # in the merit function; 0 for the fitness if the constraints are out of reach
    expected_gain: Scalar
    moves: IntScalar
    short_moves: IntScalar
    shy: BoolScalar  # a trial has failed, as logarithms and quotients do on a bound
    over: BoolScalar

    @classmethod
    def begin(cls, point: Point, task: Task, chance: ArrayLike = 0) -> "Sqp":
        """Begin a run at `point`. A uniform random `chance` above one half widens its differences.

        That lets it see past ripples and rounded values.
        """
        values, zero, no = jnp.zeros(task.answer_shape), jnp.int32(0), jnp.array(False)
        point, radius = task.space.confine(point), jnp.full((), _FIRST_RADIUS, float)
        rounding = jnp.finfo(radius.dtype).eps ** jnp.minimum(2 - 2 * chance, 1)
        difference = balanced_difference(radius, rounding, radius)
        trial = Measurement.at(point, movable(task.space), difference, FORWARD, values)
        models = jnp.outer(values, point), Pairs.none(len(point)), radius
        move = radius, values[1:], values, radius
        return cls(trial, point, values, *models, *move, zero, zero, no, no)

    def tell(
        self, batch: Evaluated, answers: Float[Array, "N 1+M"], task: Task, eager: bool
    ) -> "Sqp":
        """Enter the answers to `trial.ask`, and plan the next trial if they complete this one.

        An `eager` run asks for each trial's Jacobian with it, which nearly halves the steps. With
        noise the fitness is ignored, so that it only restores feasibility.
        """
        trial = self.trial.tell(answers.at[:, 0].multiply(~task.noisy), batch.counted)
        first, failed = self.moves == 0, jnp.isnan(trial.value).any()
        share = self._gain(trial.value, task) / self.expected_gain
        accepted = ~failed & ((share > _ACCEPTED) | first)
        # After so short a move, a new Jacobian would only be new noise.
        short = self.length < 2 * trial.difference
        # A repair may have moved the trial.
        point = jnp.where((self.trial.told == 0) & batch.counted[0], batch.points[0], trial.point)
        told = self._replace(
            trial=trial._replace(point=point, sides=trial.sides | accepted & ~short)
        )

        def concluded(old: Sqp) -> Sqp:
            """Accept or refuse the trial, resize the trust region, and plan the next trial."""
            grows = (share > 1 / _GROWTH) & ~first
            radius = jnp.clip(
                self.length * jnp.where(grows, _GROWTH, 1), self.radius / _GROWTH**2, 1
            )
            refused = old._replace(radius=self.length / _GROWTH, shy=self.shy | failed)
            moved = old._moved(short, task)._replace(radius=radius)
            return pick(accepted, moved, refused)._planned(task, eager)

        return when(told.trial.left <= 0, concluded, told)

    def newton_steps(self, count: int) -> Float[Array, "count D"]:
        """Return for each of the last `count` constraints the shortest move that lowers it by 1."""
        normals = self.jacobian[-count:]
        lengths, eps = _length(normals)[:, None], jnp.finfo(normals.dtype).eps
        return -jnp.linalg.pinv(normals / lengths, rtol=eps**_NEGLIGIBLE).T / lengths

    def _moved(self, short: Array, task: Task) -> "Sqp":
        """Move to the trial, and learn from the change of the Lagrangian's gradient."""
        point, (jacobian, _) = self.trial.point, self.trial.derivatives(task.space)
        y = jnp.append(1, self.multipliers) @ (jacobian - self.jacobian)
        pairs = self.pairs.added((point - self.point) / task.space.scale, y)
        return self._replace(
            point=point,
            values=self.trial.value,
            jacobian=jnp.where(short, self.jacobian, jacobian),
            pairs=pick(short | (self.weights[0] == 0), self.pairs, pairs),
            moves=self.moves + 1,
            short_moves=short * (self.short_moves + 1),
        )

    def _planned(self, task: Task, eager: bool) -> "Sqp":
        """Solve the quadratic program for the next trial, and see whether the run is over."""
        assert task.limits is not None
        space, aims, radius, free = task.space, self._aims(task), self.radius, self.trial.variables
        eps, gradient, normals = jnp.finfo(radius.dtype).eps, self.jacobian[0], self.jacobian[1:]
        steepness, lengths = _length(gradient), _length(normals)
        diagonal, rows, signs = hessian = self.pairs.hessian(steepness / _FIRST_RADIUS, _DAMPING)
        unit = steepness + radius * diagonal[0]
        reach = space.dim**0.5 + 1  # of the trust region along a normal, and a little more

        def ends(limit: Array, bound: Array, side: int) -> Array:
            """Return one side's ends of the program's ranges, as multiples of the radius."""
            distance = (limit - self.values[1:]) / lengths / radius
            # A constraint without a gradient can only be left to itself.
            distance = jnp.where(normals.any(axis=1), distance.clip(-reach, reach), side)
            way = jnp.where(self.shy, _SHY, 1) * (bound - self.point) / space.scale / radius
            return jnp.append(distance, jnp.where(free, way.clip(-1, 1), side))

        z, multipliers = solve_program(
            gradient / unit,
            LowRank(diagonal * radius / unit, rows * jnp.sqrt(radius / unit), signs),
            normals / lengths[:, None],
            ends(aims.lower, space.lower, -1),
            ends(aims.upper, space.upper, 1),
        )
        move, multipliers = radius * z * free, multipliers * unit / lengths
        expected = (self.values + self.jacobian @ move).at[0].add(move @ hessian.times(move) / 2)
        restoring = jnp.max(aims.excess(expected[1:]) / lengths) > eps**_NEGLIGIBLE * radius + eps
        weights = jnp.maximum(_WEIGHT * abs(multipliers), _LEAST_WEIGHT * steepness / lengths)
        planned = self._replace(
            trial=self.trial.following(self.point + move * space.scale, eager, self.values),
            length=abs(move).max(),
            multipliers=multipliers,
            weights=jnp.append(
                ~restoring, jnp.where(restoring, 1 / lengths, jnp.nan_to_num(weights))
            ),
        )
        gain, feasible = planned._gain(expected, task), ~task.limits.excess(self.values[1:]).any()
        over = (feasible | restoring) & ~(gain > ~restoring * blur(self.values[0]))
        over |= self.short_moves >= jnp.where(feasible, 2, _MOST_SHORT)
        over |= ~(radius > eps) | (self.moves == 0) | (self.moves > _MOST_MOVES)
        return planned._replace(expected_gain=gain.clip(0), over=over | feasible & task.noisy)

    def _aims(self, task: Task) -> Limits:
        """Return the constraints' limits, narrowed by a few of their roundings."""
        assert task.limits is not None
        size = abs(self.jacobian[1:]) @ (1 + abs(self.point) / task.space.scale)
        return task.limits.narrowed(_MARGIN * jnp.finfo(size.dtype).eps * size)

    def _gain(self, values: Answer, task: Task) -> Scalar:
        """Return how much better `values` are than the point's, by the merit function."""
        aims = self._aims(task)
        relief = aims.excess(self.values[1:]) - aims.excess(values[1:])
        return self.weights @ jnp.append(self.values[0] - values[0], relief)


def _length(vectors: Float[Array, "... D"]) -> Float[Array, "..."]:
    """Return the vectors' lengths, but no less than is safe to divide by."""
    return jnp.maximum(jnp.linalg.norm(vectors, axis=-1), jnp.sqrt(jnp.finfo(vectors.dtype).tiny))
