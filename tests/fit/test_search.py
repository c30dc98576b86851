"""The search finds the optimum, spends what the evidence calls for, and keeps the labels."""

import itertools

import numpy as np
import pytest
from scipy.optimize import curve_fit

import jecga

X = np.linspace(0, 100, 200)


def noise(size, *shape, seed=0):
    return np.random.default_rng(seed).normal(0, size, shape)


def peaks(x, level, *each):
    height, centre, width = np.reshape(each, (-1, 3)).T[..., None]
    return level + np.sum(height * np.exp(-0.5 * ((x - centre) / width) ** 2), axis=0)


def tones(x, strong, slow, weak, fast):
    return strong * np.sin(slow * x) + weak * np.sin(fast * x)


def variable(t, period, height, phase, level):
    return level + height * np.sin(2 * np.pi * t / period + phase)


def dip(x, level, depth, begins, ends):
    return level - depth * ((x > begins) & (x < ends))


def decay(x, height, rate, level):
    return height * np.exp(-rate * x) + level


def decays(x, first, fast, second, slow):
    return first * np.exp(-x / fast) + second * np.exp(-x / slow)


PEAK, NIGHTS = [(0, 50), (0, 100), (0.3, 10)], np.random.default_rng(0).uniform(0, 300, 50)
HARD = {
    "four peaks": (peaks, X, [1, 9, 20, 2, 1, 27, 1, 4, 60, 3, 2, 85, 0.7], [(-5, 5), *PEAK * 4]),
    "weak tone": (tones, X / 10, [3, 1.3, 0.12, 17], [(0, 10), (0.5, 3), (0, 2), (3, 30)]),
    "period": (variable, NIGHTS, [2.37, 1, 1, 5], [(1, 500), (0, 9), (-3.2, 3.2), (0, 9)]),
    "edges": (dip, X, [1, 0.6, 31.2, 44.4], [(0, 2), (0, 1), (0, 100), (0, 100)]),
    "bounds of 1e20": (decay, X / 20, [2, 1.3, 0.5], [(0, 1e20)] * 3),
}


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2))])
@pytest.mark.parametrize("name", HARD)
def test_it_reaches_the_chi_square_of_a_local_fit_from_the_truth(name, seed):
    model, x, truth, bounds = HARD[name]
    y = model(x, *truth) + noise(0.1, len(x), seed=seed)
    local = truth if model is dip else curve_fit(model, x, y, truth)[0]
    found = jecga.fit(model, x, y, bounds, seed=seed)
    assert found.success and found.chi_square <= np.sum((model(x, *local) - y) ** 2) * (1 + 1e-6)


def test_effort_follows_the_evidence_and_a_budget_stays_a_limit():
    bounds, calls = [(-5, 5), *PEAK], itertools.count()

    def counted(*given):
        next(calls)
        return peaks(*given)

    one = peaks(X, 1, 9, 20, 2) + noise(0.1, 200)
    two = one + peaks(X, 0, 3, 70, 2)
    easy, missed = (jecga.fit(peaks, X, y, bounds).evaluations for y in (one, two))
    assert easy < 1000 * len(bounds) and 5 * easy < missed < 400_000
    assert 2500 < jecga.fit(counted, X, two, bounds, budget=3000).evaluations == next(calls) <= 3000
    assert jecga.fit(peaks, X, one, bounds, budget=10**6).evaluations == easy


def test_known_errors_that_rule_out_the_best_fit_make_it_no_success():
    good = decay(X, 3, 0.1, 1) + noise(0.1, 200)
    y, bounds = [good, good + 0.3 * np.sin(X)], [(0, 9), (0, 9), (0, 9)]
    with pytest.warns(UserWarning, match="rule out the best fit, in 1 of 2"):
        found = jecga.fit(decay, X, y, bounds, sigma=0.1, absolute_sigma=True)
    assert found.status.tolist() == ["converged", "poor_fit"]
    assert found.success.tolist() == [True, False]
    assert "rule this fit out" in found.at(1).summary()
    assert f"so poor a fit is {found.p_value[0]:.2g}" in found.at(0).summary()
    relative = jecga.fit(decay, X, y, bounds, sigma=0.1)
    assert relative.success.all() and np.isnan(relative.p_value).all()


@pytest.mark.slow
def test_a_data_set_gets_the_same_answer_in_any_company():
    y = peaks(X, 1, 5, 30, 4, 0.25, 70, 1) + noise(0.1, 5, 200)
    together = jecga.fit(peaks, X, y, [(-5, 5), *PEAK * 2])
    for row in 0, 4:
        alone = jecga.fit(peaks, X, y[row], [(-5, 5), *PEAK * 2])
        np.testing.assert_allclose(together.parameters[row], alone.parameters, rtol=1e-6)


T = np.linspace(0, 20, 80)
TWO, LIKE = decays(T, 3, 0.5, 1, 5) + noise(0.02, 8, 80), [(0, 10), (0.05, 20)] * 2


@pytest.mark.parametrize(
    ("p0", "lifetimes"),
    [
        (None, [0.5, 5]),
        ([2, 1, 2, 4], [0.5, 5]),
        ([2, 4, 2, 1], [5, 0.5]),
        ({"fast": 7}, [5, 0.5]),
        ({"slow": 0.3}, [5, 0.5]),
        ({"slow": 9, "first": 1}, [0.5, 5]),
    ],
)
def test_like_terms_are_where_the_guess_has_them_or_else_in_order(p0, lifetimes):
    found = jecga.fit(decays, T, TWO, LIKE, p0=p0)
    np.testing.assert_allclose(found.parameters[:, 1::2] / lifetimes, 1, atol=0.1)


def mixture(t, height, share, fast, slow):
    return height * (share * np.exp(-t / fast) + (1 - share) * np.exp(-t / slow))


def absorbed(t, dose, uptake, removal):
    return dose * uptake / (uptake - removal) * (np.exp(-removal * t) - np.exp(-uptake * t))


def mixed_kinds(x, a, w, c, b, v, d, first, fast, second, slow):
    return peaks(x, 0, a, c, w, b, d, v) + decays(x, first, fast, second, slow)


@pytest.mark.parametrize(
    ("model", "x", "truth", "bounds"),
    [
        (mixture, T, [4, 0.75, 0.5, 5], [(0, 10), (0, 1), (0.05, 20), (0.05, 20)]),
        (absorbed, T, [9, 0.2, 1.5], [(0, 100), (0.01, 9), (0.01, 9)]),
        (decays, T, [3, 1.5, 2, 4.5], [(0, 10), (0.05, 6), (0, 10), (1, 20)]),
        (peaks, X, [0, 2, 20, 5, 6, 50, 1, 4, 80, 3], [(-5, 5), *PEAK * 3]),
        pytest.param(
            mixed_kinds,
            X,
            [3, 3, 40, 4, 1, 70, 6, 1.5, 5, 20],
            [(0, 9), (0.3, 10), (0, 100)] * 2 + [(0, 9), (0.5, 50)] * 2,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_terms_of_any_form_get_one_order(model, x, truth, bounds):
    y = model(x, *truth) + noise(0.003, 4, len(x))
    found = jecga.fit(model, x, y, bounds)
    np.testing.assert_allclose(found.parameters, np.tile(truth, (4, 1)), rtol=0.1, atol=0.01)


def test_a_guess_picks_among_aliases():
    def wave(x, height, frequency):
        return height * np.cos(frequency * x)

    x = np.arange(60.0)
    y = np.cos(x) + noise(0.1, 3, 60)
    for p0, frequency in (None, 1), ({"frequency": 5}, 2 * np.pi - 1), ([1, 5.29], 2 * np.pi - 1):
        found = jecga.fit(wave, x, y, [(0, 2), (0, 6)], p0=p0)
        np.testing.assert_allclose(found.parameters[:, 1], frequency, atol=0.01)


@pytest.mark.parametrize(
    ("model", "truth", "guess"),
    [
        (lambda x, slope, level: slope * x + level, [0.7, 2], [1, 1]),
        (decay, [5, 0.04, 1], [4, 0.03, 0]),
        (peaks, [1, 4, 52, 8], [0.8, 3, 50, 10]),
    ],
)
def test_a_local_search_gives_what_curve_fit_gives_in_few_calls(model, truth, guess):
    y, calls = model(X, *truth) + noise(0.1, 200), []

    def counted(*given):
        calls.append(given)
        return model(*given)

    theirs, covariance = curve_fit(counted, X, y, guess)
    their_calls = len(calls)
    found = jecga.fit(counted, X, y, p0=guess, search="local")
    assert found.success and found.evaluations == len(calls) - their_calls <= 3 * their_calls
    np.testing.assert_allclose(found.parameters, theirs, rtol=1e-5)
    np.testing.assert_allclose(found.errors**2, covariance.diagonal(), rtol=1e-3)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_guess_of_zero_suits_data_of_any_size(scale):
    y = decay(X, 40, 0.07, 2) + noise(0.5, 200)
    theirs = curve_fit(decay, X, y, [40, 0.07, 2])[0] * [scale, 1, scale]
    found = jecga.fit(decay, X, scale * y, p0=[30 * scale, 0.05, 0], search="local")
    np.testing.assert_allclose(found.parameters, theirs, rtol=1e-4)


def test_a_local_search_stays_in_the_basin_of_its_guess_and_within_any_bounds():
    y = peaks(X, 0, 9, 20, 2, 2, 70, 2)
    found = jecga.fit(peaks, X, [y, y], p0=[[0, 5, 21, 3], [0, 5, 71, 3]], search="local")
    np.testing.assert_allclose(found.parameters[:, 2], [20, 70], atol=0.01)
    guess, y = {"height": 1, "rate": 0.2, "level": 0}, decay(X, 3, 0.1, 1)
    free = jecga.fit(decay, X, y, p0=guess, search="local")
    assert free.parameters == pytest.approx({"height": 3, "rate": 0.1, "level": 1})
    held = jecga.fit(decay, X, y, [(0, 2), (0, None), (-9, 9)], p0=guess, search="local")
    assert held.at_bound.tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"search": "local"}, "guess as p0="),
        ({"search": "local", "p0": {"rate": 1}}, "every free parameter"),
        ({"search": "quick"}, "global, local"),
        ({"p0": {"rates": 1}}, "Did you mean 'rate'"),
        ({"p0": {"rate": [1, 2]}}, "a finite number for each"),
        ({"p0": {"rate": 1}, "bounds": [(0, None)] * 3}, "height lacks a bound"),
    ],
)
def test_refusals(options, text):
    with pytest.raises(jecga.InputError, match=text):
        jecga.fit(decay, X, X, **{"bounds": [(0, 9)] * 3} | options)
