"""How a Python objective is to be called."""

import contextlib
import numbers
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple, Self

from jecga._checks import InputError, flag, one_of, real_number, shown, whole_number
from jecga._host.calls.attempts import Args, Function
from jecga._host.calls.cores import cores
from jecga._user.data import DataSets
from jecga._user.tolerances import SAME_MODE

_MOST_WORKERS = 10_000
_LONGEST_TIMEOUT = 1e9  # seconds; a thread cannot wait for very much longer


class OwnCall(NamedTuple):
    """How a check calls a Python objective as its user would: in this process, within `context`."""

    context: Callable[[], Any] = contextlib.nullcontext
    rounding: float = SAME_MODE  # by which it may differ from the search's call
    causes: tuple[str, ...] = ()  # of a larger difference, each with its remedy
    excused: tuple[type[Exception], ...] = ()  # errors that the context alone may cause


class Calling(NamedTuple):
    """Where and how the calls of a Python objective are made, and how they are checked."""

    batched: bool
    executor: Executor | None
    workers: int  # processes of ours
    timeout: float | None
    skips: bool  # a call that fails, in place of ending the batch
    on_answer: Function | None = None  # given each pooled call's values and error
    always_checks: bool = False  # by one repeat, even of a point that the run remembers
    first_check: OwnCall | None = None  # how the batch's first repeat is made
    last_check: OwnCall | None = None  # and how all others are

    @classmethod
    def checked(
        cls, batched: Any, executor: Any, workers: Any, timeout: Any, on_error: Any
    ) -> Self:
        """Return the calling for these arguments of `Problem.from_python`, or refuse them."""
        batched = flag("batched", batched)
        skips = one_of("on_error", on_error, ["raise", "skip"]) == "skip"
        if hasattr(executor, "get_executor"):  # Dask's client, whose own futures work otherwise
            executor = executor.get_executor(pure=False)
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError(
                f"executor={shown(executor)} has no submit method: give a "
                "concurrent.futures.ThreadPoolExecutor or ProcessPoolExecutor."
            )
        if timeout is not None:
            timeout = real_number("timeout", timeout, 0, _LONGEST_TIMEOUT, above=True)
        if workers is not None:
            every_core = isinstance(workers, numbers.Real) and workers == -1
            workers = cores() if every_core else whole_number("workers", workers, 1, _MOST_WORKERS)
        calling = cls(batched, executor, workers or int(bool(timeout)), timeout, skips)
        if batched and (calling.pooled or skips):
            raise InputError(
                "executor=, workers=, timeout= and on_error='skip' are for calls of single points, "
                "and batched=True sends them all in one call: use one of the two. A batched "
                "function can return NaN for the rows that fail."
            )
        if executor is not None and calling.workers:
            raise InputError(
                "workers= and timeout= need processes of jecga's own, which it can kill: give "
                "workers= in place of executor=, or leave those out."
            )
        return calling

    @property
    def whole_steps(self) -> bool:
        """Whether every call must get a whole step of `parallel` points, even for a check."""
        return self.batched and not self.always_checks

    @property
    def pooled(self) -> bool:
        """Whether the calls are made by an executor or by workers."""
        return self.executor is not None or self.workers > 0


class Caller(NamedTuple):
    """A function with all that is needed to call it. Each call gets its own copy of its points."""

    objective: Function
    args: Args
    calling: Calling
    data: DataSets | None = None

    def args_for(self, runs: Any) -> Args:
        """Return the args for a point of one run, or for rows of points of these runs."""
        return self.data.args(runs) if self.data else self.args
