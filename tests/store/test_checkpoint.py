"""`run_batch(..., checkpoint=folder)`, and runs that remember their points."""

import signal
import time

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same_runs, bowl, start_cli

import jecga
from jecga import InputError, Problem

pytestmark = pytest.mark.usefixtures("quick_compile")


def rugged(x):
    return np.sum((x - 2.3) ** 2 - 3 * np.cos(3 * x), axis=-1)


def logged(calls, fails_at=None, function=rugged, upper=7, **keywords):
    def objective(x):
        calls.append(x)
        if len(calls) == fails_at:
            raise TimeoutError
        return function(x)

    return Problem.from_python(objective, 0, upper, dim=3, **keywords)


def files_in(folder):
    return {path: path.read_bytes() for path in folder.glob("*.npz")}


@pytest.mark.parametrize("keywords", [{}, {"integer": True}], ids=["real", "integer"])
def test_after_an_exception_the_same_call_gives_the_unbroken_result(tmp_path, keywords):
    options, calls = {"seeds": [4, 4, 9], "budget": 400}, []
    whole = jecga.run_batch(logged([], **keywords), **options)
    problem = logged(calls, 650, **keywords)
    with pytest.raises(TimeoutError):
        jecga.run_batch(problem, checkpoint=tmp_path, **options)
    assert_same_runs(jecga.run_batch(problem, checkpoint=tmp_path, **options), whole)
    assert 1200 < (count := len(calls)) <= 1200 + 42 + 4  # one step is repeated
    assert_same_runs(jecga.run_batch(problem, checkpoint=tmp_path, **options), whole)
    assert len(calls) == count + 4  # which show that it is the same problem


def test_a_jax_batch_that_a_callback_stopped(tmp_path):
    options = {"seeds": range(5), "budget": 3000, "checkpoint": tmp_path}
    part = jecga.run_batch(bowl(), callback=lambda now: now.finished.any(), **options)
    assert "stopped" in part.status
    whole = jecga.run_batch(bowl(), range(5), budget=3000)
    assert_same_runs(jecga.run_batch(bowl(), **options), whole)
    stored = files_in(tmp_path)
    other = Problem(lambda x, *_: jnp.sum(x), 0, 1, dim=3, args=bowl().args, optimum=0)
    for problem, change, message in (
        (bowl(), {"budget": 2000}, "budget was 3000"),
        (bowl(), {"algorithm": "sod"}, "algorithm was 'auto'"),
        (bowl(), {"seeds": range(4)}, "seeds"),
        (bowl(height=2), {}, "args"),
        (other, {}, "other values"),
    ):
        with pytest.raises(InputError, match=message):
            jecga.run_batch(problem, **options | change)
    assert files_in(tmp_path) == stored


def test_a_mended_python_objective_is_accepted_and_another_is_not(tmp_path):
    options = {"seeds": [0], "budget": 400, "checkpoint": tmp_path}
    with pytest.raises(TimeoutError):
        jecga.run_batch(logged([], 200), **options)
    stored = files_in(tmp_path)
    with pytest.raises(InputError, match="at a stored point"):
        jecga.run_batch(logged([], function=np.sum), **options)
    assert files_in(tmp_path) == stored
    mended = Problem.from_python(rugged, 0, 7, dim=3)
    assert_same_runs(jecga.run_batch(mended, **options), jecga.run_batch(mended, [0], budget=400))


@pytest.mark.parametrize("way", [signal.SIGKILL, signal.SIGTERM])
def test_the_command_line_after_a_kill(tmp_path, way):
    (tmp_path / "slow.py").write_text(
        "import time, jecga\n"
        "def objective(x):\n"
        "    print(file=log, flush=True)\n"
        "    time.sleep(0.002)\n"
        "    return float(abs(x - 0.3).sum())\n"
        "log = open('calls', 'a')\n"
        "problem = jecga.Problem.from_python(objective, 0, 1, dim=3)\n"
    )
    words = "run", "slow.py", "--runs=1", "--budget=1000", "--checkpoint=saved", "-o=result.npz"
    calls, first = tmp_path / "calls", start_cli(*words, cwd=tmp_path)
    while first.poll() is None and (not calls.exists() or calls.stat().st_size < 500):
        time.sleep(0.01)
    first.send_signal(way)
    first.communicate()
    assert first.returncode == (143 if way == signal.SIGTERM else -way)
    start_cli(*words, cwd=tmp_path).communicate()
    assert 1000 <= calls.stat().st_size < 1120
    whole = Problem.from_python(lambda x: abs(x - 0.3).sum(), 0, 1, dim=3)
    result = jecga.load(tmp_path / "result.npz")
    assert result.evaluations[0] == 1000
    assert whole.evaluate(result.best_solution) == result.best_fitness


@pytest.mark.parametrize(("budget", "status"), [(200, "budget"), (5000, "converged")])
def test_no_integer_point_is_paid_for_twice(budget, status):
    calls = []
    result = jecga.run_batch(logged(calls, integer=True), [0], budget=budget)
    assert len(calls) == len(np.unique(calls, axis=0)) == result.evaluations[0] == min(budget, 512)
    assert (result.status[0], result.best_solution[0].tolist()) == (status, [2, 2, 2])
    best_so_far = np.minimum.accumulate(rugged(np.array(calls)))
    at = np.minimum(result.history.evaluations, len(calls))
    np.testing.assert_array_equal(result.history.best_fitness[0], best_so_far[at - 1])


def test_it_stops_when_a_repair_leads_to_no_new_point_and_noise_is_not_remembered():
    calls = []
    result = jecga.run_batch(logged(calls, upper=3, integer=True, repair=np.sort), [0])
    assert (len(calls), result.status[0]) == (20, "converged")
    noisy = jecga.run_batch(logged([], upper=1, integer=True, noise=True), [0], budget=100)
    assert noisy.evaluations[0] == 100


def test_remembering_runs_do_not_depend_on_their_company():
    alone, together = (
        jecga.run_batch(logged([], integer=True, batched=batched), range(3), budget=300)
        for batched in (False, True)
    )
    assert_same_runs(alone, together)
