"""BFGS, for an objective that is smooth where it starts.

The update is that of Nocedal and Wright, "Numerical Optimization" (2006), chapter 6, in units of
the range. We depart from it in these ways. Gradients are dear, so the line search fits parabolas to
values alone. The inverse Hessian may be scaled up before any update, not only the first. A bound
holds the variables that press on it. It ends as soon as its model stops predicting, which on a
rough objective is at once. If its differences vanish, it takes the values to have fewer digits.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from jecga._algorithms.numerics.differences import (
    CENTRAL,
    FORWARD,
    Measurement,
    balanced_difference,
)
from jecga._algorithms.numerics.sizes import slowness
from jecga._algorithms.protocol import Search, Start, Status, Step
from jecga._algorithms.ranges import movable
from jecga._algorithms.searches.contexts import RestartContext
from jecga._kernels.control import pick, when
from jecga._kernels.shapes import BoolScalar, IntScalar, Matrix, Point, Points, Scalar
from jecga.parts import Evaluated, Space

_VANISHED = 3e4  # roundings of a float: a difference that should be so large is not 0 by chance
_COARSEST = 0.01  # relative rounding
# As a power of the floats' precision. It is wide, to show curvatures and to see past rounding.
_FIRST_DIFFERENCE = 3 / 8
_LONGEST_STEP = 0.5  # of the range
_TRIALS, _STRIDE = 8, 10  # on one line; and the most by which a length or the model changes at once
_CLOSE_ENOUGH = 0.3  # to the lowest point of a line, as a share of the step
_FIRST_STRETCH = 3  # BFGS mends steps that are too long much sooner than short ones
_SMALL_GAIN, _SMALL_GAINS = 0.03, 3  # of the gap to the best; so many in a row end a restart
_PATIENT_GAIN = 0.01  # times the small gain


class _Line(NamedTuple):
    """A line search. Its lengths are multiples of the direction."""

    direction: Point
    length: Scalar  # of the trial
    trials: IntScalar
    best_length: Scalar
    best: Scalar
    too_long: Scalar

    @classmethod
    def along(cls, direction: Point, value: Scalar) -> "_Line":
        """Begin a line search from a point that has this `value`."""
        direction = jnp.where(jnp.isfinite(direction).all(), direction, 0)
        length = jnp.minimum(_LONGEST_STEP / abs(direction).max(), 1)
        return cls(direction, length, jnp.int32(0), 0 * length, value, length + jnp.inf)

    def trial(self, start: Point, space: Space) -> Point:
        """Return the point to try next, on the line that begins at `start`."""
        return space.confine(start + self.length * self.direction * space.width)


class Bfgs(Search[RestartContext]):
    """One descent. It measures a trial, and either moves there or searches on along a line."""

    point: Point
    value: Scalar
    gradient: Point
    inverse_hessian: Matrix
    line: _Line
    trial: Measurement
    sides: IntScalar  # of its differences: central once forward ones have failed
    rounding: Scalar  # the relative error of the values
    curvature: Scalar  # a typical second derivative
    iterations: IntScalar
    small_gains: IntScalar
    first_value: Scalar
    over: BoolScalar

    @classmethod
    def applies(cls, step: Step) -> bool:
        """Return False under constraints, where the fitness is a ranking and has no gradient."""
        return not step.constrained

    @classmethod
    def init(cls, step: Step) -> Self:
        """Return a placeholder with the shapes of a descent."""
        return cls.at(step.space.start_lower, jnp.ones(()), step.space)

    @classmethod
    def at(cls, point: Point, step: Scalar, space: Space) -> Self:
        """Begin a descent at `point`, whose first step is to have the length `step`."""
        none, zero, worst = jnp.zeros(space.dim), jnp.int32(0), jnp.full((), jnp.inf, float)
        point, eps = space.confine(point), jnp.full_like(worst, jnp.finfo(worst.dtype).eps)
        trial = Measurement.at(point, movable(space), eps**_FIRST_DIFFERENCE, CENTRAL, worst)
        inverse, line = step * jnp.eye(space.dim), _Line.along(none, worst)
        sides, no = jnp.int32(FORWARD), jnp.array(False)
        return cls(point, worst, none, inverse, line, trial, sides, eps, eps, zero, zero, worst, no)

    def able(self, context: RestartContext) -> BoolScalar:
        """Return whether some variable is real, and the values have no noise."""
        return ~context.task.noisy & movable(context.space).any()

    def start(self, start: Start, context: RestartContext) -> Self:
        """Begin a new descent where the scheduler says."""
        return self.at(start.point, start.step, context.space)

    def ask(self, context: RestartContext) -> tuple[Points, IntScalar]:
        """Return the points that the trial's measurement needs next, and how many."""
        return self.trial.ask(context.space, min(context.rows, len(self.trial.values)))

    def tell(self, batch: Evaluated, context: RestartContext) -> tuple[Self, Status]:
        """Enter a step's values. It is done once stuck, too slow, or back at the incumbent."""
        lowest, eager = context.history.best_fitness, context.in_tiles or not context.small_budget
        told = self.iterated(batch, lowest, eager, context.slot.patient, context.space)
        returned = context.returning(told.first_value, told.value, told.point, 0)
        return told, Status(told.over | returned | context.crawling, returned=returned)

    def iterated(
        self, batch: Evaluated, lowest: Array, eager: bool, patient: ArrayLike, space: Space
    ) -> Self:
        """Enter a step's values, and choose the next trial if they complete this one.

        Args:
            batch: The points that were asked for, with their fitness.
            lowest: The best value that the run knows.
            eager: Whether to ask for a trial's gradient with it, and take the first trial that is
                better. That spends a few more evaluations, in far fewer steps.
            patient: Whether to go on with far smaller gains, beside the gap to `lowest`.
            space: The search space.
        """
        trial = self.trial.tell(batch.fitness, batch.counted)
        better = trial.value < jnp.minimum(self.value, jnp.finfo(self.value.dtype).max)
        done, moves = trial.left <= 0, (trial.sides > 0) & (better | (self.line.trials > 0))
        told = self._replace(trial=trial)
        told = when(done & moves, lambda old: old._moved(lowest, eager, patient, space), told)
        return when(done & ~moves, lambda old: old._line_searched(space), told)

    def _moved(self, lowest: Array, eager: bool, patient: ArrayLike, space: Space) -> Self:
        """Move to the trial, whose gradient is known, and begin the next line search."""
        trial, first = self.trial, self.iterations == 0
        point, value, (gradient, diagonal) = trial.point, trial.value, trial.derivatives(space)
        s, y = (point - self.point) / space.scale, gradient - self.gradient
        sizes = jnp.maximum(diagonal, abs(gradient))
        curvature = jnp.sqrt(self.curvature * (y @ y) / (s @ y))
        curvature = jnp.where((curvature > 0) & (curvature < jnp.inf), curvature, self.curvature)
        curvature = jnp.where(first, sizes.mean(), curvature)
        inverse = _updated(self.inverse_hessian, s, y, self.iterations == 1)
        inverse = jnp.where(first, self.inverse_hessian * _first_scales(gradient, sizes), inverse)
        free = ~jnp.where(gradient > 0, point <= space.lower, point >= space.upper)
        line = _Line.along(-(free * (inverse @ (free * gradient))), value)
        central = self.sides == CENTRAL
        following = trial.following(line.trial(point, space), eager & ~first & ~central, value)
        share = _SMALL_GAIN / slowness(space.dim) ** 1.5 * jnp.where(patient, _PATIENT_GAIN, 1)
        small_gains = (self.value - value < share * (value - lowest)) * (self.small_gains + 1)
        moved = self._replace(
            point=point,
            value=value,
            gradient=gradient,
            inverse_hessian=inverse,
            line=line,
            trial=following,
            curvature=curvature,
            iterations=self.iterations + 1,
            small_gains=small_gains,
            first_value=jnp.where(first, value, self.first_value),
            over=(small_gains >= _SMALL_GAINS) | (central & ~(line.direction @ gradient < 0)),
        )
        # Differences that are 0, though the last gradient says otherwise, are measured again.
        rounding = jnp.finfo(value.dtype).eps * abs(value)
        vanished = (gradient == 0) & (abs(self.gradient) * trial.difference > _VANISHED * rounding)
        blind = (2 * vanished.sum() >= jnp.sum(self.gradient != 0).clip(1)) & ~central
        again = trial.following(point, FORWARD, value, known=True)
        coarser = self._replace(rounding=self.rounding ** (1 / 3), trial=again)
        new = pick(blind & (self.rounding < _COARSEST), coarser, moved)
        difference = balanced_difference(value, new.rounding, new.curvature)
        return new._replace(trial=new.trial._replace(difference=difference))

    def _line_searched(self, space: Space) -> Self:
        """Choose another trial on the line, or else ask for the gradient at its best point.

        If the line has nothing better, central differences get one chance.
        """
        line, value = self.line, self.trial.value
        fall = -line.length * (line.direction @ self.gradient)
        excess = value - self.value + fall
        factor = jnp.where(excess > 0, fall / (2 * excess), _STRIDE).clip(1 / _STRIDE, _STRIDE)
        better, found = value < line.best, line.best_length > 0
        close = (abs(factor - 1) < _CLOSE_ENOUGH) | (2 * factor * line.length > line.too_long)
        done = jnp.where(better, close, found) | (line.trials + 1 >= _TRIALS) | ~(fall > 0)
        stuck = done & ~better & ~found
        improved = line._replace(best_length=line.length, best=value)
        line = pick(better, improved, line._replace(too_long=line.length))
        length = jnp.where(done, line.best_length, factor * line.length)
        line = line._replace(length=length, trials=line.trials + 1)
        sides, point = jnp.where(stuck, CENTRAL, self.sides), line.trial(self.point, space)
        trial = self.trial.following(point, done * sides, line.best, known=done)
        over = stuck & ((self.sides == CENTRAL) | (self.iterations == 1)) | (self.iterations == 0)
        return self._replace(line=line, trial=trial, sides=sides, over=over)


def _first_scales(gradient: Point, sizes: Point) -> Point:
    """Return a diagonal inverse Hessian whose step has a root mean square of 1.

    It evens out the curvatures, `sizes`, only if they differ more than a rotation could explain.
    """
    known = sizes > 0
    logs, count = jnp.log(jnp.where(known, sizes, 1)), jnp.maximum(known.sum(), 1)
    logs = known * (logs - logs.sum() / count)
    trust = jnp.clip(jnp.sqrt(logs @ logs / count) / 2 - 1, 0, 1)
    scales = jnp.exp(-trust * logs)
    return scales / jnp.sqrt(jnp.mean((scales * gradient) ** 2))


def _updated(inverse: Matrix, s: Point, y: Point, first: Array) -> Matrix:
    """Return the inverse Hessian after a step `s`, over which the gradient changed by `y`.

    A step that met no curvature changes nothing. Variables that a bound held play no part.
    """
    y = jnp.where(s == 0, 0, y)
    curvature, pulled = s @ y, inverse @ y
    stretch = jnp.where(
        first,  # it is still diagonal
        _FIRST_STRETCH * jnp.sum(s**2 / inverse.sum(axis=0)) / curvature,
        jnp.clip(curvature / (y @ pulled), 1, _STRIDE),
    )
    unit, pulled = s / curvature, stretch * pulled
    half = jnp.outer(unit, (curvature + y @ pulled) / 2 * unit - pulled)
    return pick(curvature > 0, stretch * inverse + half + half.T, inverse)
