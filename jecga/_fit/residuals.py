"""Residuals and columns of their Jacobian: by plain calls and differences, or by JAX.

Axes: F data sets, S points for each, D free parameters, C of those, M residuals.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jecga._fit.data import Data, Weighted
from jecga._fit.model import Layout, Model, as_jax
from jecga._kernels.control import separately
from jecga._kernels.target import for_gpu
from jecga._user.modes import call_in

T = TypeVar("T")
_NEAR_ZERO = 1e-3  # of a range that holds 0: the size of a parameter that is smaller
_MOST_UNROLLED = 12
_NEAR, _STRAIGHT = 1e-3, 1e-10  # a secant so much shorter must agree so well with a long one


class Ranges(NamedTuple):
    """Of the free parameters."""

    lower: Float[np.ndarray, " D"]
    upper: Float[np.ndarray, " D"]
    start_lower: Float[np.ndarray, " D"]
    start_upper: Float[np.ndarray, " D"]
    logarithmic: Bool[np.ndarray, " D"]

    @property
    def width(self) -> Float[np.ndarray, " D"]:
        return self.start_upper - self.start_lower


class Linearized(NamedTuple):
    """As exactly as it can be had, for error bars."""

    misfit: Float[Any, "... M"]
    columns: Float[Any, "... D M"]
    precision: Float[Any, "..."]  # of those, relative


class Residuals:
    """By differences. Subclasses have the few operations that NumPy and JAX do in other ways."""

    xp: Any
    automatic = False  # its derivatives are JAX's, which may be NaN where the model has a slope

    def __init__(self, model: Model, data: Data, layout: Layout) -> None:
        self.model, self.data, self.layout = model, data, layout
        sides = *model.parameters.box[:4], model.parameters.logarithmic
        self.ranges = Ranges(*(side[layout.order] for side in sides))
        self.dim, self.linear = len(layout.order), layout.linear

    def at(
        self, points: Any, data: Weighted, columns: range, wanted: Any, scales: Any = np.inf
    ) -> tuple[Float[Any, "F S M"], Float[Any, "F S C M"]]:
        """Of use only where they are `wanted`. A parameter's scale is the change of it that would
        change the model by its own size, if that is known.
        """
        xp, steps = self.xp, self._steps(points, scales, self.layout.precision**0.5)
        # For a linear parameter any step is exact, and a long one rounds least.
        steps = xp.where(np.arange(self.dim) < self.linear, self.ranges.width / 2, steps)
        ends = xp.where(points + steps <= self.ranges.upper, points + steps, points - steps)
        return self._secants(points, [ends], data, columns, wanted)

    def linearized(self, points: Any, data: Weighted, scales: Any) -> Linearized:
        """By central differences, or by long ones where the model is straight."""
        xp, wanted, ranges = self.xp, np.ones(points.shape[:2], bool), self.ranges
        steps = self._steps(points, scales, self.layout.precision ** (1 / 3))
        long = xp.where(points + ranges.width / 2 <= ranges.upper, 0.5, -0.5) * ranges.width
        ends = [xp.clip(points + s, *ranges[:2]) for s in (steps, -steps, long, _NEAR * long)]
        misfit, secants = self._secants(points, ends, data, range(self.dim), wanted)

        def length(vectors: Float[Any, "... M"]) -> Float[Any, "... 1"]:
            return xp.linalg.norm(vectors, axis=-1, keepdims=True)

        up, down, far, near = xp.split(secants, len(ends), axis=2)
        up, down = xp.where(xp.isfinite(up), up, down), xp.where(xp.isfinite(down), down, up)
        # A difference across a jump would give an error bar that is far too small.
        jumps = length(up - down) > length(up + down) / 2
        one_sided = xp.where(length(up) < length(down), up, down)
        straight = length(far - near) <= _STRAIGHT * length(far)
        straight &= length(far - up) <= length(up) / 10
        columns = xp.where(straight, far, xp.where(jumps, one_sided, (up + down) / 2))
        precision = self.layout.precision ** xp.where(straight.all(axis=(2, 3)), 1, 2 / 3)
        return Linearized(misfit, columns, precision)

    def solved(self, matrix: Float[Any, "... K K"], vector: Float[Any, "... K"]) -> Any:
        """For positive definite matrices with a diagonal near 1."""
        raise NotImplementedError

    def repeated(self, times: int, step: Callable[[T], T], state: T, busy: Callable[[T], Any]) -> T:
        """Further steps must do no harm once nothing is `busy`."""
        raise NotImplementedError

    def _around(
        self, points: Any, moved: Float[Any, "F S N C"], columns: range, data: Weighted, wanted: Any
    ) -> tuple[Float[Any, "F S M"], Float[Any, "F S N M"]]:
        """Return the model's values at the points, and with their `columns` set to `moved`."""
        raise NotImplementedError

    def _secants(
        self, points: Any, ends: list[Any], data: Weighted, columns: range, wanted: Any
    ) -> tuple[Float[Any, "F S M"], Float[Any, "F S len(ends)*C M"]]:
        """Return the residuals, and their slopes as each parameter alone goes to each end."""
        xp, own = self.xp, slice(columns.start, columns.stop)
        alone, start = np.eye(len(columns), dtype=bool), points[..., None, own]
        moved = xp.concatenate([xp.where(alone, end[..., None, own], start) for end in ends], 2)
        steps = xp.concatenate([(end - points)[..., own] for end in ends], 2)
        centre, values = self._around(points, moved, columns, data, wanted)
        slopes = (values - centre[:, :, None]) * (1 / steps)[..., None]
        return data.residuals(centre, xp), data.scaled(slopes, xp)

    def _steps(self, points: Any, scales: Any, share: float) -> Float[Any, "F S D"]:
        xp, ranges = self.xp, self.ranges
        holds_zero = (ranges.lower <= 0) & (ranges.upper >= 0)
        holds_zero = holds_zero & (xp.isfinite(scales) | (points == 0))
        size = xp.maximum(abs(points), _NEAR_ZERO * ranges.width * holds_zero)
        steps = share * xp.fmin(xp.minimum(size, ranges.width), scales)
        return xp.minimum(xp.maximum(steps, 64 * xp.spacing(abs(points))), ranges.width / 2)


class Plain(Residuals):
    xp = np

    def solved(self, matrix: Float[Any, "... K K"], vector: Float[Any, "... K"]) -> Any:
        sound = np.isfinite(matrix).all(axis=(-2, -1), keepdims=True)
        matrix = np.where(sound, matrix, np.eye(vector.shape[-1]))
        return np.linalg.solve(matrix, vector[..., None])[..., 0]

    def repeated(self, times: int, step: Callable[[T], T], state: T, busy: Callable[[T], Any]) -> T:
        for _ in range(times):
            if not busy(state).any():
                break
            state = step(state)
        return state

    def _around(
        self, points: Any, moved: Float[Any, "F S N C"], columns: range, data: Weighted, wanted: Any
    ) -> tuple[Float[Any, "F S M"], Float[Any, "F S N M"]]:
        centre, others = (
            self._predicted(points, wanted),
            points[:, :, None].repeat(moved.shape[2], 2),
        )
        others[..., columns.start : columns.stop] = moved
        wanted = wanted & np.isfinite(data.scaled(centre, np)).all(axis=-1)
        return centre, self._predicted(others, wanted[..., None].repeat(moved.shape[2], 2))

    def _predicted(self, points: Any, wanted: Any) -> Float[np.ndarray, "... M"]:
        data, model = self.data, self.model
        predicted = np.full((*wanted.shape, data.size * (1 + data.complex)), np.nan)
        if wanted.any():
            chosen = self.layout.all_of(points[wanted], model.parameters)
            predicted[wanted] = [data.flattened(model(values), np) for values in chosen]
        return predicted


class Traced(Residuals):
    """With the model traced by JAX."""

    xp = jnp

    def predicted(self, point: Sequence[Any] | Float[Any, " D"]) -> Float[Any, " M"]:
        """The numbers are kept apart, so that JAX sees which of them a term does not depend on."""
        model, parameters = self.model, self.model.parameters

        def called(values: list[Any]) -> Any:
            return parameters.call(model.function, as_jax(model.given), values)

        values = [jnp.asarray(value) for value in parameters.box.lower]
        for place, value in zip(self.layout.order, point, strict=True):
            values[place] = value
        returned = call_in(model.x64, called, values)
        return self.data.flattened(jnp.asarray(returned), jnp).astype(float)

    def _around(
        self, points: Any, moved: Float[Any, "F S N C"], columns: range, data: Weighted, wanted: Any
    ) -> tuple[Float[Any, "F S M"], Float[Any, "F S N M"]]:
        def around(point: Float[Any, " D"], moved: Float[Any, "N C"]) -> tuple[Any, Any]:
            return self.predicted(point), jax.vmap(self._moving(point, columns))(moved)

        # Or else XLA would compute the model anew inside each sum that reads it.
        return separately(lambda: jax.vmap(jax.vmap(around))(points, moved))

    def _moving(self, point: Float[Any, " D"], columns: range) -> Callable[[Any], Any]:
        """Return the model as a function of those parameters, with the others held."""
        return lambda own: self.predicted([*point[: columns.start], *own, *point[columns.stop :]])

    def solved(self, matrix: Float[Any, "... K K"], vector: Float[Any, "... K"]) -> Any:
        """By Gauss and Jordan: a library's call for each small matrix would cost more."""
        size, table = vector.shape[-1], jnp.concatenate([matrix, vector[..., None]], axis=-1)

        def eliminate(pivot: Any, table: Any) -> Any:
            row = table[..., pivot, :] / table[..., pivot, pivot, None]
            rest = table - table[..., pivot, None] * row[..., None, :]
            return jnp.where(jnp.arange(size)[:, None] == pivot, row[..., None, :], rest)

        if size > _MOST_UNROLLED or (size > 2 and not for_gpu()):
            return lax.fori_loop(0, size, eliminate, table)[..., -1]
        for pivot in range(size):
            table = eliminate(pivot, table)
        return table[..., -1]

    def repeated(self, times: int, step: Callable[[T], T], state: T, busy: Callable[[T], Any]) -> T:
        return lax.fori_loop(0, times, lambda _, state: step(state), state)


class Automatic(Traced):
    """By forward-mode automatic differentiation, for the parameters that are not linear."""

    automatic = True

    def at(
        self, points: Any, data: Weighted, columns: range, wanted: Any, scales: Any = np.inf
    ) -> tuple[Float[Any, "F S M"], Float[Any, "F S C M"]]:
        def with_slopes(point: Float[Any, " D"]) -> tuple[Any, Any]:
            own = point[columns.start : columns.stop]
            return self.predicted(point), jax.jacfwd(self._moving(point, columns))(own).T

        if columns.stop <= self.linear:
            return super().at(points, data, columns, wanted)
        centre, slopes = separately(lambda: jax.vmap(jax.vmap(with_slopes))(points))
        return data.residuals(centre, jnp), data.scaled(slopes, jnp)

    def linearized(self, points: Any, data: Weighted, scales: Any) -> Linearized:
        precision = jnp.full(points.shape[:2], self.layout.precision)
        return Linearized(*self.at(points, data, range(self.dim), True), precision)
