"""Worker processes of our own. Unlike a pool's, one can be killed without harm to the rest."""

import itertools
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from jecga._checks import InputError
from jecga._host.calls.attempts import Args, Attempt, Outcome
from jecga._host.workers import pickling, program
from jecga._host.workers.snapshot import Snapshot

_POSIX = os.name == "posix"
_SECONDS_TO_EXIT = 5  # for an idle worker, whose function may have files to close
_streams = itertools.count()  # a number for each copy of the generators, from which it is reseeded


class Workers:
    """Processes that are each sent the function once. Any thread may `call`. It must be closed."""

    def __init__(self, attempt: Attempt, args: Args, count: int, timeout: float | None) -> None:
        try:
            self._snapshot = Snapshot((attempt, args))
        except Exception as error:
            raise InputError(
                f"The objective or its args cannot be sent to a worker: {error}. Make what cannot "
                "be pickled, such as a connection, inside the function."
            ) from error
        self._timeout, self._lock, self._closed = timeout, threading.Lock(), False
        self._processes = [_Process(self._snapshot) for _ in range(count)]
        self._idle: queue.SimpleQueue[int] = queue.SimpleQueue()  # places among the processes
        for place in range(count):
            self._idle.put(place)

    def call(self, point: Any, args: Args | None = None) -> Outcome:
        """Wait for an idle worker, and have it make a call: by default with the first args."""
        place = self._idle.get()
        try:
            with self._lock:
                if self._closed:
                    raise BrokenExecutor("The workers have been stopped.")
                if self._processes[place].poll() is not None:  # it was killed, or has died
                    self._processes[place].reap()
                    self._processes[place] = _Process(self._snapshot)
            return self._processes[place].call((point, args), self._timeout)
        finally:
            self._idle.put(place)

    def close(self) -> None:
        """End all workers, and kill those that are still at work."""
        with self._lock:
            self._closed = True
        for process in self._processes:
            if not process.idle:
                process.stop()
            with suppress(OSError):
                process.requests.close()
        for process in self._processes:
            process.reap()


class _Process(subprocess.Popen[bytes]):
    """One worker, which runs `program.py`."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot, self.loaded, self.idle, output = snapshot, False, False, 2
        with suppress(OSError):  # there may be no standard output
            output = os.dup(1) if _POSIX else output
        super().__init__(
            [sys.executable, "-P", program.__file__, str(os.getpid()), str(output)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=snapshot.surroundings.environment,
            cwd=snapshot.surroundings.folder,
            pass_fds=[output] * _POSIX,
            start_new_session=True,  # so that Ctrl-C reaches only us
        )
        self.requests: Any = self.stdin
        self.replies: Any = self.stdout
        if output != 2:
            os.close(output)

    def call(self, arguments: Any, timeout: float | None) -> Outcome:
        """Make one call, after sending the function if need be. No timeout counts the imports."""
        if not self.loaded:
            path, message = self.snapshot.surroundings.path, self.snapshot.message
            if error := self._exchange(None, path, (message, next(_streams))).error:
                self.stop()
                self.wait()
                raise BrokenExecutor(
                    f"A worker could not load the objective: {error!r}. The modules that it uses "
                    "must be importable in a new process, and what can be pickled of their globals "
                    "must unpickle too."
                ) from error
            self.loaded = True
        message = pickling.dumps(arguments, self.snapshot.shared)
        return self._exchange(timeout, (message, next(_streams)))

    def stop(self) -> None:
        """Kill the worker with all that it has started."""
        if _POSIX:
            self.terminate()  # its guard does the rest
        else:
            program.kill_with_descendants(self.pid)

    def reap(self) -> None:
        """Wait for the worker's end, for a few seconds before it is killed, and close its pipes."""
        with suppress(OSError), self:  # leaving it closes them, and waits
            try:
                self.wait(_SECONDS_TO_EXIT)
            except subprocess.TimeoutExpired:
                self.stop()

    def _exchange(self, timeout: float | None, *messages: Any) -> Outcome:
        """Send the messages, and return the reply, or an outcome that says why there is none."""

        def talk() -> bytes:
            for message in messages:
                pickle.dump(message, self.requests)
            self.requests.flush()
            return pickle.load(self.replies)

        began, self.idle = time.perf_counter(), False
        with ThreadPoolExecutor(1) as thread:
            try:
                reply = thread.submit(talk).result(timeout)
            except TimeoutError:
                self.stop()
                error: Exception = TimeoutError(
                    f"the call was killed after timeout={timeout:g} seconds"
                )
            except Exception:
                cause = f"with exit status {self.wait()}"
                with suppress(ValueError):
                    cause = f"from {signal.Signals(self.returncode - 128).name}"
                error = ChildProcessError(f"the worker died {cause}")
            else:
                self.idle = True
                loaded = Attempt(pickling.loads)(reply, self.snapshot.shared)
                return loaded if loaded.error else loaded.returned[0]
        self.wait()
        return Outcome(None, time.perf_counter() - began, error)
