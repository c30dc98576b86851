"""A worker's call gives what the parent's would, but with random numbers of its own."""

import contextlib
import functools
import importlib
import multiprocessing
import os
import random
import subprocess
import sys
import textwrap
import warnings
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from multiprocessing.pool import ThreadPool

import numpy as np
import pytest

from jecga._host.calls.attempts import Attempt
from jecga._host.calls.forks import guarded
from jecga._host.workers.pool import Workers


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Give a function that writes a module of the user's, and imports it unless told not to."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)

    def written(name, text, load=True):
        path = tmp_path / f"{name.replace('.', '/')}.py"
        path.parent.mkdir(exist_ok=True)
        path.write_text(textwrap.dedent(text))
        importlib.invalidate_caches()
        return importlib.import_module(name.removesuffix(".__init__")) if load else path

    yield written
    for name, module in sys.modules.copy().items():
        if str(vars(module).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]


def started(function, args=(), count=1, timeout=None):
    return contextlib.closing(Workers(Attempt(function), args, count, timeout))


def in_a_worker(function, *args):
    with started(function, args) as workers:
        return workers.call(1).result()


def printed(*arguments):
    return subprocess.check_output([sys.executable, *arguments], text=True, timeout=120).strip()


def test_a_worker_has_the_data_and_the_code_of_every_module_that_is_reached(write):
    units = write("units", "SCALE = 1\ndef convert(x): return x * SCALE")
    late = write("late", "OFFSET = 0")
    write("plant.__init__", "")
    tables = write("plant.tables", "ROWS = []")
    model = write(
        "plant.model",
        """
        import functools, numpy as np, units
        TARGET, OPTIONS, GONE = 0, {"order": 1}, 0
        SAMPLE = np.random.default_rng().random()
        class Material:
            density = 1
            class Grade:
                number = 1
            def mass(self): return self.density
        def counter():
            count = 0
            def add():
                nonlocal count
                count += 1
            return add, lambda: count
        add, count = counter()
        def penalty(x, seen=[]): return len(seen)
        @functools.lru_cache
        def doubled(x): return 2 * TARGET
        def cost(x):
            import late
            from .tables import ROWS
            add()
            return (TARGET, OPTIONS, "GONE" in globals(), SAMPLE, Material().mass(), count(),
                Material.Grade.number, penalty(x), doubled(x), units.convert(x), late.OFFSET, ROWS)
        """,
    )
    model.TARGET, model.OPTIONS["order"], units.SCALE, late.OFFSET = 2, 3, 4, 5
    model.Material.density, model.Material.Grade.number = 6, 7
    model.Material.mass = lambda self: -self.density
    units.convert = lambda x: units.SCALE + 100
    model.penalty.__defaults__[0].append(0)
    tables.ROWS.append(8)
    model.add()
    del model.GONE
    expected = 2, {"order": 3}, False, model.SAMPLE, -6, 2, 7, 1, 4, 104, 5, [8]
    assert in_a_worker(model.cost) == expected == model.cost(1)


def test_a_module_may_be_reached_by_a_name_in_the_args(write):
    write("plugin", "K = 0").K = 2
    assert in_a_worker(lambda x, name: importlib.import_module(name).K, "plugin") == 2


RESOURCES = """
    import ctypes, logging, sqlite3, threading, numpy as np
    from concurrent.futures import ThreadPoolExecutor
    LOCK, LOG, POOL = threading.Lock(), logging.getLogger("rig"), ThreadPoolExecutor(1)
    NOTES = open("notes.txt", "a+")
    LAZY, CACHE, GAIN = None, {"lock": threading.RLock()}, 1
    class Rig:
        guard, limit = threading.Lock(), 0
        def __init__(self):
            self.db, self.load = sqlite3.connect(":memory:"), 0
            self.itself = self
        def cost(self, x):
            with self.guard:
                return self.db.execute("select ? + ?", (self.load, self.limit)).fetchone()[0]
    RIG = Rig()
    def locked():
        return lambda x: (LOCK.locked(), GAIN)
    def cost(x):
        global LAZY
        LAZY = LAZY or sqlite3.connect(":memory:")
        CACHE.setdefault("db", LAZY).execute("select 1")
        with LOCK, CACHE["lock"]:
            LOG.debug("called")
            print("called", file=NOTES, flush=True)
        return POOL.submit(abs, -GAIN).result(), RIG.cost(x), CACHE["size"]
"""


def test_a_worker_has_resources_of_its_own_beside_the_parents_data(write, tmp_path):
    rig = write("rig", RESOURCES)
    rig.GAIN, rig.RIG.load, rig.Rig.limit, rig.CACHE["size"] = 2, 30, 4, 5
    with rig.NOTES, rig.POOL, contextlib.closing(rig.RIG.db):
        assert rig.cost(1) == in_a_worker(rig.cost) == (2, 34, 5)
        assert (tmp_path / "notes.txt").read_text() == "called\n" * 2
        assert in_a_worker(rig.RIG.cost) == 34
        assert in_a_worker(rig.locked()) == (False, 2)
        with started(lambda x, given: given.cost(x), (rig.RIG,)) as workers:
            assert workers.call(1, (rig.RIG,)).result() == 34
    rig.LAZY.close()


def test_a_name_may_be_bound_to_another_object_with_a_resource(write):
    text = """
        import threading
        CHOSEN = None
        class Rig:
            def __init__(self, load): self.lock, self.load = threading.Lock(), load
        SMALL, LARGE = Rig(1), Rig(2)
        ACTIVE, SPARES, BY_LOCK = SMALL, [Rig(4)], {threading.Lock(): 1}
        def cost(x): return CHOSEN.load, ACTIVE.load, SMALL.load, CHOSEN is LARGE, SPARES[0].load
    """
    module = write("rigs", text)
    module.CHOSEN = module.ACTIVE = module.LARGE
    module.LARGE.load, module.SPARES[0].load = 3, 5
    assert in_a_worker(module.cost) == (3, 3, 1, True, 5)


def test_a_module_that_cannot_be_imported_again_is_sent_or_refused(write):
    text = """
        import threading
        open(__name__ + ".lock", "x").close()
        LOCK, K = threading.Lock(), 2
        def cost(x): return K
        def locked(x): return LOCK.locked()
    """
    module = write("once", text)
    assert in_a_worker(module.cost) == in_a_worker(lambda x: module.cost(x)) == 2
    for function in module.locked, lambda x: module.locked(x):
        with pytest.raises(BrokenExecutor, match="FileExistsError"):
            in_a_worker(function)


def test_everyday_python_works_in_a_module(write):
    np.save("mapped.npy", np.arange(6.0).reshape(2, 3))
    module = write(
        "everyday",
        """
        from __future__ import annotations
        import abc, collections, contextlib, ctypes, dataclasses, enum, functools, re, typing
        import numpy as np
        from math import *
        T, UNSET, PATTERN = typing.TypeVar("T"), object(), re.compile("a+")
        Pair = collections.namedtuple("Pair", "a b")
        class Row(typing.NamedTuple):
            a: int = 1
        class Options(typing.TypedDict):
            a: int
        class Mode(enum.Enum):
            FAST = 1
            def twice(self): return 2 * self.value
        class Flags(enum.IntFlag):
            A = 1
            B = 2
        class Base(abc.ABC, typing.Generic[T]):
            @abc.abstractmethod
            def size(self): ...
        @dataclasses.dataclass(frozen=True)
        class Part(Base[int]):
            mode: Mode = Mode.FAST
            items: list = dataclasses.field(default_factory=list)
            def size(self): return super().size() or len(self.items)
            @functools.cached_property
            def cached(self): return 3
            @classmethod
            def made(cls): return cls(items=[1])
        @dataclasses.dataclass(slots=True)
        class Slim:
            a: int = 4
        class Struct(ctypes.Structure):
            _fields_ = [("a", ctypes.c_int)]
        class Settings(dict):
            __getattr__ = dict.__getitem__
        class Proxy:
            def __init__(self, inner): self.inner = inner
            def __getattr__(self, name): return getattr(self.inner, name)
        class Node:
            def __init__(self, name): self.name, self.near = name, set()
            def __hash__(self): return hash(self.name)
        class Failure(Exception):
            def __init__(self, a, b): super().__init__(a + b)
        A, B = Node(1), Node(2)
        A.near.add(B), B.near.add(A)
        SETTINGS, PROXY, PART, LAST = Settings(a=1), Proxy(Row()), Part.made(), Failure(1, 2)
        STATE = np.zeros((2, 3), order="F")
        SPEED, MAPPED = STATE[1, ::-1], np.load("mapped.npy", mmap_mode="r")
        @functools.singledispatch
        def kind(x): return "any"
        @kind.register
        def _(x: int): return "int"
        @contextlib.contextmanager
        def given(x=UNSET): yield x is not UNSET
        @functools.cache
        def fibonacci(n): return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)
        squared = np.vectorize(lambda x: x * x)
        def cost(x):
            STATE[:] = [[0, 0, 0], [x, 2, 3]]
            with given() as was:
                return (was, Pair(1, 2), Row(), PART.mode.twice(), Flags.A | Flags.B, PART.size(),
                    PART.cached, dataclasses.replace(PART), isinstance(PART, Base), Slim(),
                    Struct(5).a, SETTINGS.a, PROXY.a, SPEED.tolist(), kind(x), fibonacci(9),
                    type(MAPPED), MAPPED[1, 0], int(squared(3)), sqrt(4), len(A.near), LAST.args,
                    bool(PATTERN.match("a")), Options(a=1))
        """,
    )
    module.SETTINGS["a"], module.PROXY.inner = 7, module.Row(8)
    assert in_a_worker(module.cost) == module.cost(1)


EDITED = """
    import time
    K = {}
    class Base:
        def value(self): return {}
    class Model(Base):
        {}
    def cost(x):
        time.sleep(100 * (x < 0))
        return {} * K * Model().value()
"""


@pytest.mark.parametrize(
    "edit",
    [
        EDITED.format(7, 11, "def value(self): return 13", 17),
        "def cost(x:",
        "raise ImportError",
        "def cost(x): return 0",
        None,
    ],
    ids=["changed", "broken", "failing", "rewritten", "deleted"],
)
def test_an_edit_on_disk_does_not_reach_a_worker(write, edit):
    module = write("edited", EDITED.format(2, 3, "pass", 5))
    path = write("edited", edit or "", load=False)
    if edit is None:
        path.unlink()
    assert in_a_worker(module.cost) == in_a_worker(lambda x: module.cost(x)) == 30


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


NOISY = """
    import random, time, numpy as np
    from numpy.random import normal
    np.random.seed(0), random.seed(0)
    RNG, OLD, PLAIN = np.random.default_rng(0), np.random.RandomState(0), random.Random(0)
    BITS, SEEDS = np.random.Philox(0), np.random.SeedSequence(0)
    OLD.normal(), PLAIN.gauss(0, 1)  # each now holds a spare draw
    class Sensor:
        def __init__(self): self.rng = np.random.default_rng(1)
        def __call__(self, x, given):
            time.sleep(100 * (x < 0))
            import lazily_seeded
            spawned = RNG.spawn(1)[0].random(), np.random.default_rng(SEEDS.spawn(1)[0]).random()
            fixed = np.random.default_rng(5).random(), np.random.default_rng(SEEDS).random()
            return fixed, (RNG.random(), OLD.normal(), PLAIN.gauss(0, 1), BITS.random_raw(),
                normal(), random.random(), self.rng.random(), given.random(), *spawned)
"""
FIXED = np.random.default_rng(5).random(), np.random.default_rng(0).random()


def assert_independent(answers):
    fixed, draws = zip(*answers, strict=True)
    assert set(fixed) == {FIXED}
    assert [len(set(column)) for column in zip(*draws, strict=True)] == [len(draws)] * len(draws[0])


@pytest.mark.parametrize("each_call", [False, True])
def test_every_call_of_every_worker_draws_its_own_numbers(write, each_call):
    sensor, args = write("noisy", NOISY).Sensor(), (np.random.default_rng(2),)
    write("lazily_seeded", "import numpy as np\nnp.random.seed(1)", load=False)
    answers = []
    for _ in range(2):
        with started(sensor, args, count=2, timeout=1) as workers:
            for x in 1, 1, -1, 1, 1, 1:
                answers.append(workers.call(x, args if each_call else None).returned)
    assert answers.count(None) == 2
    assert_independent(filter(None, answers))


def test_copies_of_the_global_generators_are_not_made():
    from scipy import stats

    normal, uniform, frozen = np.random.normal, random.random, stats.norm()

    def draws(seed):
        if seed:
            np.random.seed(seed), random.seed(seed)
        return np.random.normal(), normal(), frozen.rvs(), uniform()

    with started(draws, count=2) as workers:
        assert len({draw for _ in range(4) for draw in workers.call(0).result()}) == 16
        assert workers.call(1).result() == workers.call(1).result() == draws(1)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_calls_in_a_users_pool_draw_their_own_numbers(write, method):
    sensor, given = write("noisy", NOISY).Sensor(), np.random.default_rng(2)
    write("lazily_seeded", "")
    context, answers = multiprocessing.get_context(method), []
    for _ in range(2):
        with ProcessPoolExecutor(1, context) as pool:
            answers += pool.map(guarded(sensor, pool), [1] * 3, [given] * 3)
    with context.Pool(2) as pool:
        answers += pool.map(guarded(functools.partial(sensor, given=given), pool.map), [1] * 4)
    assert_independent(answers)


def test_threads_keep_a_seeded_generators_draws():
    rng = np.random.default_rng(0)
    with ThreadPool(1) as pool:
        draws = pool.map(guarded(lambda x: rng.random(), pool.map), range(3))
    assert draws == np.random.default_rng(0).random(3).tolist()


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


def test_a_module_that_starts_workers_as_it_is_imported_is_not_run_again(write):
    once = "\n    open('ran', 'x').close()\n    main()"
    write("study", SCRIPT + once, load=False)
    assert printed("-c", "import study", "fork") == "[True]"
