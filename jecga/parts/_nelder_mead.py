"""Nelder and Mead's simplex as a machine that asks for one point at a time.

Every move costs exactly one evaluation, so the budget is exact, the objective is traced once,
and many simplexes can be stepped together whatever each is doing.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jecga._kernels.index import iota, take
from jecga._kernels.order import argmax, argmin
from jecga._kernels.shapes import BoolScalar, IntScalar, Point, Scalar
from jecga.parts._types import Space

_FILL, _REFLECT, _EXPAND, _CONTRACT_OUT, _CONTRACT_IN = np.arange(5, dtype=np.int32)


class Simplex(NamedTuple):
    """The vertices of a Nelder-Mead search, and the move that it is in the middle of."""

    vertices: Float[Array, "D+1 D"]
    values: Float[Array, " D+1"]
    move: IntScalar
    filled: IntScalar  # while filling, after a start or a shrink: vertices with a value
    anchor: IntScalar  # the vertex that filling starts from
    reflected: Point
    reflected_value: Scalar

    @classmethod
    def around(cls, point: Point, value: Scalar, step: Array, space: Space) -> "Simplex":
        """Return a simplex with edges of signed length `step` along the axes from a point.

        An edge is turned inwards at a bound.
        """
        if space.integer is not None:
            step = jnp.where(space.integer, 0, step)
        ahead, behind = (jnp.clip(point + s, space.lower, space.upper) for s in (step, -step))
        blocked = (ahead != point + step) & (abs(behind - point) > abs(ahead - point))
        moved = jnp.eye(space.dim + 1, space.dim, -1, dtype=bool)
        vertices = jnp.where(moved, jnp.where(blocked, behind, ahead), point)
        values = jnp.full(space.dim + 1, jnp.inf, point.dtype).at[0].set(value)
        return cls(vertices, values, jnp.int32(_FILL), jnp.int32(1), jnp.int32(0), point, value)

    def ask(self) -> Point:
        """Return the point that the present move needs evaluated."""
        return self._trial(self.move)

    def candidates(self) -> Float[Array, "4 D"]:
        """Return what `ask` gives, the expansion or the next vertex, and both contractions."""
        second = self._replace(filled=self.filled + 1)._trial(
            jnp.where(self.move == _FILL, _FILL, _EXPAND)
        )
        return jnp.stack(
            [self.ask(), second, self._trial(_CONTRACT_OUT), self._trial(_CONTRACT_IN)]
        )

    def glance(self, point: Point, value: Array) -> tuple[IntScalar, "Simplex"]:
        """Return which of the `candidates` follows this answer, and what `tell` would give.

        The row is 0 if none follows, and the simplex is then of no use.
        """
        move, filling = self._following(value), self.move == _FILL
        row = iota(len(self.values))
        entered = filling & (row == self._subject())
        return jnp.where(filling, self.filled + 1 < len(row), move - _REFLECT), Simplex(
            jnp.where(entered[:, None], point, self.vertices),
            jnp.where(entered, value, self.values),
            jnp.where(filling, _FILL, move),
            self.filled + filling,
            self.anchor,
            point,
            value,
        )

    def tell(self, point: Point, value: Scalar) -> "Simplex":
        """Return the simplex after the answer to `ask`, for the `point` as it was evaluated."""
        move, subject, best = self.move, self._subject(), argmin(self.values)
        row = iota(len(self.values))
        worst_value, following = take(self.values, subject), self._following(value)
        shrinks = ((move == _CONTRACT_OUT) & (value > self.reflected_value)) | (
            (move == _CONTRACT_IN) & (value >= worst_value)
        )
        falls_back = (move == _EXPAND) & (value >= self.reflected_value)
        replaced = (row == subject) & (following == _REFLECT) & ~shrinks
        vertex = jnp.where(falls_back, self.reflected, point)
        vertices = jnp.where(replaced[:, None], vertex, self.vertices)
        values = jnp.where(
            replaced, jnp.where(falls_back, self.reflected_value, value), self.values
        )
        centre = take(self.vertices, best)
        shrunk = centre + _coefficients(len(point))[2] * (self.vertices - centre)
        filled = jnp.where(shrinks, 1, self.filled + (move == _FILL))
        return Simplex(
            jnp.where(shrinks, shrunk, vertices),
            jnp.where(shrinks & (row != best), jnp.inf, values),
            jnp.where(filled < len(row), _FILL, following),
            filled,
            jnp.where(shrinks, best, self.anchor),
            point,
            value,
        )

    def best(self) -> tuple[Point, Scalar]:
        """Return the best vertex and its value."""
        index = argmin(self.values)
        return take(self.vertices, index), take(self.values, index)

    def collapsed(self, space: Space) -> BoolScalar:
        """Tell whether floats can no longer tell the vertices, or their values, apart."""
        point, value = self.best()
        eps = float(jnp.finfo(point.dtype).eps)
        level = jnp.all(self.values <= value + 2 * eps * abs(value))
        return level | jnp.all(abs(self.vertices - point) <= space.resolution(point, eps))

    def _trial(self, move: Array | np.int32) -> Point:
        """Return the point that this move would evaluate."""
        expansion, contraction, _ = _coefficients(len(self.reflected))
        reach = jnp.array([0, 1, expansion, contraction, -contraction])
        vertex = take(self.vertices, self._subject())
        # Differences from one vertex keep their digits when the box is far from the origin.
        to_centroid = jnp.sum(self.vertices - vertex, axis=0) / len(vertex)
        moved = vertex + (1 + take(reach, jnp.asarray(move))) * to_centroid
        return jnp.where(move == _FILL, vertex, moved)

    def _following(self, value: Scalar) -> IntScalar:
        """Return the move that this value calls for: a reflection once an iteration ends."""
        beaten = jnp.sum(value < self.values, dtype=np.int32)
        contraction = jnp.where(beaten == 1, _CONTRACT_OUT, _CONTRACT_IN)
        move = jnp.where(beaten <= 1, contraction, _REFLECT)
        move = jnp.where(beaten == len(self.values), _EXPAND, move)
        return jnp.where(self.move == _REFLECT, move, _REFLECT)

    def _subject(self) -> IntScalar:
        """Return the vertex that is being replaced: the next one to fill, or else the worst."""
        filling = lax.rem(self.anchor + self.filled, np.int32(len(self.values)))
        return jnp.where(self.move == _FILL, filling, argmax(self.values))


def _coefficients(dim: int) -> tuple[float, float, float]:
    """Return Gao and Han's (2012) factors of expansion, contraction and shrinkage.

    They are the classic ones in two dimensions.
    """
    dim = max(dim, 2)
    return 1 + 2 / dim, 0.75 - 0.5 / dim, 1 - 1 / dim
