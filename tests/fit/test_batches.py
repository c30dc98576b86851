"""Data sets that share parameters, or that have their own x, and programs that serve again."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special
from support import needs_internals

import jecga

T, BOUNDS = np.linspace(0, 10, 30), [(0, 20), (0.1, 20), (-5, 5)]
RANDOM = np.random.default_rng(0)
HEIGHTS, LEVELS = RANDOM.uniform((2, -1), (9, 1), (20, 2)).T
NOISE = RANDOM.normal(0, 0.2, (20, 30))
BOTH_WAYS = pytest.mark.parametrize("compile", [False, pytest.param(True, marks=pytest.mark.slow)])


def decay(t, height, life, level):
    return height * t.__array_namespace__().exp(-t / life) + level


Y = decay(T, HEIGHTS[:, None], 2.5, LEVELS[:, None]) + NOISE


def stacked(model, x, y, start, shared, **options):
    """SciPy's fit of the whole problem, and the index of each data set's parameters in it."""
    index = np.arange(start.size).reshape(start.shape)
    index[:, shared] = index[0, shared]
    kept, index = np.unique(index, return_inverse=True)
    index = index.reshape(start.shape)

    def residuals(flat):
        return np.ravel([model(x, *own) for own in flat[index]] - y)

    tight = {"ftol": 1e-14, "xtol": 1e-14, "jac": "3-point"}
    return optimize.least_squares(residuals, start.ravel()[kept], **tight, **options), index


@BOTH_WAYS
@pytest.mark.parametrize("shared", [["life"], ["life", "level"], ["level"], ["height", "life"]])
def test_shared_parameters_are_those_of_the_stacked_problem(shared, compile):
    places = [["height", "life", "level"].index(name) for name in shared]
    truth = np.c_[HEIGHTS, np.full(20, 2.5), LEVELS]
    truth[:, places] = truth[0, places]
    y = decay(T, *truth.T[..., None]) + NOISE
    theirs, index = stacked(decay, T, y, truth, places)
    freedom = y.size - len(theirs.x)
    covariance = np.linalg.inv(theirs.jac.T @ theirs.jac) * 2 * theirs.cost / freedom
    found = jecga.fit(decay, T, y.reshape(4, 5, 30), BOUNDS, shared=shared, compile=compile)
    assert found.success.all() and np.ptp(found.parameters[..., places], axis=(0, 1)).max() == 0
    np.testing.assert_allclose(found.parameters.reshape(20, 3), theirs.x[index], atol=1e-5)
    blocks = covariance[index[..., None], index[:, None]]
    np.testing.assert_allclose(found.covariance.reshape(20, 3, 3), blocks, rtol=1e-3, atol=1e-8)
    assert found.chi_square.sum() == pytest.approx(2 * theirs.cost)
    assert found.degrees_of_freedom.sum() == pytest.approx(freedom)
    misfit = y.size * np.log(2 * theirs.cost / y.size)
    assert found.aic.sum() == pytest.approx(misfit + 2 * len(theirs.x))
    assert found.bic.sum() == pytest.approx(misfit + np.log(y.size) * len(theirs.x))
    assert "shared" in found.summary()


def test_the_intervals_of_a_shared_fit_follow_the_whole_loss():
    y, start = Y[:4], np.c_[HEIGHTS, np.full(20, 2.5), LEVELS][:4]
    found = jecga.fit(decay, T, y, BOUNDS, shared=["life"], sigma=0.2, absolute_sigma=True)
    ends, (theirs, index) = found.intervals(0.95), stacked(decay, T, y, start, [1])
    np.testing.assert_array_equal(found.at(2).intervals(0.95), ends[2])
    for place in 1, 0:  # the second is a data set's own
        for end in ends[2, place]:

            def residuals(flat, end=end, held=index[2, place]):
                flat = np.where(np.arange(len(flat)) == held, end, flat)
                return np.ravel(decay(T, *flat[index].T[..., None]) - y) / 0.2

            rise = 2 * optimize.least_squares(residuals, theirs.x).cost - found.chi_square.sum()
            assert rise == pytest.approx(3.8415, rel=1e-3)


def test_the_own_intervals_of_many_data_sets_allow_for_the_shared_parameters():
    found = jecga.fit(decay, T, Y, BOUNDS, shared=["life"], sigma=0.2, absolute_sigma=True)
    widths = np.ptp(found.intervals(0.95), axis=-1)
    np.testing.assert_allclose(widths, 2 * 1.96 * found.errors, rtol=0.01)


@pytest.mark.slow
def test_a_frequency_that_only_all_data_sets_together_show():
    def wave(t, height, frequency):
        return height * np.sin(frequency * t)

    t = np.linspace(0, 10, 60)
    y = wave(t, 0.2, 11.3) + np.random.default_rng(0).normal(size=(150, 60))
    found = jecga.fit(wave, t, y, [(-5, 5), (0.5, 18)], shared="frequency")
    assert found.parameters[0, 1] == pytest.approx(11.3, abs=0.05)


def test_one_of_two_like_peaks_is_shared():
    def peaks(x, first, wanders, second, stays):
        return first * np.exp(-((x - wanders) ** 2)) + second * np.exp(-((x - stays) ** 2))

    x, places = np.linspace(0, 20, 60), np.linspace(8, 18, 6)
    y = peaks(x, 2, places[:, None], 3, 4) + np.random.default_rng(0).normal(0, 0.05, (6, 60))
    found = jecga.fit(peaks, x, y, [(0, 9), (0, 20)] * 2, shared=["stays"])
    np.testing.assert_allclose(found.parameters[:, 1::2], np.c_[places, [4] * 6], atol=0.1)


def test_shared_counts_with_a_local_search_and_data_sets_that_cannot_be_fitted():
    counts = np.random.default_rng(0).poisson(decay(T, HEIGHTS[:, None], 2.5, 0)).astype(float)
    counts[3] = np.nan
    kept, shape = np.delete(counts, 3, 0), lambda life: np.exp(-T / life) / np.exp(-T / life).sum()
    life = optimize.minimize_scalar(lambda life: -special.xlogy(kept, shape(life)).sum(), (1, 4)).x
    for options in {}, {"search": "local", "p0": [5, 2, 0]}:
        bounds = [*BOUNDS[:2], (0, 0)]
        found = jecga.fit(decay, T, counts, bounds, loss="poisson", shared=["life"], **options)
        assert found.status[3] == "too_few_points" and found.success.sum() == 19
        np.testing.assert_allclose(found.parameters[found.success, 1], life, rtol=1e-5)


@pytest.mark.slow
def test_a_shared_factor_that_each_data_set_can_make_up_for_is_undetermined():
    def scaled(t, gain, height, life):
        return decay(t, gain * height, life, 0)

    found = jecga.fit(scaled, T, Y[:5], [(0.5, 2), (0, 50), (0.1, 20)], shared=["gain"])
    assert found.undetermined.tolist() == [[True, True, False]] * 5
    lower, upper = found.intervals()[0, 1]
    assert upper > 3.9 * lower  # the gain may be anywhere in its range


def test_data_sets_that_are_all_missing_share_nothing():
    found = jecga.fit(decay, T, Y[:2] * np.nan, BOUNDS, shared=["life"])
    assert found.status.tolist() == ["too_few_points"] * 2


@pytest.mark.parametrize("budget", [640, 3000])
def test_a_shared_fit_keeps_its_budget(budget):
    calls = []
    found = jecga.fit(
        lambda t, height, life, level: calls.append(0) or decay(t, height, life, level),
        *(T, Y[:3] + np.sin(T), BOUNDS),
        shared=["life"],
        budget=budget,
    )
    assert found.evaluations.max() <= budget and len(calls) <= found.evaluations.sum()
    assert np.isfinite(found.chi_square).all()


@BOTH_WAYS
def test_each_data_set_may_have_its_own_x(compile):
    x = np.random.default_rng(1).uniform(0, 10, (2, 3, 30))
    y = decay(x, 5, 2.5, 1) + NOISE[:6].reshape(x.shape)
    x[0, 0, 20:] = np.nan  # a shorter data set
    found = jecga.fit(decay, x, y, BOUNDS, batched_x=True, compile=compile)
    assert found.points.tolist() == [[20, 30, 30], [30, 30, 30]]
    for place in np.ndindex(2, 3):
        kept = np.isfinite(x[place])
        theirs, covariance = optimize.curve_fit(decay, x[place][kept], y[place][kept], [5, 2, 1])
        np.testing.assert_allclose(found.parameters[place], theirs, rtol=1e-4)
        np.testing.assert_allclose(found.covariance[place], covariance, rtol=1e-3)
    columns = np.moveaxis(found.parameters, -1, 0)[..., None]
    np.testing.assert_allclose(found.residuals, y - decay(x, *columns))
    for new in T, 2 * x:
        np.testing.assert_allclose(found.predict(new), decay(new, *columns))
    assert jecga.plots.fit(found.at(1, 2)).axes[1].get_xlabel() == "x"


@BOTH_WAYS
def test_a_condition_for_each_data_set_and_parameters_that_all_share(compile):
    def activated(x, height, rate, energy):
        t, kelvin = x.values()
        return decay(t, height, np.e ** (energy / kelvin) / rate, 0)

    x = {"t": np.tile(T, (20, 1)), "kelvin": np.linspace(250, 400, 20)}
    y = activated(x | {"kelvin": x["kelvin"][:, None]}, HEIGHTS[:, None], 50, 1500) + NOISE
    bounds = {"height": (0, 20), "rate": jecga.Real(1, 1e4, log=True), "energy": (0, 5000)}
    options = {"batched_x": True, "shared": ["rate", "energy"], "compile": compile}
    found = jecga.fit(activated, x, y, bounds, **options)
    assert abs(found.parameters["energy"][0] - 1500) < 3 * found.errors["energy"][0] < 150


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"shared": ["lifetime"]}, "Did you mean 'life'"),
        ({"shared": True}, "list of the names"),
        ({"batched_x": True}, "must begin with the axes"),
        ({"batched_x": True, "x": (Y, T)}, "np.broadcast_to"),
        ({"batched_x": True, "x": (Y[None], Y[None]), "y": Y[None]}, "images, or curves"),
        ({"batched_x": True, "x": [T, T[:5]]}, "NaN"),
        ({"batched_x": True, "x": Y[:, :9]}, r"the model returns shape \(9,\)"),
    ],
)
def test_refusals(options, text):
    with pytest.raises(jecga.InputError, match=text):
        jecga.fit(**{"model": decay, "x": T, "y": Y, "bounds": BOUNDS} | options)


@contextlib.contextmanager
def compilations():
    seen = []

    def note(name, *_, **labels):
        if name.endswith("backend_compile_duration"):
            seen.append(labels)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


@needs_internals
def test_a_second_call_compiles_nothing_and_sees_what_has_changed():
    response, gain = np.ones(30), 1.0

    def model(t, height, life):
        _, scanned = jax.lax.scan(lambda _, each: (None, each * height), None, response)
        return gain * scanned * jnp.exp(-t / life)

    bounds, t = BOUNDS[:2], T
    for again in False, True:
        # In the second call, one data set needs rounds of the search that none did in the first.
        y = gain * response * decay(t, HEIGHTS[:, None], 2.5, 0)
        y[-1] += again * np.sin(t)
        with compilations() as seen:
            found = jecga.fit(model, t, y, bounds, compile=True)
        assert bool(seen) != again
        np.testing.assert_allclose(found.parameters[:-1], np.c_[HEIGHTS, [2.5] * 20][:-1], 1e-6)
        response[:], gain, t, bounds = np.linspace(1, 2, 30), 3.0, 2 * T, [(0, 30), (1, 9)]
    with pytest.raises(jecga.InputError, match="changed since the fit"):
        gain = 4.0
        found.intervals()
