"""A checkpoint knows its problem by what it does: another is refused, and the same goes on."""

import dataclasses
import enum
import itertools
import warnings
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same_runs, small

import jecga
from jecga import Choice, InputError, Problem, Real
from jecga._batch.job import Job
from jecga._store.digests import problem_identity
from jecga._store.fingerprint import Sample, first_difference

pytestmark = pytest.mark.usefixtures("quick_compile")

ALGORITHM = small("fwh", local_search=None)
NOISE = np.random.default_rng(0)


def run(problem, folder, seeds=(0, 1), **options):
    options = {"algorithm": ALGORITHM, "budget": 300} | options
    return jecga.run_batch(problem, seeds, checkpoint=folder, **options)


def stop(progress):
    return progress.evaluations.sum() > 100


def bowl(x, *_):
    return np.sum((x - 0.3) ** 2, axis=-1)


def python(objective=bowl, **keywords):
    return Problem.from_python(objective, -1, 1, dim=2, **keywords)


def named(first, objective=lambda v: v["b"] ** 2):
    return Problem.from_python(objective, variables={"a": first, "b": Real(-1, 1)})


def with_data_sets(objective, table):
    return python(objective).with_args(table, in_axes=0)


def ragged(*rows):
    return np.fromiter(rows, object)


def jitter(scale=0.01):
    return NOISE.normal(0, scale)


class Plant:
    def __init__(self, gain=1):
        self.gain, self.log = gain, []

    def __call__(self, x):
        self.log.append(x)
        return self.gain * bowl(x)


# Each makes a problem from 1, and another from 2.
PYTHON_CHANGES = {
    "list in args": lambda k: python(lambda x, data: bowl(x - data[0]), args=([k / 4],)),
    "object in args": lambda k: python(lambda x, plant: plant(x), args=(Plant(k),)),
    "tiny values": lambda k: python(lambda x: k * 1e-30 * bowl(x)),
    "seventh digit": lambda k: python(lambda x: (1 + k * 1e-7) * bowl(x)),
    "best of exactly 0": lambda k: python(lambda x: k * max(x[0] + 0.5, 0)),
    "only near the best": lambda k: python(lambda x: bowl(x) - k * (bowl(x) < 0.01)),
    "mostly a penalty": lambda k: python(lambda x: k * bowl(x) if x[0] > 0.8 else 1e10),
    "no value before": lambda k: python(lambda x: np.nan if k == 1 else bowl(x)),
    "slack constraint": lambda k: python(inequalities=lambda x: x[0] - 5 * k),
    "clipped constraint": lambda k: python(inequalities=lambda x: k * max(x[0] - 0.8, 0)),
    "equality": lambda k: python(equalities=lambda x: x[0] - x[1] - k / 9),
    "repair": lambda k: python(repair=lambda x: np.minimum(x, 0.3 * k)),
    "noisy": lambda k: python(lambda x: bowl(x) + 5 * k + jitter(), noise=True),
    "constraint beside noise": lambda k: python(
        lambda x: bowl(x) * (1 + jitter(1e-7)), inequalities=lambda x: x[0] - k
    ),
    "batched": lambda k: python(lambda x: k * bowl(x), batched=True),
    "unused item": lambda k: named(Choice(["oak", "ash", f"elm {k}"])),
    "price of one item": lambda k: named(
        Choice(range(6)), lambda v: v["b"] ** 2 + 9 * k * (v["a"] == 4)
    ),
    "log scale": lambda k: named(Real(1, 100, log=True) if k == 1 else Real(0, 2)),
    "one ragged data set": lambda k: with_data_sets(
        lambda x, own: bowl(x) + sum(own), ragged([0], [1, k])
    ),
}


def jax_problem(objective=lambda x: jnp.sum((x - 0.3) ** 2), **keywords):
    return Problem(objective, -1, 1, dim=2, **keywords)


JAX_CHANGES = {
    "last of 60 constraints": lambda k: jax_problem(
        inequalities=lambda x: x[0] - np.append(np.full(59, 3), 2 * k)
    ),
    "only near the best": lambda k: jax_problem(
        lambda x: (d := jnp.sum((x - 0.3) ** 2)) - k * (d < 0.01)
    ),
    "repair of an idle variable": lambda k: jax_problem(
        lambda x: x[0] ** 2, repair=lambda x: x.at[1].set(k / 3)
    ),
}


@pytest.mark.parametrize(
    "make",
    [*PYTHON_CHANGES.values(), *JAX_CHANGES.values()],
    ids=[*PYTHON_CHANGES, *(f"jax, {name}" for name in JAX_CHANGES)],
)
def test_a_changed_problem_is_refused_and_the_same_one_is_not(tmp_path, make):
    first = run(make(1), tmp_path)
    stored = {path: path.read_bytes() for path in tmp_path.glob("*.npz")}
    with pytest.raises(InputError, match="other settings") as refusal:
        run(make(2), tmp_path)
    assert not hasattr(refusal.value, "partial_result")
    assert_same_runs(run(make(1), tmp_path), first)
    assert {path: path.read_bytes() for path in tmp_path.glob("*.npz")} == stored


def test_unfinished_runs_are_compared_too_and_the_function_is_named(tmp_path):
    run(PYTHON_CHANGES["slack constraint"](1), tmp_path, callback=stop)
    with pytest.raises(InputError, match="inequality_0 was"):
        run(PYTHON_CHANGES["slack constraint"](2), tmp_path)


def warming_up():
    calls = itertools.count()
    return lambda x: np.nan if next(calls) < 70 else bowl(x)


def in_float32(points):
    return bowl(points.astype(np.float32)) * np.float32(1 + 2e-7 * (len(points) % 2))


UNCHANGED = {
    "declared noise": lambda: python(lambda x: bowl(x) + jitter(1), noise=True),
    "faint noise": lambda: python(lambda x: bowl(x) * (1 + jitter(1e-7))),
    "noisy constraint": lambda: python(inequalities=lambda x: x[0] - 2 + jitter()),
    "random repair": lambda: python(repair=lambda x: x * (0.9 + jitter())),
    "repair with a key": lambda: python(repair=lambda x, key: x / 2),
    "growing log": lambda: python(lambda x, log: log.append(x) or bowl(x), args=([],)),
    "callable object": lambda: python(Plant(), maximize=True),
    "objects to choose from": lambda: named(Choice([Plant(), Plant(), lambda: 0])),
    "failures at first": lambda: python(warming_up()),
    "infinite in places": lambda: python(lambda x: bowl(x) if x[0] > 0 else np.inf),
    "constant": lambda: python(lambda x: 0),
    "never feasible": lambda: python(inequalities=lambda x: x[0] + 2),
    "rounding by batch": lambda: python(in_float32, batched=True),
    "executor": lambda: python(executor=ThreadPoolExecutor(2)),
}


@pytest.mark.parametrize("name", UNCHANGED)
def test_an_unchanged_problem_goes_on(tmp_path, name):
    problem = UNCHANGED[name]()
    assert "stopped" in run(problem, tmp_path, callback=stop).status
    whole = run(problem, tmp_path)
    assert whole.evaluations.tolist() == [300, 300]
    assert_same_runs(run(problem if "first" in name else UNCHANGED[name](), tmp_path), whole)


def test_float32_runs_and_a_noisy_host_callback_go_on(tmp_path):
    def noisy(x, key):
        draw = jax.ShapeDtypeStruct((), x.dtype)
        return x @ x + jax.pure_callback(lambda _: jitter(), draw, x, vmap_method="sequential")

    for name, problem, options in (
        ("narrow", python(equalities=lambda x: 1e3 * x[0] - 0.1), {"precision": "float32"}),
        ("callback", jax_problem(noisy, noise=True), {}),
    ):
        folder = tmp_path / name
        assert_same_runs(run(problem, folder, **options), run(problem, folder, **options))


def test_a_first_call_makes_no_call_of_its_own_and_a_resume_four(tmp_path):
    plant = Plant()
    assert run(python(plant), tmp_path).evaluations.sum() == len(plant.log) == 600
    run(python(plant), tmp_path)
    assert len(plant.log) == 604


def test_an_error_in_those_calls_is_the_objectives_own_and_loses_nothing(tmp_path):
    whole = run(python(), tmp_path)
    with pytest.raises(ZeroDivisionError) as raised:
        run(python(lambda x: 1 // 0), tmp_path)
    assert_same_runs(raised.value.partial_result, whole)
    assert_same_runs(run(python(), tmp_path), whole)


def test_without_a_fingerprint_the_best_point_is_compared(tmp_path):
    whole = run(python(inequalities=lambda x: x[0] - 1), tmp_path)
    (tmp_path / "witnesses.npz").write_bytes(b"PK")
    with pytest.warns(UserWarning, match="witnesses.npz is damaged.*made anew"):
        assert_same_runs(run(python(inequalities=lambda x: x[0] - 1), tmp_path), whole)
    with pytest.raises(InputError, match="violation was 0"):
        run(python(inequalities=lambda x: x[0] + 0.5), tmp_path)


def test_an_emptied_folder_takes_another_problem(tmp_path):
    run(python(), tmp_path)
    for path in tmp_path.glob("run*.npz"):
        path.unlink()
    assert_same_runs(run(python(Plant(2)), tmp_path), run(python(Plant(2)), tmp_path))


@pytest.mark.parametrize(
    ("noise", "most"),
    [("normal", 0), ("exponential", 0), ("standard_cauchy", 2), ("poisson", 2)],
)
def test_noise_of_any_shape_is_seldom_taken_for_a_change(noise, most):
    draw = getattr(np.random.default_rng(0), noise)

    def answer(_=None):
        return draw(size=(3, 1)).astype(float)

    with warnings.catch_warnings(action="error"):
        samples = (Sample(np.eye(3), np.zeros(3, int), answer()) for _ in range(1000))
        found = [first_difference(each, answer, 1e-9, np.ones((1, 1)), True) for each in samples]
    assert 1000 - found.count(None) <= most


def test_choices_are_told_apart_by_all_that_cannot_change():
    @dataclasses.dataclass(frozen=True)
    class Steel:
        strength: float

    def items():
        kinds = enum.Enum("Kind", "one two")
        for k in 1, 2:
            yield from (k, f"{k}a", Path(f"{k}b"), Fraction(k, 3), kinds(k), Steel(k), {k: [k]})
            yield from ({"x", k}, np.full(2, k + 0.5), np.longdouble(k + 8), (None, k))
        yield from (np.sin, np.cos, Plant(), Plant.__call__, object(), None, np.True_)

    def digests():
        jobs = (Job.checked(named(Choice([item])), ALGORITHM) for item in items())
        return [problem_identity(job)["the digest of variables"] for job in jobs]

    assert digests() == digests()
    assert len(set(digests())) == len(digests())
