"""Full disks, network file systems, and damage told from other errors."""

import errno
import itertools
import os
import warnings

import numpy as np
import pytest
from support import ROOT, assert_same_runs, small

import jecga
from jecga import InputError, _result
from jecga._store import checkpoints, locks
from jecga._store.archives import Damaged, arrays_in

pytestmark = pytest.mark.usefixtures("quick_compile")


def run(folder, fails_at=None, **options):
    calls = itertools.count(1)

    def objective(x):
        if next(calls) == fails_at:
            raise TimeoutError
        return x @ x

    problem = jecga.Problem.from_python(objective, -1, 1, dim=2)
    algorithm = small("fwh", local_search=None)
    return jecga.run_batch(
        problem, [0, 1], algorithm=algorithm, budget=300, checkpoint=folder, **options
    )


def fail(patch, name, writes, number=errno.ENOSPC):
    function, count = getattr(os, name), itertools.count()

    def failing(*arguments):
        if next(count) in writes:
            raise OSError(number, os.strerror(number))
        return function(*arguments)

    patch.setattr(os, name, failing)


@pytest.mark.parametrize("first", [0, 1, 4, 8])
@pytest.mark.parametrize(("name", "number"), [("fsync", errno.ENOSPC), ("replace", errno.EROFS)])
def test_runs_that_cannot_be_stored_go_on(tmp_path, monkeypatch, first, name, number):
    whole = run(None)
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="not be saved") as caught:
        fail(patch, name, range(first, 10**6), number)
        assert_same_runs(run(tmp_path), whole)
    assert len(caught) == 1
    assert_same_runs(run(tmp_path), whole)


def test_saving_goes_on_once_there_is_room(tmp_path, monkeypatch):
    fail(monkeypatch, "fsync", range(3))
    with pytest.warns(UserWarning, match="No space"):
        whole = run(tmp_path)
    assert_same_runs(run(tmp_path, fails_at=5), whole)


def test_a_failed_save_hides_no_other_error_and_no_result(tmp_path, monkeypatch):
    def fill(_):
        fail(monkeypatch, "fsync", range(10**6))

    with warnings.catch_warnings(action="error", category=UserWarning):
        with pytest.raises(UserWarning) as raised:
            run(tmp_path / "warned", callback=fill)
        assert raised.value.partial_result.evaluations.sum() > 0
    with (
        pytest.raises(TimeoutError, match="could not be saved") as raised,
        pytest.warns(UserWarning),
    ):
        run(tmp_path / "broken", fails_at=100)
    assert raised.value.partial_result.evaluations.sum() == 100


def test_unfinished_runs_that_cannot_be_saved_are_an_error(tmp_path, monkeypatch):
    def fill_and_stop(_):
        fail(monkeypatch, "fsync", range(10**6))
        return True

    with pytest.raises(OSError, match="could not be saved") as raised:
        run(tmp_path, callback=fill_and_stop)
    assert raised.value.partial_result.evaluations.sum() > 0


def test_nfs_has_locks(tmp_path, monkeypatch):
    """Its flock is fcntl's lock on the whole file, which needs the matching mode of opening."""
    fcntl = pytest.importorskip("fcntl")
    monkeypatch.setattr(fcntl, "flock", fcntl.lockf)
    with locks.locked(tmp_path / "lock", "Held."):
        assert not (tmp_path / "lock-marker").exists()


@pytest.mark.parametrize(
    "kind", [NotImplementedError, RuntimeError, TypeError, ValueError, OSError]
)
@pytest.mark.parametrize(("module", "name"), [(_result, "_assembled"), (checkpoints, "run_shapes")])
def test_another_error_is_not_damage(tmp_path, monkeypatch, kind, module, name):
    def broken(*_):
        raise kind("not about the bytes")

    with pytest.raises(TimeoutError):
        run(tmp_path, fails_at=500)
    monkeypatch.setattr(module, name, broken)
    with pytest.raises(kind, match="not about the bytes"):
        run(tmp_path)
    assert not list(tmp_path.glob("*.damaged"))


def test_whole_files_that_do_not_belong_are_named_and_left(tmp_path):
    with pytest.raises(TimeoutError):
        run(tmp_path, fails_at=500)
    arrays = dict(arrays_in((tmp_path / "running-0.npz").read_bytes()))
    np.savez(tmp_path / "running-0.npz", **arrays | {".ledger.best_point": np.zeros((1, 3))})
    with pytest.raises(InputError, match=r"running-0\.npz is whole"):
        run(tmp_path)
    run(None).save(tmp_path / "runs-mine.npz")
    with pytest.raises(InputError, match=r"runs-mine\.npz is a result"):
        run(tmp_path)
    assert not list(tmp_path.glob("*.damaged"))


def test_a_damaged_checkpoint_is_set_aside(tmp_path):
    with pytest.raises(TimeoutError):
        run(tmp_path, fails_at=500)
    path = tmp_path / "running-0.npz"
    path.write_bytes(path.read_bytes().replace(b"<f8", b"<f4"))
    with pytest.warns(UserWarning, match="running-0.npz is damaged"):
        assert_same_runs(run(tmp_path), run(None))


def test_any_changed_byte_is_damage_or_harmless():
    stored = (ROOT / "tests" / "stored" / "result-2.npz").read_bytes()
    whole = {name: array.tobytes() for name, array in arrays_in(stored).items()}
    # The ends hold each kind of record that the zip format has.
    for place, mask in itertools.product([*range(120), *range(-200, 0)], (1, 4, 32, 128, 255)):
        changed = bytearray(stored)
        changed[place] ^= mask
        try:
            arrays = arrays_in(bytes(changed))
        except Damaged:
            continue
        assert {name: array.tobytes() for name, array in arrays.items()} == whole
