"""What goes wrong in the processes of a user's pool.

JAX's threads do not survive a fork, and a child that waits for them waits for ever. And each
process gets a copy of the same random generators.
"""

import os
import secrets
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from jecga import _internals
from jecga._checks import InputError

_REMEDY = 'Start the workers with multiprocessing.get_context("spawn").'
_state = {"stranded": False, "guarded": False, "started": False}
_reseeded: set[tuple[int, int]] = set()  # processes, with how many modules they had by then


def jax_has_started() -> bool:
    """Tell whether JAX has started its devices. Without its internals, only our starts count."""
    bridge = sys.modules.get("jax._src.xla_bridge") if _internals.ON else None
    return bool(getattr(bridge, "_backends", _state["started"]))


def note_start_of_jax() -> None:
    """Remember that we are about to start JAX's devices."""
    _state["started"] = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _state.update(stranded=jax_has_started()))


def check_not_stranded() -> None:
    """Refuse to use JAX in a process that was forked after JAX had started, where it would hang."""
    if _state["stranded"]:
        raise InputError(
            "This process was forked from one that had already used JAX, so JAX would hang here. "
            f"{_REMEDY} Often no pool is needed: run_batch uses all cores, and with_args(..., "
            "in_axes=...) fits many data sets in one call."
        )


def fork_early(executor: Any) -> None:
    """Have a forking pool make its workers before JAX starts, so that they can start their own."""
    if _forks(executor) and not jax_has_started():
        executor.submit(int).result()


def guarded(function: Callable[..., Any], executor: Any) -> Callable[..., Any]:
    """Wrap a function for an executor or a `map`, so that its calls draw independent numbers.

    In a forking pool it also fails where it would hang.
    """
    if isinstance(executor, ThreadPoolExecutor):
        return function
    wrapped = _Guarded(function, _forks(executor))
    local = callable(executor) or hasattr(executor, "_mp_context")
    return wrapped if local or wrapped.generators else function  # a cluster may not have jecga


def _forks(executor: Any) -> bool:
    """Tell whether an executor makes its processes by forking."""
    context = getattr(executor, "_mp_context", None)
    return context is not None and context.get_start_method() == "fork"


class _Guarded:
    """A function whose copies reseed their generators, and refuse JAX where it would hang."""

    def __init__(self, function: Callable[..., Any], forks: bool) -> None:
        from jecga._host.workers.pickling import generators_in

        self.function, self.forks, self.home = function, forks, (os.getpid(), id(self))
        # In a pickled copy of this object, these are the generators of the function's copy.
        self.generators = generators_in(function)

    def __call__(self, *arguments: Any) -> Any:
        """Call the function, in whichever process this copy is."""
        if (os.getpid(), id(self)) != self.home:
            self._reseed(arguments)
        if self.forks and _state["stranded"] and not _state["guarded"]:
            import jax

            jax.clear_caches()  # so that any use of JAX must first be traced
            jax.monitoring.register_event_duration_secs_listener(_refuse)
            _state["guarded"] = True
        return self.function(*arguments)

    def _reseed(self, arguments: tuple[Any, ...]) -> None:
        """Reseed the copied generators, and in a process that is new to us all of its own."""
        from jecga._host.workers import generators, pickling

        copies = self.generators + pickling.generators_in(arguments)
        now = os.getpid(), len(sys.modules)
        # Beside other threads, some of the process's generators might be in use by their tasks.
        alone = threading.current_thread() is threading.main_thread()
        if alone and os.getpid() != self.home[0] and now not in _reseeded:
            _reseeded.add(now)
            copies = generators.all_generators()
        generators.reseed(copies, secrets.randbits(64))


def _refuse(*_: Any, **__: Any) -> None:
    """Raise the error for a use of JAX in a forked worker."""
    raise InputError(
        "The objective uses JAX in a worker that was forked after JAX had started, where it would "
        f"hang. {_REMEDY} Or give the function to jecga.Problem, which needs no pool."
    )
