"""Traced programs on disk give what tracing gives, and are never used for another program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same_runs, small

import jecga
from jecga import parts
from jecga._batch import programs, traces
from jecga._batch.cache import trace_folder

pytestmark = pytest.mark.usefixtures("quick_compile")
PLAIN = small("fwh", local_search=None, linkage=False)


@pytest.fixture
def run(tmp_path):
    """Runs a batch as a new process would, with a new function and only the folder to go by."""

    def run(centre=0.3, repair=None, algorithm=PLAIN, folder=tmp_path, wrap=lambda value: value):
        # The inner jit hides this constant from the outer jaxpr's.
        distance = jax.jit(lambda x: jnp.sum((x - np.full(2, centre)) ** 2))
        problem = jecga.Problem(lambda x: wrap(distance(x)), 0, 1, dim=2, repair=repair)
        traces._program.cache_clear()
        token = trace_folder.set(folder)
        try:
            return jecga.run_batch(problem, [0, 1], algorithm=algorithm, budget=600)
        finally:
            trace_folder.reset(token)

    return run


def test_a_stored_trace_replaces_tracing(run, monkeypatch):
    direct, first = run(folder=None), run()
    monkeypatch.setattr(programs, "advance", lambda *_: pytest.fail("it traced again"))
    assert_same_runs(direct, first)
    assert_same_runs(direct, run())


def test_any_change_gets_a_trace_of_its_own(run, tmp_path, monkeypatch):
    np.testing.assert_allclose(run().best_solution, 0.3, atol=0.05)
    np.testing.assert_allclose(run(centre=0.7).best_solution, 0.7, atol=0.05)
    np.testing.assert_allclose(run(repair=lambda x: jnp.maximum(x, 0.5)).best_solution, 0.5)
    run(algorithm=PLAIN.replace(tournament_size=4))
    monkeypatch.setattr(traces, "_SOURCE", b"another release")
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
