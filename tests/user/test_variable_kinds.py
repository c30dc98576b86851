"""Integers on a logarithmic scale, open bounds, and variables inside a choice."""

import json

import jax.numpy as jnp
import numpy as np
import pytest

import jecga
from jecga import Choice, Integer, Real
from jecga._user.naming import Naming
from jecga._user.problem import as_points, columns_of

GAS = {"kind": "gas", "bar": Real(1, 9), "valve": Choice([None, ("stages", Integer(1, 3))])}
DAMPER = {
    "damper": Choice([{"kind": "oil", "viscosity": Real(0, 1)}, GAS, "none"]),
    "k": Real(0, 2),
}


def test_each_integer_gets_its_share_of_the_logarithm():
    naming = Naming({"n": Integer(1, 8, log=True)})
    grid = np.linspace(*naming.bounds, 100_001)
    shares = np.bincount(naming.variables(grid)["n"])[1:] / len(grid)
    np.testing.assert_allclose(shares, np.diff(np.log(np.arange(9) + 0.5)) / np.log(17), atol=1e-4)
    assert naming.variables(jnp.asarray(naming.point({"n": 5}, "initial")))["n"] == 5


def test_an_open_bound_needs_a_start():
    variables = {"a": Real(0, None, start=(1, 2)), "n": Integer(None, None, start=(-3, 3))}
    problem = jecga.Problem.from_python(print, variables=variables)
    assert (problem.lower.tolist(), problem.upper.tolist()) == ([0, -np.inf], [np.inf, np.inf])
    assert np.array(problem.start).tolist() == [[1, -3], [2, 3]]
    for variable, text in (
        (Real(0, None), "finite start="),
        (Real(0, 1, start=(0, 2)), "not a range within"),
    ):
        with pytest.raises(jecga.InputError, match=text):
            Naming({"a": variable})


@pytest.mark.parametrize(
    ("damper", "point", "unused"),
    [
        ({"kind": "oil", "viscosity": 0.25}, [0, 0.25, 5, 0, 2, 1.5], [2, 3, 4]),
        ({"kind": "gas", "bar": 3.0, "valve": ("stages", 3)}, [1, 0.5, 3, 1, 3, 1.5], [1]),
        ("none", [2, 0.5, 5, 0, 2, 1.5], [1, 2, 3, 4]),
    ],
)
def test_only_the_chosen_items_variables_exist(damper, point, unused):
    problem, given = (
        jecga.Problem.from_python(print, variables=DAMPER),
        {"damper": damper, "k": 1.5},
    )
    assert as_points(problem, given, "initial").tolist() == [point]
    stored = Naming.from_description(json.loads(json.dumps(Naming(DAMPER).described())))
    assert stored.variables(point := np.array(point, float)) == given
    assert np.flatnonzero(~stored.in_use(point)).tolist() == unused
    columns = columns_of(problem)
    assert columns.point(columns.cells(point)).tolist() == point.tolist()


def test_what_a_choice_with_variables_refuses():
    with pytest.raises(jecga.InputError, match="only for a Python function of one point"):
        jecga.Problem(lambda v: v["k"], variables=DAMPER)
    with pytest.raises(jecga.InputError, match="fits none of its items"):
        Naming(DAMPER).point({"damper": {"kind": "air", "viscosity": 0}, "k": 1}, "initial")
