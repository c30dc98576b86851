"""Input to `fit` is read one way, or refused."""

import inspect
import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import jecga
from jecga import InputError, plots
from jecga._fit.parameters import checked_parameters

T = np.linspace(0, 5, 12)
BOUNDS = [(0, 10), (0, 5)]
WELLS = [f"well{number}" for number in range(1, 13)]


def decay(t, height, rate):
    return height * np.exp(-rate * t)


Y = decay(T, 3, 0.7) + np.random.default_rng(0).normal(0, 0.05, 12)
BEST, COVARIANCE = optimize.curve_fit(decay, T, Y, sigma=0.05, absolute_sigma=True)


def fit(**changes):
    return jecga.fit(**{"model": decay, "x": T, "y": Y, "bounds": BOUNDS, "budget": 400} | changes)


def sides(bounds, p0=(1, 1)):
    box = checked_parameters(decay, bounds, p0).box
    return [box.lower.tolist(), box.upper.tolist()]


CONTAINERS = {
    "tuples": lambda rows: tuple(map(tuple, rows)),
    "lists": lambda rows: list(map(list, rows)),
    "tuple of lists": lambda rows: tuple(map(list, rows)),
    "arrays": lambda rows: list(map(np.array, rows)),
    "array": np.array,
    "table": pd.DataFrame,
}


@pytest.mark.parametrize("container", CONTAINERS)
@settings(derandomize=True, deadline=None)
@given(ends=st.lists(st.integers(-3, 3), min_size=4, max_size=4))
def test_two_by_two_bounds_are_never_read_otherwise_than_they_may_be_meant(container, ends):
    rows = np.reshape(ends, (2, 2))
    as_pairs = np.all(rows[:, 0] <= rows[:, 1]) and np.any(rows[:, 0] < rows[:, 1])
    bounds = CONTAINERS[container](rows.tolist())
    if np.all(rows[0] < rows[1]) and rows[0, 1] != rows[1, 0]:
        with pytest.raises(InputError, match=r"curve_fit's \(lower, upper\).*pairs"):
            sides(bounds, None)
    elif as_pairs and np.any(rows[0] > rows[1]):
        assert sides(bounds, None) == rows.T.tolist()


@pytest.mark.parametrize(
    ("bounds", "read"),
    [
        ([(0, 3), (0.5, 8)], [[0, 0.5], [3, 8]]),
        ([(2, 2), (0.5, 8)], [[2, 0.5], [2, 8]]),
        (zip([0, 0.5], [3, 8], strict=True), [[0, 0.5], [3, 8]]),
        (((0, 5), (0, 9)), [[0, 0], [5, 9]]),
        (np.array([[0, 5], [0, 9]]), [[0, 0], [5, 9]]),
        (((0, None), (1, None)), [[0, 1], [np.inf, np.inf]]),
        (optimize.Bounds([0, 0], [10, 20]), [[0, 0], [10, 20]]),
        (pd.DataFrame([[0, 3], [0.5, 8]], ["rate", "height"]), [[0.5, 0], [8, 3]]),
        (pd.DataFrame([[0, 3], [0.5, 8]], ["height", "rate"]), [[0, 0.5], [3, 8]]),
        (pd.Series({"rate": (0, 3), "height": (0.5, 8)}), [[0.5, 0], [8, 3]]),
    ],
)
def test_bounds_with_one_reading_are_taken(bounds, read):
    assert sides(bounds) == read


@pytest.mark.parametrize(
    "bounds",
    [(0, np.inf), [1, 1], (0, [10, 5]), [(0, 0), (10, 20)], [(1, 1), (np.inf, np.inf)]],
)
def test_other_forms_of_curve_fit_are_refused(bounds):
    with pytest.raises(InputError, match="curve_fit"):
        sides(bounds)


def test_a_list_of_tuples_is_refused_only_if_its_reading_holds_the_answer_back():
    for bounds in [(0.1, 0.1), (10, 20)], [(1, 2), (4, 5)], [(-1, 0), (10, 20)]:
        with pytest.raises(InputError, match="curve_fit"):
            fit(bounds=bounds)
    swapped = fit(model=lambda t, rate, height: decay(t, height, rate), bounds=[(0, 1), (2, 9)])
    np.testing.assert_allclose(swapped.parameters, BEST[::-1], rtol=1e-4)
    assert fit(bounds=[(0, 2), (0.1, 5)]).at_bound.tolist() == [True, False]


def test_a_guess_is_read_by_the_names_that_it_has():
    for p0 in {"rate": 1, "height": 7}, pd.Series({"rate": 1, "height": 7}), pd.Series([7, 1]):
        assert checked_parameters(decay, BOUNDS, p0).p0.tolist() == [7, 1]
    table = pd.DataFrame({"rate": [1, 2], "height": [7, 8]})
    assert checked_parameters(decay, BOUNDS, table).p0.tolist() == [[7, 1], [8, 2]]
    with pytest.raises(InputError, match=r"the parameters, \['height', 'rate'\]"):
        fit(p0=pd.Series({"rate": 1, "amplitude": 2}))


def keywords_of(*functions):
    kinds = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY
    listed = (inspect.signature(function).parameters.values() for function in functions)
    return {each.name for parameters in listed for each in parameters if each.kind in kinds}


LMFIT = """data params weights method iter_cb scale_covar verbose fit_kws nan_policy calc_covar
    max_nfev coerce_farray fcn args kws reduce_fcn"""


def test_every_keyword_of_scipy_and_lmfit_is_told_what_takes_its_place():
    theirs = keywords_of(optimize.curve_fit, optimize.least_squares, optimize.leastsq)
    for name in (theirs | set(LMFIT.split())) - keywords_of(jecga.fit):
        with pytest.raises(InputError, match=f"fit takes no {name}=: "):
            fit(**{name: 1})
    with pytest.raises(InputError, match="give the function as model="):
        jecga.fit(f=decay, xdata=T, ydata=Y)
    with pytest.raises(InputError, match="needs bounds="):
        jecga.fit(decay, T, Y, p0=[1, 1])
    with pytest.raises(InputError, match="give p0= and sigma= by name"):
        jecga.fit(decay, T, Y, [1, 1], bounds=BOUNDS)
    with pytest.raises(InputError, match="Did you mean 'sigma'"):
        fit(sigmas=1)


class Labelled(np.ndarray):
    """It has the `dims` and `coords` of xarray."""

    def __new__(cls, values, dims, **coords):
        self = np.asarray(values).view(cls)
        self.dims, self.coords = dims, coords
        return self


def wells(values):
    return pd.Series(values, WELLS)


MANY = np.tile(Y, (12, 1))
MISALIGNED = {
    "y": {"x": wells(T), "y": wells(Y).sort_index()},
    "sorted x": {"x": pd.Series(T)[::-1], "y": pd.Series(Y)},
    "other rows dropped": {"x": wells(T).drop("well2"), "y": wells(Y).drop("well7")},
    "sigma": {"y": wells(Y), "sigma": wells(T + 1).sort_index()},
    "sigma and x": {"x": wells(T), "sigma": wells(T + 1).sort_index()},
    "covariance": {"y": wells(Y), "sigma": pd.DataFrame(np.eye(12), WELLS[::-1], WELLS[::-1])},
    "predictors": {
        "model": lambda x, *p: decay(x["t"], *p) + 0 * x["u"][0],
        "x": {"t": wells(T), "u": wells(T).sort_index()},
    },
    "table": {
        "model": lambda x, *p: decay(x.t.to_numpy(), *p),
        "x": wells(T).to_frame("t"),
        "y": wells(Y).sort_index(),
    },
    "result": {"model": lambda x, *p: decay(x.t, *p).sort_index(), "x": wells(T).to_frame("t")},
    "columns": {"x": wells(T), "y": pd.DataFrame(MANY[:3], columns=WELLS[::-1])},
    "rows": {"y": [wells(Y), wells(Y).sort_index()]},
    "guesses": {"y": pd.DataFrame(MANY, WELLS), "p0": pd.DataFrame(np.ones((12, 2)), WELLS[::-1])},
    "square table": {"y": pd.DataFrame(MANY.T, T)},
    "coordinates": {"x": Labelled(T, ["t"], t=T), "y": Labelled(Y, ["t"], t=T[::-1])},
    "dimensions": {"x": Labelled(T, ["t"]), "y": Labelled(MANY, ["t", "pixel"])},
}


@pytest.mark.parametrize("case", MISALIGNED)
def test_labels_that_pair_values_otherwise_than_their_positions_are_refused(case):
    with pytest.raises(InputError, match=r"index|dimension"):
        fit(**MISALIGNED[case])


@pytest.mark.parametrize(
    "changes",
    [
        {"x": wells(T), "y": wells(Y), "sigma": wells(np.ones(12))},
        {"x": pd.Series(T), "y": pd.Series(Y, range(1, 13))},
        {"x": pd.Series(T, range(20, 32)), "y": wells(Y)},
        {"x": pd.Series(T, [np.nan] * 12), "y": pd.Series(Y, [np.nan] * 12)},
        {"x": pd.Index(T), "y": pd.DataFrame(MANY, WELLS, T)},
        {"x": Labelled(T, ["t"], t=T), "y": Labelled(MANY[:2], ["pixel", "t"], t=T)},
        {"model": lambda x, *p: decay(x.unit, *p), "x": pd.DataFrame({"unit": T})},
    ],
)
def test_labels_that_agree_or_say_nothing_are_taken(changes):
    np.testing.assert_allclose(fit(**changes).parameters / BEST, 1, rtol=1e-5)


DATES = pd.date_range("2024-02-20", periods=12)


@pytest.mark.parametrize(
    ("x", "times"),
    [
        (DATES, lambda dates: (dates - dates[0]).days.to_numpy() * T[1]),
        (pd.Series(DATES), lambda dates: (dates - dates.iloc[0]).dt.days * T[1]),
        (DATES, lambda dates: (dates - dates[0]).astype("timedelta64[D]").astype(float) * T[1]),
        (wells(T), lambda t: t.values),
        (wells(T), lambda t: t - t[0]),
        (pd.Series(T), lambda t: t / t.std() * T.std(ddof=1)),
        (pd.Series(range(12)), lambda n: np.full_like(n, T[1]) * n.to_numpy()),
        (SimpleNamespace(t=T), lambda x: x.t),
    ],
)
def test_a_model_gets_the_x_that_it_was_written_for(x, times):
    found = fit(model=lambda x, *p: decay(times(x), *p), x=x)
    np.testing.assert_allclose(found.parameters, BEST, rtol=1e-5)
    np.testing.assert_allclose(found.predict(x), decay(T, *BEST), rtol=1e-4)
    assert plots.fit(found).axes


def test_masks_count_wherever_they_are():
    x = np.ma.array(np.r_[T, 99], mask=np.arange(13) == 12)
    found = fit(model=lambda x, *p: decay(x / x.max() * 5, *p), x=x, y=[*Y, 7])
    np.testing.assert_allclose(found.parameters, BEST, rtol=1e-5)
    assert fit(y=[[*Y[:-1], np.ma.masked], Y]).missing.tolist() == [1, 0]
    for changes in {"p0": np.ma.masked_equal([1, 2], 2)}, {"bounds": np.ma.masked_equal(BOUNDS, 5)}:
        with pytest.raises(InputError, match=r"finite number|masked"):
            fit(**changes)


class Quantity(np.ndarray):
    def __new__(cls, values, unit, attribute="unit"):
        self = np.asarray(values, float).view(cls)
        setattr(self, attribute, unit)
        return self


@pytest.mark.parametrize("attribute", ["unit", "units"])
def test_units_must_be_the_same(attribute):
    def of(values, unit):
        return Quantity(values, unit, attribute)

    volts = {"x": of(T, "s"), "y": of(Y, "V"), "absolute_sigma": True}
    found = fit(**volts, sigma=of(0.05, "V"), model=lambda *given: of(decay(*given), "V"))
    np.testing.assert_allclose(found.covariance, COVARIANCE, rtol=1e-4)
    np.testing.assert_array_equal(found.predict(of(T, "s")), found.predict())
    with pytest.raises(InputError, match="unit 'ms'"):
        found.predict(of(T, "ms"))
    for changes in (
        {"sigma": of(50, "mV")},
        {"sigma": [of(50, "mV")] * 12},
        {"sigma": of(50, "mV"), "y": Y},
        {"sigma": of(np.eye(12), "V")},
        {"y": [of(Y, "V"), of(Y, "mV")]},
        {"model": lambda *given: of(decay(*given), "mV")},
        {"p0": [of(1, "mV"), 1]},
        {"bounds": [(0, of(9, "mV")), (0, 5)]},
        {"bounds": {"height": jecga.Real(0, of(9, "mV")), "rate": (0, 5)}},
    ):
        with pytest.raises(InputError, match="has the unit"):
            fit(**volts | changes)


def test_a_square_sigma_for_as_many_data_sets_as_points():
    covariance = 0.05**2 * 0.5 ** abs(np.subtract.outer(range(12), range(12)))
    for matrix in covariance, np.eye(12), np.exp(-(np.subtract.outer(T, T) ** 2) / 50):
        with pytest.raises(InputError, match=re.escape("y[:, None]")):
            fit(y=MANY, sigma=matrix)
    theirs, _ = optimize.curve_fit(decay, T, Y, sigma=covariance)
    np.testing.assert_allclose(fit(y=MANY[:, None], sigma=covariance)[0] / theirs, 1, rtol=1e-5)
    for sigma in np.full((12, 12), 0.05), np.linspace(0.05, 0.1, 12)[:, None] * np.ones(12):
        found = fit(y=MANY, sigma=sigma, absolute_sigma=True)
        np.testing.assert_allclose(found.covariance[0], COVARIANCE, rtol=1e-4)


@pytest.mark.parametrize("short", [lambda rate: rate > 4.5, lambda rate: rate < 4.5])
def test_a_model_that_returns_fewer_values_is_told_to_return_nan(short):
    with pytest.raises(InputError, match="return NaN"):
        fit(model=lambda t, height, rate: decay(t, height, rate)[: 7 if short(rate) else None])
