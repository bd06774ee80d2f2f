"""Jacobians that are mostly zeros: the same fits as by dense columns, and as SciPy's."""

from unittest import mock

import numpy as np
import pytest
from common import scipy_fits
from numpy.testing import assert_allclose

import lsqx
from lsqx._record import record

FIRST, SECOND = np.triu_indices(16, 1)
X = np.linspace(0.1, 3, 120)
LEFT, SHARE = np.arange(120) // 9, np.arange(120) % 9 / 9

# Each with the entries in a row of its Jacobian, or None if that is dense.
MODELS = {
    "pairs": (lambda x, p: p[FIRST] * p[SECOND] * x, 2),
    "a pair with itself": (lambda x, p: p[FIRST] * p[np.where(SECOND == 7, FIRST, SECOND)] * x, 2),
    "functions of the table": (lambda x, p: np.exp(p[1:] * p[0])[FIRST] + np.log(p)[SECOND] * x, 3),
    "a table and a rate": (
        lambda x, p: (p[1 + LEFT] * (1 - SHARE) + p[2 + LEFT] * SHARE) * np.exp(-p[0] * np.sin(40 * x)),
        3,
    ),
    "joined curves": (
        lambda x, p: np.concatenate([p[2 * i] * np.exp(-p[2 * i + 1] * 9 * x[:15]) for i in range(8)]),
        2,
    ),
    "mixed afterwards": (lambda x, p: np.cumsum(p[FIRST] * p[SECOND] * x) / 30, None),
}


def problem(name, rng):
    model, width = MODELS[name]
    y = np.array([model(X, p) for p in rng.uniform(0.9, 1.1, (3, 16))]) + rng.normal(0, 0.003, (3, 120))
    return model, y, width


@pytest.mark.backends("numpy", "strict", "jax", "cupy")
@pytest.mark.slow_on("fused", "strict")
@pytest.mark.parametrize("name", MODELS)
def test_fits_agree_with_scipys(on, name, rng):
    if name not in ("pairs", "a table and a rate") and not on.is_numpy:
        pytest.skip("two models stand for the rest on other backends")
    (model, y, width), found, sparse_rows = problem(name, rng), [], record.sparse_rows
    y[1, ::9] = np.nan
    with mock.patch.object(record, "sparse_rows", lambda *given: found.append(sparse_rows(*given)) or found[-1]):
        fit = on.run(lsqx.fit, model, X, y, {"p": 1}, shapes={"p": 16})
    assert (found[0] and len(found[0][0])) == width
    params, cov = scipy_fits(
        lambda x, *p: model(X, np.array(p))[x.astype(int)], np.arange(120), y, [1] * 16, nan_policy="omit"
    )
    on.close(fit.params, params, atol=1e-6)
    on.close(fit.cov, cov, rtol=1e-3, atol=1e-6 * cov.max())


@pytest.mark.backends("numpy")
@pytest.mark.slow_on("fused")
@pytest.mark.parametrize(
    "options",
    [
        {"fixed": [0, 5]},
        {"bounds": (0.95, 1.05)},
        {"loss": "huber", "sigma": 0.003},
        {"constraints": (np.ones((1, 16)), [16.0])},
        {"shared": [0]},
        {"intervals": 0.9},
        {"noise_cov": 1e-5 * 0.5 ** np.abs(np.arange(120) - np.arange(120)[:, None])},
    ],
    ids=lambda options: next(iter(options)),
)
def test_every_option_gives_what_dense_columns_give(on, options, rng):
    if on.name == "fused" and not {"fixed", "bounds"} & set(options):
        pytest.skip("the options that change the sums stand for the rest")
    model, y, _ = problem("a table and a rate", rng)
    sparse = on.run(lsqx.fit, model, X, y, {"p": 1}, shapes={"p": 16}, **options)
    with mock.patch.object(record, "sparse_rows", return_value=None):
        dense = lsqx.fit(model, X, y, {"p": 1}, shapes={"p": 16}, **options)
        expected = dense.predict_stderr(X)
    assert sparse.success.all()
    for field in ("params", "stderr", *{"intervals"} & set(options)):
        assert_allclose(getattr(sparse, field), getattr(dense, field), rtol=1e-4)
    assert_allclose(sparse.predict_stderr(X), expected, rtol=1e-4)
