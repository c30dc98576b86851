"""BFGS on finite differences, for an objective that is smooth where it starts.

The update is that of Nocedal and Wright, "Numerical Optimization" (2006), chapter 6, in units of
the range. We depart from it in these ways. Gradients are dear, so the line search fits parabolas to
values alone. The inverse Hessian may be scaled up before any update, not only the first. A bound
holds the variables that press on it. It ends as soon as its model stops predicting, which on a
rough objective is at once. If its differences vanish in an objective's rounding, it widens them to
where that rounding and the curvature spoil a gradient equally.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jecga._algorithms.numerics import differences
from jecga._algorithms.numerics.passes import entered
from jecga._algorithms.numerics.sizes import slowness
from jecga._algorithms.protocol import Search, Start, Status, Step
from jecga._algorithms.ranges import movable
from jecga._algorithms.searches.contexts import RestartContext
from jecga._kernels.control import pick, when
from jecga._kernels.index import running_total, take
from jecga.parts import Evaluated, Space

# Differences, as powers of the floats' precision. Forward ones must be fine, since a steep
# valley biases them. Central ones start wide, to see past rounding in the objective.
_FORWARD, _FINEST_CENTRAL, _WIDEST = 2 / 3, 1 / 2, 1 / 4
_OF_THE_STEP = 1e-3  # central differences shrink with the steps
# The rounding of values with few digits, as a share of them: the first guess, and the last.
_FEW_DIGITS, _FEWEST_DIGITS, _FEWER = 1e-6, 1e-2, 100
_VANISHED = 3e4  # roundings of a float: a difference that should be so large is not 0 by chance
_WIDEST_FORWARD = 0.01  # of the range
_BIAS = 0.5  # of a forward difference times the curvature: once that steers the step, use central
_LONGEST_STEP = 0.5  # of the range
_TRIALS, _STRIDE = 8, 10  # on one line, and the most by which one's length differs from the last
_CLOSE_ENOUGH = 0.3  # to the lowest point of a line, as a share of the step
# BFGS mends steps that are too long much sooner than short ones. So they start long, and may grow.
_FIRST_STRETCH, _MOST_STRETCH = 3, 10
_LIKE_SCALES = 2  # the deviation of log curvatures that a rotation alone could cause
_SMALL_GAIN, _SMALL_GAINS = 0.03, 3  # of the gap to the best; so many in a row end a restart
_PATIENT_GAIN = 0.01  # times the small gain
# Of the range. A restart wasted on a ripple costs the more, the more variables there are.
_RIPPLE, _LONGEST_RIPPLE = 0.01, 0.03
_TIE = 1e-7  # of the greatest curvature
_NEAR_BEST = 1e-3  # of the drop: only there is it worth going on with central differences


class _LineSearch(NamedTuple):
    direction: Float[Array, " D"]
    length: Float[Array, ""]  # of the trial, as a multiple of the direction
    trials: Int[Array, ""]
    best_length: Float[Array, ""]
    best: Float[Array, ""]
    too_long: Float[Array, ""]


class Bfgs(Search[RestartContext]):
    """Test 0 is the trial. The next move each variable up from it, and the last move each down."""

    point: Float[Array, " D"]
    value: Float[Array, ""]
    gradient: Float[Array, " D"]
    inverse_hessian: Float[Array, "D D"]
    line: _LineSearch
    test: Int[Array, ""]
    stop: Int[Array, ""]
    values: Float[Array, " T"]
    difference: Float[Array, ""]
    central: Bool[Array, ""]
    rounding: Float[Array, ""]  # 0 unless the values have few digits
    curvature: Float[Array, ""]  # a typical second derivative
    iterations: Int[Array, ""]
    small_gains: Int[Array, ""]
    first_value: Float[Array, ""]
    over: Bool[Array, ""]

    @classmethod
    def applies(cls, step: Step) -> bool:
        """Under constraints the fitness is only a ranking, which has no gradient."""
        return step.task.limits is None

    @classmethod
    def init(cls, step: Step) -> Self:
        return cls.at(step.space.start_lower, jnp.ones(()), step.space)

    @classmethod
    def at(cls, point: Float[Array, " D"], step: Float[Array, ""], space: Space) -> Self:
        """`step` is the length of its first trial, which `inverse_hessian` holds until then."""
        none, zero, worst = jnp.zeros(space.dim), jnp.int32(0), jnp.full((), jnp.inf, float)
        return cls(
            space.confine(point),
            worst,
            none,
            step * jnp.eye(space.dim),
            _line_search(none, worst),
            zero,
            1 + 2 * movable(space).sum(dtype=np.int32),
            jnp.zeros(1 + 2 * space.dim),
            _precision() ** _WIDEST,
            jnp.array(True),
            none[0],
            none[0],
            zero,
            zero,
            worst,
            jnp.array(False),
        )

    def able(self, context: RestartContext) -> Bool[Array, ""]:
        return ~context.task.noisy & movable(context.space).any()

    def start(self, start: Start, context: RestartContext) -> Self:
        return self.at(start.point, start.step, context.space)

    def ask(self, context: RestartContext) -> tuple[Float[Array, "N D"], Int[Array, ""]]:
        points = self.points(min(context.rows, len(self.values)), context.space)
        return points, self.wanted(context.rows)

    def tell(self, batch: Evaluated, context: RestartContext) -> tuple[Self, Status]:
        restart, eager = context.restart, context.in_tiles or not context.frugal
        lowest = context.history.best_fitness
        told = self.iterated(batch, lowest, eager, restart.patient, context.space)
        returned = context.returning(told.first_value, told.value, told.point, 0)
        done = told.over | returned | context.crawling
        if context.frugal and context.task.initial is None:  # it could use up what CMA-ES needs
            done |= restart.opening & told.on_a_ripple(context.space)
        return told, Status(done, returned=returned)

    def wanted(self, most: int) -> Int[Array, ""]:
        return jnp.minimum(self.stop - self.test, most)

    def points(self, rows: int, space: Space) -> Float[Array, "rows D"]:
        trial, tests = self._trial(space), self.test + lax.iota(np.int32, rows)[:, None]
        (up, down), (up_test, down_test) = self._neighbours(space), _tests(space)
        return jnp.where(tests == up_test, up, jnp.where(tests == down_test, down, trial))

    def iterated(
        self, batch: Evaluated, lowest: Array, eager: bool, patient: Array | bool, space: Space
    ) -> Self:
        """An `eager` one asks for a trial's gradient with it, and takes the first that is better.

        That spends a few more evaluations, in far fewer steps. A `patient` one is content with far
        smaller gains, beside its gap to the `lowest` value that the run knows.
        """
        values = entered(self.values, self.test, batch)
        told = self._replace(values=values, test=self.test + batch.counted.sum(dtype=np.int32))
        complete = told.test >= told.stop
        better = values[0] < jnp.minimum(told.value, jnp.finfo(values.dtype).max)
        moves = (told.stop > 1) & (better | (told.line.trials > 0))
        blind = complete & moves & told._differences_vanished(space)
        told = when(
            complete & moves & ~blind, lambda old: old._moved(lowest, eager, patient, space), told
        )
        rounding = jnp.where(blind, _coarser(told.rounding), told.rounding)
        widened = _forward_difference(values[0], rounding, told.curvature)
        told = told._replace(
            rounding=rounding,
            difference=jnp.where(blind, widened, told.difference),
            test=jnp.where(blind, 1, told.test),
        )
        return when(complete & ~moves, lambda old: old._line_searched(lowest, space), told)

    def on_a_ripple(self, space: Space) -> Bool[Array, ""]:
        """Whether its first differences, if just taken, put the nearest bottom very close."""
        at_start = self._replace(line=self.line._replace(length=jnp.zeros(())))
        at_start = at_start._replace(difference=_precision() ** _WIDEST, central=jnp.array(True))
        gradient, diagonal = at_start._derivatives(space)
        known = (gradient != 0) & (diagonal > 0)
        logs = jnp.log(jnp.where(known, abs(gradient) / diagonal, 1))
        ripple = min(_RIPPLE * slowness(space.dim), _LONGEST_RIPPLE)
        just_taken = (self.iterations == 1) & (self.line.trials == 0)
        # Curvatures that are equal come from a bowl, or are the last digit of printed values.
        ties = abs(diagonal[:, None] - diagonal) <= _TIE * diagonal.max()
        tied = jnp.any(jnp.triu(ties & (gradient != 0) & (gradient != 0)[:, None], 1))
        return just_taken & ~tied & (logs.sum() < known.sum() * np.log(ripple))

    def _differences_vanished(self, space: Space) -> Bool[Array, ""]:
        """Whether half of them are exactly 0, though the last gradient says otherwise."""
        value, above = self.values[0], take(self.values, _tests(space)[0].clip(0))
        expected = abs(self.gradient) * self.difference > _VANISHED * _precision() * abs(value)
        vanished = 2 * jnp.sum(expected & (above == value)) >= jnp.sum(self.gradient != 0).clip(1)
        return vanished & ~self.central & (self.rounding < _FEWEST_DIGITS)

    def _trial(self, space: Space) -> Float[Array, " D"]:
        moved = self.point + self.line.length * self.line.direction * space.width
        return jnp.clip(moved, space.lower, space.upper)

    def _neighbours(self, space: Space) -> tuple[Float[Array, " D"], Float[Array, " D"]]:
        """At a bound both are on the inner side, where the second is the trial itself."""
        trial = self._trial(space)
        apart = differences.offsets(trial, self.difference, space)
        return trial + apart, jnp.clip(trial - apart, space.lower, space.upper)

    def _derivatives(self, space: Space) -> tuple[Float[Array, " D"], Float[Array, " D"]]:
        """The gradient at the trial, and the Hessian's diagonal if the differences were central."""
        (up, down), value = self._neighbours(space), self.values[0]
        above, below = (take(self.values, tests.clip(0)) for tests in _tests(space))
        down = jnp.where(self.central, down, self._trial(space))
        below = jnp.where(self.central, below, value)
        apart = (up - down) / space.scale
        gradient, diagonal = (above - below) / apart, 4 * abs(above + below - 2 * value) / apart**2
        known = movable(space) & jnp.isfinite(gradient * gradient)
        inside = (space.lower < down) & (down < space.upper)
        return jnp.where(known, gradient, 0), jnp.where(known & inside, diagonal, 0)

    def _moved(self, lowest: Array, eager: bool, patient: Array | bool, space: Space) -> Self:
        """To the trial, whose gradient is known, and with the next line search begun."""
        point, value, first = self._trial(space), self.values[0], self.iterations == 0
        (gradient, diagonal), step = self._derivatives(space), (point - self.point) / space.scale
        inverse = self.inverse_hessian
        change = gradient - self.gradient
        updated = _bfgs_update(inverse, step, change, self.iterations == 1)
        curvature = jnp.sqrt(self.curvature * (change @ change) / (step @ change))
        curvature = jnp.where((curvature > 0) & (curvature < jnp.inf), curvature, self.curvature)
        curvature = jnp.where(first, jnp.maximum(diagonal, abs(gradient)).mean(), curvature)
        forward = _forward_difference(value, self.rounding, curvature)
        inverse = jnp.where(first, inverse * _first_scales(gradient, diagonal), updated)
        free = ~((point <= space.lower) & (gradient > 0) | (point >= space.upper) & (gradient < 0))
        line = _line_search(-(free * (inverse @ (free * gradient))), value)
        bias = (_BIAS * curvature * forward) ** 2 * jnp.sum(inverse * jnp.eye(space.dim))
        misled = (self.rounding > 0) & (bias > -line.direction @ gradient)
        central = (self.central | misled) & ~first
        share = _SMALL_GAIN / slowness(space.dim) ** 1.5 * jnp.where(patient, _PATIENT_GAIN, 1)
        small = self.value - value < share * (value - lowest)
        small_gains = jnp.where(small, self.small_gains + 1, 0)
        with_gradient = eager & ~first & ~central
        return self._replace(
            point=point,
            value=value,
            gradient=gradient,
            inverse_hessian=inverse,
            line=line,
            test=jnp.int32(0),
            stop=1 + with_gradient * movable(space).sum(dtype=np.int32),
            difference=jnp.where(central, _central_difference(step, forward), forward),
            central=central,
            curvature=curvature,
            iterations=self.iterations + 1,
            small_gains=small_gains,
            first_value=jnp.where(first, value, self.first_value),
            over=(small_gains >= _SMALL_GAINS) | (central & ~(line.direction @ gradient < 0)),
        )

    def _line_searched(self, lowest: Array, space: Space) -> Self:
        """With another trial on the line, or the gradient at its best point, or a last attempt."""
        line, value = self.line, self.values[0]
        fall = -line.length * (line.direction @ self.gradient)
        excess = value - self.value + fall
        factor = jnp.where(excess > 0, fall / (2 * excess), _STRIDE).clip(1 / _STRIDE, _STRIDE)
        better, found = value < line.best, line.best_length > 0
        close = (abs(factor - 1) < _CLOSE_ENOUGH) | (2 * factor * line.length > line.too_long)
        done = jnp.where(better, close, found) | (line.trials + 1 >= _TRIALS) | ~(fall > 0)
        best_length = jnp.where(better, line.length, line.best_length)
        best = jnp.where(better, value, line.best)
        line = _LineSearch(
            line.direction,
            jnp.where(done, best_length, factor * line.length),
            line.trials + 1,
            best_length,
            best,
            jnp.where(better, line.too_long, line.length),
        )
        stuck = done & ~(better | found)
        near = self.value - lowest <= _NEAR_BEST * (self.first_value - self.value)
        # With few digits, it may be that there are fewer still.
        retries = stuck & self.central & (self.rounding > 0) & (self.rounding < _FEWEST_DIGITS)
        rounding = jnp.where(retries, _coarser(self.rounding), self.rounding)
        forward = _forward_difference(self.value, rounding, self.curvature)
        wider = _central_difference(line.direction, forward)
        last = self.central & ~retries | (self.iterations == 1) | ~near
        central, count = self.central | stuck, movable(space).sum(dtype=np.int32)
        return self._replace(
            line=line,
            test=done.astype(np.int32),
            stop=1 + done * count * (1 + central.astype(np.int32)),
            values=jnp.where(np.arange(len(self.values)) == 0, best, self.values),
            difference=jnp.where(stuck, wider, self.difference),
            central=central,
            rounding=rounding,
            over=(self.iterations == 0) | stuck & last,
        )


def _precision() -> Float[Array, ""]:
    return jnp.full((), jnp.finfo(jnp.result_type(float)).eps, float)


def _coarser(rounding: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.clip(_FEWER * rounding, _FEW_DIGITS, _FEWEST_DIGITS)


def _forward_difference(value: Array, rounding: Array, curvature: Array) -> Float[Array, ""]:
    balanced = jnp.minimum(2 * jnp.sqrt(rounding * abs(value) / curvature), _WIDEST_FORWARD)
    return jnp.where(balanced > _precision() ** _FORWARD, balanced, _precision() ** _FORWARD)


def _central_difference(step: Float[Array, " D"], forward: Array) -> Float[Array, ""]:
    finest, widest = (_precision() ** power for power in (_FINEST_CENTRAL, _WIDEST))
    fine = jnp.clip(_OF_THE_STEP * jnp.sqrt(jnp.mean(step**2)), finest, widest)
    return jnp.where(
        forward > _precision() ** _FORWARD, jnp.maximum(fine, forward ** (2 / 3)), fine
    )


def _tests(space: Space) -> tuple[Int[Array, " D"], Int[Array, " D"]]:
    """Those that move each variable up and down, or -1."""
    free = movable(space)
    rank = running_total(free)
    return jnp.where(free, rank, -1), jnp.where(free, rank + rank[-1], -1)


def _line_search(direction: Float[Array, " D"], value: Float[Array, ""]) -> _LineSearch:
    direction = jnp.where(jnp.isfinite(direction).all(), direction, 0)
    length = jnp.minimum(_LONGEST_STEP / abs(direction).max(), 1)
    return _LineSearch(
        direction, length, jnp.int32(0), jnp.zeros(()), value, jnp.full_like(value, np.inf)
    )


def _first_scales(gradient: Float[Array, " D"], diagonal: Float[Array, " D"]) -> Float[Array, " D"]:
    """They give a step of length 1, and even out the variables if those are very unlike."""
    sizes = jnp.maximum(diagonal, abs(gradient))
    known = (sizes > 0) & (sizes < jnp.inf)
    logs, count = jnp.log(jnp.where(known, sizes, 1)), jnp.maximum(known.sum(), 1)
    logs = known * (logs - logs.sum() / count)
    trust = jnp.clip(jnp.sqrt(jnp.sum(logs**2) / count) / _LIKE_SCALES - 1, 0, 1)
    scales = jnp.exp(-trust * logs)
    return scales / jnp.sqrt(jnp.mean((scales * gradient) ** 2))


def _bfgs_update(
    inverse: Float[Array, "D D"], s: Float[Array, " D"], y: Float[Array, " D"], first: Array
) -> Float[Array, "D D"]:
    """Skipped if the step met no curvature. Variables that a bound held play no part."""
    y = jnp.where(s == 0, 0, y)
    curvature, pulled = s @ y, inverse @ y
    scales = inverse.sum(axis=0)  # at first it is diagonal
    stretch = jnp.where(
        first,
        _FIRST_STRETCH * jnp.sum(s**2 / scales) / curvature,
        jnp.clip(curvature / (y @ pulled), 1, _MOST_STRETCH),
    )
    unit, pulled = s / curvature, stretch * pulled
    new = stretch * inverse + (curvature + y @ pulled) * jnp.outer(unit, unit)
    return pick(curvature > 0, new - jnp.outer(unit, pulled) - jnp.outer(pulled, unit), inverse)
