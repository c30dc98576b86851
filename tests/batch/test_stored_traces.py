"""Traced programs on disk give what tracing gives, and are never used for another program."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same_runs, bowl, needs_internals, small

import jecga
from jecga import parts
from jecga._batch.cache import traces
from jecga._batch.cache.folder import trace_folder
from jecga._batch.job import Job
from jecga._batch.programs.placement import memory_needed, place
from jecga._run import engine

pytest.importorskip("flatbuffers")  # without it, no trace is stored
pytestmark = [needs_internals, pytest.mark.usefixtures("quick_compile")]
PLAIN = small("fwh", local_search=None, linkage=False)


@pytest.fixture
def run(tmp_path):
    """Runs a batch as a new process would, with a new function and only the folder to go by."""

    def run(centre=0.3, repair=None, algorithm=PLAIN, folder=tmp_path, wrap=lambda value: value):
        # The inner jit hides this constant from the outer jaxpr's.
        distance = jax.jit(lambda x: jnp.sum((x - np.full(2, centre)) ** 2))
        problem = jecga.Problem(lambda x: wrap(distance(x)), 0, 1, dim=2, repair=repair)
        traces.restored.cache_clear()
        token = trace_folder.set(folder)
        try:
            return jecga.run_batch(problem, [0, 1], algorithm=algorithm, budget=600)
        finally:
            trace_folder.reset(token)

    return run


def test_a_stored_trace_replaces_tracing(run, monkeypatch):
    direct, first = run(folder=None), run()
    monkeypatch.setattr(engine, "ask", lambda *_: pytest.fail("it traced again"))
    assert_same_runs(direct, first)
    assert_same_runs(direct, run())


def test_any_change_gets_a_trace_of_its_own(run, tmp_path, monkeypatch):
    np.testing.assert_allclose(run().best_solution, 0.3, atol=0.05)
    np.testing.assert_allclose(run(centre=0.7).best_solution, 0.7, atol=0.05)
    np.testing.assert_allclose(run(repair=lambda x: jnp.maximum(x, 0.5)).best_solution, 0.5)
    run(algorithm=PLAIN.replace(tournament_size=4))
    monkeypatch.setattr(traces, "_source_digest", lambda: b"another release")
    run()
    assert len(list(tmp_path.iterdir())) == 5


def test_a_damaged_trace_or_an_unusable_folder_costs_only_time(run, tmp_path):
    first = run()
    (path,) = tmp_path.iterdir()
    whole = path.read_bytes()
    path.write_bytes(whole[:-100] + bytes(100))
    assert_same_runs(run(), first)
    assert path.read_bytes()[-100:] != bytes(100)
    assert_same_runs(run(folder=path / "inside a file"), first)


class OwnSelection(parts.Truncation):
    pass


def through_the_host(value):
    shape = jax.ShapeDtypeStruct((), np.float32)
    return jax.pure_callback(np.array, shape, value.astype(np.float32), vmap_method="expand_dims")


@pytest.mark.parametrize(
    "case", [{"algorithm": PLAIN.replace(selection=OwnSelection())}, {"wrap": through_the_host}]
)
def test_code_that_cannot_be_recognized_again_is_not_stored(run, tmp_path, case):
    np.testing.assert_allclose(run(**case).best_solution, 0.3, atol=0.05)
    assert not list(tmp_path.iterdir())


def test_one_changed_number_in_a_long_table_gets_a_trace_of_its_own(run):
    for last in 1, 2:
        table = np.r_[np.linspace(-1, 1, 5001), last]
        result = run(wrap=lambda value, table=table: jnp.max(value + table) - value / 2)
        np.testing.assert_allclose(result.best_fitness, last, atol=0.01)


def test_a_changed_vmap_rule_gets_a_trace_of_its_own(run):
    def shifted_by(offset):
        wrap = jax.custom_batching.custom_vmap(lambda value: value)
        wrap.def_vmap(lambda size, batched, value: (value + offset, True))
        return wrap

    for offset in 1, 2:
        np.testing.assert_allclose(run(wrap=shifted_by(offset)).best_fitness, offset, atol=0.01)


def test_nothing_is_stored_once_the_source_has_been_replaced(run, tmp_path, monkeypatch):
    monkeypatch.setattr(traces, "_IMPORTED_AT", 0)
    monkeypatch.setattr(traces, "_source_digest", traces._source_digest.__wrapped__)
    run()
    assert not list(tmp_path.iterdir())


def test_the_memory_probe_uses_a_stored_trace(tmp_path, monkeypatch):
    job, token = Job.checked(bowl(), PLAIN), trace_folder.set(tmp_path)
    try:
        first = memory_needed(job, place(job, 8))
        traces.restored.cache_clear()
        monkeypatch.setattr(engine, "ask", lambda *_: pytest.fail("it traced again"))
        assert memory_needed(Job.checked(bowl(height=2), PLAIN), place(job, 8)) == first
    finally:
        trace_folder.reset(token)
    assert len(list(tmp_path.iterdir())) == 1


SCRIPT = """
import jax, jecga

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
for make in jecga.Problem, jecga.Problem.from_python:
    result = jecga.run_batch(make(lambda x: x @ x, -1, 2, dim=2), [0], budget=300, cache=True)
    print(result.best_fitness[0])
assert jax.config.values["jax_persistent_cache_min_compile_time_secs"] == 0.2
print(*(sum(event.endswith(kind) for event in events) for kind in ("cache_misses", "cache_hits")))
"""


def test_a_scripts_second_run_compiles_nothing(tmp_path):
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.2",
    }
    first, second = (
        subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment).split()
        for _ in range(2)
    )
    assert first[:2] == second[:2]
    assert int(second[2]) == 0 < int(first[2]) <= int(second[3])
    assert len(list(tmp_path.rglob("*.trace"))) == 3  # the Python objective starts from one too


def test_a_python_objective_steps_from_a_trace_whatever_the_default_device(tmp_path, monkeypatch):
    def run(folder):
        traces.restored.cache_clear()
        problem = jecga.Problem.from_python(lambda x: np.sum(x**2), -1, 2, dim=2)
        token = trace_folder.set(folder)
        try:
            return jecga.run_batch(problem, [0], budget=500)
        finally:
            trace_folder.reset(token)

    for module in jax.export, sys.modules[jax.export.default_export_platform.__module__]:
        monkeypatch.setattr(module, "default_export_platform", lambda: "cuda")
    direct, first = run(None), run(tmp_path)
    assert len(list(tmp_path.glob("*.trace"))) == 2  # to start a run, and to step it
    assert_same_runs(direct, first)
    assert_same_runs(direct, run(tmp_path))
