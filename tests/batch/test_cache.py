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
from jecga._batch.progress import say_once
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
    say_once.cache_clear()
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
        assert jax.jit(lambda x: x + 1)(1) == 2
        return cache.trace_folder.get()


def open_to_others(*paths):
    return [path for path in paths if path.stat().st_mode & 0o077]


def test_the_folder_is_capped_and_empty_entries_are_dropped(own, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 2500)
    own.mkdir(0o700, parents=True)
    for age, name in enumerate(["new-cache", "empty-cache", "middle.trace", "old-cache"]):
        (own / name).write_bytes(b"" if name == "empty-cache" else ENTRY)
        os.utime(own / name, (1e9 - age, 1e9 - age))
    with cache.persistent_cache():
        assert sorted(path.name for path in own.iterdir()) == ["middle.trace", "new-cache"]


def test_an_entry_that_was_cut_short_is_compiled_again(own):
    compile_something()
    for entry in own.glob("*-cache"):
        entry.write_bytes(entry.read_bytes()[:-9])
    with pytest.warns(UserWarning, match="compilation cache"):
        compile_something()


def test_a_new_cache_is_private_whatever_the_umask(own):
    assert compile_something() == own
    assert list(own.glob("*-cache"))
    assert not open_to_others(own.parent, own)


@pytest.mark.parametrize("mode", [0o755, 0o750, 0o775])
def test_an_older_releases_folder_is_closed_and_emptied(own, mode):
    with_entries(own, mode, "old-cache", "jecga-old.trace")
    assert compile_something() == own
    assert not list(own.glob("*old*"))
    assert not open_to_others(own)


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
    assert [str(own) in line for line in caplog.messages] == [True]


def test_in_a_users_jax_cache_we_keep_to_a_private_folder(tmp_path, theirs):
    names = "jit_theirs-cache", "jit_jecga_advance-cache", "jecga-old.trace"
    theirs(folder := with_entries(tmp_path / "jax", 0o755, *names))
    assert compile_something() == folder / "jecga-private"
    assert list(folder.glob("jecga-private/*-cache"))
    assert open_to_others(folder, *folder.iterdir()) == [folder, folder / names[0]]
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
    assert not open_to_others(*folder.iterdir())


@pytest.mark.slow
def test_minimize_keeps_private_programs(own):
    algorithm = jecga.preset("simple", population_size=10, local_search=None)
    jecga.minimize(np.sum, [(0, 1)] * 2, algorithm=algorithm, budget=30)
    assert list(own.glob("*.trace"))
    assert not open_to_others(own)
