"""However a model is written, its values and derivatives are right."""

import math
import warnings

import numpy as np
import pytest
from common import START, T, by_value, decay, decays, double, eager, opaque
from scipy import special

import lsqx

X = np.linspace(0.1, 0.9, 9)
TRUTH = np.array([[0.7, 0.4], [0.9, 0.3], [0.5, 0.6]] * 3)  # as many problems as points, to tempt a broadcast
UNARY = [
    "exp",
    "expm1",
    "exp2",
    "log",
    "log1p",
    "log2",
    "log10",
    "sin",
    "cos",
    "tan",
    "arcsin",
    "arccos",
    "arctan",
    "sinh",
    "cosh",
    "tanh",
    "arcsinh",
    "arctanh",
]
UNARY += ["sinc"]


def through(function):
    return lambda x, a, b: a * function(b * x + b * b)


ELEMENTWISE = {name: through(getattr(np, name)) for name in UNARY} | {
    "power": lambda x, a, b: (x / a) ** b,
    "arctan2": lambda x, a, b: np.arctan2(a * x, b + x * x),
    "hypot": lambda x, a, b: np.hypot(a * x, b),
    "logaddexp": lambda x, a, b: np.logaddexp(a * x, b),
    "abs": lambda x, a, b: a * abs(x - b - 0.05),
    "where": lambda x, a, b: np.where(x > 0.45, a * np.sqrt(x - 0.45), b * x),
    "maximum": lambda x, a, b: np.maximum(2 * a * x, b + 0.013),
    "complex": lambda x, a, b: np.abs(a / (1 + 1j * b * x)) + np.angle(a + 1j * x),
    "erf": lambda x, a, b: a * special.erf(b * x + b),
    "bessel": lambda x, a, b: a * special.j0(5 * b * x),
    "namespace": lambda x, a, b: a * x.__array_namespace__().exp(b * x),
}


def in_place(x, a, b):
    total = np.zeros_like(x)
    total += a * np.exp(b * x)
    return total


SCALAR = {
    "branch": lambda x, a, b: a * x**b if a > 0 else -a * x,
    "math": lambda x, a, b: math.exp(a) * x + math.sqrt(b),
    "loop": lambda x, a, b: np.array([a * math.exp(b * value) for value in x]),
}


def check(on, model, own_x=False):
    with np.errstate(invalid="ignore"):
        y = np.stack([model(X, *truth) for truth in TRUTH])
        slopes = np.stack([model(X, *TRUTH[0] + h) - model(X, *TRUTH[0] - h) for h in 1e-6 * np.eye(2)]) / 2e-6
    fit = on.run(lsqx.fit, model, np.tile(X, (9, 1)) if own_x else X, y, TRUTH * 1.02, sigma=1.0)
    on.equal(fit.success, True)
    on.close(fit.params, TRUTH)
    on.close(fit.cov[0, ...], np.linalg.inv(slopes @ slopes.T), rtol=1e-5)


@eager
@pytest.mark.parametrize("name", ELEMENTWISE)
def test_elementwise_models_need_no_warning(on, name):
    with warnings.catch_warnings(action="error"):
        check(on, ELEMENTWISE[name], own_x=name in ("power", "namespace", "hypot"))


@eager
@pytest.mark.parametrize("name", ["square", "radians", "cbrt", "sqrt", "reciprocal"])
def test_powers(on, name):
    check(on, lambda x, a, b: a * getattr(np, name)(b + x))


@pytest.mark.backends("jax")
@pytest.mark.parametrize("name", ["where", "erf", "namespace"])
def test_numpy_models_are_traced(on, name):
    check(on, ELEMENTWISE[name])


@double
def test_updates_in_place(on):
    check(on, in_place)


@eager
@pytest.mark.never_fused
def test_a_model_that_does_not_broadcast_warns_once(on):
    with pytest.warns(UserWarning, match="does not broadcast") as caught:
        check(on, lambda x, a, b: by_value(a) * x**b)
    assert len(caught) == 1
    assert caught[0].filename != lsqx.__file__


@double
@pytest.mark.parametrize("name", SCALAR)
def test_models_in_plain_python(on, name):
    check(on, SCALAR[name])


@pytest.mark.backends("jax")
def test_jax_says_what_to_write_instead(on):
    with pytest.raises(TypeError, match=r"np\.where"):
        check(on, lambda x, a, b: by_value(float(a)) * x**b)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("start", [0, 1e-10, 1])
def test_differences_find_their_own_scale(unit, start):
    fit = lsqx.fit(opaque(lambda x, a, k: a + np.exp(-k / unit * x)), X, 3 + np.exp(-2 * X), [start, start * unit])
    assert fit.success
    np.testing.assert_allclose(fit.params, [3, 2 * unit], rtol=1e-7)


def test_errors_of_the_model_reach_the_caller():
    with pytest.raises(KeyError, match="own fault"):
        lsqx.fit(lambda x, a: {}["own fault"], X, X, [1])


@pytest.mark.parametrize("kind", ["memory", "dask"])
def test_a_large_batch_that_is_only_broadcast_warns_once(kind, rng):
    y = decays(rng, 20_000)
    y = pytest.importorskip("dask.array").from_array(y, (5000, -1)) if kind == "dask" else y
    with warnings.catch_warnings(record=True, action="always") as caught:
        lsqx.fit(opaque(decay), T, y, START, max_iter=1).compute()
        lsqx.fit(opaque(decay), T, y, START, max_iter=1, compile=False).compute()
        lsqx.fit(opaque(decay), T, y[:9], START, max_iter=1).compute()
    assert len(caught) == 1
    assert "np.sort([p], axis=0)" in str(caught[0].message)
