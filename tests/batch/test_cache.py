import os
import stat
import zlib
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from support import needs_internals

import jecga
from jecga._batch.cache import folder as cache
from jecga._batch.cache import privacy
from jecga._cli.main import main

pytest.importorskip("flatbuffers")  # without it, no trace is stored
pytestmark = needs_internals

ENTRY = zlib.compress(os.urandom(1000))


@pytest.fixture(autouse=True)
def theirs(tmp_path, monkeypatch):
    """A function that sets JAX's own cache folder. Until then there is none, and ours is `own`."""

    def configure(folder):
        cache._apply({"jax_compilation_cache_dir": folder and str(folder)})

    configured, umask = jax.config.jax_compilation_cache_dir, os.umask(0)
    monkeypatch.setattr("platformdirs.user_cache_path", lambda _: tmp_path / "home" / "own")
    privacy._mention.cache_clear()
    configure(None)
    yield configure
    configure(configured)
    os.umask(umask)


@pytest.fixture
def own(tmp_path):
    return tmp_path / "home" / "own"


def with_entries(folder, mode, *names):
    folder.mkdir(mode, parents=True)
    for name in names:
        (folder / name).write_bytes(ENTRY)
    return folder


def compile_something():
    """Returns the folder of the traces."""
    with cache.persistent_cache():
        jax.jit(lambda x: x + 1)(1)
        return cache.trace_folder.get()


def open_to_others(*paths):
    return [path for path in paths if path.stat().st_mode & 0o077]


def test_entries_that_were_cut_short_are_dropped_and_the_folder_is_capped(own, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 3500)
    own.mkdir(0o700, parents=True)
    for age, name in enumerate(["new", "cut", "middle", "old"]):
        (own / f"{name}-cache").write_bytes(ENTRY[:-9] if name == "cut" else ENTRY)
        os.utime(own / f"{name}-cache", (1e9 - age, 1e9 - age))
    with cache.persistent_cache():
        assert sorted(path.name for path in own.glob("*-cache")) == ["middle-cache", "new-cache"]
    (own / "new-cache").write_bytes(b"")
    with cache.persistent_cache():
        assert not (own / "new-cache").exists()


def test_a_new_cache_is_private_whatever_the_umask(own):
    assert compile_something() == own
    assert list(own.glob("*-cache"))
    assert not open_to_others(own.parent, own, *own.rglob("*"))


@pytest.mark.parametrize(("mode", "used"), [(0o755, True), (0o750, True), (0o775, False)])
def test_an_older_releases_folder_is_closed_and_emptied(own, mode, used):
    with_entries(own, mode, "old-cache", "jecga-old.trace")
    assert compile_something() == (own if used else None)
    assert not list(own.glob("*old*"))
    assert not open_to_others(own, *own.rglob("*"))
    assert compile_something() == own


@pytest.mark.parametrize("configured", [False, True])
@pytest.mark.parametrize(("mode", "foreign"), [(0o777, False), (0o1777, False), (0o755, True)])
def test_a_folder_that_others_can_write_is_not_used(
    own, theirs, monkeypatch, caplog, configured, mode, foreign
):
    old = with_entries(own, mode, "jecga-old.trace") / "jecga-old.trace"
    theirs(own if configured else None)
    if foreign:
        monkeypatch.setattr(os, "geteuid", lambda: own.stat().st_uid + 1)
    for _ in range(2):
        with cache.persistent_cache():
            assert cache.trace_folder.get() is jax.config.jax_compilation_cache_dir is None
    assert list(own.iterdir()) == [old]
    assert stat.S_IMODE(own.stat().st_mode) == mode
    assert open_to_others(old) == [old] * foreign
    assert [str(own) in line for line in caplog.messages] == [True]


def test_in_a_users_jax_cache_we_keep_to_a_private_folder(tmp_path, theirs):
    names = "jit_theirs-cache", "jit_jecga_advance-cache", "jecga-old.trace"
    theirs(folder := with_entries(tmp_path / "jax", 0o755, *names))
    assert compile_something() == folder / "jecga-private"
    assert list(folder.glob("jecga-private/*-cache"))
    assert open_to_others(folder, *folder.rglob("*")) == [folder, folder / names[0]]
    assert jax.config.jax_compilation_cache_dir == str(folder)


@pytest.mark.parametrize("configured", [False, True])
def test_what_jax_keeps_by_itself_is_private_too(tmp_path, theirs, configured):
    theirs(tmp_path if configured else None)
    with cache.private_jax_cache():
        assert cache.trace_folder.get() is None
        expected = str(tmp_path / "jecga-private") if configured else None
        assert jax.config.jax_compilation_cache_dir == expected
    assert len(list(tmp_path.iterdir())) == configured
    with cache.persistent_cache(False), cache.private_jax_cache():
        assert jax.config.jax_compilation_cache_dir is None


def test_a_bucket_gets_nothing(own, theirs):
    theirs("memory://bucket")
    assert compile_something() == own


def test_settings_are_restored_whichever_thread_ends_first():
    before = dict(jax.config.values)
    first, second = cache.persistent_cache(), cache.persistent_cache()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        assert jax.config.jax_persistent_cache_min_compile_time_secs == 0
        other.submit(second.__exit__, None, None, None).result()
    assert jax.config.values == before


@pytest.mark.parametrize(
    "words",
    [
        "run prices.py -a sod --runs 1 --budget 300",
        "study study.toml --out out",
        "plot splits prices.py --generations 1 --out splits.png",
    ],
)
def test_commands_keep_private_programs_or_none(
    tmp_path, monkeypatch, theirs, words, quick_compile
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "prices.py").write_text(
        "import jecga\nproblem = jecga.Problem(lambda x: 1234.5 * x @ x, -1, 1, dim=2)\n"
    )
    (tmp_path / "study.toml").write_text(
        'problems = ["prices.py"]\nalgorithms = ["sod"]\nseeds = 1\nbudget = 300'
    )
    theirs(folder := with_entries(tmp_path / "jax", 0o755))
    assert main([*words.split(), "--no-cache"]) == 0
    assert not list(folder.iterdir()) and not (tmp_path / "home").exists()
    assert main(words.replace("--out out", "--out again").split()) == 0
    assert list(folder.rglob("*.trace")) and list(folder.rglob("*-cache"))
    assert not open_to_others(*folder.rglob("*"))


@pytest.mark.slow
def test_minimize_keeps_private_programs(own):
    algorithm = jecga.preset("simple", population_size=10, local_search=None)
    jecga.minimize(np.sum, [(0, 1)] * 2, algorithm=algorithm, budget=30)
    assert list(own.glob("*.trace"))
    assert not open_to_others(own, *own.rglob("*"))
