import jax.numpy as jnp
import numpy as np
import pytest
from support import PAPER_PRESETS, PRESETS, bowl

import jecga
from jecga import InputError, Problem, problems
from jecga._batch.job import Job
from jecga._batch.programs import compiling


@pytest.fixture(autouse=True)
def _nothing_compiles(monkeypatch):
    monkeypatch.setattr(compiling, "start", lambda *_: pytest.fail("it got as far as compiling"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lower": [0, 3]}, "Variable 1: lower 3.0 is above upper 1.0. Swap"),
        ({"lower": [0, np.nan]}, r"lower=\[0, nan\] holds NaN"),
        ({"upper": np.inf}, "infinite. Give finite bounds, or a finite start"),
        ({"lower": [-1e308] * 2, "upper": 1e308}, "overflows"),
        ({"upper": 10**400}, "upper=.* overflows"),
        ({"upper": [1, 1, 1]}, "lower has 2, upper has 3"),
        ({"dim": 3}, "lower has 2, dim has 3"),
        ({"lower": 0}, "with dim="),
        ({"lower": 0, "dim": 10**9}, "dim=1000000000 .* to 10,000"),
        ({"lower": []}, "length of the bounds"),
        ({"lower": "zero"}, "lower='zero' is not numeric"),
        ({"lower": [[0, 0]]}, r"shape \(1, 2\)"),
        ({"start": (0.5, 0.5)}, "no width to search"),
        ({"start": (0, 2)}, "not a range within the bounds"),
        ({"lower": [0.2, 0], "upper": 0.8, "integer": True}, "hold no integer"),
        ({"integer": [0, 1]}, "not a mask"),
        ({"optimum": np.nan}, "optimum=nan"),
        ({"maximize": "no"}, "True or False"),
        ({"args": np.ones(2)}, r"args=\(data,\)"),
        ({"objective": 3}, "not callable"),
        ({"objective": lambda x: x**2}, r"shape \(2,\): it must return one real scalar"),
        ({"objective": lambda x: None}, "returned a NoneType"),
        ({"objective": lambda x: np.sin(x).sum()}, "(?s)cannot be traced.*from_python"),
        ({"objective": lambda x: 1.0 if x[0] > 0 else 0.0}, "(?s)cannot be traced.*jnp.where"),
        ({"repair": jnp.sum}, r"repair returned .* shape \(2,\)"),
    ],
)
def test_problems(arguments, message):
    with pytest.raises(InputError, match=message):
        Problem(**{"objective": jnp.sum, "lower": [0, 0], "upper": 1} | arguments)


@pytest.mark.parametrize("algorithm", PRESETS)
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"problem": jnp.sum}, "not a Problem"),
        ({"seeds": []}, "seeds is empty"),
        ({"seeds": [0, 1.5]}, "seeds holds 1.5"),
        ({"seeds": [-1]}, "seeds holds -1"),
        ({"seeds": [True]}, "seeds holds True"),
        ({"seeds": "12"}, "not a list of integers"),
        ({"seeds": 25}, r"range\(25\)"),
        ({"seeds": range(10**12)}, "limit of 1,000,000"),
        ({"problem": bowl(dim=1000), "seeds": range(10**6)}, "GB, past the limit"),
        ({"budget": 3}, "budget=3 is below one population"),
        ({"budget": 1e12}, "budget=.* to 2,000,000,000"),
        ({"budget": 1000.5}, "whole number"),
        ({"target": -1}, "target=-1"),
        ({"problem": bowl(optimum=None), "target": 0.1}, "optimum="),
        ({"initial": [0.5, 2, 0.5]}, "has 2.0 for variable 1"),
        ({"initial": [0.5]}, r"shape \(3,\)"),
        ({"precision": "float16"}, "precision 'float16'"),
        ({"problem": bowl(0, 1e300), "precision": "float32"}, "cannot hold the bounds"),
        ({"callback": 1}, "not callable"),
        ({"batch_size": 0}, "batch_size=0"),
    ],
)
def test_batches(algorithm, arguments, message):
    with pytest.raises(InputError, match=message):
        jecga.run_batch(**{"problem": bowl(), "seeds": [0], "algorithm": algorithm} | arguments)


@pytest.mark.parametrize("name", PAPER_PRESETS)
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"populaton_size": 9}, "Did you mean 'population_size'"),
        ({"population_size": 10**7}, "population_size=10000000 .* to 1,000,000"),
        ({"population_size": 10**6}, "at most 200,000"),
        ({"selection": "tournament", "population_size": 4}, "tournament_size=8 is above"),
        ({"selection": "truncaton"}, "Did you mean 'truncation'"),
        ({"selection": 3}, "not a Selection"),
        ({"local_search": "lbgfs"}, "Did you mean 'lbfgs'"),
        ({"polish_share": 1.5}, "polish_share=1.5 .* at most 1"),
        ({"linkage": [[0, 1], [1, 2]]}, "no variable in two"),
        ({"linkage": [[0, 100]]}, "variable 100, but dim=100"),
    ],
)
def test_settings(name, settings, message):
    with pytest.raises(InputError, match=message):
        jecga.run_batch(bowl(dim=100), [0], algorithm=jecga.preset(name, **settings))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jecga.preset("mixtrue"), "Did you mean 'mixture'"),
        (lambda: jecga.preset("fhh", gamma=0.5), "Unknown setting 'gamma'"),
        (lambda: problems.get("rastrigen"), "Did you mean 'rastrigin'"),
        (lambda: problems.get("rdp", shufle=1), "Did you mean 'shuffle'"),
        (lambda: problems.get("dispatch3", dim=4), "has 3 variables"),
        (lambda: problems.cec2005(26), "from 1 to 25"),
        (lambda: problems.cec2005(1, dim=20), "use 2, 10, 30 or 50"),
        (lambda: problems.rdp(5), "multiple of 2"),
        (lambda: bowl().evaluate([1, 2, 3]), r"shape \(n, 3\)"),
    ],
)
def test_names_and_shapes(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_float32_refuses_a_target_too_fine():
    with pytest.raises(InputError, match="finer than float32"):
        Job.checked(problems.cec2005(1), "sod", target=1e-8, precision="float32")


def test_equal_settings_are_equal():
    assert len({jecga.preset("sod", gamma=0.5, population_size=250.0), jecga.preset("sod")}) == 1
