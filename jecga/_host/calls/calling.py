"""How a Python objective is to be called."""

import contextlib
import numbers
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple

from jecga import _checks
from jecga._checks import InputError, shown
from jecga._host.calls.cores import cores
from jecga._user.data import DataSets
from jecga._user.tolerances import SAME_MODE

_MOST_WORKERS = 10_000
_LONGEST_TIMEOUT = 1e9  # seconds; a thread cannot wait for very much longer


class OwnCall(NamedTuple):
    """How a check calls a Python objective as its user would: in this process, within `context`."""

    context: Callable[[], contextlib.AbstractContextManager[Any]] = contextlib.nullcontext
    rounding: float = SAME_MODE  # by which it may differ from the search's call
    causes: tuple[str, ...] = ()  # of a larger difference, each with its remedy
    excused: tuple[type[Exception], ...] = ()  # errors that the context alone may cause


class Calling(NamedTuple):
    batched: bool = False
    executor: Executor | None = None
    workers: int = 0  # processes of ours
    timeout: float | None = None
    skips: bool = False  # a call that fails, in place of ending the batch
    on_answer: Callable[..., Any] | None = None  # given each pooled call's values and error
    always_checks: bool = False  # by one repeat, even of a point that the run remembers
    first_check: OwnCall | None = None  # how the batch's first repeat is made
    last_check: OwnCall | None = None  # and how all others are

    @classmethod
    def checked(
        cls, batched: Any, executor: Any, workers: Any, timeout: Any, on_error: Any
    ) -> "Calling":
        batched = _checks.flag("batched", batched)
        skips = _checks.one_of("on_error", on_error, ["raise", "skip"]) == "skip"
        if hasattr(executor, "get_executor"):  # Dask's client, whose own futures work otherwise
            executor = executor.get_executor(pure=False)
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError(
                f"executor={shown(executor)} has no submit method: give a "
                "concurrent.futures.ThreadPoolExecutor or ProcessPoolExecutor."
            )
        given = {"executor": executor, "workers": workers, "timeout": timeout}
        names = [name for name, value in given.items() if value is not None]
        if batched and names:
            raise InputError(
                f"{names[0]}= is for calls of single points, and batched=True sends them all "
                "in one call: use one of the two."
            )
        if batched and skips:
            raise InputError(
                "on_error='skip' cannot tell which point of a batched call has failed: return NaN "
                "for those rows, or leave out batched=True."
            )
        if executor is not None and len(names) > 1:
            raise InputError(
                f"{names[1]}= needs processes of jecga's own, which it can kill: give workers= in "
                f"place of executor=, or leave out {names[1]}."
            )
        timeout = checked_timeout(timeout)
        count = int(timeout is not None) if workers is None else checked_workers(workers)
        return cls(batched, executor, count, timeout, skips)

    @property
    def whole_steps(self) -> bool:
        """Tell whether every call must get a whole step of `parallel` points, even for a check."""
        return self.batched and not self.always_checks

    @property
    def pooled(self) -> bool:
        return self.executor is not None or self.workers > 0


def checked_workers(workers: Any) -> int:
    """-1 is one for each core."""
    if isinstance(workers, numbers.Real) and workers == -1:
        return cores()
    return _checks.whole_number("workers", workers, 1, _MOST_WORKERS)


def checked_timeout(timeout: Any) -> float | None:
    if timeout is None:
        return None
    return _checks.real_number("timeout", timeout, 0, _LONGEST_TIMEOUT, above=True)


class Caller(NamedTuple):
    """Each call gets its own copy of its points, which it may change or keep."""

    objective: Callable[..., Any]
    args: tuple[Any, ...]
    calling: Calling
    data: DataSets | None = None

    def args_for(self, runs: Any) -> tuple[Any, ...]:
        return self.args if self.data is None else self.data.args(runs)
