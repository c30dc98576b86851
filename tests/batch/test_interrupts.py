"""Ctrl-C and SIGTERM can land on any line of the bookkeeping."""

import contextlib
import sys
from pathlib import Path

import numpy as np
import pytest
from support import assert_same_runs, bowl

import jecga

pytestmark = pytest.mark.usefixtures("quick_compile")

BOOKKEEPING = {"driver.py", "result_builder.py", "saving.py", "run_store.py"}
OPTIONS = {"seeds": range(2), "algorithm": jecga.preset("fwh", local_search=None), "budget": 500}


@contextlib.contextmanager
def interrupting(tried):
    """At the first line not yet `tried`, once a finished run is about to be entered."""
    armed = False

    def on_line(frame, event, _):
        place = frame.f_code.co_filename, frame.f_lineno
        if event == "line" and place not in tried:
            tried.add(place)
            raise KeyboardInterrupt
        return on_line

    def on_call(frame, *_):
        nonlocal armed
        path, update = Path(frame.f_code.co_filename), frame.f_locals.get("update")
        if path.parent.name in ("_batch", "_store") and path.name in BOOKKEEPING:
            armed |= update is not None and np.asarray(update.runs.finished)[update.lanes].any()
            return on_line if armed else None

    before = sys.gettrace()
    sys.settrace(on_call)
    try:
        yield
    finally:
        sys.settrace(before)


@pytest.mark.parametrize("kind", ["jax", "python"])
def test_an_interrupt_on_any_line_leaves_whole_runs(tmp_path, kind):
    squares = jecga.Problem.from_python(lambda x: np.sum(x**2, -1), -1, 2, dim=2, batched=True)
    problem, tried = bowl() if kind == "jax" else squares, set()
    whole = jecga.run_batch(problem, **OPTIONS)
    while True:
        folder = tmp_path / str(len(tried))
        try:
            with interrupting(tried):
                jecga.run_batch(problem, checkpoint=folder, **OPTIONS)
        except KeyboardInterrupt as interrupt:
            part = vars(interrupt).get("partial_result")
        else:
            break
        assert_same_runs(jecga.run_batch(problem, checkpoint=folder, **OPTIONS), whole)
        ended = part.evaluations == OPTIONS["budget"]
        assert (part.status[ended] == "budget").all()
        np.testing.assert_array_equal(
            part.history.best_fitness[ended], whole.history.best_fitness[ended]
        )
    assert len(tried) > 50
