"""`fit`, against SciPy's `curve_fit` and cases that can be worked by hand."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit
from support import GPU

import jecga

X = np.linspace(0, 10, 60)
TRUTH, BOUNDS = np.array([2.0, 5.3, 0.2, 0.5]), [(0, 5), (0.5, 9), (0, 1), (-2, 2)]


def ringing(x, height, frequency, decay, level, xp=np):
    return height * xp.sin(frequency * x) * xp.exp(-decay * x) + level


def traced(x, *parameters):
    return ringing(x, *parameters, xp=jnp)


def line(x, slope, level):
    return slope * x + level


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(0, 0.1, (*shape, len(X)))


Y = ringing(X, *TRUTH) + noise()
CORRELATED = 0.01 * 0.5 ** abs(np.subtract.outer(*[np.arange(60)] * 2))


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("sigma", [None, 0.3, np.linspace(0.05, 0.4, 60), CORRELATED])
def test_it_needs_no_start_to_give_what_curve_fit_gives_from_the_truth(sigma, absolute):
    calls, options = [], {"sigma": sigma, "absolute_sigma": absolute}

    def counted(x, *parameters):
        calls.append(parameters)
        return ringing(x, *parameters)

    popt, pcov = found = jecga.fit(counted, X, Y, BOUNDS, **options)
    theirs, covariance = curve_fit(ringing, X, Y, TRUTH, xtol=1e-14, ftol=1e-14, **options)
    np.testing.assert_allclose(popt, theirs, rtol=1e-5)
    np.testing.assert_allclose(pcov, covariance, atol=1e-4 * covariance.diagonal().min())
    np.testing.assert_allclose(found.errors**2, covariance.diagonal(), rtol=1e-4)
    assert (found.success, found.degrees_of_freedom, found.alternatives) == (True, 56, [])
    assert found.evaluations == len(calls) < 8000
    lower, upper = np.transpose(BOUNDS)
    assert np.all((lower <= calls) & (calls <= upper))


def test_a_line_by_hand():
    found = jecga.fit(line, [0, 1, 2, 3], [0, 1, 1, 3], [(-9, 9)] * 2)
    np.testing.assert_allclose(found.parameters, [0.9, -0.1], atol=1e-6)
    assert (found.chi_square, found.reduced_chi_square) == pytest.approx((0.7, 0.35))
    np.testing.assert_allclose(found.covariance, 0.35 * np.array([[0.2, -0.3], [-0.3, 0.7]]), 1e-5)
    assert found.correlations[0, 1] == pytest.approx(-0.3 / 0.14**0.5)
    for text in "slope = 0.90 +/- 0.26", "level = -0.10 +/- 0.49", "slope, level: -0.802":
        assert text in found.summary()
    np.testing.assert_allclose(found.predict([10]), [8.9], 1e-5)


def test_names_and_parameters_that_are_fixed_or_at_a_bound():
    bounds = {"level": jecga.Real(0.5, 0.5), "decay": jecga.Real(0.25, 1, log=True)}
    bounds |= {"frequency": (0.5, 9), "height": jecga.Real(0, 5)}
    found = jecga.fit(ringing, X, Y, bounds)
    theirs, covariance = curve_fit(lambda x, *p: ringing(x, *p, 0.25, 0.5), X, Y, TRUTH[:2])
    assert found.parameters == pytest.approx(
        {"level": 0.5, "decay": 0.25, "frequency": theirs[1], "height": theirs[0]}, rel=1e-5
    )
    assert [name for name, holds in found.at_bound.items() if holds] == ["decay"]
    assert found.errors["level"] == 0 and np.isnan(found.errors["decay"])
    assert found.errors["height"] ** 2 == pytest.approx(covariance[0, 0] * 58 / 57, rel=1e-3)
    assert "0.5 (fixed)" in found.summary() and "0.25 (at a bound" in found.summary()


def test_parameters_that_the_data_cannot_determine_get_no_error():
    y = 6 * X + 1 + noise()
    found = jecga.fit(lambda x, a, b, c, unused: a * b * x + c, X, y, [(0.1, 9)] * 4)
    assert found.undetermined.tolist() == [True, True, False, True]
    assert np.isnan(found.errors).tolist() == [True, True, False, True]
    assert found.errors[2] == pytest.approx(curve_fit(line, X, y)[1][1, 1] ** 0.5, rel=0.03)
    assert found.alternatives == []
    assert found.summary().count("undetermined") == 3


def test_an_alias_is_an_alternative():
    x = np.arange(60.0)
    found = jecga.fit(lambda x, a, f: a * np.cos(f * x), x, np.cos(x) + noise(), [(0, 2), (0, 6)])
    (other,) = found.alternatives
    assert sorted([found.parameters[1], other.parameters[1]]) == pytest.approx(
        [1, 2 * np.pi - 1], abs=0.01
    )
    assert other.chi_square == pytest.approx(found.chi_square)
    assert "Other solutions fit about as well" in found.summary()


def test_missing_points_in_every_form_are_left_out_and_counted():
    import pandas as pd

    x, y, sigma = X.copy(), pd.Series(Y, index=X, dtype="Float64"), np.ma.ones(60)
    x[3], y.iloc[5], sigma[7] = np.nan, pd.NA, np.ma.masked
    found = jecga.fit(ringing, pd.Series(x), y, BOUNDS, sigma=sigma)
    kept = ~np.isin(np.arange(60), [3, 5, 7])
    np.testing.assert_allclose(found[0], curve_fit(ringing, X[kept], Y[kept], TRUTH)[0], rtol=1e-4)
    assert (found.points, found.missing) == (57, 3)
    assert "57 points (3 left out)" in found.summary()


def test_complex_values_and_several_predictors():
    import pandas as pd

    def impedance(x, resistance, time):
        return resistance / (1 + 1j * x * time)

    y = impedance(X, 3, 0.4) + (noise() + 1j * noise(seed=1)) / 10
    found = jecga.fit(impedance, X, y, [(0, 10), (0, 5)])

    def parts(x, *parameters):
        return impedance(x, *parameters).view(float)

    theirs, covariance = curve_fit(parts, X, y.view(float), [3, 0.4])
    np.testing.assert_allclose(found.parameters, theirs, rtol=1e-6)
    np.testing.assert_allclose(found.covariance, covariance, rtol=1e-3)
    assert len(jecga.plots.fit(found).axes[0].get_legend().get_texts()) == 4

    table = pd.DataFrame({"u": X, "v": X[::-1] ** 2})
    y = 2 * np.exp(-0.3 * table.u) + 0.1 * table.v
    for x, u, v in (table, "u", "v"), ((table.u, table.v), 0, 1):

        def plane(x, a, rate, b, u=u, v=v):
            return a * np.exp(-rate * x[u]) + b * x[v]

        found = jecga.fit(plane, x, y, [(0, 5)] * 3, budget=1500)
        np.testing.assert_allclose(found.parameters, [2, 0.3, 0.1], rtol=1e-6)
        assert jecga.plots.fit(found).axes[1].get_xlabel() == "point"


@pytest.mark.parametrize(
    "model",
    [
        lambda x, a, rate: (a * np.exp(-rate * x)).astype(np.float32),
        lambda x, a, rate: [float(f"{a * math.exp(-rate * each):.6g}") for each in x],
        lambda x, a, rate: a * np.exp(np.multiply(x, -rate, out=x)),
        lambda x, a, rate: x.at[:].set(a) * jnp.exp(-rate * x),
    ],
    ids=["float32", "six digits", "in place", "JAX's arrays"],
)
def test_untidy_models(model):
    y = 2 * np.exp(-0.3 * X) + noise()
    found = jecga.fit(model, X, y, [(0, 5), (-80, 80)], budget=1000)
    theirs, covariance = curve_fit(lambda x, a, rate: a * np.exp(-rate * x), X, y)
    np.testing.assert_allclose(found.parameters, theirs, rtol=2e-3)
    np.testing.assert_allclose(found.errors**2, covariance.diagonal(), rtol=0.03)


def test_an_offset_far_larger_than_its_range_and_an_open_bound():
    def peak(x, height, at):
        return height * np.exp(-((x - at) ** 2))

    y = peak(X, 2, 4) + noise()
    near = jecga.fit(peak, X, y, [(0, None), (0, 10)], p0=[1, 1])
    far = jecga.fit(peak, X + 1e9, y, [(0, 5), (1e9, 1e9 + 10)])
    np.testing.assert_allclose(far.parameters - [0, 1e9], near.parameters, rtol=1e-4)
    np.testing.assert_allclose(far.errors, near.errors, rtol=1e-3)


def test_an_image_from_a_memory_map_with_bad_pixels(tmp_path):
    frequencies = np.linspace(1, 8, 6).reshape(2, 3)
    y = np.memmap(tmp_path / "image", np.float32, "w+", shape=(2, 3, 60))
    y[:] = ringing(X, 2, frequencies[..., None], 0.2, 0.5) + noise(2, 3)
    y[0, 1, 3:], sigma = np.nan, np.full(y.shape, 0.1)
    sigma[1, 0, 9] = 0
    found = jecga.fit(ringing, X, y, BOUNDS, sigma=sigma)
    good = "converged"
    assert found.status.tolist() == [[good, "too_few_points", good], ["bad_sigma", good, good]]
    assert found.covariance.shape == (2, 3, 4, 4) and found.alternatives.shape == (2, 3)
    expected = np.where(found.success, frequencies, np.nan)
    np.testing.assert_allclose(found.parameters[..., 1], expected, atol=0.05)
    assert np.isnan(found.errors[~found.success]).all()
    alone = jecga.fit(ringing, X, y[1, 2], BOUNDS, sigma=0.1)
    np.testing.assert_allclose(found.at(1, 2).errors, alone.errors, rtol=1e-5)
    assert "4 converged" in found.summary() and "frequency = " in found.at(1, 2).summary()
    data, _ = jecga.plots.fit(found.at(1, 2)).axes
    np.testing.assert_array_equal(data.containers[0][0].get_ydata(), y[1, 2])
    with pytest.raises(jecga.InputError, match=r"found\.at"):
        jecga.plots.fit(found)


@pytest.mark.parametrize("device", ["cpu", pytest.param(GPU, marks=pytest.mark.slow)])
def test_many_compiled_fits_have_intervals_that_cover_the_truth_as_they_should(device):
    y = ringing(X, *TRUTH) + noise(1000)
    found = jecga.fit(traced, X, y, BOUNDS, compile=True, device=device)
    assert found.success.all()
    covered = np.mean(abs(found.parameters - TRUTH) < found.errors, axis=0)
    np.testing.assert_allclose(covered, 0.683, atol=3 * (0.683 * 0.317 / 1000) ** 0.5)
    for row in 0, 999:
        theirs, covariance = curve_fit(ringing, X, y[row], TRUTH)
        np.testing.assert_allclose(found.parameters[row], theirs, rtol=1e-4)
        np.testing.assert_allclose(found.errors[row] ** 2, covariance.diagonal(), rtol=1e-3)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("budget", [160, 400])
def test_a_budget_is_kept_and_one_too_small_to_converge_is_said(budget, seed):
    """With data of 0, or a start very near 0, a step too short to be felt must not end it."""

    def valley(x, a, b, c):
        return np.array([1e3 * (b - a**2), 1e3 * (c - b**2), 1 - a, 0])

    with pytest.warns(UserWarning, match="still gaining"):
        found = jecga.fit(valley, None, np.zeros(4), [(-30, 30)] * 3, budget=budget, seed=seed)
    assert (found.status, found.success) == ("budget", False)
    assert found.evaluations <= budget


def ramp(x, a, b):
    return np.maximum(a * x + b, 0)


def decay(x, height, rate, level):
    return height * np.exp(-rate * x) + level


def buffered(x, height, rate, level, buffer=X.copy()):  # noqa: B008
    buffer[:] = decay(x, height, rate, level)
    return buffer


@pytest.mark.parametrize(
    ("model", "x", "truth", "bounds"),
    [
        (ramp, X, [2, -6], [(0, 10), (-10, 100)]),
        (decay, X, [3, 0.5, 1], [(0, 10), (0, 1e6), (-5, 5)]),
        (decay, X * 1e12, [3, 0.5e-12, 1], [(0, 10), (0, 1), (-5, 5)]),
        (buffered, X, [3, 0.5, 1], [(0, 10), (0, 3), (-5, 5)]),
    ],
    ids=["linear only in places", "wide", "tiny", "one output array"],
)
def test_models_that_could_mislead_it(model, x, truth, bounds):
    y = model(x, *truth) + noise()
    found = jecga.fit(model, x, y, bounds)
    theirs, covariance = curve_fit(lambda *given: model(*given).copy(), x, y, truth)
    np.testing.assert_allclose(found.parameters, theirs, rtol=1e-4)
    np.testing.assert_allclose(found.errors**2, covariance.diagonal(), rtol=0.01)


def test_a_line_through_a_minute_of_unix_time():
    y = 2 * np.arange(60) + noise()
    found = jecga.fit(line, 1.7e9 + np.arange(60), y, [(-10, 10), (-1e11, 1e11)])
    (slope, _), covariance = np.polyfit(np.arange(60), y, 1, cov=True)
    assert found.parameters[0] == pytest.approx(slope, abs=1e-5)
    assert found.errors[0] ** 2 == pytest.approx(covariance[0, 0], rel=0.01)


def test_a_jump_and_a_sum_at_a_bound_get_no_tiny_errors():
    def jump(x, slope, at):
        return np.where(x < at, 0, slope * (x - at) + 2)

    def twice(x, height, one, other):
        return height * np.exp(-(one + other) * x / 7)

    for seed in range(10):
        y = jump(X, 1, 4.3) + 2 * noise(seed=seed)
        assert jecga.fit(jump, X, y, [(0, 10)] * 2).errors[1] > 0.02
        y, bounds = twice(X, 2, 3, 0.5) + noise(seed=seed), [(0, 10), (0, 5), (0, 5)]
        found = jecga.fit(twice, X, y, bounds, p0=[2, 0, 3.5], budget=600)
        assert found.undetermined.tolist() == [False, True, True]


def test_labels_and_indices_reach_the_model_as_they_are():
    import pandas as pd

    x = {"label": pd.Series(["1", "2"] * 30), "group": np.arange(60) // 30}

    def grouped(x, step, levels):
        return np.where(x["label"] == "1", step, 0) + levels[x["group"]]

    bounds = {"step": (0, None), "levels": jecga.Real(-9, 9, shape=2)}
    y = np.tile([3, 0], 30) + np.repeat([1, 2], 30)
    found = jecga.fit(grouped, x, y, bounds, p0={"step": 1, "levels": [0, 0]})
    np.testing.assert_allclose(found[0], [3, 1, 2], rtol=1e-6)


def in_place(x, a, b):
    alias = x
    alias += 1
    return a * x + b


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"y": Y[:-1]}, r"y has shape \(59,\), and the model returns shape \(60,\)"),
        ({"y": ["a"] * 60}, "not an array of numbers"),
        ({"sigma": np.arange(60)}, "sigma is 0"),
        ({"sigma": np.ones(7)}, r"sigma has shape \(7,\)"),
        ({"sigma": -np.eye(60)}, "positive definite"),
        ({"x": X[:3], "y": Y[:3]}, "3 points with values, for 4 free parameters"),
        ({"bounds": BOUNDS[:3]}, "The bounds give 3 parameters"),
        ({"bounds": ([0] * 4, [9] * 4)}, "the form that curve_fit takes"),
        ({"bounds": [(0, np.inf)] * 4}, "height lacks a bound"),
        ({"bounds": {"height": jecga.Integer(0, 3)}}, "use jecga.minimize"),
        ({"p0": [9, 1, 0, 0]}, "p0 puts height outside"),
        ({"budget": 10}, "too small"),
        ({"device": "gpu"}, "needs compile=True"),
        ({"compile": True}, "leave out compile=True"),
        ({"model": lambda x, *p: x * np.nan}, "NaN or infinity at every point"),
        ({"model": lambda x, *p: x * 1j}, "complex values, and y is real"),
        ({"model": in_place, "bounds": BOUNDS[:2], "compile": True}, "other values with JAX"),
    ],
)
def test_refusals(changes, text):
    with pytest.raises(jecga.InputError, match=text):
        jecga.fit(**{"model": ringing, "x": X, "y": Y, "bounds": BOUNDS} | changes)
