"""Running a command, and turning what stops it into a message and an exit status."""

import atexit
import gc
import importlib
import io
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jecga._checks import InputError
from jecga._cli.flags import parse


class _Terminated(KeyboardInterrupt):
    """SIGTERM, by which a scheduler pre-empts. It saves and stops as Ctrl-C does."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, or else in this process's arguments, and return the exit status.

    Each command is the function `execute` in the module of its name. The status is 2 for refused
    input, 1 for a failure, and 128 plus its number after a signal.
    """
    arguments = parse(argv)
    if argv is None:
        atexit.register(gc.freeze)  # the last collection would walk all of JAX, for nothing
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # names may not fit the terminal's encoding
    own_process = os.getpid()

    def terminate(number: int, _: Any) -> None:
        """Handle SIGTERM by raising `_Terminated`."""
        if os.getpid() != own_process:  # a forked worker of the user's pool
            os._exit(128 + number)
        signal.signal(number, signal.SIG_IGN)  # a second one must not cut the saving short
        raise _Terminated

    earlier_handler = signal.signal(signal.SIGTERM, terminate)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"jecga: warning: {message}")
            command = importlib.import_module(f"jecga._cli.{arguments.command}")
            return command.execute(arguments) or 0
    except InputError as error:
        say(f"jecga: {error}")
        return 2
    except OSError as error:
        if hasattr(error, "partial_result"):  # it came from the user's objective
            raise
        origin = Path(traceback.extract_tb(error.__traceback__)[-1].filename)
        if isinstance(error, BrokenPipeError) and origin.parent == Path(__file__).parent:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # as under `| head`
            return 0
        say("jecga:", str(error) or repr(error), *getattr(error, "__notes__", []))
        return 1
    except KeyboardInterrupt as interrupt:
        terminated = isinstance(interrupt, _Terminated)
        say("jecga: terminated" if terminated else "jecga: interrupted")
        status = 128 + (signal.SIGTERM if terminated else signal.SIGINT)
        if argv is None:
            sys.stdout.flush()
            os._exit(status)  # a normal exit would wait for a compilation under way
        return status
    finally:
        signal.signal(signal.SIGTERM, earlier_handler)


def say(*words: str) -> None:
    """Print a note to standard error, which keeps it apart from the results."""
    print(*words, file=sys.stderr, flush=True)
