"""A worker has the parent's settings, and a script's function may start processes of its own."""

import importlib
import os
import subprocess
import sys
import warnings

import numpy as np
import pytest
from in_workers import in_a_worker, printed, started


def test_a_replacement_starts_as_the_first_worker_did(write, tmp_path, monkeypatch):
    text = """
        import os, sys, time
        os.environ["MESH"], K = "default", 0
        def cost(x):
            time.sleep(100 * (x < 0))
            return K, os.environ["MESH"], os.getenv("LATER"), os.getcwd(), sys.argv, sys.path
    """
    monkeypatch.setenv("MESH", "")
    module = write("meshed", text)
    module.K, os.environ["MESH"] = 1, "fine"
    monkeypatch.setattr(sys, "argv", ["study.py", "--fast"])
    expected = 1, "fine", None, str(tmp_path), ["study.py", "--fast"], list(sys.path)
    with started(module.cost, timeout=1) as workers:
        module.K = 2
        write("meshed", "def cost(", load=False)
        monkeypatch.setenv("LATER", "1")
        monkeypatch.chdir(tmp_path.parent)
        monkeypatch.syspath_prepend(tmp_path.parent)
        assert isinstance(workers.call(-1).error, TimeoutError)
        assert workers.call(1).result() == expected


def test_errors_of_arithmetic_are_raised_as_in_the_parent():
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        in_a_worker(lambda x: np.float64(x) / 0)
    with warnings.catch_warnings(action="error"), pytest.raises(RuntimeWarning):
        in_a_worker(lambda x: np.float64(x) / 0)


def test_a_worker_imports_only_what_its_function_needs(write):
    importlib.import_module("jax")
    write("unrelated", "import jax")
    module = write("light", "import sys\ndef cost(x): return 'jax' in sys.modules")
    assert in_a_worker(module.cost) is in_a_worker(lambda x: "jax" in sys.modules) is False


@pytest.mark.slow
@pytest.mark.parametrize("wide", [False, True])
def test_a_worker_has_the_threads_settings_of_jax(write, wide):
    import jax

    def cost(x):
        import jax

        draw = jax.random.uniform(jax.random.key(0))
        return str(draw.dtype), float(draw), jax.config.jax_default_matmul_precision

    module = write("jitted", "import jax\nW = jax.numpy.ones(2) / 3\nf = jax.jit(lambda x: W * x)")
    module.W = module.W * 2
    with (
        jax.enable_x64(wide),
        jax.default_matmul_precision("highest"),
        jax.threefry_partitionable(False),
    ):
        assert in_a_worker(cost) == cost(1)
        np.testing.assert_array_equal(in_a_worker(module.f), module.f(1), strict=True)


def test_results_and_errors_come_back_as_their_own_classes_and_change_none(write):
    class Diverged(OSError):
        raised = 0

        def __init__(self, step, *, lock):
            super().__init__(f"diverged in step {step}")
            self.step, self.lock = step, lock

    module = write("results", "class Result(float): pass")

    def cost(x):
        import threading

        Diverged.raised += 1
        if x:
            raise Diverged(x, lock=threading.Lock())
        return module.Result(2)

    with started(cost) as workers:
        assert type(workers.call(0).result()) is module.Result
        error = workers.call(3).error
    assert (type(error), str(error), error.step) == (Diverged, "diverged in step 3", 3)
    assert "in cost" in error.__notes__[0]
    assert Diverged.raised == 0
    with pytest.raises(FileNotFoundError, match="no such mesh") as caught:
        in_a_worker(lambda x: open("no such mesh"))  # noqa: SIM115
    assert caught.value.errno == 2
    with pytest.raises(np.exceptions.AxisError, match="axis 3 is out of bounds"):
        in_a_worker(lambda x: np.ones(2).sum(3))


SCRIPT = """
    import dataclasses, functools, multiprocessing, subprocess, sys, numpy as np
    from concurrent.futures import ProcessPoolExecutor
    from jecga._host.calls.attempts import Attempt
    from jecga._host.workers.pool import Workers
    SCALE, RNG = 2, np.random.default_rng(0)
    @dataclasses.dataclass
    class Case:
        load: int
    @functools.cache
    def factor(): return SCALE
    def stress(case): return Case(factor() * case.load)
    def cost(method, cases):
        if method == "noise":
            return RNG.random(), np.random.random()
        if method == "subprocess":
            return subprocess.check_output([sys.executable, "-c", "print(6)"]).strip()
        if method == "joblib":
            import joblib
            return joblib.Parallel(2)(joblib.delayed(lambda n: SCALE * n)(n) for n in (1, 3))
        with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as pool:
            return list(pool.map(stress, cases))
    def main():
        np.random.seed(0)
        workers = Workers(Attempt(cost), ([Case(1), Case(3)],), 1, 100)
        answers = [workers.call(method).result() for method in sys.argv[1:]]
        workers.close()
        print([answer == [Case(2), Case(6)] or answer for answer in answers])
    if __name__ == "__main__":
        main()
"""


def test_a_script_may_use_pools_of_its_own(write):
    path = write("study", SCRIPT, load=False)
    assert printed(path, "fork", "spawn", "subprocess") == "[True, True, b'6']"
    assert printed("-m", "study", "spawn") == "[True]"


def test_a_spawned_process_may_have_workers(write):
    nested = """
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            pool.submit(main).result()
    """
    assert printed(write("study", SCRIPT + nested, load=False), "fork") == "[True]\n[True]"


def test_a_script_may_use_joblib(write):
    pytest.importorskip("joblib")
    assert printed(write("study", SCRIPT, load=False), "joblib") == "[[2, 6]]"


def test_a_seeded_script_with_one_worker_repeats_itself(write):
    path = write("study", SCRIPT, load=False)
    assert printed(path, "noise", "noise") == printed(path, "noise", "noise")


def test_a_module_that_starts_workers_as_it_is_imported_is_refused_and_not_run_again(write):
    once = "\n    open('ran', 'x').close()\n    main()"
    write("study", SCRIPT + once, load=False)
    command = sys.executable, "-c", "import study", "fork"
    said = subprocess.run(command, capture_output=True, text=True, timeout=120).stderr
    assert "move that into a function" in said and "FileExistsError" not in said
