"""`fun` as the search calls it: where the constraints allow, and with a count of its calls."""

import contextlib
import copy
import functools
import logging
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jecga._batch.cache import mmap_limit
from jecga._checks import InputError
from jecga._host.calls.attempts import Attempt, Outcome
from jecga._host.calls.forks import guarded
from jecga._minimize.compiled import Compiled
from jecga._minimize.constraints import Constraints
from jecga._minimize.plain import PlainCall, in_float64
from jecga._user.values import host_values

Rows = Float[np.ndarray, "n D"]
_LONG = 5  # seconds in a JAX function, after which compiling it would probably have paid
# Called plainly, one of JAX's loops is compiled each time, and JAX keeps thousands of them.
_watch = mmap_limit.Watch(jax.clear_caches)


class Objective:
    """SciPy calls `fun` only at feasible points. We need the others too, so may be refused there.

    Such a point gets NaN, and ranks by its violation like any infeasible one.
    """

    def __init__(
        self,
        call: PlainCall,
        vectorized: bool,
        constraints: Constraints,
        compiled: Compiled | None,
        mapper: Callable[..., Any] | None,
    ) -> None:
        self.call, self.vectorized, self.constraints = call, vectorized, constraints
        self.compiled, self.mapper, self.plain = compiled, mapper, False
        self.others, self.jax_seconds = 0, 0.0  # `others`: points that `call` has not seen here

    @property
    def nfev(self) -> int:
        return self.call.points + self.others

    def __call__(self, points: Float[np.ndarray, "... D"], *_: Any) -> Any:
        """Return the value at a point, or at rows of them. The call has its `args` already."""
        if points.ndim == 2:
            return self._of_rows(points)
        if not self.constraints:
            return self._timed(points)
        infeasible, barred = self.constraints.broken(points)
        with contextlib.suppress(*[Exception] if infeasible else []):
            return np.nan if barred else host_values(self._timed(points), 1)[0]
        return np.nan

    def count_workers_call(self, answer: Float[np.ndarray, "..."], error: Exception | None) -> None:
        self.others += not (error is None and self.constraints and self.constraints.barred(answer))

    @property
    def programs(self) -> list[Compiled]:
        """`fun` and the constraints, as far as they are compiled."""
        functions = self.compiled, *(each.searched for each in self.constraints.each)
        return [each for each in functions if isinstance(each, Compiled)]

    def overrun(self, point: Float[np.ndarray, " D"]) -> str:
        """Say how a compiled function's value there rests on an index out of range, if one does."""
        causes = (each.overrun(point) for each in self.programs)
        return next(filter(None, causes), "")

    @contextlib.contextmanager
    def plainly(self, x64: bool) -> Iterator[None]:
        """Have `fun` and the constraints simply called in this process, in that mode of JAX."""
        with contextlib.ExitStack() as stack:
            stack.enter_context(jax.enable_x64(x64))
            if self.compiled is not None:  # or a GPU's coarser products would count as a fault
                stack.enter_context(self.compiled.scope())
            self.plain = self.constraints.plain = True
            try:
                yield
            finally:
                self.plain = self.constraints.plain = False

    def _of_rows(self, points: Rows) -> Float[np.ndarray, " n"]:
        if not self.constraints:
            return self._values(points, np.ones(len(points), bool))
        infeasible, barred = self.constraints.broken(points)
        # One call for all cannot say which point it failed at.
        with contextlib.suppress(*[Exception] if self.vectorized and infeasible.any() else []):
            return self._values(points, ~barred, infeasible)
        return self._values(points, ~infeasible)

    def _values(
        self, points: Rows, wanted: Bool[np.ndarray, " n"], excused: Any = False
    ) -> Float[np.ndarray, " n"]:
        values, rows = np.full(len(points), np.nan), points[wanted]
        if not len(rows):
            return values
        if self.compiled is not None and not self.plain:
            self.others += len(rows)
            returned: Any = self.compiled(rows)
        elif self.vectorized:
            returned = self._timed(rows.T)
        else:
            returned = _each(self._mapped(rows), np.broadcast_to(excused, len(points))[wanted])
        values[wanted] = host_values(returned, len(rows))
        return values

    def _mapped(self, points: Rows) -> list[Any]:
        if self.mapper is None or self.plain:
            return [Attempt(self.call)(point) for point in points]
        self.others += len(points)
        return list(self.mapper(self._for_mapper, list(points)))

    @functools.cached_property
    def _for_mapper(self) -> Attempt:
        return Attempt(guarded(functools.partial(in_float64, copy.copy(self.call)), self.mapper))

    def _timed(self, x: np.ndarray) -> Any:
        _watch.make_room()
        began = time.perf_counter()
        returned = self.call(x)
        if not isinstance(returned, float) and isinstance(returned, jax.Array):
            self.jax_seconds += time.perf_counter() - began
            if self.jax_seconds > _LONG:
                mention_compiling()
        return returned


@functools.cache  # once in a process
def mention_compiling() -> None:
    logging.getLogger("jecga").warning(
        "jecga: fun returns JAX arrays. If JAX can trace it, minimize(..., compile=True) may be "
        "much faster."
    )


def _each(answers: list[Outcome], excused: Bool[np.ndarray, " n"]) -> list[float]:
    if len(answers) != len(excused):
        raise InputError(
            f"workers returned {len(answers)} values for {len(excused)} points: it must work as "
            "map(function, points) does."
        )
    values = []
    for answer, may_fail in zip(answers, excused, strict=True):
        values.append(np.nan)
        with contextlib.suppress(*[Exception] if may_fail else []):
            values[-1] = host_values(answer.result(), 1)[0]
    return values
