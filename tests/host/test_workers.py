"""Slow simulators: workers, timeouts, failures, time limits and kills."""

import csv
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from support import assert_same_runs, bowl

import jecga

PARALLEL = jecga.preset("auto", parallel=4)


def python(objective, **keywords):
    return jecga.Problem.from_python(objective, -1, 1, dim=2, **keywords)


def rows_in(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def alive(pids):
    found = []
    for pid in pids:
        try:
            found += [pid] * (psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
        except psutil.NoSuchProcess:
            continue
    return found


@pytest.fixture
def no_children_left():
    before = {child.pid for child in psutil.Process().children(recursive=True)}
    yield
    assert {child.pid for child in psutil.Process().children(recursive=True)} <= before


def test_workers_take_a_closure_and_find_what_one_process_does(no_children_left, tmp_path):
    centre = np.array([0.2, -0.4])

    def uneven(x):
        time.sleep(np.random.random() / 200)
        return np.sum((x - centre) ** 2)

    problem = python(uneven, workers=4, optimum=0)
    result = jecga.run_batch(problem, [0, 1], budget=400, target=1e-9, log=tmp_path / "log.csv")
    assert result.status.tolist() == ["target"] * 2
    assert result.info["settings"]["parallel"] == 4
    options = {"algorithm": PARALLEL, "budget": 400, "target": 1e-9}
    assert_same_runs(result, jecga.run_batch(python(uneven, optimum=0), [0, 1], **options))
    # Calls that were begun ahead count too.
    numbers = sorted((int(r["seed"]), int(r["evaluation"])) for r in rows_in(tmp_path / "log.csv"))
    assert numbers == [(s, n + 1) for s in (0, 1) for n in range(result.evaluations[s])]


def test_one_slow_call_does_not_hold_up_the_others():
    count, overtaken, lock = [0], threading.Event(), threading.Lock()

    def objective(x):
        with lock:
            count[0] += 1
            number = count[0]
        if number == 49:
            overtaken.set()
        assert number != 40 or overtaken.wait(60)
        return x @ x

    with ThreadPoolExecutor(4) as pool:
        result = jecga.run_batch(
            python(objective, executor=pool), [0], algorithm=PARALLEL, budget=80
        )
    assert result.evaluations[0] == count[0] == 80


@pytest.mark.slow
def test_hangs_errors_and_aborts_are_skipped_and_counted(no_children_left, tmp_path):
    def treacherous(x):
        if x[0] > 0.8:
            child = subprocess.Popen(["sleep", "100"], start_new_session=bool(x[1] > 0))
            (tmp_path / f"{child.pid}.pid").touch()
            child.wait()
        if x[0] < -0.7:
            os.abort()
        if x[1] < -0.6:
            raise ValueError("=mesh\nfailed")
        return x @ x

    starts = [[0.9, 0.5], [0.9, -0.5], [-0.9, 0], [0, -0.9]]
    problem = python(treacherous, workers=4, timeout=1, on_error="skip")
    result = jecga.run_batch(problem, [0], budget=100, initial=starts, log=tmp_path / "log.csv")
    assert result.best_fitness[0] < 1e-6
    rows = rows_in(tmp_path / "log.csv")
    x, y = (np.array([float(row[name]) for row in rows]) for name in ("x0", "x1"))
    assert len(rows) == 100
    assert result.info["failures"] == {
        "TimeoutError": np.sum(x > 0.8),
        "ChildProcessError": np.sum(x < -0.7),
        "ValueError": np.sum((x >= -0.7) & (x <= 0.8) & (y < -0.6)),
    }
    assert all(bool(row["error"]) == (row["value"] == "") for row in rows)
    for text in "timeout=1 seconds", "died from SIGABRT", "=mesh failed":
        assert text in result.summary()
    started = [int(path.stem) for path in tmp_path.glob("*.pid")]
    assert len(started) >= 2
    assert not alive(started)


def test_without_skipping_a_timeout_ends_the_batch(no_children_left):
    with pytest.raises(TimeoutError, match=r"timeout=0\.2") as caught:
        jecga.run_batch(
            python(lambda x: time.sleep(100), timeout=0.2), [0], algorithm=PARALLEL, budget=9
        )
    assert caught.value.partial_result.evaluations[0] >= 1


@pytest.mark.parametrize("workers", [None, 4])
def test_if_all_first_calls_fail_the_first_traceback_is_shown(workers):
    def misspelt(x):
        return x.summ()

    problem = python(misspelt, workers=workers, on_error="skip")
    with pytest.raises(AttributeError, match="all of the first calls failed") as caught:
        jecga.run_batch(problem, [0], algorithm=PARALLEL, budget=400)
    assert caught.value.partial_result.evaluations[0] < 60
    assert "in misspelt" in str(caught.getrepr(style="native"))


def test_what_a_worker_cannot_get_is_said(no_children_left):
    lock = threading.Lock()
    with pytest.raises(jecga.InputError, match="cannot be sent to a worker"):
        jecga.run_batch(python(lambda x: lock.locked(), workers=4), [0], budget=100)

    class Unloadable:
        def __reduce__(self):
            return int, ("no number",)

    problem = python(lambda x, _: 0, workers=4, args=(Unloadable(),), on_error="skip")
    with pytest.raises(BrokenExecutor, match="could not load the objective"):
        jecga.run_batch(problem, [0], budget=100)


@pytest.mark.parametrize(
    ("keywords", "text"),
    [
        ({"workers": 0}, "workers=0"),
        ({"timeout": 0}, "timeout=0"),
        ({"on_error": "ignore"}, "raise, skip"),
        ({"workers": 2, "batched": True}, "use one of the two"),
        ({"on_error": "skip", "batched": True}, "return NaN"),
        ({"timeout": 1, "executor": ThreadPoolExecutor(1)}, "give workers="),
    ],
)
def test_refusals(keywords, text):
    with pytest.raises(jecga.InputError, match=text):
        python(np.sum, **keywords)


@pytest.mark.parametrize("threads", [0, 4])
def test_a_time_limit_starts_no_call_after_it_and_loses_none(threads, tmp_path):
    calls, slow = [], [False]

    def objective(x):
        calls.append(time.time())
        time.sleep(0.1 * slow[0])
        return np.sum(abs(x - 0.3))

    with ThreadPoolExecutor(4) as pool:
        problem = python(objective, executor=pool if threads else None)
        options = {"algorithm": PARALLEL, "budget": 400}
        unbroken = jecga.run_batch(problem, [0], **options)
        calls.clear()
        slow[0], began = True, time.time()
        cut = jecga.run_batch(problem, [0], max_time=3, checkpoint=tmp_path, **options)
        assert cut.status[0] == "max_time"
        assert 0 < cut.evaluations[0] == len(calls) < 400
        assert max(calls) < began + 3.05
        slow[0] = False
        assert_same_runs(jecga.run_batch(problem, [0], checkpoint=tmp_path, **options), unbroken)
    assert len(calls) == 400 + 4  # a resume checks the function at four points


@pytest.mark.slow
def test_a_time_limit_ends_a_jax_batch():
    jecga.run_batch(bowl(), [0], budget=1000)
    result = jecga.run_batch(bowl(), [0, 1], budget=2e9, max_time=2)
    assert result.status.tolist() == ["max_time"] * 2
    assert 0 < result.evaluations.max() < 2e9
    with pytest.raises(jecga.InputError, match="max_time=-1"):
        jecga.run_batch(bowl(), [0], max_time=-1)


SCRIPT = """
import os, sys, time, zlib, numpy as np, jecga
folder = sys.argv[1]

def simulate(x):
    open(f"{folder}/{os.getpid()}.pid", "w").close()
    fate = zlib.crc32(x.tobytes()) % 40
    time.sleep(1000 if fate == 0 else np.random.random() / 10)
    if fate == 1:
        os.abort()
    if fate in (2, 3):
        raise ValueError("no convergence")
    return np.sum(abs(x - 0.3))

problem = jecga.Problem.from_python(simulate, -1, 1, dim=2, workers=4, timeout=2, on_error="skip")
options = dict(budget=200, checkpoint=f"{folder}/state", log=f"{folder}/log.csv")
jecga.run_batch(problem, [5], **options).save(f"{folder}/result.npz")
"""


@pytest.mark.slow
def test_killed_at_random_times_it_ends_as_an_unbroken_run(tmp_path, interruptible):
    def started(name):
        (tmp_path / name).mkdir(exist_ok=True)
        return subprocess.Popen([sys.executable, "-c", SCRIPT, tmp_path / name])

    def logged(name):
        path = tmp_path / name / "log.csv"
        return rows_in(path) if path.exists() else []

    assert started("whole").wait() == 0
    random = np.random.default_rng(0)
    for stop in [signal.SIGKILL] * 4 + [signal.SIGINT]:
        process, enough = started("cut"), len(logged("cut")) + random.integers(1, 25)
        while len(logged("cut")) < enough:
            assert process.poll() is None
            time.sleep(0.01)
        time.sleep(random.random() / 10)
        process.send_signal(stop)
        assert process.wait() != 0
        workers, limit = [int(p.stem) for p in (tmp_path / "cut").glob("*.pid")], time.time() + 20
        while alive(workers) and time.time() < limit:
            time.sleep(0.05)
        assert not alive(workers)
    assert started("cut").wait() == 0

    whole, cut = (jecga.load(tmp_path / name / "result.npz") for name in ("whole", "cut"))
    assert_same_runs(whole, cut)
    assert whole.info["failures"] == cut.info["failures"]
    assert len(whole.info["failures"]) == 3
    rows = [sorted(str(row | {"seconds": 0}) for row in logged(name)) for name in ("whole", "cut")]
    assert rows[0] == rows[1]
    assert len(rows[0]) == 200


def test_calls_that_were_begun_ahead_count_when_a_callback_stops_the_batch():
    values = []

    def objective(x):
        values.append(x @ x)
        return x @ x

    with ThreadPoolExecutor(4) as pool:
        options = {
            "algorithm": PARALLEL,
            "budget": 400,
            "callback": lambda p: p.evaluations[0] > 30,
        }
        result = jecga.run_batch(python(objective, executor=pool), [0], **options)
    assert (result.evaluations[0], result.best_fitness[0]) == (len(values), min(values))


def test_a_checkpoint_goes_on_once_the_cause_of_all_failures_is_mended(tmp_path):
    def objective(x):
        assert licensed
        return x @ x

    problem, options = python(objective, on_error="skip"), {"algorithm": PARALLEL, "budget": 400}
    licensed = False
    with pytest.raises(AssertionError):
        jecga.run_batch(problem, [0], checkpoint=tmp_path, **options)
    licensed = True
    assert jecga.run_batch(problem, [0], checkpoint=tmp_path, **options).best_fitness[0] < 1e-9
