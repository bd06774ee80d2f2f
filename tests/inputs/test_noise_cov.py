import dask.array as da
import numpy as np
import pytest
import xarray as xr
from common import START, T, decay, decays, line, opaque, scipy_fits
from numpy.testing import assert_allclose

import lsqx
from lsqx import Status

pytestmark = pytest.mark.never_fused
X, Y = np.arange(5.0), np.array([1.1, 2.9, 5.2, 6.8, 9.1])
DESIGN = np.stack([X**0, X], axis=1)
PARAMS, ERRORS = [1.05054944, 1.99615385], [0.09434564, 0.03396831]


def correlated(m, r=0.5):
    return 0.01 * r ** np.abs(np.subtract.outer(np.arange(m), np.arange(m)))


def generalised(y, covariance):
    kept = np.isfinite(y)
    precision, design = np.linalg.inv(covariance[np.ix_(kept, kept)]), DESIGN[kept]
    cov = np.linalg.inv(design.T @ precision @ design)
    return cov @ design.T @ precision @ y[kept], cov


@pytest.mark.always_jitted
@pytest.mark.backends("numpy", "strict", "jax", "jax-jit", "cupy")
@pytest.mark.parametrize("is_shared", [True, False], ids=["shared", "own"])
def test_lines_with_gaps(on, is_shared):
    y = np.tile(Y, (4, 1))
    y[1, 2] = y[2, 0] = y[2, 3] = np.nan
    covariances = np.array([correlated(5, 0.5 if is_shared else r) for r in (0.5, 0.8, -0.3, 0)])
    params, cov = map(np.array, zip(*map(generalised, y, covariances)))
    given = covariances[0] if is_shared else covariances
    for fit in (on.run(lsqx.fit, line, X, y, [0, 0], noise_cov=given), on.run(lsqx.lstsq, DESIGN, y, noise_cov=given)):
        on.close(fit.params, params)
        on.close(fit.cov, cov)
        on.close(fit.stderr[0, :], ERRORS)
        on.equal(fit.dof, [3, 2, 1, 3])


def test_a_nonlinear_model_agrees_with_scipy(rng):
    y, covariance = decays(rng, 5), correlated(len(T), 0.7)
    params, cov = scipy_fits(decay, T, y, START, sigma=covariance, absolute_sigma=True)
    for model in (decay, opaque(decay)):
        fit = lsqx.fit(model, T, y, START, noise_cov=covariance, tol=0)
        assert_allclose(fit.params, params, rtol=1e-6)
        assert_allclose(fit.cov, cov, rtol=1e-5)


def test_a_diagonal_matrix_is_sigma():
    sigma, y = X + 1, Y + 1j * Y[::-1]
    for solve in (
        lambda **o: lsqx.fit(line, X, y, [0j, 0j], **o),
        lambda **o: lsqx.lstsq(DESIGN, y, where=X != 1, **o),
    ):
        found, expected = solve(noise_cov=np.diag(sigma**2)), solve(sigma=sigma)
        for field in ("params", "cov", "chi2", "sigma_unit"):
            assert_allclose(getattr(found, field), getattr(expected, field), atol=1e-9)


def test_bases_labels_and_dask():
    covariance = correlated(5)
    labelled = xr.DataArray(np.tile(Y, (3, 1)).T, dims=("t", "pixel"))
    matrices = xr.DataArray(np.tile(covariance, (3, 1, 1)), dims=("pixel", "t", "other t")).transpose("t", ...)
    fits = [
        lsqx.fit(lsqx.bases.Polynomial(1), X, Y, noise_cov=covariance),
        lsqx.fit(line, X, da.from_array(labelled.values.T, (2, 2)), [0, 0], noise_cov=covariance).compute(),
        lsqx.lstsq(da.from_array(DESIGN, 2), Y, noise_cov=covariance).compute(),
        lsqx.fit(line, X, labelled, [0, 0], noise_cov=matrices.transpose("pixel", ...), dim="t"),
        lsqx.fit(line, X, labelled.values, [0, 0], noise_cov=covariance, axis=0),
    ]
    for fit in fits:
        assert_allclose(np.reshape(np.asarray(fit.params), (-1, 2))[-1], PARAMS)
        assert_allclose(np.reshape(np.asarray(fit.stderr), (-1, 2))[-1], ERRORS, rtol=1e-6)


@pytest.mark.parametrize("wrong", [-np.eye(5), np.ones((5, 5)), np.eye(5) + 0.3 * np.eye(5, k=1)])
def test_a_matrix_that_is_no_covariance(wrong):
    for solve in (lambda y, **o: lsqx.fit(line, X, y, [0, 0], **o), lambda y, **o: lsqx.lstsq(DESIGN, y, **o)):
        with pytest.raises(ValueError, match="positive definite"):
            solve(Y, noise_cov=wrong)
        fit = solve(Y, noise_cov=np.array([correlated(5), wrong]))
        assert list(fit.status) == [Status.SUCCESS, Status.INVALID_INPUT]
        assert "noise_cov" in fit.message[1]
        assert_allclose(fit.params[0], PARAMS)


def test_a_dead_channels_variance_does_not_matter():
    y, covariance = np.where(X == 2, np.nan, Y), correlated(5)
    covariance[2] = covariance[:, 2] = 0
    assert_allclose(lsqx.fit(line, X, y, [0, 0], noise_cov=covariance).params, generalised(y, covariance)[0])


def test_a_shared_matrix_is_factorised_once(rng, monkeypatch):
    cholesky, sizes = np.linalg.cholesky, []
    monkeypatch.setattr(np.linalg, "cholesky", lambda a: sizes.append(a.shape) or cholesky(a))
    lsqx.fit(decay, T, decays(rng, 20_000), START, noise_cov=correlated(len(T)))
    assert [shape for shape in sizes if shape[-1] == len(T)] == [(1, len(T), len(T))]


@pytest.mark.slow
def test_derivatives(jax):
    def slope(y, covariance, xp=np):
        return lsqx.fit(line, X, xp.asarray(y), [0, 0], noise_cov=covariance)["b"]

    step = 1e-7 * (np.eye(5, k=1) + np.eye(5, k=-1))
    by_y, by_covariance = jax.grad(lambda *a: slope(*a, jax.numpy), (0, 1))(Y, correlated(5))
    assert_allclose(by_y, [generalised(unit, correlated(5))[0][1] for unit in np.eye(5)], atol=1e-9)
    expected = (generalised(Y, correlated(5) + step)[0][1] - generalised(Y, correlated(5) - step)[0][1]) / 2
    assert_allclose(np.sum(by_covariance * step), expected, rtol=1e-5)


@pytest.mark.parametrize("gap", ["in y", "in x", "by where", "by its variance"])
def test_a_gap_that_every_curve_has_costs_one_factorisation(gap, rng, monkeypatch):
    """Case 75."""
    x, kept = np.linspace(0, 5, 300), np.arange(300) != 17
    cov = 0.01 * 0.5 ** np.abs(np.arange(300) - np.arange(300)[:, None])
    y = 3 * np.exp(-x * rng.uniform(0.3, 3, (200, 1))) + rng.normal(0, 0.1, (200, 300))
    calls = {
        "fit": lambda x, y, **options: lsqx.fit(lambda x, a, k: a * np.exp(-k * x), x, y, [1, 1], **options),
        "lstsq": lambda x, y, **options: lsqx.lstsq(np.vander(x, 3), y, **options),
    }
    expected = {name: call(x[kept], y[:, kept], noise_cov=cov[kept][:, kept]) for name, call in calls.items()}
    if gap == "by its variance":
        cov[17, 17] = np.inf
    elif gap != "by where":
        (x if gap == "in x" else y)[..., 17] = np.nan
    monkeypatch.setattr("lsqx._inputs.observations.whitening_for", None)  # which is for a tile's own gaps
    for name in ["fit"] if gap == "in x" else calls:
        found = calls[name](x, y, noise_cov=cov, where=kept if gap == "by where" else None)
        for field in ("params", "stderr", "chi2", "n_obs"):
            np.testing.assert_allclose(getattr(found, field), getattr(expected[name], field), rtol=1e-6)


def test_a_gap_that_all_but_one_curve_have_is_not_everyones(rng):
    y = np.where(np.arange(5) == 2, np.nan, rng.normal(size=(500, 5)))
    y[3, 2] = 1
    fit = lsqx.fit(lambda x, a: a + 0 * x, np.arange(5), y, [1], noise_cov=np.eye(5) + 0.1)
    np.testing.assert_array_equal(fit.n_obs, 4 + (np.arange(500) == 3))


@pytest.mark.parametrize("kind", ["noise_cov", "sigma"])
def test_each_problems_own_noise_may_be_zero_at_its_gap(kind):
    kept = np.arange(5) != 2
    noise = {"noise_cov": correlated(5) * np.outer(kept, kept), "sigma": 0.1 * kept}[kind]
    fit = lsqx.lstsq(DESIGN, np.tile(np.where(kept, Y, np.nan), (3, 1)), **{kind: np.stack([noise] * 3)})
    whitening = np.linalg.inv(np.linalg.cholesky(noise[kept][:, kept])) if kind == "noise_cov" else np.eye(4)
    assert_allclose(fit.params, [np.linalg.lstsq(whitening @ DESIGN[kept], whitening @ Y[kept])[0]] * 3)
