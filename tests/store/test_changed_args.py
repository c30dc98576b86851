"""Other numbers in a Python objective's `args` are another problem, and a failed call is none."""

import collections
import dataclasses
import itertools
import os
import sqlite3
import threading
import types
from decimal import Decimal
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import NonlinearConstraint
from support import assert_same_runs, small

import jecga
from jecga import InputError
from jecga._store.digests import digests_of

ALGORITHM = small("fwh", local_search=None)


@dataclasses.dataclass
class Settings:
    gain: float


def loop(k):
    (parts := [k]).append(parts)
    return parts


NUMBERS = {
    "scalar": lambda k: 1 + 1e-15 * k,
    "huge integer": lambda k: 10**30 + k,
    "decimal": Decimal,
    "truth": lambda k: np.bool_(k == 1),
    "nothing or a number": lambda k: None if k == 1 else 0,
    "array": lambda k: np.append(np.zeros(10_000), k),
    "shape": lambda k: np.zeros((k, 2 // k)),
    "long double": lambda k: np.full(3, k, np.longdouble),
    "mask": lambda k: np.ma.masked_equal([1, 2], k),
    "records": lambda k: np.array([("a", k)], np.dtype("U1, f8", align=True)),
    "dates": lambda k: np.array([k], "M8[D]"),
    "ragged": lambda k: np.fromiter([[1], [2, k]], object),
    "jax": lambda k: jnp.full(2, k),
    "key": jax.random.key,
    "nest": lambda k: {"name": "a", 3: [(0, {"gain": k})], object(): 1},
    "longer list": lambda k: [np.ones(2)] * k,
    "long list": lambda k: [*range(500), k],
    "set": lambda k: {"a", k},
    "range": range,
    "loop": loop,
    "dataclass": Settings,
    "namespace": lambda k: types.SimpleNamespace(gain=k),
    "frame": lambda k: pd.DataFrame({"unit": ["a", "b"], "cost": [1.5, k]}),
    "nullable": lambda k: pd.Series([None, k], dtype="Int64"),
    "index": lambda k: pd.Series([1.5], pd.to_datetime([k], unit="D", utc=True)),
    "sparse": lambda k: sparse.eye(3, k=k, format="csr"),
}


@pytest.mark.parametrize("kind", NUMBERS)
def test_any_other_number_shows_and_the_same_ones_do_not(kind):
    first, same, other = (digests_of(("label", NUMBERS[kind](k))) for k in (1, 1, 2))
    assert first == same
    assert first.items() - other.items()


def test_what_holds_no_numbers_has_no_digest(tmp_path):
    others = "a", tmp_path, sqlite3.connect(":memory:"), threading.Lock(), mock.Mock(), Settings
    assert digests_of((2, *others, np.random.default_rng(), print)) == digests_of((2.0,))


def test_a_list_that_grew_may_be_emptied():
    state = {"log": [1.5], "gain": 2}
    first = digests_of((state,))
    state |= {"log": [1.5, 4], "best": 1.5}
    kept = first.items() & digests_of((state,)).items()
    assert kept <= digests_of(({"log": [], "gain": 2},)).items()
    assert list(dict(kept - digests_of((state | {"gain": 3},)).items())) == ["args[0]['gain']"]


def run(objective, folder, *args, on_error="raise", **options):
    problem = jecga.Problem.from_python(objective, -1, 1, dim=2, args=args, on_error=on_error)
    return jecga.run_batch(problem, [0], algorithm=ALGORITHM, checkpoint=folder, **options)


def test_changed_numbers_are_refused_and_parts_that_the_calls_change_are_not(
    tmp_path, quick_compile
):
    def objective(x, state, scratch, recent):
        state["calls"] += 1
        state["log"].append(x)
        if state["calls"] > 100:  # only after the first save
            recent.append(1.0)
        scratch[:] = x
        if state["calls"] == 150:
            raise TimeoutError
        return x @ x + (x[0] > state["wall"])  # no stored point is beyond the wall

    args = {"calls": 0, "log": [], "wall": 2}, np.zeros(2), collections.deque()
    with pytest.raises(TimeoutError):
        run(objective, tmp_path, *args, budget=300)
    with pytest.raises(InputError, match=r"args\[0\]\['wall'\] holds other numbers"):
        run(objective, tmp_path, args[0] | {"wall": 3}, *args[1:], budget=300)
    assert run(objective, tmp_path, *args, budget=300).evaluations[0] == 300
    assert args[0]["calls"] < 380


def test_a_folder_without_digests_gets_them_when_it_goes_on(tmp_path, quick_compile):
    run(lambda x, _: x @ x, tmp_path, 1, budget=120)
    with np.load(path := tmp_path / "witnesses.npz") as stored:
        arrays = {name: stored[name] for name in stored if name != "digests"}
    np.savez(path, **arrays)
    run(lambda x, _: x @ x, tmp_path, 2, budget=200)
    with pytest.raises(InputError, match=r"args\[0\] holds other numbers"):
        run(lambda x, _: x @ x, tmp_path, 1, budget=200)


def test_minimize_knows_its_args_and_its_paths_outlast_a_constraint_that_changes_folder(
    tmp_path, monkeypatch, quick_compile
):
    def solve(wall):
        monkeypatch.chdir(tmp_path)
        limit = NonlinearConstraint(lambda x: os.chdir(tmp_path / "case") or x[0], -1, 1)
        options = {"checkpoint": "night", "log": "~/log.csv", "algorithm": ALGORITHM, "budget": 120}
        args = pd.DataFrame({"name": ["east"], "at": [wall]}), calls
        return jecga.minimize(objective, [(-1, 1)] * 2, args, constraints=limit, **options)

    def objective(x, walls, log):
        log.append(x)
        return x @ x + (x[0] > walls.at[0, "at"])

    (tmp_path / "case").mkdir()
    monkeypatch.setenv("HOME", str(tmp_path))
    calls = []
    assert solve(2).fun == solve(2).fun
    assert len(calls) < 140
    assert sorted(path.name for path in tmp_path.iterdir()) == ["case", "log.csv", "night"]
    assert not any((tmp_path / "case").iterdir())
    with pytest.raises(InputError, match="holds other numbers"):
        solve(3)


def down(x):
    raise ConnectionError("no licence")


@pytest.mark.parametrize(
    ("outage", "on_error", "kind"),
    [
        (down, "skip", ConnectionError),
        (down, "raise", ConnectionError),
        (lambda x: np.nan, "raise", InputError),
    ],
)
def test_a_resume_during_an_outage_claims_no_change(
    outage, on_error, kind, tmp_path, quick_compile
):
    first = run(lambda x: x @ x, tmp_path, on_error=on_error, budget=120)
    with pytest.raises(kind) as caught:
        run(outage, tmp_path, on_error=on_error, budget=300)
    said = " ".join([str(caught.value), *caught.value.__notes__])
    assert not any(words in said for words in ("other settings", "other values", "delete"))
    calls = itertools.count()
    again = run(
        lambda x: x @ x if next(calls) % 2 else down(x), tmp_path, on_error="skip", budget=120
    )
    assert_same_runs(again, first)
