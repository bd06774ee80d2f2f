"""Several axes, tables on grids, recurrences, small matrices and densities: values and slopes, on every route."""

import tracemalloc
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, linalg, ndimage, signal, sparse, special, stats

import lsqx
from lsqx._record.operations import BadRecord
from lsqx._record.program import Program
from lsqx._record.symbols import ModelGraph

X = np.linspace(0.1, 3, 12)
LINES, FINE = np.array([-0.4, 0.1, 0.3, 0.9, 1.4]), np.linspace(0, 1, 40)
CUBE = np.random.default_rng(0).normal(size=(6, 5, 7))
AXES = [np.linspace(-1, 4, length) ** 3 / 9 for length in CUBE.shape]
SHEET = interpolate.RectBivariateSpline(*AXES[:2], CUBE[..., 0])
SOLID = interpolate.RegularGridInterpolator(AXES, CUBE, "cubic", bounds_error=False, fill_value=None)


def rates(a, b, n=2):
    return np.array([[-a - 0.1, b, 0.2], [a, -b, 0], [0.1, 0, -0.2]])[:n, :n]


def by_loop(x, a, b):
    y = np.zeros(len(x))
    for i in range(1, len(x)):
        y[i] = y[i - 1] * np.exp(-b * (x[i] - x[i - 1])) + a * x[i]
    return y


def mapped(mode, order=3, **options):
    def model(x, a, b):
        return ndimage.map_coordinates(
            CUBE, [2 * x * a - 2.03, x + b, 9.01 * b - 3 * x], order=order, mode=mode, **options
        )

    return model


def density(name, method, *shapes):
    return lambda x, a, b: getattr(getattr(stats, name), method)(x, *(s * b for s in shapes), loc=a - 0.7, scale=b)


MODELS = {
    "multiplet": lambda x, a, b: a * (LINES**2 @ np.exp(-(((x - 1 - LINES[:, None]) / b) ** 2))),
    "oversampled": lambda x, a, b: np.exp(-a * (x[:, None] + b * FINE)).mean(axis=1),
    "extremes": lambda x, a, b: np.max(np.sin(a * x[:, None] + b * FINE), axis=1) + np.cos(b * np.outer(x, x)).min(),
    "separable": lambda x, a, b: np.outer(np.exp(-a * x[:3]), np.cos(b * x[:4])).T.ravel(),
    "three axes": lambda x, a, b: np.einsum(
        "i...,jk,ij->...", np.sin(a * CUBE[:, 0, :1] * x), CUBE[0], CUBE[..., 1] * b
    ),
    "diagonal": lambda x, a, b: np.einsum("ii->i", np.cos(a * x[:, None] + b * x * x)),
    "running sums": lambda x, a, b: (
        np.cumsum(np.cos(a * x + b * LINES[:, None]), axis=0)[3] + (b * x).reshape(3, 4).cumsum(1).ravel()
    ),
    "cumprod": lambda x, a, b: a * np.cumprod(np.cos(b * x / 3)) + np.cumprod((b + x).reshape(4, 3), axis=0).ravel(),
    "lfilter": lambda x, a, b: signal.lfilter([a, 0.3], [2, -np.exp(-b)], np.sin(x)),
    "a loop": by_loop,
    "r_ and c_": lambda x, a, b: np.r_[a, np.exp(b * x[2:]), 1] + np.c_[a * x, x**b, x] @ [1, 2, 3],
    "poly1d": lambda x, a, b: np.poly1d([a, 2, b * a])(x) + np.poly1d([1, 2, 3])(b * x),
    "slices of one entry": lambda x, a, b: np.array(
        [(np.sin(a * x)[i : i + 1] * b**i)[0] * np.cos(b * i) for i in range(12)]
    ),
    "solve": lambda x, a, b: np.linalg.solve(rates(a, b, 3) - x[:, None, None] * np.eye(3), [1, a, 0])[:, 1],
    "inv and det": lambda x, a, b: linalg.inv(rates(a, b) + 3)[0, 1] * x + np.linalg.det(rates(a, b, 3) + np.eye(3)),
    "expm": lambda x, a, b: np.array([linalg.expm(rates(a, b) * t) @ [1, 0] for t in x])[:, 1],
    "expm that turns": lambda x, a, b: linalg.expm(np.array([[0, a], [-2, -b]]) * x[:, None, None] / 2)[:, 0, 0],
    "expm of three": lambda x, a, b: (linalg.expm(rates(a, b, 3) * x[:, None, None]) @ np.array([1, 0, 0]))[:, 2],
    "an index": lambda x, a, b: CUBE[int(3 * a), (b * x).astype(int), 2] * a + b * x + CUBE[int(a + b)][0, 1],
    "RectBivariateSpline": lambda x, a, b: SHEET.ev(a * x, x - b) + SHEET(a + x[:4], b * x[:3]).ravel(),
    "RegularGridInterpolator": lambda x, a, b: SOLID((a * x, x - b, a * b)),
    **{f"map_coordinates, {mode}": mapped(mode) for mode in ("constant", "nearest", "mirror", "reflect", "grid-wrap")},
    **{f"map_coordinates of order {order}": mapped("nearest", order, prefilter=False) for order in (1, 2, 5)},
    "lambertw": lambda x, a, b: a * special.lambertw(b * (x - 1)).real + special.lambertw(b * 1e3**x).real,
    "a frozen distribution": lambda x, a, b: stats.norm(a, scale=b).pdf(x),
    **{
        f"{name}.{method}": density(name, method, *shapes)
        for name, *shapes in [
            *[
                (name,)
                for name in ("norm", "cauchy", "expon", "laplace", "logistic", "rayleigh", "maxwell", "gumbel_r")
            ],
            *[(name, 2.5) for name in ("lognorm", "gamma", "t", "chi2", "weibull_min", "skewnorm", "exponnorm")],
        ]
        for method in ("pdf", "cdf")[: 1 + (name in ("norm", "expon", "lognorm", "gamma", "weibull_min", "logistic"))]
    },
}
POINTS = np.random.default_rng(1).uniform(0.5, 1.3, (9, 2))
LONG = ("expm of three", "RegularGridInterpolator")


def assert_right(model, **options):
    values, step = np.array([model(X, *point) for point in POINTS]), 1e-6
    slopes = np.array([[model(X, *(p + step * d)) - model(X, *(p - step * d)) for d in np.eye(2)] for p in POINTS])
    # With no steps, a fit holds the values and the Jacobian at its start.
    fit = lsqx.fit(model, X, values + 1, POINTS, sigma=1.0, max_iter=0, **options)
    assert_allclose(fit.chi2, len(X), 1e-9)
    assert_allclose(fit.cov, np.linalg.inv(slopes @ slopes.swapaxes(1, 2) / (2 * step) ** 2), 1e-4)
    return fit


@pytest.mark.parametrize("name", MODELS)
def test_on_arrays(name):
    assert_right(MODELS[name], compile=False)
    assert name in LONG or lsqx.fit(MODELS[name], X, X, POINTS[0], max_iter=0).route == "arrays", "it is not recorded"


QUICK = (
    "multiplet",
    "oversampled",
    "extremes",
    "running sums",
    "lfilter",
    "a loop",
    "expm",
    "map_coordinates, constant",
)


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n not in QUICK)) for n in MODELS])
def test_fused(name):
    assert assert_right(MODELS[name], compile=True).route == "fused"


@pytest.mark.parametrize("name", QUICK)
def test_fused_on_cupy(name, cupy):
    assert assert_right(MODELS[name], compile=True, backend="cupy").route == "fused"


def test_a_graph_that_breaks_an_operations_rule_is_never_run():
    graph = ModelGraph("the model", 1e-16, bool)
    total = graph.reduce("sum", graph.given("x", (3, 4)), 0)
    Program([total])
    total.shape = (3,)
    with pytest.raises(BadRecord, match="reduce"):
        Program([total])


def large_steps():
    long, knots = np.linspace(0, 1, 20_000), np.linspace(0, 1, 2000)
    matrix = sparse.diags_array([0.25, 0.5, 0.25], offsets=[-1, 0, 1], shape=(10_000, 10_000)).tocsr()
    return {
        "interp": (long, lambda x, a, k: np.interp(x, knots, a * np.exp(-k * knots))),
        "sparse": (long[::2], lambda x, a, k: matrix @ (a * np.exp(-k * x))),
        "kernel": (
            np.linspace(0, 1, 200_000),
            lambda x, a, k: signal.fftconvolve(np.sin(99 * x), a * np.exp(-k * x) / 99, "same"),
        ),
    }


@pytest.mark.parametrize("name", large_steps())
def test_a_large_linear_step_takes_memory_in_proportion_to_its_data(name):
    x, model = large_steps()[name]
    y = np.array([model(x, 2, 1), model(x, 1, 2)])
    tracemalloc.start()
    with warnings.catch_warnings(action="error"):
        fit = lsqx.fit(model, x, y, [1.5, 1.5])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(fit.params, [[2, 1], [1, 2]], 1e-7)
    assert peak < 100 * y.nbytes
