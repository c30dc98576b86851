"""The algorithms reach what their papers report."""

import numpy as np
import pytest

import jecga
from jecga import problems

# Chen, Liu & Chen 2006, Tables 1 to 3: median errors after 10,000 evaluations.
MEDIANS = {1: 0.242, 2: 58.1, 3: 1.01e6, 4: 74.9, 5: 42.2, 6: 406, 9: 5.46, 10: 14.7, 11: 5.52}
MEDIANS |= {12: 771, 13: 1.98, 14: 3.53}


@pytest.mark.parametrize("number", MEDIANS)
def test_sod_on_cec2005(number):
    algorithm = jecga.preset("sod", local_search=None)
    result = jecga.run_batch(
        problems.cec2005(number), range(25), algorithm=algorithm, budget=10_000
    )
    assert np.median(result.error) <= 3 * MEDIANS[number]


def test_the_simplex_leaves_the_start_range_of_f7(quick_compile):
    result = jecga.run_batch(problems.cec2005(7), range(5), algorithm="sod")
    assert np.median(result.error) < 1
    assert (result.best_solution < 0).all()


@pytest.mark.parametrize(
    ("name", "problem"),
    [
        ("simple", problems.rdp(30, shuffle=0)),
        pytest.param("mixture", problems.rdp(30, shuffle=0), marks=pytest.mark.slow),
        pytest.param("discrete", problems.traps(40, 4, shuffle=0), marks=pytest.mark.slow),
    ],
)
def test_deception_is_beaten_by_linkage_and_not_without(name, problem):
    def run(runs, linkage):
        algorithm = jecga.preset(name, population_size=4000, linkage=linkage)
        return jecga.run_batch(
            problem, range(runs), algorithm=algorithm, budget=400_000, target=1e-9
        )

    learning, control = run(10, True), run(3, False)
    assert np.sum(learning.status == "target") >= 9
    assert sum(groups == problem.groups for groups in learning.linkage) >= 9
    assert control.error.min() > 0.1


def test_expected_values_find_the_narrow_peak(quick_compile):
    problem, rates = problems.exploration(row=1000, ropv=100), {}
    for name in ("fhh", "ev-fhh"):
        settings = {
            "population_size": 100,
            "bins": 10,
            "selection": "truncation",
            "local_search": None,
        }
        algorithm = jecga.preset(name, **settings)
        result = jecga.run_batch(
            problem, range(100), algorithm=algorithm, budget=100_000, target=problem.accuracy
        )
        rates[name] = np.mean(result.status == "target")
    assert rates["fhh"] < 0.2
    assert rates["ev-fhh"] > 0.9


def test_three_unit_dispatch(quick_compile):
    algorithm = jecga.preset("sod", population_size=400, epsilon=0.999, local_search=None)
    result = jecga.run_batch(problems.get("dispatch3"), range(10), algorithm=algorithm)
    assert round(result.best_fitness.min(), 2) == 8234.07
