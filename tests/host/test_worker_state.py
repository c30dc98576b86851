"""A worker has the code and the data that the parent has."""

import contextlib
import importlib
import textwrap
from concurrent.futures import BrokenExecutor

import numpy as np
import pytest
from in_workers import in_a_worker, started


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


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('open("once.lock", "x").close()', "FileExistsError"),
        (
            """
            class Node:
                def __init__(self, name): self.name, self.near = name, set()
                def __hash__(self): return hash(self.name)
            A, B = Node(1), Node(2)
            A.near.add(B), B.near.add(A)
            """,
            "no attribute 'name'",
        ),
    ],
    ids=["imported", "unpickled"],
)
def test_a_module_that_cannot_be_loaded_again_is_refused(write, text, cause):
    module = write("once", textwrap.dedent(text) + "\ndef cost(x): return 2")
    for function in module.cost, lambda x: module.cost(x):
        with pytest.raises(BrokenExecutor, match=cause):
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
        class Failure(Exception):
            def __init__(self, a, b): super().__init__(a + b)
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
                    type(MAPPED), MAPPED[1, 0], int(squared(3)), sqrt(4), LAST.args,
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


def test_an_edit_on_disk_does_not_reach_a_worker(write):
    module = write("edited", EDITED.format(2, 3, "pass", 5))
    write("edited", EDITED.format(7, 11, "def value(self): return 13", 17), load=False)
    assert in_a_worker(module.cost) == in_a_worker(lambda x: module.cost(x)) == 30


@pytest.mark.parametrize(
    "edit", ["def cost(x:", "raise ImportError", "def cost(x): return 0", None]
)
def test_an_edit_that_breaks_a_module_before_the_batch_is_refused(write, edit):
    module = write("edited", EDITED.format(2, 3, "pass", 5))
    path = write("edited", edit or "", load=False)
    if edit is None:
        path.unlink()
    with pytest.raises(BrokenExecutor, match="importable in a new process"):
        in_a_worker(module.cost)
