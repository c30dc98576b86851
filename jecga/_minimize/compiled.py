"""`compile=True`: a user's function as a small program of its own.

The search stays in its own programs, which do not depend on the function, and so are not compiled
again after an edit.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jecga._batch.job import Job
from jecga._batch.programs.placement import place
from jecga._checks import InputError
from jecga._host.calls.attempts import Args, Function
from jecga._kernels.lapack import without_deadlocks
from jecga._user.problem import Problem, definition

_ROWS = 64  # of one call


class Compiled:
    """An objective or a `constraint`, which has passed the checks of `Problem`, as a program.

    `box` has that problem's keywords for its bounds. The program is called as the function is.
    """

    def __init__(
        self,
        function: Function,
        args: Args,
        box: dict[str, Any],
        vectorized: bool,
        constraint: bool,
    ) -> None:
        # Arrays are passed, and not copied into the program. The rest may be sizes or switches.
        passed = {i: arg for i, arg in enumerate(args) if isinstance(arg, np.ndarray | jax.Array)}

        def at_point(x: jax.Array, arrays: dict[int, Any]) -> Any:
            given = (arrays.get(i, arg) for i, arg in enumerate(args))
            result = function(x[:, None] if vectorized else x, *given)
            return result if constraint or jnp.size(result) != 1 else jnp.reshape(result, ())

        at_point.__name__ = getattr(function, "__name__", "fun")
        roles: Any = (lambda x, _: x[0], at_point) if constraint else (at_point, None)
        try:
            self.problem = Problem(roles[0], inequalities=roles[1], args=(passed,), **box)
            self.device = place(Job.checked(self.problem, "auto"), 1).devices[0]
        except InputError as error:
            raise InputError(
                f"{error}\nOr leave out compile=True, to have it simply called."
            ) from error
        traced = definition(self.problem).objective
        self.traced = traced = traced.constraints[0] if traced.constraints else traced
        self._args = jax.device_put(self.problem.args, self.device)
        self._program = jax.jit(without_deadlocks(self._first_rows))

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """Work on the program's device, and multiply matrices at full precision."""
        with jax.default_device(self.device), jax.default_matmul_precision("highest"):
            yield

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the values at a point, or at columns of them. One program serves any number."""
        points, parts = np.atleast_2d(x.T), []
        for first in range(0, len(points), _ROWS):
            rows, table = points[first : first + _ROWS], np.zeros((_ROWS, points.shape[1]))
            table[: len(rows)] = rows
            with self.scope():
                parts.append(np.asarray(self._program(table, len(rows), self._args))[: len(rows)])
        values = np.concatenate(parts)
        return values.T if x.ndim == 2 else values[0]

    def _first_rows(self, table: jax.Array, count: jax.Array, args: Any) -> jax.Array:
        """Evaluate the first `count` rows of a table one after another, and no spare row."""

        def visit(row: jax.Array, values: jax.Array) -> jax.Array:
            own = self.traced.over_rows(jax.random.key(0)[None], table[row][None], args)
            return values.at[row].set(own[0])

        shape = (_ROWS, self.traced.size) if self.traced.is_constraint else (_ROWS,)
        return jax.lax.fori_loop(0, count, visit, jnp.zeros(shape))
