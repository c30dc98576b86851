"""The containers in which variables nest, and the points that stand for one setting."""

import collections
import dataclasses
import itertools
import math
import types
from typing import Any, NamedTuple

import numpy as np
import pytest

import jecga
from jecga import Choice, InputError, Integer, Problem, Real
from jecga._user.naming import Naming


class Pair(NamedTuple):
    a: Any
    b: Any


@dataclasses.dataclass(frozen=True)
class Spring:
    a: Any
    b: Any
    maker: str = "acme"


@dataclasses.dataclass(frozen=True)
class Damper(Spring):
    pass


class Attributes(dict):
    __getattr__ = dict.get


RECORDS = [Pair, Spring, types.SimpleNamespace]


@pytest.mark.parametrize("container", [*RECORDS, Attributes, collections.OrderedDict])
def test_a_function_gets_the_container_that_was_written(container):
    def objective(v):
        part = v["part"]
        assert type(part) is container
        return part["a"] + 2 * part["b"] if isinstance(part, dict) else part.a + 2 * part.b

    variables = {"part": container(a=Real(0, 9), b=Integer(0, 3))}
    for make in Problem, Problem.from_python:
        problem = make(objective, variables=variables)
        assert problem.evaluate([{"part": container(a=0.5, b=3)}]).tolist() == [6.5]


def test_records_survive_saving(tmp_path):
    variables = {each.__name__: each(a=Real(1, 1), b=Integer(2, 2)) for each in RECORDS}
    problem = Problem.from_python(lambda v: sum(p.a + p.b for p in v.values()), variables=variables)
    algorithm = jecga.preset("sod", population_size=10)
    jecga.run_batch(problem, [0], algorithm=algorithm, budget=10).save(tmp_path / "result.npz")
    (best,) = jecga.load(tmp_path / "result.npz").best_variables
    assert [(type(p).__name__, p.a, p.b) for p in best.values()] == [(n, 1, 2) for n in variables]
    assert problem.evaluate([best]).tolist() == [9]


@pytest.mark.parametrize("container", [Pair(0, 1), collections.deque([Real(0, 1)]), {Real(0, 1)}])
def test_other_containers_are_refused_by_their_type(container):
    with pytest.raises(InputError, match=f"'part': it is the {type(container).__name__} "):
        Problem(lambda v: 0.0, variables={"part": container})


@pytest.mark.parametrize(
    ("items", "given"),
    [
        ([Real(0, 1), Real(5, 6)], 5.5),
        ([Integer(0, 9), Real(0, 9)], 2.5),
        ([Spring(Real(0, 1), 1), Damper(Real(0, 1), 1)], Damper(0.5, 1)),
    ],
)
def test_a_given_value_goes_to_the_item_that_holds_it(items, given):
    naming = Naming({"part": Choice(items)})
    point = naming.point({"part": given}, "initial")
    assert (point[0], naming.variables(point)) == (1, {"part": given})


@pytest.mark.parametrize(
    ("variables", "count"),
    [
        ({"n": Integer(1, 7, log=True), "fixed": Real(0.3, 0.3)}, 7),
        ({"n": Integer([0.5, -1], [2, 1.5])}, 6),
        ({"c": Choice([1, True, 1.0, 1, [1], [1], np.ones(2), np.ones(2), "1"])}, 6),
        ({"m": Choice([{"k": Integer(1, 4)}, {"d": Integer(1, 3)}, None, None])}, 8),
        ({"m": Choice([[Choice([Integer(1, 3, log=True), "a"])], 0]), "c": Choice([1, 2])}, 10),
    ],
)
def test_one_canonical_point_for_each_setting(variables, count):
    naming = Naming(variables)
    drawn = np.random.default_rng(0).uniform(*naming.bounds, (3000, naming.dim))
    low, high = naming.bounds
    points = np.where(naming.integer, drawn.round().clip(np.ceil(low), np.floor(high)), drawn)
    canonical = naming.canonical(points)
    settings = [repr(naming.variables(point)) for point in points]
    assert settings == [repr(naming.variables(point)) for point in canonical]
    assert len(set(settings)) == len(set(map(bytes, canonical))) == naming.count == count
    assert {bytes(naming.setting(n)) for n in range(count)} == set(map(bytes, canonical))
    assert all(
        bytes(naming.canonical(p)) == bytes(c)
        for p, c in zip(points[:9], canonical[:9], strict=True)
    )


def test_real_and_unbounded_variables_have_no_count():
    free = Real(0, 1), Integer(0, None, start=(0, 3))
    for variable, nest in itertools.product(free, (lambda v: v, lambda v: Choice([v, None]))):
        assert Naming({"x": nest(variable), "n": Integer(1, 2)}).count == math.inf
