"""The program of a worker process, which `pool.py` runs as a script.

It reads pickles from its input: `sys.path`, a snapshot of a function, and then the arguments of
each call. It answers the function and each call with a pickled `Outcome`.

Where processes can fork, the process that was started stays behind as a guard. It runs no code of
the user's, so it can always clear up, even if a call holds Python's lock or the parent is killed.
"""

import os
import pickle
import signal
import sys
import time
from contextlib import suppress
from typing import IO, Any, NoReturn

_WATCH_SECONDS = 0.05


def main(parent: int, output: int) -> None:
    """Serve the process `parent`, and print to the file descriptor `output`."""
    # The function must not be able to read requests, or to print into the replies.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(nothing := os.open(os.devnull, os.O_RDWR), 0)
    os.dup2(output, 1)
    if hasattr(os, "fork"):
        stops: list[int] = []
        signal.signal(signal.SIGTERM, lambda number, _: stops.append(number))
        if worker := os.fork():
            _guard(worker, parent, stops)
        os.setpgid(0, 0)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        # A process that the function forks must not keep the replies open after our death.
        os.register_at_fork(after_in_child=lambda: os.dup2(nothing, replies.fileno(), False))
    with suppress(EOFError, BrokenPipeError):  # the parent has finished
        _serve(requests, replies)


def _serve(requests: IO[bytes], replies: IO[bytes]) -> None:
    """Load the function, and then answer calls until the requests end."""
    sys.path[:] = pickle.load(requests)
    from jecga._host.calls.attempts import Attempt, Outcome
    from jecga._host.workers import generators, pickling, snapshot

    def reply(outcome: Outcome) -> None:
        try:
            message = pickling.dumps(outcome, shared)
        except Exception as error:
            message = pickling.dumps(Outcome(None, outcome.seconds, error), shared)
        sys.stdout.flush()  # or a later kill would lose what it has printed
        pickle.dump(message, replies)
        replies.flush()

    loaded = Attempt(snapshot.restored)(*pickle.load(requests))
    shared: list[Any] = []
    reply(Outcome(None, error=loaded.error))
    while loaded.error is None:
        (attempt, first_args), shared = loaded.returned
        message, stream = pickle.load(requests)
        (point, args), copied = pickling.loads(message, shared)
        generators.reseed(copied, stream)
        reply(attempt(point, *(first_args if args is None else args)))


def _guard(worker: int, parent: int, stops: list[int]) -> NoReturn:
    """When the worker ends, or is to end, kill all that it has started. Exit as it did."""
    ended = status = 0
    while not (ended or stops) and os.getppid() == parent:
        time.sleep(_WATCH_SECONDS)
        ended, status = os.waitpid(worker, os.WNOHANG)
    if not ended:
        with suppress(ImportError):  # it has not been given the parent's `sys.path`
            kill_with_descendants(worker)
        os.kill(worker, signal.SIGKILL)
        os.waitpid(worker, 0)
    with suppress(OSError):  # orphans are no descendants, but stay in its group
        os.killpg(worker, signal.SIGKILL)
    code = os.waitstatus_to_exitcode(status)
    os._exit(code if code >= 0 else 128 - code)


def kill_with_descendants(pid: int) -> None:
    """Kill a process, and all that it has started."""
    import psutil

    with suppress(psutil.Error):
        first = psutil.Process(pid)
        first.suspend()  # so that it starts no more
        for process in *first.children(recursive=True), first:
            with suppress(psutil.Error):
                process.kill()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
