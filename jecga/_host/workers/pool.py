"""Worker processes of our own. Unlike a pool's, one can be killed without harm to the rest."""

import contextlib
import itertools
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor
from typing import Any

from jecga._checks import InputError
from jecga._host.calls.attempts import Attempt, Outcome
from jecga._host.workers import pickling
from jecga._host.workers import program as worker
from jecga._host.workers.snapshot import Snapshot
from jecga._host.workers.surroundings import Surroundings

_POSIX = os.name == "posix"
_SECONDS_TO_EXIT = 5  # for an idle worker, whose function may have files to close
_REMEDY = "Make what cannot be pickled, such as a connection, inside the function."
_streams = itertools.count()  # a number for each copy of the generators, from which it is reseeded


class Workers:
    """Each is sent the function once. Any thread may `call`, and waits for an idle worker."""

    def __init__(
        self, attempt: Attempt, args: tuple[Any, ...], count: int, timeout: float | None
    ) -> None:
        self._timeout = timeout
        try:
            self._snapshot = Snapshot((attempt, args), Surroundings())
        except Exception as error:
            raise InputError(
                f"The objective or its args cannot be sent to a worker: {error}. {_REMEDY}"
            ) from error
        self._idle: queue.SimpleQueue[_Process] = queue.SimpleQueue()
        self._all: set[_Process] = set()
        self._lock, self._closed, self._served = threading.Lock(), False, False
        for _ in range(count):
            self._all.add(process := _Process(self._snapshot))
            self._idle.put(process)

    def call(self, point: Any, args: tuple[Any, ...] | None = None) -> Outcome | None:
        """With the `args` that were sent at first, unless it has its own."""
        process = self._idle.get()
        try:
            while (error := (process := self._alive(process)).load()) is not None:
                self._work_around(error, process.snapshot)
            self._served = True
            message = pickling.dumps((point, args), process.snapshot.shared)
            return process.exchange(message, self._timeout)
        finally:
            self._idle.put(process)

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for process in self._all:
            process.dismiss()
        for process in self._all:
            process.wait()

    def _work_around(self, error: Exception, failed: Snapshot) -> None:
        """Take a snapshot that does without what a worker could not load, or raise its error."""
        part: Any = vars(error).get("while_loading")
        with self._lock, contextlib.suppress(Exception):
            if failed is self._snapshot and not (self._served or part in {None, *failed.failures}):
                self._snapshot = Snapshot(
                    failed.value, failed.surroundings, failed.failures | {part}
                )
        if failed is self._snapshot:
            raise BrokenExecutor(
                f"A worker could not load the objective: {error!r}. The modules that it uses must "
                "be importable in a new process."
            ) from error

    def _alive(self, process: "_Process") -> "_Process":
        """Itself, or a new one in place of one that was killed or has died."""
        with self._lock:
            if self._closed:
                raise BrokenExecutor("The workers have been stopped.")
            if process.popen.poll() is None:
                return process
            process.wait()
            self._all.add(new := _Process(self._snapshot))
            self._all.remove(process)
            return new


class _Process:
    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot, output = snapshot, 2
        with contextlib.suppress(OSError):  # there may be no standard output
            output = os.dup(1) if _POSIX else output
        self.popen: Any = subprocess.Popen(
            [sys.executable, "-P", worker.__file__, str(os.getpid()), str(output)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=snapshot.surroundings.environment,
            cwd=snapshot.surroundings.folder,
            pass_fds=[output] if _POSIX else [],
            start_new_session=True,  # so that Ctrl-C reaches only us
        )
        if output != 2:
            os.close(output)
        self.loaded = self.busy = False

    def load(self) -> Exception | None:
        """Send the function once, and return any error. No timeout counts the imports."""
        if self.loaded:
            return None
        with contextlib.suppress(OSError, ValueError):  # the exchange says that it has died
            pickle.dump(self.snapshot.surroundings.path, self.popen.stdin)
        outcome: Any = self.exchange(self.snapshot.message, None)
        self.loaded = outcome.error is None
        if not self.loaded:
            self.kill()
            self.popen.wait()
        return outcome.error

    def exchange(self, message: bytes, timeout: float | None) -> Outcome | None:
        began, late, self.busy = time.perf_counter(), threading.Event(), True

        def expire() -> None:
            late.set()
            self.kill()

        timer = threading.Timer(timeout or 0, expire)
        timer.daemon = True
        if timeout is not None:
            timer.start()
        try:
            pickle.dump((message, next(_streams)), self.popen.stdin)
            self.popen.stdin.flush()
            reply = pickle.load(self.popen.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            reply = None
        timer.cancel()
        if timeout is not None:
            timer.join()
        if reply is None or late.is_set():
            self.popen.wait()
        self.busy, seconds = False, time.perf_counter() - began
        if reply is not None:
            loaded: Any = Attempt(pickling.loads)(reply, self.snapshot.shared)
            return loaded.returned[0] if loaded.returned else Outcome(None, seconds, loaded.error)
        if late.is_set():
            text = f"the call was killed after timeout={timeout:g} seconds"
            return Outcome(None, seconds, TimeoutError(text))
        text = f"the worker died {_cause(self.popen.returncode)}"
        return Outcome(None, seconds, ChildProcessError(text))

    def kill(self) -> None:
        if _POSIX:
            self.popen.terminate()  # its guard does the rest
        else:
            worker.kill_with_descendants(self.popen.pid)

    def dismiss(self) -> None:
        if self.busy or not self.loaded:
            self.kill()
        with contextlib.suppress(OSError):
            self.popen.stdin.close()

    def wait(self) -> None:
        try:
            self.popen.wait(_SECONDS_TO_EXIT)
        except subprocess.TimeoutExpired:
            self.kill()
            self.popen.wait()
        for pipe in self.popen.stdin, self.popen.stdout:
            with contextlib.suppress(OSError):
                pipe.close()


def _cause(status: int) -> str:
    with contextlib.suppress(ValueError):
        return f"from {signal.Signals(status - 128).name}"
    return f"with exit status {status}"
