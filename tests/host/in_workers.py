"""Calling a function in worker processes, with no search around it."""

import contextlib
import subprocess
import sys

from jecga._host.calls.attempts import Attempt
from jecga._host.workers.pool import Workers


def started(function, args=(), count=1, timeout=None):
    return contextlib.closing(Workers(Attempt(function), args, count, timeout))


def in_a_worker(function, *args):
    with started(function, args) as workers:
        return workers.call(1).result()


def printed(*arguments):
    return subprocess.check_output([sys.executable, *arguments], text=True, timeout=120).strip()
