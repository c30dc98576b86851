"""Descents: BFGS on differences, for an objective that is smooth where the descent starts.

Its model is a quadratic, of which it keeps the slopes and the inverse curvature, in units of the
range. A descent is over as soon as that stops predicting, which on a rough objective is at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jecga._algorithms.auto.sizes import slowness
from jecga._algorithms.ranges import movable
from jecga._kernels.control import pick, when
from jecga._kernels.index import running_total, take
from jecga.parts import Evaluated, Space

# Differences, as powers of the floats' precision. One-sided ones must be fine, since a steep
# valley biases them. Two-sided ones start wide, to see past rounding in the objective.
_ONE_SIDED, _FINEST_TWO_SIDED, _WIDEST = 2 / 3, 1 / 2, 1 / 4
_OF_THE_STEP = 1e-3  # two-sided differences shrink with the steps
_LONGEST_STEP = 0.5  # of the range
_TRIALS, _STRIDE = 8, 10  # on one line, and the most by which one's length differs from the last
_CLOSE_ENOUGH = 0.3  # to the lowest point of a line, as a share of the step
# BFGS mends steps that are too long much sooner than short ones. So they start long, and may grow.
_FIRST_STRETCH, _MOST_STRETCH = 3, 10
_LIKE_SCALES = 2  # the deviation of log curvatures that a rotation alone could cause
_SMALL_GAIN, _SMALL_GAINS = 0.03, 3  # of the gap to the record; so many in a row end a descent
_PATIENT_GAIN = 0.01  # times the small gain
# Of the range. A descent wasted on a ripple costs the more, the more variables there are.
_RIPPLE, _LONGEST_RIPPLE = 0.01, 0.03
_NEAR_RECORD = 1e-3  # of the drop: only there is it worth going on with two-sided differences


class _Line(NamedTuple):
    direction: Float[Array, " D"]
    length: Float[Array, ""]  # of the trial, as a multiple of the direction
    trials: Int[Array, ""]
    best_length: Float[Array, ""]
    best: Float[Array, ""]
    too_long: Float[Array, ""]


class Descent(NamedTuple):
    """Test 0 is the trial. The next move each variable up from it, and the last move each down."""

    point: Float[Array, " D"]
    value: Float[Array, ""]
    slopes: Float[Array, " D"]
    inverse: Float[Array, "D D"]
    line: _Line
    test: Int[Array, ""]
    stop: Int[Array, ""]
    values: Float[Array, " T"]
    difference: Float[Array, ""]
    two_sided: Bool[Array, ""]
    iterations: Int[Array, ""]
    small_gains: Int[Array, ""]
    first_value: Float[Array, ""]
    over: Bool[Array, ""]

    @classmethod
    def begin(cls, point: Float[Array, " D"], step: Float[Array, ""], space: Space) -> "Descent":
        """`step` is the length of its first trial, which `inverse` holds until then."""
        none, zero, worst = jnp.zeros(space.dim), jnp.int32(0), jnp.full((), jnp.inf, float)
        return cls(
            space.confine(point),
            worst,
            none,
            step * jnp.eye(space.dim),
            _line(none, worst),
            zero,
            1 + 2 * movable(space).sum(dtype=np.int32),
            jnp.zeros(1 + 2 * space.dim),
            _precision() ** _WIDEST,
            jnp.array(True),
            zero,
            zero,
            worst,
            jnp.array(False),
        )

    def wanted(self, most: int) -> Int[Array, ""]:
        return jnp.minimum(self.stop - self.test, most)

    def ask(self, rows: int, space: Space) -> Float[Array, "rows D"]:
        trial, tests = self._trial(space), self.test + lax.iota(np.int32, rows)[:, None]
        (up, down), (up_test, down_test) = self._neighbours(space), _tests(space)
        return jnp.where(tests == up_test, up, jnp.where(tests == down_test, down, trial))

    def tell(
        self, batch: Evaluated, record: Array, eager: bool, patient: Array | bool, space: Space
    ) -> "Descent":
        """An `eager` one asks for a trial's slopes with it, and takes the first that is better.

        That spends a few more evaluations, in far fewer steps. A `patient` one is content with far
        smaller gains.
        """
        row = lax.iota(np.int32, len(self.values)) - self.test
        new = (row >= 0) & (row < batch.counted.sum(dtype=np.int32))
        values = jnp.where(
            new, take(batch.fitness, row.clip(0, len(batch.fitness) - 1)), self.values
        )
        told = self._replace(values=values, test=self.test + batch.counted.sum(dtype=np.int32))
        complete = told.test >= told.stop
        better = values[0] < jnp.minimum(told.value, jnp.finfo(values.dtype).max)
        moves = (told.stop > 1) & (better | (told.line.trials > 0))
        told = when(complete & moves, lambda old: old._moved(record, eager, patient, space), told)
        return when(complete & ~moves, lambda old: old._tried(record, space), told)

    def on_a_ripple(self, space: Space) -> Bool[Array, ""]:
        """Whether its first differences, if just taken, put the nearest bottom very close."""
        at_start = self._replace(line=self.line._replace(length=jnp.zeros(())))
        at_start = at_start._replace(difference=_precision() ** _WIDEST, two_sided=jnp.array(True))
        slopes, curvatures = at_start._measured(space)
        known = (slopes != 0) & (curvatures > 0)
        logs = jnp.log(jnp.where(known, abs(slopes) / curvatures, 1))
        ripple = min(_RIPPLE * slowness(space.dim), _LONGEST_RIPPLE)
        just_taken = (self.iterations == 1) & (self.line.trials == 0)
        return just_taken & (logs.sum() < known.sum() * np.log(ripple))

    def _trial(self, space: Space) -> Float[Array, " D"]:
        moved = self.point + self.line.length * self.line.direction * space.width
        return jnp.clip(moved, space.lower, space.upper)

    def _neighbours(self, space: Space) -> tuple[Float[Array, " D"], Float[Array, " D"]]:
        """At a bound both are on the inner side, where the second is the trial itself."""
        trial = self._trial(space)
        apart = space.resolution(trial, self.difference)
        apart = jnp.where(trial + apart > space.upper, -apart, apart)
        return trial + apart, jnp.clip(trial - apart, space.lower, space.upper)

    def _measured(self, space: Space) -> tuple[Float[Array, " D"], Float[Array, " D"]]:
        """The slopes at the trial, and the curvatures if the differences were two-sided."""
        (up, down), value = self._neighbours(space), self.values[0]
        above, below = (take(self.values, tests.clip(0)) for tests in _tests(space))
        down = jnp.where(self.two_sided, down, self._trial(space))
        below = jnp.where(self.two_sided, below, value)
        apart = (up - down) / space.scale
        slopes, curvatures = (above - below) / apart, 4 * abs(above + below - 2 * value) / apart**2
        known = movable(space) & jnp.isfinite(slopes * slopes)
        inside = (space.lower < down) & (down < space.upper)
        return jnp.where(known, slopes, 0), jnp.where(known & inside, curvatures, 0)

    def _moved(self, record: Array, eager: bool, patient: Array | bool, space: Space) -> "Descent":
        """To the trial, whose slopes are known, and with the next line begun."""
        point, value, first = self._trial(space), self.values[0], self.iterations == 0
        (slopes, curvatures), step = self._measured(space), (point - self.point) / space.scale
        updated = _updated(self.inverse, step, slopes - self.slopes, self.iterations == 1)
        inverse = jnp.where(first, self.inverse * _first_scales(slopes, curvatures), updated)
        free = ~((point <= space.lower) & (slopes > 0) | (point >= space.upper) & (slopes < 0))
        line = _line(-(free * (inverse @ (free * slopes))), value)
        two_sided = self.two_sided & ~first
        share = _SMALL_GAIN / slowness(space.dim) ** 1.5 * jnp.where(patient, _PATIENT_GAIN, 1)
        small = self.value - value < share * (value - record)
        small_gains = jnp.where(small, self.small_gains + 1, 0)
        with_slopes = eager & ~first & ~two_sided
        return self._replace(
            point=point,
            value=value,
            slopes=slopes,
            inverse=inverse,
            line=line,
            test=jnp.int32(0),
            stop=1 + with_slopes * movable(space).sum(dtype=np.int32),
            difference=jnp.where(two_sided, _two_sided(step), _precision() ** _ONE_SIDED),
            two_sided=two_sided,
            iterations=self.iterations + 1,
            small_gains=small_gains,
            first_value=jnp.where(first, value, self.first_value),
            over=(small_gains >= _SMALL_GAINS) | (two_sided & ~(line.direction @ slopes < 0)),
        )

    def _tried(self, record: Array, space: Space) -> "Descent":
        """With another trial on the line, or the slopes at its best point, or a last attempt."""
        line, value = self.line, self.values[0]
        fall = -line.length * (line.direction @ self.slopes)
        bend = value - self.value + fall
        factor = jnp.where(bend > 0, fall / (2 * bend), _STRIDE).clip(1 / _STRIDE, _STRIDE)
        better, found = value < line.best, line.best_length > 0
        close = (abs(factor - 1) < _CLOSE_ENOUGH) | (2 * factor * line.length > line.too_long)
        done = jnp.where(better, close, found) | (line.trials + 1 >= _TRIALS) | ~(fall > 0)
        best_length = jnp.where(better, line.length, line.best_length)
        best = jnp.where(better, value, line.best)
        line = _Line(
            line.direction,
            jnp.where(done, best_length, factor * line.length),
            line.trials + 1,
            best_length,
            best,
            jnp.where(better, line.too_long, line.length),
        )
        stuck = done & ~(better | found)
        near = self.value - record <= _NEAR_RECORD * (self.first_value - self.value)
        two_sided, count = self.two_sided | stuck, movable(space).sum(dtype=np.int32)
        return self._replace(
            line=line,
            test=done.astype(np.int32),
            stop=1 + done * count * (1 + two_sided.astype(np.int32)),
            values=jnp.where(np.arange(len(self.values)) == 0, best, self.values),
            difference=jnp.where(stuck, _two_sided(line.direction), self.difference),
            two_sided=two_sided,
            over=(self.iterations == 0) | stuck & (self.two_sided | (self.iterations == 1) | ~near),
        )


def _precision() -> Float[Array, ""]:
    return jnp.full((), jnp.finfo(jnp.result_type(float)).eps, float)


def _two_sided(step: Float[Array, " D"]) -> Float[Array, ""]:
    finest, widest = (_precision() ** power for power in (_FINEST_TWO_SIDED, _WIDEST))
    return jnp.clip(_OF_THE_STEP * jnp.sqrt(jnp.mean(step**2)), finest, widest)


def _tests(space: Space) -> tuple[Int[Array, " D"], Int[Array, " D"]]:
    """Those that move each variable up and down, or -1."""
    free = movable(space)
    rank = running_total(free)
    return jnp.where(free, rank, -1), jnp.where(free, rank + rank[-1], -1)


def _line(direction: Float[Array, " D"], value: Float[Array, ""]) -> _Line:
    direction = jnp.where(jnp.isfinite(direction).all(), direction, 0)
    length = jnp.minimum(_LONGEST_STEP / abs(direction).max(), 1)
    return _Line(
        direction, length, jnp.int32(0), jnp.zeros(()), value, jnp.full_like(value, np.inf)
    )


def _first_scales(slopes: Float[Array, " D"], curvatures: Float[Array, " D"]) -> Float[Array, " D"]:
    """They give a step of length 1, and even out the variables if those are very unlike."""
    sizes = jnp.maximum(curvatures, abs(slopes))
    known = (sizes > 0) & (sizes < jnp.inf)
    logs, count = jnp.log(jnp.where(known, sizes, 1)), jnp.maximum(known.sum(), 1)
    logs = known * (logs - logs.sum() / count)
    trust = jnp.clip(jnp.sqrt(jnp.sum(logs**2) / count) / _LIKE_SCALES - 1, 0, 1)
    scales = jnp.exp(-trust * logs)
    return scales / jnp.sqrt(jnp.mean((scales * slopes) ** 2))


def _updated(
    inverse: Float[Array, "D D"], step: Array, change: Array, first: Bool[Array, ""]
) -> Float[Array, "D D"]:
    """By BFGS, unless the step met no curvature. Variables that a bound held play no part."""
    change = jnp.where(step == 0, 0, change)
    curvature, pulled = step @ change, inverse @ change
    scales = inverse.sum(axis=0)  # at first it is diagonal
    stretch = jnp.where(
        first,
        _FIRST_STRETCH * jnp.sum(step**2 / scales) / curvature,
        jnp.clip(curvature / (change @ pulled), 1, _MOST_STRETCH),
    )
    unit, pulled = step / curvature, stretch * pulled
    new = stretch * inverse + (curvature + change @ pulled) * jnp.outer(unit, unit)
    return pick(curvature > 0, new - jnp.outer(unit, pulled) - jnp.outer(pulled, unit), inverse)
