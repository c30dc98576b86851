"""A Python objective is called as its user would call it, and whatever ends a run loses no call."""

import contextlib
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same_runs

import jecga
from jecga._host import driver as hosted

BUDGET = 1000


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    """So that which lines are run does not depend on the clock."""
    monkeypatch.setattr(hosted, "_REPORT_SECONDS", 1e9)


class Ripples:
    """Its tenth call also does `aside`."""

    def __init__(self, aside=lambda: None):
        self.aside, self.calls, self.points, self.best, self.seen = aside, 0, 0, np.inf, None

    def __call__(self, points):
        self.calls, self.points = self.calls + 1, self.points + len(points)
        if self.calls == 10:
            self.seen = self.aside()
        values = np.sum(points**2 - np.cos(9 * points), axis=1)
        self.best = min(self.best, values.min())
        return values


def run(objective, seeds=(0,), budget=BUDGET, **keywords):
    problem = jecga.Problem.from_python(objective, -2, 3, dim=3, batched=True, **keywords)
    return jecga.run_batch(problem, seeds, budget=budget)


def test_the_objective_has_the_callers_thread_arithmetic_and_settings():
    def surroundings():
        tiny = np.float64(1e-300) * np.full(9, 1e-20)
        return threading.get_ident(), tiny.tobytes(), (jnp.ones(2) / 3).dtype, np.geterr()

    objective = Ripples(surroundings)
    with np.errstate(over="raise"):
        run(objective)
        assert objective.seen == surroundings()
    assert objective.seen[1] != bytes(72) and not jax.config.jax_enable_x64


@pytest.mark.parametrize("error", [ZeroDivisionError("mine"), KeyboardInterrupt(), SystemExit(3)])
def test_its_exception_comes_out_as_it_is_and_loses_no_call(error, compiled):
    def fail():
        compiled.clear()
        raise error

    objective = Ripples(fail)
    with pytest.raises(type(error)) as caught:
        run(objective)
    assert caught.value is error and caught.traceback[-1].name == "fail"
    assert error.partial_result.evaluations.tolist() == [objective.points]
    assert error.partial_result.best_fitness.tolist() == [objective.best]
    assert not compiled


def test_an_objective_may_itself_optimize():
    outer = Ripples(lambda: run(Ripples(), [1]))
    assert_same_runs(run(outer), run(Ripples()))
    assert_same_runs(outer.seen, run(Ripples(), [1]))


def test_more_threads_than_xla_has_room_for_can_all_be_in_their_objectives():
    def in_a_thread(_):
        def objective(points):
            if next(calls) == 10:
                together.wait(120)
            return Ripples()(points)

        calls = iter(range(BUDGET))
        return run(objective)

    expected, together = run(Ripples()), threading.Barrier(40)
    with ThreadPoolExecutor(together.parties) as pool:
        for result in pool.map(in_a_thread, range(together.parties)):
            assert_same_runs(result, expected)


def test_a_callback_is_served_while_the_run_goes_on(monkeypatch):
    monkeypatch.setattr(hosted, "_REPORT_SECONDS", 0.01)
    problem = jecga.Problem.from_python(lambda x: Ripples()(x), -2, 3, dim=3, batched=True)
    result = jecga.run_batch(problem, [0], budget=10**8, callback=lambda p: p.evaluations[0] > 3000)
    assert result.status.tolist() == ["stopped"] and result.evaluations[0] < 10**6


def test_an_interrupt_on_any_line_loses_no_call():
    def on_line(frame, event, _):
        place = frame.f_code.co_filename, frame.f_lineno
        if event == "line" and objective.calls >= 10 and place not in tried:
            tried.add(place)
            raise KeyboardInterrupt
        return on_line

    def on_call(frame, *_):
        return on_line if Path(frame.f_code.co_filename).name in files else None

    files, tried, before = {"groups.py", "exchange.py"}, set(), sys.gettrace()
    whole = run(Ripples())
    while True:
        objective = Ripples()
        try:
            sys.settrace(on_call)
            run(objective)
            break
        except KeyboardInterrupt as interrupt:
            part = interrupt.partial_result
        finally:
            sys.settrace(before)
        assert part.evaluations.tolist() == [objective.points]
        assert part.best_fitness.tolist() == [objective.best]
    assert len(tried) > 50
    assert_same_runs(run(Ripples()), whole)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="it needs a timer's signal")
def test_a_signal_at_any_moment_ends_the_run():
    """Many arrive in compiled code, and are handled as soon as it returns."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(False))  # which a signal may leave switched on
        before = signal.signal(signal.SIGALRM, signal.default_int_handler)
        stack.callback(signal.signal, signal.SIGALRM, before)
        for delay in np.random.default_rng(0).uniform(0.001, 0.003, 60):
            objective = Ripples(lambda delay=delay: signal.setitimer(signal.ITIMER_REAL, delay))
            with pytest.raises(KeyboardInterrupt) as caught:
                run(objective, budget=100_000)
            # A call counts from just before it is made.
            assert 0 <= caught.value.partial_result.evaluations[0] - objective.points <= 42
