"""What a `Fit` works out: intervals, derived values, bands, residuals, criteria and tables."""

import pickle
import subprocess
import sys
import threading

import numpy as np
import pytest
from scipy import optimize, stats

import jecga

X = np.linspace(0, 10, 12)
NOISE = np.random.default_rng(0).normal(0, 0.3, (3, 12))
BOUNDS = {"top": (0, 100), "half": (0.01, 100)}


def line(x, slope, level):
    return slope * x + level


def saturation(x, top, half):
    return top * x / (half + x)


Y = saturation(X, 5, 4) + NOISE


def test_a_line_has_the_intervals_and_the_band_of_a_textbook():
    y = 2 * X + 1 + NOISE[0]
    found, theirs = jecga.fit(line, X, y, [(-9, 9)] * 2), stats.linregress(X, y)
    half = stats.t.ppf(0.95, 10) * np.array([[theirs.stderr], [theirs.intercept_stderr]])
    expected = [[theirs.slope], [theirs.intercept]] + half * [-1, 1]
    np.testing.assert_allclose(found.intervals(0.9), expected, rtol=1e-4)

    residuals = y - line(X, theirs.slope, theirs.intercept)
    np.testing.assert_allclose(found.residuals, residuals, atol=1e-7)
    squares, new = residuals @ residuals, np.array([-5, 5, 30.0])
    curve, band = found.predict(new, errors=True)
    np.testing.assert_allclose(curve, line(new, theirs.slope, theirs.intercept))
    leverage = 1 / 12 + (new - 5) ** 2 / np.sum((X - 5) ** 2)
    np.testing.assert_allclose(band**2, squares / 10 * leverage, rtol=1e-6)
    assert found.aic == pytest.approx(12 * np.log(squares / 12) + 4)
    assert found.bic == pytest.approx(12 * np.log(squares / 12) + 2 * np.log(12))

    known = jecga.fit(line, X, y, [(-9, 9)] * 2, sigma=0.3, absolute_sigma=True)
    assert known.aic == pytest.approx(squares / 0.09 + 4)
    assert known.p_value == pytest.approx(stats.chi2.sf(squares / 0.09, 10))


def test_lopsided_intervals_end_where_the_profile_has_risen_enough():
    found = jecga.fit(saturation, X, Y, BOUNDS, sigma=0.3, absolute_sigma=True)
    ends = found.intervals(0.99)["half"]
    assert ends.shape == (3, 2) and list(found.intervals()) == ["top", "half"]
    for y, least, best, (lower, upper) in zip(
        Y, found.chi_square, found.parameters["half"], ends, strict=True
    ):
        assert upper - best > 1.3 * (best - lower)
        for end in lower, upper:
            (squares,) = np.linalg.lstsq(saturation(X, 1, end)[:, None], y)[1]
            assert squares / 0.09 - least == pytest.approx(stats.chi2.ppf(0.99, 1), rel=1e-3)


def test_intervals_where_there_is_no_error_bar():
    def model(x, slope, level, fixed, unused):
        return line(x, slope, level)

    bounds, y = [(None, None), (1.2, 9), (3, 3), (0, None)], 2 * X + 1 + NOISE[0]
    found = jecga.fit(model, X, [y, y * np.nan], bounds, p0=[1, 2, 3, 1], search="local")
    (_, level, fixed, unused), nothing = found.intervals()
    assert found.at_bound[0, 1] and level[0] == 1.2 < level[1] < 2
    assert fixed.tolist() == [3, 3] and unused.tolist() == [0, np.inf]
    assert np.isnan(nothing[[0, 1, 3]]).all()
    assert np.isnan(found.derived(lambda level: level)[1][0])
    assert np.isnan(found.derived(lambda slope, unused: slope + unused)[1][0])
    assert found.derived(lambda slope, fixed: slope * fixed)[1][0] == pytest.approx(
        3 * found.errors[0, 0]
    )


def test_a_derived_value_has_the_error_of_a_fit_that_has_it_as_a_parameter():
    found = jecga.fit(saturation, X, Y, BOUNDS)
    values, errors = found.derived(lambda top, half: top / half)
    for y, value, error in zip(Y, values, errors, strict=True):
        (slope, _), covariance = optimize.curve_fit(lambda x, s, h: s * h * x / (h + x), X, y)
        assert (value, error) == pytest.approx((slope, covariance[0, 0] ** 0.5), rel=1e-3)
    both, errors = found.at(1).derived(lambda half, top: [top, half])
    np.testing.assert_allclose([both, errors], [found.at(1)[0], found.at(1)[1].diagonal() ** 0.5])
    for wrong in (lambda top, other: top), (lambda *values: 0), 3:
        with pytest.raises(jecga.InputError, match="among top, half"):
            found.derived(wrong)
    with pytest.raises(jecga.InputError, match="level=95"):
        found.intervals(95)


def test_complex_residuals_and_bands():
    def impedance(x, resistance, time):
        return resistance / (1 + 1j * x * time)

    y = impedance(X, 3, 0.4) + (NOISE[0] + 1j * NOISE[1]) / 10
    y[3] = np.nan
    found = jecga.fit(impedance, X, y, [(0, 10), (0, 5)])
    np.testing.assert_allclose(found.residuals, y - impedance(X, *found.parameters))
    assert found.predict([0.0], errors=True)[1] == pytest.approx(found.errors[:1] + 0j)


def test_a_table_has_a_row_for_each_data_set():
    found = jecga.fit(saturation, X, np.stack([Y, Y + 0.1]), BOUNDS, sigma=0.3, absolute_sigma=True)
    table = found.to_frame()
    assert list(table.columns[:5]) == ["top", "top_error", "half", "half_error", "status"]
    assert table.loc[(1, 2), "half_error"] == found.errors["half"][1, 2]
    assert table.loc[(1, 2)].tolist() == found.at(1, 2).to_frame().iloc[0].tolist()


def test_a_result_does_not_change_with_the_array_that_was_fitted():
    y = Y[0].copy()
    found = jecga.fit(saturation, X, y, BOUNDS)
    y[:] = 0
    assert np.sum(found.residuals**2) == pytest.approx(found.chi_square)


def test_the_fit_of_a_lambda_works_in_another_process(tmp_path):
    found = jecga.fit(lambda x, top, half: top * x / (half + x), X, Y[0], BOUNDS)
    (tmp_path / "fit").write_bytes(pickle.dumps(found))
    script = "import pickle; print(pickle.load(open('fit', 'rb')).intervals()['top'][1])"
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    assert float(printed) == pytest.approx(found.intervals()["top"][1])


def test_a_model_that_cannot_be_pickled_loses_no_numbers():
    lock = threading.Lock()

    def guarded(x, top, half):
        with lock:
            return saturation(x, top, half)

    found = jecga.fit(guarded, X, Y[0], BOUNDS)
    loaded = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(found))))
    assert loaded.summary() == found.summary()
    assert loaded.derived(lambda top: 2 * top) == found.derived(lambda top: 2 * top)
    with pytest.raises(jecga.InputError, match="model could not be"):
        loaded.predict()
