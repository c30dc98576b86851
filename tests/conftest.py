import contextlib
import os
import signal
import sys
from pathlib import Path

# Set before JAX loads. Workers and subprocesses then compile each program once between them.
_CACHE = Path(__file__).parent.parent / ".pytest_cache" / "compiled"
_CACHE.mkdir(0o700, parents=True, exist_ok=True)  # or the umask might rule it out
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(_CACHE))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
os.environ.setdefault("JAX_PLATFORMS", "cpu")

import jax  # noqa: E402
import pytest  # noqa: E402

with contextlib.suppress(ModuleNotFoundError):  # the files that need it say so
    from hypothesis import settings

    settings.register_profile(
        "seeded", derandomize=True, deadline=None, database=None, max_examples=40
    )
    settings.load_profile("seeded")

collect_ignore = ["test_python_3_14.py"] if sys.version_info < (3, 14) else []


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail any test that would be skipped")


def _failed_if_skipped(report, config):
    if report.skipped and config.getoption("--no-skips"):
        report.outcome, report.longrepr = "failed", f"Not allowed here: {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report(collector):
    return _failed_if_skipped((yield), collector.config)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    return _failed_if_skipped((yield), item.config)


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    """The first tier runs only what users run."""
    for item in items:
        if "quick_compile" in item.fixturenames:
            item.add_marker("slow")


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """Free them between modules, and never between two calls that are to share one."""
    from jecga._batch.cache import mmap_limit
    from jecga._batch.programs import compiling

    compiling.watch.release = lambda: None
    if mmap_limit.share_used() > 0.3:
        compiling.forget()
        jax.clear_caches()


@pytest.fixture(autouse=True)
def on_a_gpu_if_there_is_one(request, monkeypatch):
    """Under `make test-gpu`. The default rule would leave batches as small as these on the CPU."""
    if jax.default_backend() == "gpu" and "cards" not in request.fixturenames:
        monkeypatch.setattr("jecga._batch.programs.placement._gpu_may_win", lambda *_: True)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def interruptible():
    """A shell ignores Ctrl-C in background jobs, and their children would inherit that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def quick_compile(monkeypatch):
    """Unoptimized code, from XLA's older generator where it exists, compiles five times as fast.

    It is for tests that need many programs.
    """
    from jecga._batch.programs import compiling

    if jax.default_backend() == "gpu":
        return
    monkeypatch.setitem(compiling.WANTED_OPTIONS, "xla_cpu_use_fusion_emitters", False)
    monkeypatch.setitem(compiling.WANTED_OPTIONS, "xla_backend_optimization_level", 0)


@pytest.fixture
def compiled():
    """The names of the programs that any thread lowers during the test."""
    names = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
