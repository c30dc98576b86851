"""Whatever a file holds, reading it gives a result or an `InputError`."""

import contextlib
import json
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT

from jecga import InputError, problems
from jecga.studies._plan import read_plan

DATA = ROOT / "jecga" / "problems" / "_dispatch" / "data"
UNITS = (DATA / "units6.csv").read_text()
CASE = """mpc.bus = [ 1 3 90 0; 2 1 60 0 ];
mpc.gen = [ 1 0 0 9 -9 1 100 1 120 10; 2 0 0 9 -9 1 100 1 80 0 ];
mpc.gencost = [ 2 0 0 3 0.01 20 100; 2 0 0 2 35 7 0 ];
if k, mpc.branch(1:end, [3 4]) = mpc.bus(:, [PD, QD]) / 1e3; else k = 2; end
"""
PYPOWER_CASE = """def case(k=2):
    mpc = {"bus": array([[1, 3, 90, 0], [2, 1, 60, 0]])}
    mpc["gen"] = array([[1, 0, 0, 9, -9, 1, 100, 1, 120.0, 10]])
    mpc["gencost"] = array([[2, 0, 0, 3, 0.01, 20, 100]], dtype=float)
    if k > 1:
        mpc["branch"][0:1, 2] *= k
    return mpc
"""
MEASURED = """Units (2 x 100 MW)
unit,pmin (kW),pmax,a x 10^-3,b (k$/MWh),c (1000 $/h)
,,GW,$/MW2h,,
G,1000,2,1,0.02,1
"""
WORDS = [*"\n,;\t \"'[]()%-.=\0é", "", "0", "-1", "1e999", "1e308", "nan", "Inf", "9" * 400, "1,5"]
WORDS += ["pmin", "zones", "a", "B0", "B00", "base", "total", "0-900", "...", "MW" * 40 + "?"]
WORDS += ["x 1e-4", "10^999", "kW", "p.u.", "mpc", "end", ":", "*", "{}", "None"]


@st.composite
def damaged(draw, text):
    """Some of its words replaced, and perhaps its end lost or a few bytes put in."""
    words = re.findall(r"[\w.]+|[^\w.]", text)
    for _ in range(draw(st.integers(0, 4))):
        words[draw(st.integers(0, len(words) - 1))] = draw(st.sampled_from(WORDS))
    data = "".join(words).encode()
    cut = draw(st.integers(0, len(data)))
    return draw(
        st.sampled_from(
            [data, data, data[:cut], data[:cut] + draw(st.binary(max_size=3)) + data[cut:]]
        )
    )


@contextlib.contextmanager
def result_or_refusal():
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
        yield


def assert_is_sound(problem):
    assert np.isfinite([problem.lower, problem.upper]).all()
    assert len(problem.unit_names) == problem.dim
    least, most = (side.sum() - problem.loss(side) for side in (problem.lower, problem.upper))
    assert least - 1e-6 <= problem.demand <= most + 1e-6


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("parsers") / "file"


@settings(max_examples=400)
@given(st.one_of(*map(damaged, (UNITS, MEASURED, CASE, PYPOWER_CASE)), st.binary()))
def test_unit_tables_and_cases(path, data):
    path = path.with_suffix(".py") if data.startswith(b"def") else path
    path.write_bytes(data)
    with result_or_refusal():
        assert_is_sound(problems.dispatch(path, None if b"mpc" in data else 1100))


@settings(max_examples=300)
@given(damaged((DATA / "loss6.csv").read_text()), st.sampled_from([None, 100]))
def test_loss_tables(path, data, base):
    path.write_bytes(data)
    with result_or_refusal():
        assert_is_sound(problems.dispatch(DATA / "units6.csv", 1100, losses=path, loss_base=base))


NAMES = """title problems dims dim algorithms settings seeds budget budget_per_dim target precision
    sizing checkpoint_seconds name label demand shuffle linkage bins upper local_search""".split()  # noqa: SIM905
VALUES = st.recursive(
    st.sampled_from(
        [
            "sphere",
            "rdp",
            "dispatch3",
            "sod",
            "auto",
            "none",
            "",
            "\0",
            "x" * 300,
            0,
            2,
            4,
            -1,
            2.5,
            1e300,
            True,
        ]
    ),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(NAMES), inner, max_size=3)
    ),
    max_leaves=5,
)


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + "}"
    return f"[{', '.join(map(toml, value))}]" if isinstance(value, list) else json.dumps(value)


@settings(max_examples=500)
@given(*[st.dictionaries(st.sampled_from(NAMES), VALUES, max_size=most) for most in (2, 1, 1)])
def test_study_files(path, top, problem, algorithm):
    study = {"problems": [{"name": "rdp"} | problem], "algorithms": [{"name": "sod"} | algorithm]}
    path.write_text("\n".join(f"{key} = {toml(value)}" for key, value in (study | top).items()))
    with result_or_refusal():
        assert read_plan(path, {}).cells


@settings(max_examples=150)
@given(damaged('problems = ["sphere", { name = "rdp", dim = 4 }]\ndims = [2]\nseeds = 3\n'))
def test_the_text_of_study_files(path, data):
    path.write_bytes(data)
    with result_or_refusal():
        assert read_plan(path, {}).cells
