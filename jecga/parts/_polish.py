"""Local searches that refine one point, asking for one evaluation at a time."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jecga._kernels import draw
from jecga._kernels.control import pick, when_cheap
from jecga._kernels.shapes import BoolScalar, IntScalar, Point, Scalar
from jecga.parts._nelder_mead import Simplex
from jecga.parts._types import Space

_PATIENCE = 8  # restarts in a row that gain nothing
_STEPS_PER_VARIABLE = 400  # before a simplex that still crawls is rebuilt
_RESTART_STEP = 0.1  # of the range; docs/reproduction.md shows why this fits the papers
_MAX_HALVINGS = 30
_FIRST_STEP = 1e-3  # of the range, before L-BFGS has seen any curvature


class SimplexPolish(NamedTuple):
    """Nelder-Mead, restarted from its best point with long edges in random directions."""

    simplex: Simplex
    steps: IntScalar
    start_value: Scalar
    failures: IntScalar

    @classmethod
    def start(cls, point: Array, value: Array, spread: Array, space: Space) -> "SimplexPolish":
        """Begin at a point of known value, with edges as long as the population's `spread`."""
        step = jnp.maximum(spread, 1e3 * space.resolution(point, 1e-9))
        return cls(Simplex.around(point, value, step, space), jnp.int32(0), value, jnp.int32(0))

    @property
    def finished(self) -> BoolScalar:
        """Whether so many restarts in a row have gained nothing that it is to stop."""
        return self.failures >= _PATIENCE

    @property
    def review_is_due(self) -> BoolScalar:
        """Whether this step is one of those that may restart the simplex."""
        return self.steps % (4 * len(self.simplex.values)) == 0

    def ask(self, space: Space) -> Point:
        """Return the next point to evaluate."""
        return self.simplex.ask()

    def glance(self, point: Array, value: Array) -> tuple[IntScalar, "SimplexPolish"]:
        """Do as `Simplex.glance` does. A step that may restart must be told in full."""
        row, simplex = self.simplex.glance(point, value)
        state = self._replace(simplex=simplex, steps=self.steps + 1)
        return jnp.where(state.review_is_due, 0, row), state

    def tell(
        self, key_fn: draw.KeyFn, point: Array, value: Array, gradient: None, space: Space
    ) -> "SimplexPolish":
        """Move the simplex by the answer, and restart it if it has collapsed or only crawls."""

        def review(state: SimplexPolish) -> SimplexPolish:
            """Rebuild the simplex around its best point, if it has collapsed or only crawls."""
            best, best_value = state.simplex.best()
            sides = jnp.sign(draw.uniform(key_fn(), (space.dim,)) - 0.5)
            step = _RESTART_STEP * space.width * sides
            restarted = SimplexPolish(
                Simplex.around(best, best_value, step, space),
                jnp.int32(0),
                best_value,
                jnp.where(best_value < state.start_value, 0, state.failures + 1),
            )
            stale = state.steps >= _STEPS_PER_VARIABLE * space.dim
            return pick(stale | state.simplex.collapsed(space), restarted, state)

        state = self._replace(simplex=self.simplex.tell(point, value), steps=self.steps + 1)
        return when_cheap(state.review_is_due, review, state)


class GradientPolish(NamedTuple):
    """optax's L-BFGS directions, projected on the bounds, with steps halved until they gain.

    It works in widths of the bounds. Components of the gradient that are not finite count as 0.
    """

    point: Point
    value: Scalar  # infinite until the first gradient arrives
    direction: Point
    slope: Point
    curvature: Any
    halvings: IntScalar
    failures: IntScalar

    @classmethod
    def start(cls, point: Array, value: Array, spread: Array, space: Space) -> "GradientPolish":
        """Begin at a point, which is evaluated again to get its gradient."""
        zero, unknown = jnp.zeros_like(point), jnp.full_like(value, jnp.inf)
        return cls(point, unknown, zero, zero, _lbfgs().init(zero), jnp.int32(0), jnp.int32(0))

    @property
    def finished(self) -> BoolScalar:
        """Whether both L-BFGS's direction and the steepest one have failed to gain."""
        return self.failures >= 2

    def ask(self, space: Space) -> Point:
        """Return the next point along the present direction."""
        return self.point + 0.5**self.halvings * self.direction * space.width

    def tell(
        self, key_fn: draw.KeyFn, point: Array, value: Array, gradient: Array, space: Space
    ) -> "GradientPolish":
        """Move to the point and take a new direction if it gains, and else halve the step."""
        slope = jnp.where(jnp.isfinite(gradient), gradient * space.width, 0)
        held = ((point <= space.lower) & (slope > 0)) | ((point >= space.upper) & (slope < 0))
        if space.integer is not None:
            held |= space.integer
        slope = jnp.where(held, 0, slope)
        position = (point - space.frame_lower) / space.scale
        ascent, curvature = _lbfgs().update(slope, self.curvature, position)
        ascent = jnp.where(held, 0, ascent)
        trusted = (self.curvature.count > 0) & jnp.isfinite(ascent).all() & (ascent @ slope > 0)
        direction = jnp.where(trusted, -ascent, _downhill(slope))
        moved = GradientPolish(
            point, value, direction, slope, curvature, jnp.int32(0), jnp.int32(0)
        )
        # When a line gives nothing, forget the curvature and try straight downhill, once.
        afresh = self._replace(
            direction=_downhill(self.slope),
            curvature=_lbfgs().init(position),
            halvings=jnp.int32(0),
            failures=self.failures + 1,
        )
        shorter = self._replace(halvings=self.halvings + 1)
        return pick(value < self.value, moved, pick(self.halvings < _MAX_HALVINGS, shorter, afresh))


def _downhill(slope: Point) -> Point:
    """Return a short step against the slope, in widths of the bounds."""
    steepest = jnp.max(abs(slope))
    return -_FIRST_STEP * slope / jnp.where(steepest > 0, steepest, 1)


def _lbfgs() -> Any:
    """Return optax's transformation of gradients into L-BFGS directions."""
    import optax  # slow to import, and most runs never need it

    return optax.scale_by_lbfgs()
