"""Shared parameters, against SciPy's fit of the one big problem."""

import dask.array as da
import h5py
import numpy as np
import pytest
import xarray as xr
from common import decay, hubers_variance, raised_gauss
from numpy.testing import assert_allclose
from scipy import optimize, special

import lsqx
from lsqx import Status

T = np.linspace(0, 6, 30)
START, SHARED = [2, 3, 1, 0.3], ["k", "j"]


def two_decays(t, a, k, b, j):
    return a * np.exp(-k * t) + b * np.exp(-j * t)


def curves(rng, count=5, noise=0.02):
    a, b = rng.uniform(1, 3, (2, count, 1))
    return two_decays(T, a, 2.5, b, 0.4) + rng.normal(0, noise, (count, len(T)))


def one_big_fit(model, y, start, shared, sigma=None, bounds=(-np.inf, np.inf), fixed=(), loss="linear"):
    """Each problem's parameters, and its block of the covariance."""
    n, kept = np.shape(start)[-1], np.isfinite(y)
    places = np.array([[i if i in shared else i + n * row for i in range(n)] for row in range(len(y))])
    used = np.unique(np.delete(places, list(fixed), axis=1))
    whole = np.broadcast_to(np.array(start, float), (len(y), n)).flatten()

    def residuals(free):
        whole[used] = free
        values = model(T, *whole[places].T[..., None])
        if loss == "poisson":
            return (np.sign(y - values) * np.sqrt(2 * special.kl_div(y, values)))[kept]
        return ((y - values) / (1 if sigma is None else sigma))[kept]

    limits = [np.tile(np.broadcast_to(side, n), len(y))[used] for side in bounds]
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "loss": loss.replace("poisson", "linear")}
    found = optimize.least_squares(residuals, whole[used], "3-point", limits, **tight)
    residuals(found.x)
    cov = np.zeros((len(whole),) * 2)
    scale = 2 * found.cost / (kept.sum() - len(used)) if sigma is None and loss != "poisson" else 1
    cov[np.ix_(used, used)] = np.linalg.inv(found.jac.T @ found.jac) * scale
    return whole[places], cov[places[:, :, None], places[:, None, :]]


@pytest.mark.always_jitted
@pytest.mark.long_on("jax", "jax-jit")
def test_two_rates_in_common(on, rng):
    y = curves(rng)
    y[1, 4:9] = np.nan
    params, cov = one_big_fit(two_decays, y, START, (1, 3))
    fit = on.run(lsqx.fit, two_decays, T, y, START, shared=SHARED)
    on.equal(fit.status, Status.SUCCESS)
    on.close(fit.params, params)
    on.close(fit.cov, cov, rtol=1e-4, atol=1e-10)
    on.close(fit.chi2, np.nansum((two_decays(T, *params.T[..., None]) - y) ** 2, axis=1), rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"sigma": np.linspace(0.01, 0.04, 30)},
        {"bounds": ([0, 0, 0, 0], [2, 9, 9, 9])},
        {"bounds": ([0, 2.8, 0, 0], [9, 9, 9, 9])},
        {"fixed": [2]},
        {"fixed": [3]},
        *({"loss": loss, "sigma": 0.02} for loss in ("soft_l1", "huber", "cauchy", "arctan")),
    ],
    ids=str,
)
def test_options(options, rng):
    y = curves(rng)
    y[2, 7] += 0.5 * ("loss" in options)
    fit = lsqx.fit(two_decays, T, y, START, shared=SHARED, **options)
    is_robust = "loss" in options  # it has several minima, so SciPy starts at ours
    start = fit.params * 1.0001 if is_robust else START
    params, cov = one_big_fit(two_decays, y, start, (1, 3), **options)
    assert fit.success.all()
    assert_allclose(fit.params, params, rtol=1e-4)
    if is_robust:
        cov = cov * hubers_variance(options["loss"], (y - two_decays(T, *params.T[..., None])) / 0.02)
    assert_allclose(fit.cov, cov, rtol=2e-3, atol=1e-9)


def test_peaks_of_one_width_in_counts(rng):
    y = rng.poisson(raised_gauss(T, 40, rng.uniform(2.5, 3.5, (6, 1)), 0.7, 3)).astype(float)
    fit = lsqx.fit(lsqx.models.gaussian, T, y, shared=["sigma"], loss="poisson")
    params, cov = one_big_fit(raised_gauss, y, [40, 3, 0.7, 3], (2,), loss="poisson")
    assert fit.success.all()
    assert_allclose(fit.params, params, rtol=1e-4)
    assert_allclose(fit.stderr, np.sqrt(np.diagonal(cov, 0, 1, 2)), rtol=0.1)  # Fisher's, against the deviance's


@pytest.mark.backends("numpy", "jax", "cupy")
@pytest.mark.long_on("jax")
def test_bad_pixels_spoil_no_others(on, rng):
    y = curves(rng, 8)
    y[5], y[6, 3], y[7, 1:] = np.nan, np.inf, np.nan
    fit, alone = (on.run(lsqx.fit, two_decays, T, part, START, shared=SHARED) for part in (y, y[:5]))
    on.equal(fit.status, [0] * 5 + [Status.NO_DATA, Status.INVALID_INPUT, Status.RANK_DEFICIENT])
    on.close(fit.params[:5], on.host(alone.params))
    on.close(fit.stderr[:5], on.host(alone.stderr), rtol=1e-5)
    assert np.isinf(on.host(fit.stderr)[7]).tolist() == [True, False, True, False]


@pytest.mark.slow
def test_equal_starts_come_apart_and_rates_that_merge_are_no_success(rng):
    y = curves(rng)
    expected = lsqx.fit(two_decays, T, y, START, shared=SHARED)
    fit = lsqx.fit(two_decays, T, y, [1, 1, 1, 1], shared=SHARED)
    assert fit.success.all()
    assert_allclose(fit.chi2, expected.chi2, 1e-4)
    fit = lsqx.fit(two_decays, T, y, [1, 1, 1, 1.00001], shared=SHARED)
    assert not fit.success.any() or np.allclose(fit.chi2, expected.chi2, 1e-4)
    ringing = rng.uniform(1, 3, (5, 1)) * np.exp(-T) * np.cos(T) + rng.normal(0, 0.01, (5, 30))
    assert not lsqx.fit(two_decays, T, ringing, START, shared=SHARED).success.any()


def test_two_lines_may_start_at_one_centre(rng):
    def lines(w, a, narrow, b, broad):
        return a * np.exp(-((w - narrow) ** 2)) + b * np.exp(-(((w - broad) / 4) ** 2))

    w, (a, b) = np.linspace(6550, 6576, 80), rng.uniform(1, 3, (2, 4, 1))
    fit = lsqx.fit(lines, w, lines(w, a, 6563.2, b, 6562.5), [1, 6563, 1, 6563], shared=["narrow", "broad"])
    assert_allclose(fit.params[0, 1::2], [6563.2, 6562.5], atol=1e-5)


def test_a_pixel_whose_squares_overflow_is_left_out(rng):
    y = curves(rng)
    y[4, 5] = 1e160
    fit, alone = (lsqx.fit(two_decays, T, part, START, shared=SHARED) for part in (y, y[:4]))
    assert fit.success.tolist() == [True] * 4 + [False]
    assert_allclose(fit.stderr[:4], alone.stderr, 1e-5)


def test_each_problem_may_bound_a_shared_parameter(rng):
    def statuses(lower, upper):
        return lsqx.fit(two_decays, T, curves(rng, 2), START, shared=SHARED, bounds={"k": (lower, upper)}).status

    assert np.all(statuses(np.array([0, 3]), np.array([2, 4])) == Status.INFEASIBLE)
    assert statuses(np.array([0, np.nan]), 9).tolist() == [Status.SUCCESS, Status.INVALID_INPUT]


def test_a_shared_parameter_that_nothing_determines(rng):
    y = decay(T, rng.uniform(1, 3, (4, 1)), 0.8, 0) + rng.normal(0, 0.01, (4, 30))
    for model, free in [
        (lambda t, a, k, g: decay(t, a * g, k, 0), [1, 0, 1]),
        (lambda t, a, k, g: decay(t, a, k, 0), [0, 0, 1]),
    ]:
        fit = lsqx.fit(model, T, y, [1, 1, 1], shared=["k", "g"])
        assert np.all(fit.status == Status.RANK_DEFICIENT)
        assert np.all(np.isinf(fit.stderr) == free)
        assert_allclose(fit["k"], 0.8, rtol=0.01)


def test_all_shared_a_basis_and_a_complex_parameter(rng):
    y = curves(rng)
    expected = lsqx.fit(two_decays, np.tile(T, 5), y.ravel(), START)
    fit = lsqx.fit(two_decays, T, y, START, shared=[0, 1, 2, 3])
    assert_allclose(fit.params[2], expected.params, rtol=1e-4)
    assert_allclose(fit.stderr[2], expected.stderr, rtol=1e-3)
    assert_allclose(lsqx.fit(lsqx.bases.Polynomial(1), T, y, shared=["c1"])["c1"], np.polyfit(T, y.mean(0), 1)[0])
    z = np.array([[1], [2j]]) * np.exp((-0.3 + 1j) * T)
    assert_allclose(lsqx.fit(lambda t, a, s: a * np.exp(s * t), T, z, [1 + 1j, 0.9j], shared="s")["s"], -0.3 + 1j)


def test_blocks_of_dask_and_of_a_file(rng, tmp_path, monkeypatch):
    y, reads = curves(rng, 12).reshape(3, 4, -1), []
    expected = lsqx.fit(two_decays, T, y, START, shared=SHARED)
    lazy = da.from_array(y, (2, 2, 15)).map_blocks(lambda block: reads.append(1) or block, meta=y[:0, :0, :0])
    labelled = lsqx.fit(two_decays, T, xr.DataArray(lazy, dims=("row", "column", "t")), START, shared=SHARED, dim="t")
    assert labelled["k"].dims == ("row", "column")
    assert not reads
    monkeypatch.setattr("lsqx._inputs.intake.slabs.SLAB_ENTRIES", 150)
    with h5py.File(tmp_path / "y.h5", "w") as file:
        from_file = lsqx.fit(two_decays, T, file.create_dataset("y", data=y), START, shared=SHARED)
    for fit in (labelled.compute(), from_file):
        assert_allclose(fit.params, expected.params, rtol=1e-6)
        assert_allclose(fit.stderr, expected.stderr, rtol=1e-5)


@pytest.mark.slow
def test_derivatives(jax, rng):
    y, direction = curves(rng, 3), rng.normal(size=(3, 30))

    def outcome(y):
        fit = lsqx.fit(two_decays, T, y, START, shared=SHARED, tol=0)
        return fit["k"][0] + fit["a"][1] + 10 * fit.stderr[2, 0] + fit.chi2[1]

    expected = (outcome(y + 1e-5 * direction) - outcome(y - 1e-5 * direction)) / 2e-5
    assert_allclose(np.sum(jax.jit(jax.grad(outcome))(y) * direction), expected, rtol=1e-5)


@pytest.mark.parametrize("options", [{"starts": 4}, {"constraints": ([1, 0, 1, 0], 3)}, {"shared": ["rate"]}])
def test_what_cannot_be_is_refused_by_name(options, rng):
    with pytest.raises(ValueError, match=next(iter(options))):
        lsqx.fit(two_decays, T, curves(rng), START, **{"shared": SHARED} | options)


def drifting(x, a, b, c, k):
    return a + b * x[0] + c * np.exp(-k * x[1])


@pytest.mark.parametrize("span", [10, 600])
@pytest.mark.parametrize("shared", [["b"], ["a", "b"], ["k"], ["a", "b", "k"]], ids="".join)
def test_a_drift_in_unix_time_changes_nothing_else(span, shared, rng):
    u = np.linspace(0, 1, 40)
    y = drifting((u, u), 1, 3, rng.uniform(1, 3, (6, 1)), 3) + rng.normal(0, 0.01, (6, 40))
    late, plain = (
        lsqx.fit(drifting, (t + span * u, u), y, [1.1 - 2.8 * t / span, 2.8 / span, 1, 2], shared=shared)
        for t in (1.7e9, 0)
    )
    assert (late.status == Status.SUCCESS).all()
    assert_allclose(late.stderr[:, 1:], plain.stderr[:, 1:], rtol=1e-3)
    assert np.all(np.abs(late.params - plain.params)[:, 1:] < 0.01 * plain.stderr[:, 1:])


@pytest.mark.backends("numpy", "jax-jit")
@pytest.mark.slow_on("fused")
@pytest.mark.long_on("jax-jit")
@pytest.mark.parametrize(("span", "status"), [(60, Status.SUCCESS), (1e-3, Status.ILL_CONDITIONED)])
def test_a_weak_shared_direction_is_never_called_free(span, status, on, rng):
    u = np.linspace(0, 1, 40)
    y = 1 + 3 * u + rng.normal(0, 0.1, (6, 40))
    fit = on.run(lsqx.fit, lambda x, a, b: a + b * x, 1.7e9 + span * u, y, [0.0, 0], shared=["a", "b"])
    on.equal(fit.status, status)
    if status == Status.SUCCESS:
        line, cov = np.polyfit(np.tile(span * u, 6), y.ravel(), 1, cov=True)
        on.close(fit.params[0, 1], line[0], rtol=1e-5)
        on.close(fit.stderr[0, 1], cov[0, 0] ** 0.5, rtol=1e-5)


def test_a_shared_centre_far_from_zero_is_found_to_its_error(rng):
    u = np.linspace(-0.05, 0.05, 60)
    y = raised_gauss(u, 2, 0.003, 0.01, 1) + rng.normal(0, 0.01, (6, 60))
    late, plain = (lsqx.fit(raised_gauss, t + u, y, [1, t, 0.013, 0], shared=[1, 2]) for t in (1.7e9, 0))
    assert late.success.all()
    assert np.all(np.abs(late.params - [0, 1.7e9, 0, 0] - plain.params) < 0.1 * plain.stderr)


@pytest.mark.slow
def test_shared_unknowns_that_run_away_are_not_called_free(rng):
    """From this start the decay flattens into a parabola, at the price of ever larger terms."""
    u = np.linspace(0, 1, 40)
    y = drifting((u, u), 1, 3, rng.uniform(1, 3, (6, 1)), 3) + rng.normal(0, 0.01, (6, 40))
    fit = lsqx.fit(drifting, (1.7e9 + 600 * u, u), y, [0, 0, 1, 2], shared=["a", "b"], max_iter=100)
    assert (fit.status > Status.RANK_DEFICIENT).all()


def test_a_symmetry_among_shared_unknowns_leaves_the_own_errors(rng):
    def model(t, k, j, a, c):
        return a * np.exp(-(k + j) * t) + c

    y = model(T, 0.2, 1, rng.uniform(1, 3, (6, 1)), 0.5) + rng.normal(0, 0.02, (6, len(T)))
    fit, (_, cov) = (
        lsqx.fit(model, T, y, [0.1, 1, 2, 0.3], shared=SHARED),
        one_big_fit(model, y, [0.1, 1, 2, 0.3], (0, 1), fixed=[0]),
    )
    assert (fit.status == Status.RANK_DEFICIENT).all()
    assert np.isinf(fit.stderr[:, :2]).all()
    assert_allclose(fit.stderr[:, 2:], np.sqrt(np.diagonal(cov, 0, 1, 2))[:, 2:], rtol=1e-4)


def test_blocks_take_an_own_unknown_that_some_problems_fix(rng):
    y, options = curves(rng, 4), {"shared": SHARED, "fixed": {"a": np.arange(4) == 0}}
    lazy, whole = (lsqx.fit(two_decays, T, own, START, **options) for own in (da.from_array(y, (2, -1)), y))
    assert_allclose(lazy.compute().params, whole.params, rtol=1e-6)
    with pytest.raises(ValueError, match="fixed that differs"):
        lsqx.fit(
            two_decays, T, da.from_array(y, (2, -1)), START, shared=SHARED, fixed={"k": np.arange(4) == 0}
        ).compute()


def test_a_shared_parameter_that_runs_away_is_named(rng):
    y = rng.uniform(1, 3, (8, 1)) * T * (1 + 0.002 * T)
    fit = lsqx.fit(lambda t, top, k: top * t / (k + t), T, y, [10, 5], shared=["k"])
    assert (fit.status == Status.STALLED).all()
    assert "k is running away" in fit.message[0]


def test_free_ones_that_have_only_come_far_have_not_run_away(rng):
    y = rng.uniform(1, 3, (8, 1)) * np.exp(-T) + rng.normal(0, 0.01, (8, len(T)))
    fit = lsqx.fit(lambda t, a, k, j: a * np.exp(-(k + j) * t), T, y, [1, 1e-3, 2e-3], shared=["k", "j"])
    assert (fit.status == Status.RANK_DEFICIENT).all()
    assert_allclose(fit["k"] + fit["j"], 1, rtol=0.01)


@pytest.mark.slow
def test_the_steps_end_where_the_problems_own_rates_merge():
    """The shared fraction's slope is then wrong, and would accept for ever the steps that the cost cannot judge."""

    def two_lifetimes(t, a, share, first, second):
        return a * (share * np.exp(-t / first) + (1 - share) * np.exp(-t / second))

    t, bounds = np.linspace(0.1, 5, 40), (0, [np.inf, 1, np.inf, np.inf])
    y = two_lifetimes(t, 1, 0.1, 0.05, 2) + np.random.default_rng(0).normal(0, 0.03, (3, 40))
    fit = lsqx.fit(two_lifetimes, t, y, [1, 0.5, 0.3, 3], bounds=bounds, shared=["share"], max_iter=100)
    expected = optimize.least_squares(
        lambda p: (two_lifetimes(t, p[1:4, None], p[0], p[4:7, None], p[7:, None]) - y).ravel(),
        np.repeat([0.5, 1, 0.3, 3], [1, 3, 3, 3]),
        bounds=(0, [1] + [np.inf] * 9),
    )
    assert np.all(fit.iterations < 100)
    np.testing.assert_allclose(fit.chi2.sum(), 2 * expected.cost, rtol=1e-4)


@pytest.mark.slow
def test_a_start_far_off_in_scale_gives_no_success_far_from_the_minimum():
    """The offsets make up for the shared height, which is then probed so far away that their own fits are lost."""
    x, rng = np.linspace(0, 5, 40), np.random.default_rng(0)
    rates, offsets = rng.uniform(0.7, 1.3, (2, 6, 1))
    y = 1e-12 * (-2 * np.exp(-0.8 * rates * x) + 0.5 * offsets + 0.02 * rng.normal(size=(6, 40)))
    fit = lsqx.fit(lambda x, g, k, c: g * np.exp(-k * x) + c, x, y, [-1e-3] * 3, shared=["g"])
    assert fit.chi2.sum() < np.sum(y * y) or np.all(fit.status > Status.RANK_DEFICIENT)
