"""`compile=True`: a user's function as a small program of its own.

The search stays in its own programs, which do not depend on the function, and so are not compiled
again after an edit.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jecga._batch.job import Job
from jecga._batch.programs.placement import place
from jecga._checks import InputError
from jecga._kernels.lapack import without_deadlocks
from jecga._user.bounds import Box
from jecga._user.functions import PointFunction
from jecga._user.problem import Problem, definition, overruns

_ROWS = 64  # of one call


class Compiled:
    """Of rows of points. It passes the checks of `Problem`, as an objective or as a constraint."""

    def __init__(
        self,
        function: Callable[..., Any],
        args: tuple[Any, ...],
        box: Box,
        vectorized: bool,
        constraint: bool = False,
    ) -> None:
        # Arrays are passed, and not copied into the program. The rest may be sizes or switches.
        passed = {i: arg for i, arg in enumerate(args) if isinstance(arg, np.ndarray | jax.Array)}

        def at_point(x: Array, arrays: dict[int, Any]) -> Any:
            given = (arrays.get(i, arg) for i, arg in enumerate(args))
            result = function(x[:, None] if vectorized else x, *given)
            return result if constraint or jnp.size(result) != 1 else jnp.reshape(result, ())

        at_point.__name__ = getattr(function, "__name__", "fun")
        roles: dict[str, Any] = {"objective": at_point}
        if constraint:
            roles = {"objective": lambda x, _: x[0], "inequalities": at_point}
        start = box.start_lower, box.start_upper
        try:
            problem = Problem(
                lower=box.lower,
                upper=box.upper,
                start=start,
                integer=box.integer,
                args=(passed,),
                **roles,
            )
            job = Job.checked(problem, "auto")
        except InputError as error:
            raise InputError(
                f"{error}\nOr leave out compile=True, to have it simply called."
            ) from error
        self.problem, traced = problem, definition(problem).objective
        self.function = traced.constraints[0] if traced.constraints else traced
        self.device = place(job, 1).devices[0]
        self.args = jax.device_put(problem.args, self.device)

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """Work on its device, and multiply matrices at full precision."""
        with jax.default_device(self.device), jax.default_matmul_precision("highest"):
            yield

    def overrun(self, point: Float[np.ndarray, " D"]) -> str:
        """Say how its value there rests on an index out of range, or return "" if it does not."""
        return overruns(self.problem, point[None], np.zeros(1, int))[0]

    def __call__(self, points: Float[np.ndarray, "n D"]) -> Float[np.ndarray, "n ..."]:
        parts = []
        for first in range(0, len(points), _ROWS):
            rows, table = points[first : first + _ROWS], np.zeros((_ROWS, points.shape[1]))
            table[: len(rows)] = rows
            with self.scope():
                values = _first_rows(self.function, table, len(rows), self.args)
            parts.append(np.asarray(values)[: len(rows)])
        return np.concatenate(parts)


@functools.partial(jax.jit, static_argnums=0)
@without_deadlocks
def _first_rows(
    function: PointFunction, table: Float[Array, "N D"], count: Array, args: Any
) -> Array:
    """One after another, so that one program serves any count, and computes no spare row."""

    def visit(row: Array, values: Array) -> Array:
        point, key = table[row][None], jax.random.key(0)[None]
        return values.at[row].set(function.over_rows(key, point, args)[0])

    shape = (len(table), function.size) if function.is_constraint else (len(table),)
    return jax.lax.fori_loop(0, count, visit, jnp.zeros(shape))
