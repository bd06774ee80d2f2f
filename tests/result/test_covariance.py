"""The stored covariance is whole where it fits the precision, and in factors elsewhere. Nothing tells the two apart."""

import numpy as np
import pytest

import lsqx

X = np.linspace(0, 1, 12)
DESIGN = np.stack([X, np.ones_like(X)], axis=1)
NOISE = np.random.default_rng(0).normal(0, 0.1, 12)
SOLVERS = {
    "fit": lambda y, **options: lsqx.fit(lambda x, a, b: a * x + b, X.astype(y.dtype), y, y[:, -2:], **options),
    "lstsq": lambda y, **options: lsqx.lstsq(np.tile(DESIGN.astype(y.dtype), (len(y), 1, 1)), y, **options),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("given", ["float32", "float64"])
@pytest.mark.parametrize("work", ["float32", "float64"])
def test_errors_of_any_size_in_any_pair_of_precisions(solver, given, work):
    units = 10.0 ** np.arange(-28, 29, 2)[:, None]
    fit = SOLVERS[solver]((units * (2 * X + 1 + NOISE)).astype(given), dtype=work)
    cov = np.polyfit(X, NOISE, 1, cov=True)[1]
    errors = np.sqrt(np.diag(cov))
    np.testing.assert_allclose(fit.stderr, units * errors, rtol=1e-4)
    np.testing.assert_allclose(fit.corr[:, 0, 1], cov[0, 1] / errors.prod(), rtol=1e-4)
    np.testing.assert_allclose(fit.cov[7:22], units[7:22, :, None] ** 2 * cov, rtol=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_covariance_does_not_depend_on_its_neighbours(solver):
    ordinary = np.stack([2 * X + 1 + NOISE, X + 3 - NOISE])
    unusual = np.stack([1e-170 * ordinary[0], 2 * X + 1, np.where(X > 0.85, X, np.nan)])
    alone, among = SOLVERS[solver](ordinary), SOLVERS[solver](np.concatenate([ordinary, unusual]))
    np.testing.assert_allclose(among.cov[:2], alone.cov, rtol=1e-12)
    assert np.isnan(among.cov[-1]).all()
    assert np.isfinite(among.corr).all()
