"""The Poisson likelihood and the robust losses, against SciPy and against the truth."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import jecga

T, BOUNDS = np.linspace(0, 10, 64), [(0, 1000), (0.1, 20), (0, 50)]
ROBUST = ["soft_l1", "huber", "cauchy", "arctan"]


def decay(t, height, life, level=0, xp=np):
    return height * xp.exp(-t / life) + level


def traced(*given):
    return decay(*given, xp=jnp)


def deviance(means, counts):
    return 2 * np.sum(special.kl_div(counts, means))


def test_the_mean_of_counts_by_hand():
    counts = np.array([0, 3, 1, 0, 5, np.nan])
    found = jecga.fit(lambda x, mean: mean, None, counts, [(0, 9)], loss="poisson")
    assert found.parameters[0] == pytest.approx(1.8)
    assert found.errors[0] == pytest.approx(0.6, rel=1e-4)
    assert found.chi_square == pytest.approx(deviance(1.8, counts[:5]))
    rises = [deviance(end, counts[:5]) - found.chi_square for end in found.intervals(0.95)[0]]
    assert rises == pytest.approx([3.8415] * 2, rel=1e-3)
    assert "Deviance is" in found.summary() and jecga.plots.fit(found).axes


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("truth", [[15, 2, 0], [15, 1, 0.3], [900, 0.5, 20]])
def test_counts_give_the_greatest_likelihood(truth, seed):
    counts = np.random.default_rng(seed).poisson(decay(T, *truth))
    theirs = optimize.minimize(
        lambda p: deviance(decay(T, *p), counts),
        np.add(truth, 0.01),
        method="Nelder-Mead",
        bounds=BOUNDS,
        options={"xatol": 1e-8, "fatol": 1e-10},
    )
    for options in {}, {"search": "local", "p0": np.add(truth, 0.5)}:
        found = jecga.fit(decay, T, counts, BOUNDS, loss="poisson", **options)
        assert found.success and found.chi_square <= theirs.fun + 1e-5
        assert found.chi_square == pytest.approx(deviance(found.predict(), counts))


def test_counts_from_another_model_are_a_poor_fit_and_sparse_counts_are_not():
    random, t = np.random.default_rng(0), np.linspace(0, 10, 20_000)
    for level in 0.02, 1.3:  # the deviance is far below its degrees of freedom, and far above
        counts = random.poisson(level, t.shape)
        found = jecga.fit(lambda t, mean: mean, t, counts, [(0, 9)], loss="poisson")
        assert abs(found.reduced_chi_square - 1) > 0.1 and 0.001 < found.p_value < 0.999
    with pytest.warns(UserWarning, match="rule out"):
        counts = random.poisson(20 + 15 * np.sin(3 * T))
        assert jecga.fit(decay, T, counts, BOUNDS, loss="poisson").status == "poor_fit"


def test_a_dark_pixel_is_no_poor_fit():
    found = jecga.fit(decay, T, 0 * T, BOUNDS, loss="poisson")
    assert found.success and found.p_value > 0.99 and not found.predict().any()


def with_outliers(*shape):
    random = np.random.default_rng(0)
    wild = (random.random((*shape, len(T))) < 0.1) * random.normal(0, 10, (*shape, len(T)))
    return decay(T, 30, 2, 5) + random.normal(size=wild.shape) + wild


@pytest.mark.parametrize("loss", ROBUST)
def test_a_robust_loss_gives_what_least_squares_gives(loss):
    y, sigma = with_outliers(), np.linspace(0.5, 2, len(T))
    options = {"loss": loss, "f_scale": 1.5}
    theirs = optimize.least_squares(
        lambda p: (decay(T, *p) - y) / sigma, [30, 2, 5], ftol=1e-14, xtol=1e-14, **options
    )
    found = jecga.fit(decay, T, y, BOUNDS, sigma=sigma, absolute_sigma=True, **options)
    assert found.success and found.chi_square == pytest.approx(2 * theirs.cost, rel=1e-7)
    np.testing.assert_allclose(found.parameters, theirs.x, rtol=1e-3)


def assert_covered(found, truth):
    """Allow three standard errors of a share, and a hundredth for what is only asymptotic."""
    count, (lower, upper) = len(found.status), np.moveaxis(found.intervals(0.95), -1, 0)
    shares = abs(found.parameters - truth) < found.errors, (lower < truth) & (truth < upper)
    for inside, level in zip(shares, (0.683, 0.95), strict=True):
        allowed = 3 * (level * (1 - level) / count) ** 0.5 + 0.01
        np.testing.assert_allclose(inside.mean(axis=0), level, atol=allowed)


def test_two_hundred_photons_give_a_lifetime_without_bias():
    truth = [200 / decay(T, 1, 2).sum(), 2]
    counts = np.random.default_rng(0).poisson(decay(T, *truth), (1000, len(T)))
    found = jecga.fit(traced, T, counts, BOUNDS[:2], loss="poisson", compile=True)
    assert found.success.all() and abs(found.parameters[:, 1].mean() / 2 - 1) < 0.015
    assert abs(np.mean(found.p_value < 0.1) - 0.1) < 0.05
    assert_covered(found, truth)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ROBUST[:3])
def test_robust_errors_cover_the_truth_among_outliers(loss):
    found = jecga.fit(traced, T, with_outliers(1000), BOUNDS, loss=loss, compile=True)
    assert found.success.all()
    assert_covered(found, [30, 2, 5])


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"loss": "linear"}, "squares, poisson"),
        ({"loss": "poisson", "sigma": 1}, "leave out sigma"),
        ({"loss": "poisson", "y": T - 1}, "raw counts"),
        ({"loss": "huber", "f_scale": 0}, "above 0"),
        ({"f_scale": 2}, "no effect"),
        ({"sigma": T**0.5}, 'loss="poisson"'),
    ],
)
def test_refusals(options, text):
    with pytest.raises(jecga.InputError, match=text):
        jecga.fit(**{"model": decay, "x": T, "y": T, "bounds": BOUNDS} | options)
