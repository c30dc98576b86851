"""What `fit` reports is what the user's own call of the model gives."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import stand_in
from scipy.optimize import curve_fit

import jecga
from jecga import InputError

T = np.linspace(0, 10, 40)
NOISE = np.random.default_rng(0).normal(0, 0.01, (3, 40))
BOUNDS = [(0, 10), (0, 5)]


def decay(t, height, rate, xp=np):
    return height * xp.exp(-rate * t)


Y = decay(T, 3, 0.7) + NOISE[0]
BEST, _ = curve_fit(decay, T, Y, [3, 0.7])


def stretched(xp, t, height, time, power):
    return height * xp.exp(-((t / time) ** power))


def onset(xp, t, height, start, slope):
    """One NaN would reach all later points."""
    return height * xp.cumsum(xp.sqrt(xp.maximum(t - start, 0))) / 40 + xp.exp(-slope * t)


def length(xp, t, height, rate, level):
    """It is linear in the height, and its derivative is NaN where that is 0."""
    return xp.sqrt((height * xp.exp(-rate * t)) ** 2 + (height * t / 9) ** 2) + xp.sin(level)


@pytest.mark.parametrize(
    "model", [stretched, *(pytest.param(m, marks=pytest.mark.slow) for m in (onset, length))]
)
def test_a_point_with_no_derivative_spoils_no_compiled_fit(model):
    truth, bounds = [1, 2.2, 0.6], [(0, 5), (0.1, 8), (0.2, 1.5)]
    y = model(np, T, *truth) + NOISE
    found = jecga.fit(lambda *given: model(jnp, *given), T, y, bounds, compile=True)
    assert found.success.all()
    for row in range(3):
        best, covariance = curve_fit(lambda *given: model(np, *given), T, y[row], truth)
        errors = covariance.diagonal() ** 0.5
        np.testing.assert_allclose((found.parameters[row] - best) / errors, 0, atol=0.01)
        np.testing.assert_allclose(found.errors[row], errors, rtol=1e-3)


def scenario(t, height, rate):
    return height * jax.random.uniform(jax.random.key(3), t.shape) * jnp.exp(-rate * t)


BOTH_WAYS = pytest.mark.parametrize("compile", [False, pytest.param(True, marks=pytest.mark.slow)])


@BOTH_WAYS
def test_a_fixed_key_draws_the_users_own_numbers(compile):
    with jax.enable_x64(False):
        y = np.asarray(scenario(T, 3, 0.7)) + NOISE[0]
        found = jecga.fit(scenario, T, y, BOUNDS, budget=400, compile=compile)
        own = scenario(T, *found.parameters)
    np.testing.assert_allclose(found.parameters, [3, 0.7], rtol=0.02)
    np.testing.assert_array_equal(found.predict(), own)
    assert found.chi_square == pytest.approx(np.sum((np.asarray(own) - y) ** 2), rel=1e-4)


def test_draws_count_even_if_they_are_small_beside_the_curve():
    def model(t, height, rate):
        return 100 * decay(t, height, rate, jnp) + scenario(t, 0.02, 0)

    with jax.enable_x64(False):
        y = np.asarray(model(T, 3, 0.7)) + NOISE[0]
        found = jecga.fit(model, T, y, BOUNDS, budget=400)
        own = np.asarray(model(T, *found.parameters))
    assert found.chi_square == pytest.approx(np.sum((own - y) ** 2))


@BOTH_WAYS
def test_only_an_answer_that_rests_on_an_index_out_of_range_is_refused(compile):
    calls = []

    def stepped(t, height, step):
        calls.append(step)
        return height * jnp.arange(1.0, 6)[jnp.floor(step).astype(int)] * t + jnp.sin(step * t / 9)

    options = {"bounds": [(0, 9), (0, 9)], "budget": 400, "compile": compile}
    found = jecga.fit(stepped, T, stepped(T, 1, 2.5), **options)
    np.testing.assert_allclose(found.parameters, [1, 2.5], rtol=1e-4)
    assert compile or found.evaluations == len(np.array(calls)) - 1
    with pytest.raises(InputError, match="index out of range"):
        jecga.fit(stepped, T, np.array([stepped(T, 1, 2.5), stepped(T, 1, 7.5)]), **options)


def test_a_model_that_only_rounds_badly_in_32_bits_is_fitted_in_64():
    def wave(t, height, at):
        return height * jnp.exp(-((jnp.asarray(t) - at) ** 2))

    t, y = 2.46e6 + T, 2 * np.exp(-((T - 4.321) ** 2))
    with jax.enable_x64(False):
        found = jecga.fit(wave, t, y, [(0, 5), (t[0], t[-1])], budget=400)
    np.testing.assert_allclose(found.parameters - [0, 2.46e6], [2, 4.321], rtol=1e-7)


@pytest.mark.parametrize(("offset", "size"), [(0, 1e-3), (1e7, 0.1)])
def test_a_random_model_is_refused_at_once(offset, size):
    random, calls = np.random.default_rng(0), itertools.count()

    def simulated(*given):
        next(calls)
        return offset + decay(*given) + random.normal(0, size, 40)

    with pytest.raises(InputError, match="differs from call to call"):
        jecga.fit(simulated, T, offset + Y, BOUNDS)
    assert next(calls) == 3


def down():
    raise FloatingPointError("the licence server is down")


@pytest.mark.parametrize(
    ("during", "last", "error", "text"),
    [
        (down, np.inf, FloatingPointError, "licence server"),
        (down, 170, FloatingPointError, "licence server"),
        (lambda: np.nan, 170, InputError, "stopped working"),
        (lambda: 1.1, np.inf, InputError, "or changed"),
    ],
)
def test_a_model_that_fails_or_changes_on_the_way_ends_the_fit(during, last, error, text):
    calls = itertools.count()

    def model(*given):
        return decay(*given) * (during() if 60 < next(calls) < last else 1)

    with pytest.raises(error, match=text):
        jecga.fit(model, T, Y, BOUNDS)


@pytest.mark.parametrize("budget", [300, 4000])
def test_a_model_with_no_values_in_most_of_the_box_is_fitted_within_the_budget(budget):
    calls = itertools.count()

    def model(t, height, rate):
        next(calls)
        return decay(t, height, rate) if rate < 1 else 1 / 0

    found = jecga.fit(model, T, Y, [(0, 10), (0, 20)], budget=budget)
    np.testing.assert_allclose(found.parameters, BEST, rtol=1e-5)
    assert found.evaluations == next(calls) <= budget


def test_a_model_that_always_fails_shows_its_error():
    with pytest.raises(InputError, match="ZeroDivisionError"):
        jecga.fit(lambda t, height, rate: 1 / 0, T, Y, BOUNDS, budget=200)


@BOTH_WAYS
def test_a_global_may_change_between_fits(compile):
    def model(t, height, rate):
        return gain * decay(t, height, rate, jnp if compile else np)

    for gain in 1, 2:
        found = jecga.fit(model, T, Y, BOUNDS, compile=compile, budget=400)
        np.testing.assert_allclose(found.parameters, BEST / [gain, 1], rtol=1e-5)


def test_a_fit_can_be_pickled():
    found = jecga.fit(decay, T, Y, BOUNDS, budget=400, device="cpu")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(found)).predict(), found.predict())


def traced(*given):
    return decay(*given, jnp)


def fitted(model, default, options):
    with jax.default_device(default and jax.local_devices(backend=default[0])[default[1]]):
        found = jecga.fit(model, T, Y, BOUNDS, budget=400, **options)
        found.predict(), found.summary(), jecga.plots.fit(found)
    return pickle.loads(pickle.dumps(found)).parameters


@pytest.mark.slow
def test_a_fit_touches_only_the_device_that_it_is_meant_for():
    with stand_in.Machine("gpu") as machine:
        for *call, cards in (
            (decay, None, {}, set()),
            (traced, None, {"device": "cpu"}, set()),
            (traced, ("cpu", 0), {}, set()),
            (traced, None, {"compile": True}, set()),
            (traced, ("gpu", 1), {"compile": True}, {1}),
        ):
            parameters, uses = machine.run(fitted, *call)
            np.testing.assert_allclose(parameters, BEST, rtol=1e-5)
            assert {card for card, *_ in uses} == cards, uses


@pytest.mark.slow
def test_a_compiled_fit_stays_off_a_tpu():
    with stand_in.Machine("tpu") as machine:
        parameters, uses = machine.run(fitted, traced, ("tpu", 0), {"compile": True})
    np.testing.assert_allclose(parameters, BEST, rtol=1e-5)
    assert uses == []
