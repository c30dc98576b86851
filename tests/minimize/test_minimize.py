from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen

import jecga
from jecga import InputError

SQUARE = [(-5, 5)] * 2


def ackley(x):
    radius, ripple = np.sqrt(np.mean(x**2, axis=0)), np.mean(np.cos(2 * np.pi * x), axis=0)
    return 20 - 20 * np.exp(-radius / 5) + np.e - np.exp(ripple)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("fun", "bounds", "keywords"),
    [
        (rosen, [(0, 2)] * 5, {}),
        pytest.param(
            rosen, [(0, 2)] * 2, {"updating": "deferred", "workers": 2}, marks=pytest.mark.slow
        ),
        (rosen, Bounds([0, 0], [2, 2]), {"constraints": LinearConstraint([[1, 1]], -np.inf, 1.9)}),
        (ackley, SQUARE, {}),
        (ackley, SQUARE, {"vectorized": True, "updating": "deferred"}),
        (ackley, SQUARE, {"strategy": lambda own, all, rng=None: all[0] + rng.normal(0, 0.1, 2)}),
        (ackley, SQUARE, {"workers": map, "polish": True}),
    ],
)
def test_scipys_calls_work_with_one_name_changed_and_are_no_worse(fun, bounds, keywords):
    ours = jecga.minimize(fun, bounds, rng=1, **keywords)
    theirs = optimize.differential_evolution(fun, bounds, rng=1, **keywords | {"workers": 1})
    assert isinstance(ours, optimize.OptimizeResult)
    assert ours.success
    assert ours.fun <= theirs.fun + 1e-14
    assert ours.fun == pytest.approx(fun(ours.x), abs=1e-14)
    assert ours.nfev == ours.result.evaluations[0] < 0.5 * 10_000 * len(ours.x)


@pytest.mark.parametrize("xp", [np, jnp])
def test_all_kinds_of_constraint_with_an_integer(xp):
    constraints = [
        NonlinearConstraint(lambda x: [x[0] * x[1], x[2]], [1, -np.inf], [1, 2.5]),
        LinearConstraint(sparse.csr_array([[1, -1, 0]]), 1.5),
        Bounds([0, 0, 0], np.inf),
    ]
    found = jecga.minimize(
        lambda x: xp.exp(x[0]) - x[2],
        [(-5, 5)] * 3,
        constraints=constraints,
        integrality=[0, 0, 1],
        compile=xp is jnp,
    )
    assert (found.success, found.maxcv, found.compiled) == (True, 0, xp is jnp)
    np.testing.assert_allclose(found.x, [2, 0.5, 2], atol=1e-6)


@pytest.mark.slow
def test_failures_say_so():
    apart = jecga.minimize(ackley, SQUARE, constraints=Bounds([6, 0], [7, 1]), budget=500)
    assert (apart.success, apart.maxcv) == (False, pytest.approx(1))
    short = jecga.minimize(rosen, [(-2, 2)] * 5, maxiter=1)
    assert (short.success, short.nfev) == (False, 150)
    assert "raise it" in short.message


def test_a_short_search_does_not_claim_to_have_settled():
    for seed in range(10):
        found = jecga.minimize(
            lambda x: np.sum(x**2 - 10 * np.cos(6 * x - 1)), SQUARE, maxiter=3, seed=seed
        )
        assert (found.success, found.nfev) == (False, 120)


def test_both_kinds_of_callback():
    seen = []

    def new(intermediate_result):
        seen.append(intermediate_result.fun)
        if len(seen) == 3:
            raise StopIteration

    stopped = jecga.minimize(ackley, SQUARE, callback=new)
    assert (stopped.success, stopped.fun) == (False, seen[-1])
    assert jecga.minimize(ackley, SQUARE, callback=lambda xk, convergence: len(xk) == 2).nfev < 100


@pytest.mark.slow
def test_open_bounds_several_runs_and_repeating():
    call = partial(
        jecga.minimize, ackley, [(None, None), (-1, None)], x0=[0.3, 0.2], runs=3, seed=5
    )
    found = call()
    assert found.result.seeds.tolist() == [5, 6, 7]
    assert found.fun == found.result.best_fitness.min() < 1e-9
    assert found.nfev == call().nfev


def test_keywords_that_mean_nothing_here_say_what_to_use():
    with pytest.warns(UserWarning, match="tol= has no meaning here.*budget="):
        jecga.minimize(ackley, SQUARE, tol=0.1, budget=100)
    for keywords, message in (
        ({"bugdet": 5}, "Did you mean 'budget'"),
        ({"maxfev": 5}, "takes no maxfev=: give budget="),
        ({"seed": 1, "rng": 2}, "twice"),
        ({"noise": True, "compile": True}, "freeze the random numbers"),
        ({"bounds": [1, 2, 3]}, r"\(min, max\) pair"),
        ({"bounds": [(0, None)]}, "lacks a bound.*x0="),
        ({"constraints": lambda x: x}, "NonlinearConstraint"),
        ({"constraints": LinearConstraint([[1, 1, 1]], 0)}, "a column for each of the 2"),
        ({"x0": [9, 0]}, "within the bounds"),
    ):
        with pytest.raises(InputError, match=message):
            jecga.minimize(ackley, **{"bounds": SQUARE} | keywords)


def test_every_way_to_give_the_arguments():
    def cost(x, a, b):
        return (x[0] - a) ** 2 + (x[1] - b) ** 2

    def found(*given, **keywords):
        return jecga.minimize(*given, budget=300, **keywords).x

    pair, wanted = np.array([0.5, 1.5]), pytest.approx([0.5, 1.5], abs=1e-6)
    assert found(func=cost, bounds=SQUARE, args=[0.5, 1.5]) == wanted
    assert found(cost, SQUARE, pair) == wanted
    assert found(lambda x, both: cost(x, *both), SQUARE, pair) == wanted
    assert found(lambda x: cost(x, *pair), SQUARE, None) == wanted
    assert found(lambda x, nothing: cost(x, *pair), SQUARE, None) == wanted
    with pytest.raises(InputError, match="whole or unpacked"):
        found(lambda x, *rest: cost(x, *rest[0]), SQUARE, pair)
    seen = []
    with pytest.warns(UserWarning, match="strategy="):
        positional = (), "best1bin", 4, 10, None, None, None, 7, lambda *both: seen.append(both[1])
        short = jecga.minimize(rosen, SQUARE, *positional)
    assert (short.nfev, short.nit, len(seen), short.result.seeds[0]) == (100, 4, 4, 7)
    for given, keywords in (
        ((rosen,), {"func": rosen}),
        ((rosen, SQUARE, (), None, 3), {"maxiter": 3}),
    ):
        with pytest.raises(InputError, match="twice"):
            jecga.minimize(*given, **keywords)
    for point in [0.5, 2.0], (0.5, 2.0):
        with pytest.raises(InputError, match=r"looks like a point.*x0="):
            jecga.minimize(rosen, point)


@pytest.mark.parametrize(
    "make",
    [
        np.random.SeedSequence,
        np.random.PCG64,
        np.random.default_rng,
        np.random.RandomState,
        lambda n: [2024, n],
        lambda n: np.array([n]),
        lambda n: n << 100,
        lambda n: np.uint64(2**63 + n),
    ],
)
def test_every_form_of_rng_repeats(make):
    one, same, other = (jecga.minimize(rosen, SQUARE, rng=make(n), budget=60).x for n in (7, 7, 8))
    assert one.tolist() == same.tolist() != other.tolist()


@pytest.mark.parametrize("keywords", [{}, {"runs": 3}, {"workers": map}, {"compile": True}])
def test_a_callback_comes_once_a_generation_whatever_the_clock_says(keywords, monkeypatch):
    class History(list):  # it is falsy at first
        def __call__(self, intermediate_result):
            self.append(
                (intermediate_result.nit, intermediate_result.nfev, intermediate_result.fun)
            )
            return len(self) == 5

    def history(report_seconds):
        monkeypatch.setattr("jecga._host.driver._REPORT_SECONDS", report_seconds)
        found = jecga.minimize(
            lambda x: abs(x).sum(), SQUARE, callback=(seen := History()), **keywords
        )
        assert not found.success
        assert (found.nit, found.result.evaluations.sum(), found.fun) == seen[-1]
        return seen

    seen, generation = history(0), 30 * keywords.get("runs", 1)
    assert seen == history(1e9)
    assert [nit for nit, *_ in seen] == [1, 2, 3, 4, 5]
    assert all(0 <= nfev - (nit + 1) * generation < 36 for nit, nfev, _ in seen)


@pytest.mark.slow
def test_the_population_is_the_best_that_was_evaluated_and_can_start_a_search():
    values = []

    def cost(x):
        values.append(rosen(x))
        return values[-1]

    found = jecga.minimize(cost, SQUARE, budget=2500)
    assert found.population_energies.tolist() == sorted(values[:-1])[:30]  # but for the repeat
    assert found.population_energies.tolist() == list(map(rosen, found.population))
    assert (found.population[0] == found.x).all()
    again = jecga.minimize(rosen, SQUARE, init=found.population, maxiter=1)
    assert again.nfev == 60
    assert again.fun <= found.fun
    assert jecga.minimize(rosen, SQUARE, init=found.population + 10, maxiter=0).x.tolist() == [5, 5]


def test_a_large_maxiter_is_only_a_ceiling():
    found = jecga.minimize(rosen, SQUARE, maxiter=10**7)
    assert found.success
    assert found.fun < 1e-12
    usual = jecga.minimize(rosen, SQUARE)
    assert (found.nfev, found.fun) == (usual.nfev, usual.fun)


def test_under_a_large_maxiter_a_run_goes_on_while_it_gains():
    calls = []

    def sinking(x):
        calls.append(None)
        return x @ x - min(len(calls), 25_000) * (len(calls) > 100)

    found = jecga.minimize(sinking, SQUARE, maxiter=10**7)
    assert found.success
    assert 50_000 < found.nfev < 10**6
