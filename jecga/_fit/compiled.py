"""With `compile=True`, the search's steps are programs that have the model traced into them."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jecga._batch.programs.compiling import compiler_options
from jecga._checks import InputError
from jecga._fit.arrays import as_jax
from jecga._fit.data import Data
from jecga._fit.model import Model
from jecga._fit.residuals import Layout, Moved, Residuals, Used, refuse_overrun
from jecga._fit.shapes import (
    Curves,
    Function,
    Mask,
    Matrices,
    Points,
    T,
    Values,
    Vectors,
    finite_or,
)
from jecga._kernels.control import separately
from jecga._kernels.lapack import without_deadlocks
from jecga._kernels.target import tracing_for
from jecga._user.modes import call_in
from jecga._user.problem import Problem

_REMEDY = "leave out compile=True, to have it simply called"
_MOST_UNROLLED, _MOST_UNROLLED_ON_A_GPU = 2, 12  # unknowns of a linear system


class CompiledResiduals(Residuals):
    """The residuals of a model that JAX traces."""

    xp = jnp

    def __init__(self, model: Model, data: Data, layout: Layout, gpu: bool) -> None:
        """Refuse a model that cannot be traced, or that means something else when it is.

        Args:
            gpu: give the programs the shape that suits a GPU.
        """
        super().__init__(model, data, layout)
        self.gpu = gpu
        self._used_values = jax.jit(lambda at, used: jnp.where(used, lax.map(self._at, at), 0))
        try:
            Problem(lambda point: self._at(point).sum(), self.start_lower, self.start_upper)
        except InputError as error:
            raise InputError(f"{error}\nOr {_REMEDY}.") from error
        self.check_traced(model.parameters.drawn(1)[0])

    def bound(self, step: Function) -> Function:
        """Return a step of the search as a program, with these residuals as first argument."""
        traced = tracing_for(self.gpu)(super().bound(step))
        return jax.jit(without_deadlocks(traced), compiler_options=compiler_options())

    def solved(self, matrices: Matrices, vectors: Vectors) -> Vectors:
        """Solve by Gauss and Jordan, since a library's call for each small matrix costs more."""
        size, table = vectors.shape[-1], jnp.concatenate([matrices, vectors[..., None]], axis=-1)

        def eliminate(pivot: Any, table: Any) -> Any:
            row = (table[..., pivot, :] / table[..., pivot, pivot, None])[..., None, :]
            rest = table - table[..., pivot, None] * row
            return jnp.where(jnp.arange(size)[:, None] == pivot, row, rest)

        unroll = size <= (_MOST_UNROLLED_ON_A_GPU if self.gpu else _MOST_UNROLLED)
        return lax.fori_loop(0, size, eliminate, table, unroll=unroll)[..., -1]

    def repeated(self, times: int, step: Function, state: T) -> T:
        """Apply `step` so many times, in a loop of a fixed length, which suits a GPU."""
        return lax.fori_loop(0, times, lambda _, state: step(state), state)

    def check_indices(self, points: Points, used: Used) -> None:
        """Refuse answers that rest on a clamped index, by one program for the whole block."""
        refuse_overrun(self._used_values, points, used)

    def check_traced(self, values: Values) -> None:
        """Refuse a model that gives other values on JAX's arrays than on NumPy's."""
        plain = self.data.flattened(self.model.at(values, self.model.given))
        traced = self._at(jnp.asarray(values[self.order]))
        size = abs(finite_or(plain, 0)).max()
        if not np.allclose(traced, plain, 0, max(1e-6, 100 * self.precision) * size, True):
            raise InputError(
                "The model gives other values with JAX's arrays than with NumPy's, as an operation "
                f"in place may do: {_REMEDY}."
            )

    def _at(self, point: Iterable[Any]) -> Curves:
        """Return the model's values at one point.

        Its numbers are kept apart, so that JAX sees which of them a term does not depend on.
        """
        model = self.model
        values = list(map(jnp.asarray, model.parameters.box.lower))
        for place, value in zip(self.order, point, strict=True):
            values[place] = value

        def called(values: list[Any]) -> Any:
            return model.parameters.call(model.function, as_jax(model.given), values, jnp)

        return self.data.flattened(jnp.asarray(call_in(model.x64, called, values))).astype(float)

    def _predicted(self, points: Points, columns: slice, moved: Moved, wanted: Mask) -> Curves:
        """Return the model's values with `columns` set to each row of `moved`, wanted or not."""

        @jax.vmap
        @jax.vmap
        @functools.partial(jax.vmap, in_axes=(None, 0))
        def predicted(point: Points, own: Vectors) -> Curves:
            return self._at([*point[: columns.start], *own, *point[columns.stop :]])

        # Or else XLA would compute the model anew inside each sum that reads it.
        return separately(lambda: predicted(points, moved))
