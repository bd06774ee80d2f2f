import lmfit
import numpy as np
import pytest
from common import START, T, decay, hubers_variance
from numpy.testing import assert_allclose
from scipy import optimize, stats

import lsqx


def noisy(rng, *batch, noise=0.15):
    return decay(T, 3, 1.2, 0.5) + rng.normal(0, noise, (*batch, len(T)))


def rises(cost, fit):
    """Of the cost, minimised by SciPy at each limit."""
    found = []
    for i, limit in ((i, limit) for i, pair in enumerate(fit.intervals) for limit in pair):
        others = np.delete(fit.params, i)
        least = optimize.minimize(
            lambda p, i=i, v=limit: cost(np.insert(p, i, v)), others, method="Nelder-Mead", tol=1e-9
        )
        found.append(least.fun - cost(fit.params))
    return found


@pytest.mark.always_jitted
@pytest.mark.long_on("jax-32-jit")
def test_limits_are_lmfits_and_a_bad_pixel_harms_no_other(on, rng):
    y = noisy(rng, 3)
    y[0], y[2, 3:9] = np.nan, np.nan
    fit = on.run(lsqx.fit, decay, T, y, START, intervals=0.95)
    limits, params = on.host(fit.intervals), on.host(fit.params)
    assert np.isnan(limits[0]).all()
    for i in (1, 2):
        theirs = lmfit.Model(decay).fit(y[i], t=T, **dict(zip(fit.names, START)), nan_policy="omit")
        expected = np.array([[low[1], high[1]] for low, _, high in theirs.conf_interval(sigmas=[0.95]).values()])
        assert_allclose(limits[i] - params[i, :, None], expected - params[i, :, None], 5e-3)


@pytest.mark.parametrize("loss", ["linear", "poisson", "soft_l1"])
def test_with_known_noise_the_cost_rises_by_the_quantile_of_chi2(loss, rng):
    y = rng.poisson(decay(T, 12, 1, 2)) if loss == "poisson" else noisy(rng)
    costs = {
        "linear": lambda f: np.sum(((y - f) / 0.15) ** 2),
        "soft_l1": lambda f: 2 * np.sum(np.hypot(1, (y - f) / 0.15)),
        "poisson": lambda f: -2 * np.sum(stats.poisson.logpmf(y, f)),
    }
    fit = lsqx.fit(decay, T, y, START, loss=loss, sigma=None if loss == "poisson" else 0.15, intervals=0.9)
    variance = hubers_variance(loss, (y - decay(T, *fit.params)) / 0.15) if loss == "soft_l1" else 1
    assert_allclose(rises(lambda p: costs[loss](decay(T, *p)), fit), variance * stats.chi2.ppf(0.9, 1), 2e-3)


@pytest.mark.parametrize("count", [5, 5000])
@pytest.mark.parametrize("scale", [1, 1e-30])
def test_a_line_has_students_intervals(count, scale, rng):
    x, y = np.linspace(0, 1, count), scale * rng.normal(size=count)
    line = stats.linregress(x, y)
    widths = stats.t.ppf(0.995, count - 2) * np.array([line.intercept_stderr, line.stderr])
    for model, p0 in ((lambda x, a, b: a + b * x, [1, 1]), (lsqx.bases.Polynomial(1), None)):
        fit = lsqx.fit(model, x, y, p0, intervals=0.99)
        assert_allclose(fit.intervals - fit.params[:, None], np.outer(widths, [-1, 1]), 1e-4)


def test_a_limit_that_never_closes_is_the_bound_or_infinite():
    x, y = np.arange(1.0, 7), np.array([1.1, 1.9, 3.1, 3.7, 4.9, 5.5])
    call = lambda x, v, k: v * x / (k + x), x, y, [20, 20]
    fit = lsqx.fit(*call, sigma=0.3, intervals=0.95)
    assert fit.success
    assert np.all(fit.intervals[:, 1] == np.inf)
    assert np.all((fit.intervals[:, 0] > 0) & (fit.intervals[:, 0] < fit.params))
    assert "never closes" in str(fit)
    assert lsqx.fit(*call, sigma=0.3, intervals=0.95, bounds={"k": (0, 300)}).intervals[1, 1] == 300


def test_a_profile_that_fails_says_so(rng):
    y = np.array([[0.02], [2.0]]) * T
    fit = lsqx.fit(lambda x, a: np.sqrt(a) * x, T, y, [1], sigma=1, intervals=0.95)
    width = stats.norm.ppf(0.975) / np.sqrt(T @ T)
    assert_allclose(fit.intervals[:, 0], [[np.nan, (0.02 + width) ** 2], [(2 - width) ** 2, (2 + width) ** 2]], 1e-3)
    assert ["could not be found" in text for text in fit.message] == [True, False]


def test_fixed_and_constrained_parameters(rng):
    fit = lsqx.fit(decay, T, noisy(rng), [3, 1, 0.5], fixed=["offset"], intervals=0.9)
    assert fit.intervals[2].tolist() == [0.5, 0.5]
    options = {"constraints": ([1, 1], 1), "bounds": (0, np.inf), "sigma": 30, "intervals": 0.9}
    shares = lsqx.fit(lambda x, a, b: a * x + b * np.cos(x), T, 0.5 * (T + np.cos(T)), [0.2, 0.8], **options)
    assert_allclose(shares.intervals, [[0, 1], [0, 1]], atol=1e-4)


def test_limits_within_rounding_are_the_value(rng):
    exact = lsqx.fit(decay, T, decay(T, rng.uniform(1, 3, (40, 1)), 1.2, 0.5), START, intervals=0.95)
    assert_allclose(exact.intervals, np.stack([exact.params] * 2, axis=-1), 1e-12)
    y = noisy(rng)
    pinned = lsqx.fit(decay, T, y, START, constraints=([[1, 0, 1], [1, 0, -1]], [3.5, 2.5]), intervals=0.95)
    assert_allclose(pinned.intervals, lsqx.fit(decay, T, y, [3, 1, 0.5], fixed=[0, 2], intervals=0.95).intervals, 1e-4)


def test_printed_limits_keep_the_digits_that_tell_them_apart():
    fit = lsqx.fit(lambda x, a: a + 0 * x, np.arange(4), [6562.9] * 4, [1], sigma=0.2, intervals=0.95)
    assert "[6562.7, 6563.1]" in str(fit)


def test_mistakes(rng):
    for level in (95, True, 0, "0.9"):
        with pytest.raises(ValueError, match="between 0 and 1"):
            lsqx.fit(decay, T, noisy(rng), START, intervals=level)
    with pytest.raises(ValueError, match="shared cannot be combined with intervals"):
        lsqx.fit(decay, T, noisy(rng, 2), START, intervals=0.9, shared=["rate"])
    with pytest.raises(AttributeError, match=r"intervals=0\.95"):
        _ = lsqx.fit(decay, T, noisy(rng), START).intervals
