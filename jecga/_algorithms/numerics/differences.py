"""The one source of gradients, which serves BFGS, L-BFGS and SQP: finite differences.

A method says at which point it wants a value, and whether with derivatives. It then passes on
`ask` and `tell` until the `Measurement` is done. No method knows how the derivatives are obtained.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jecga._algorithms.numerics.passes import entered
from jecga._kernels.index import iota, running_total, take
from jecga._kernels.shapes import IntScalar, Mask, Point, Scalar
from jecga.parts import Space

VALUE, FORWARD, CENTRAL = range(3)  # the `sides` of a point on which each variable is moved
_WIDEST = 0.01  # difference, as a share of the range
_ROOT = 2 / 3  # this power of the best forward difference is the best central one


def balanced_difference(value: Array, rounding: ArrayLike, curvature: Array) -> Scalar:
    """Return the forward difference at which rounding and curvature spoil a gradient equally.

    `rounding` is the relative error of `value`. The other two are in units of the range.
    """
    finest = jnp.finfo(value.dtype).eps ** _ROOT
    return jnp.nan_to_num(2 * jnp.sqrt(rounding * abs(value) / curvature)).clip(finest, _WIDEST)


class Measurement(NamedTuple):
    """The value at a point and perhaps its derivatives, which may take several steps to obtain.

    Test 0 is the point. The next tests move each of the `variables` up, and the last move each
    down. A value may be a vector, as under constraints.
    """

    point: Point
    variables: Bool[Array, " D"]
    difference: Scalar  # the forward one, as a share of the range
    sides: IntScalar
    told: IntScalar  # tests
    values: Float[Array, "T ..."]  # by test

    @classmethod
    def at(
        cls, point: Array, variables: Array, difference: Array, sides: ArrayLike, like: Array
    ) -> "Measurement":
        """Begin to measure a function whose values have the shape of `like`."""
        values = lax.broadcast(like, (1 + 2 * len(point),))
        return cls(point, variables, difference, jnp.int32(sides), jnp.int32(0), values)

    def following(
        self, point: Array, sides: ArrayLike, value: Array, known: ArrayLike = False
    ) -> "Measurement":
        """Begin to measure at another point, whose `value` counts only if it is `known`."""
        new = self.at(point, self.variables, self.difference, sides, value)
        return new._replace(told=jnp.int32(known))

    @property
    def value(self) -> Float[Array, "..."]:
        """Return the value at the point, once that has been told."""
        return self.values[0]

    @property
    def left(self) -> IntScalar:
        """Return how many evaluations are still needed. It is done if that is not above 0."""
        return 1 + self.sides * self.variables.sum(dtype=np.int32) - self.told

    def ask(self, space: Space, rows: int) -> tuple[Float[Array, "rows D"], IntScalar]:
        """Return the points of the next tests, and how many of them are wanted."""
        tests = self.told + iota(rows)[:, None]
        (up, down), (up_test, down_test) = self._neighbours(space), self._tests()
        moved = jnp.where(tests == up_test, up, jnp.where(tests == down_test, down, self.point))
        return jnp.where(self.variables, moved, self.point), jnp.minimum(self.left, rows)

    def tell(self, values: Float[Array, "N ..."], counted: Mask) -> "Measurement":
        """Enter the values of the points that `ask` gave, as far as those were `counted`."""
        count = counted.sum(dtype=np.int32)
        table = entered(self.values, self.told, values, count)
        return self._replace(told=self.told + count, values=table)

    def derivatives(self, space: Space) -> tuple[Float[Array, "... D"], Float[Array, "... D"]]:
        """Return the gradient, and the size of the Hessian's diagonal, in units of the range.

        Either is 0 where it is unknown. The diagonal needs central differences off the bounds.
        """
        (up, down), value = self._neighbours(space), self.value[..., None]
        above, below = (take(self.values, tests).T for tests in self._tests())
        below = jnp.where(self.sides == CENTRAL, below, value)
        apart = (up - down) / space.scale
        gradient, diagonal = (above - below) / apart, 4 * abs(above + below - 2 * value) / apart**2
        known = self.variables & jnp.isfinite(gradient * gradient)
        inside = (space.lower < down) & (down < space.upper)
        return jnp.where(known, gradient, 0), jnp.where(known & inside, diagonal, 0)

    def _neighbours(self, space: Space) -> tuple[Point, Point]:
        """Return each variable's value in its two tests. At an upper bound the first is below."""
        central = self.sides == CENTRAL
        offset = space.resolution(self.point, self.difference ** jnp.where(central, _ROOT, 1))
        offset = jnp.where(self.point + offset > space.upper, -offset, offset)
        down = jnp.clip(self.point - central * offset, space.lower, space.upper)
        return self.point + offset, down

    def _tests(self) -> tuple[Int[Array, " D"], Int[Array, " D"]]:
        """Return the numbers of the tests that move each of the `variables` up, and down."""
        rank = running_total(self.variables)
        return rank, rank + rank[-1]
