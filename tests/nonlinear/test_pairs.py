"""Each thing that may be known, with each other option: the pair is refused by name, or both are honoured.

The expected answer is SLSQP's minimum of a cost that is put together here. Each option moves it by far more than the
tolerance, so none can be ignored.
"""

import itertools
import pickle
from typing import NamedTuple

import numpy as np
import pytest
from scipy import optimize, special, stats

import lsqx
from lsqx.losses import Likelihood, Poisson, Rician

X, NAMES, START = np.linspace(0, 7, 20), ("a", "k", "b", "c"), np.array([30.0, 1.5, 6.0, 0.5])
WHERE, FIXED = np.arange(20) % 4 != 1, np.array([[False] * 4, [False, False, True, False]])
COV = 0.5 ** np.abs(np.subtract.outer(X, X) / X[1])


def model(x, a, k, b, c):
    return a * np.exp(-k * x) + b + c * x


def jacobian(x, a, k, b, c):
    return np.exp(-k * x), -a * x * np.exp(-k * x), 1 + 0 * x, x


Y = model(X, np.array([[28.0], [36.0]]), np.array([[1.3], [1.8]]), 5, 1) + np.random.default_rng(3).normal(size=(2, 20))


class Option(NamedTuple):
    given: dict
    misfit: object = None  # of each observation, in place of its square
    cost: object = None  # more, of one problem's parameters
    equal: object = None  # zero, of all the problems' parameters
    least: object = None  # not negative, of the same


KNOWN = {
    "tied": Option({"tied": {"c": lambda k: k**2 / 5}}, equal=lambda p: p[:, 3] - p[:, 1] ** 2 / 5),
    "fixed": Option({"fixed": FIXED}, equal=lambda p: (p - START)[FIXED]),
    "prior": Option({"prior": {"a": (30, 0.7)}}, cost=lambda p: ((p[0] - 30) / 0.7) ** 2),
    "prior function": Option({"prior": lambda a, b: (a - 5 * b) / 2}, cost=lambda p: ((p[0] - 5 * p[2]) / 2) ** 2),
    "poisson": Option({"loss": Poisson(1.5)}, lambda y, m: 2 * (m - (y + 2.25) * np.log(m + 2.25))),
    "rician": Option({"loss": Rician(2.0)}, lambda y, m: -2 * stats.rice.logpdf(y, m / 2, scale=2)),
    "likelihood": Option(
        {"loss": Likelihood(lambda y, m, s: -np.log(np.cosh((y - m) / s)), np.linspace(1, 2, 20))},
        lambda y, m: 2 * np.log(np.cosh((y - m) / np.linspace(1, 2, 20))),
    ),
    "inequality": Option(
        {"constraints": optimize.LinearConstraint([1, 0, 1, 0], ub=37)}, least=lambda p: 37 - p[:, 0] - p[:, 2]
    ),
    "curved": Option(
        {"constraints": optimize.NonlinearConstraint(lambda p: p[0] * p[1], 52, np.inf)},
        least=lambda p: p[:, 0] * p[:, 1] - 52,
    ),
}
OTHERS = {
    "where": Option({"where": WHERE}),
    "bounds": Option({"bounds": {"k": (1.45, 1.55)}}, least=lambda p: np.r_[p[:, 1] - 1.45, 1.55 - p[:, 1]]),
    "shared": Option({"shared": ["k"]}, equal=lambda p: p[1:, 1] - p[0, 1]),
    "starts": Option({"starts": 3}),
    "intervals": Option({"intervals": 0.9}),
    "robust": Option({"loss": "soft_l1"}, lambda y, m: 2 * np.sqrt(1 + (y - m) ** 2)),
    "noise_cov": Option({"noise_cov": COV}, lambda y, m: (y - m) * np.linalg.solve(COV, y - m)),
    "jac": Option({"jac": jacobian}),
}
LOSSES, CONSTRAINTS = ("poisson", "rician", "likelihood"), ("inequality", "curved")
REFUSED = {("tied", "jac"): "jac cannot be combined with tied"}
REFUSED |= {(name, "noise_cov"): "leave sigma and noise_cov out" for name in LOSSES}
REFUSED |= {(name, "shared"): "shared cannot be combined with constraints" for name in CONSTRAINTS}
PAIRS = [
    (first, second)
    for first, second in [*itertools.combinations(KNOWN, 2), *itertools.product(KNOWN, OTHERS)]
    if not KNOWN[first].given.keys() & (KNOWN | OTHERS)[second].given.keys()
]


def arguments(*options):
    given = {key: value for option in options for key, value in option.given.items()}
    has_noise = "noise_cov" in given or not isinstance(given.get("loss", ""), str)
    return {"p0": dict(zip(NAMES, START))} | given | ({} if has_noise else {"sigma": 1.0})


def minimum(*options):
    """The parameters and the cost."""
    where = next((option.given["where"] for option in options if "where" in option.given), True)
    misfit = next((option.misfit for option in options if option.misfit), lambda y, m: (y - m) ** 2)

    def cost(flat):
        p = flat.reshape(2, 4)
        extra = sum(option.cost(own) for option in options if option.cost for own in p)
        return extra + sum(np.sum(misfit(y, model(X, *own)) * where) for y, own in zip(Y, p))

    kinds = [(kind, f) for option in options for kind, f in (("eq", option.equal), ("ineq", option.least)) if f]
    limits = [{"type": kind, "fun": lambda flat, f=f: f(flat.reshape(2, 4))} for kind, f in kinds]
    bounds = [(1, 99), (0.1, 9), (-5, 20), (-2, 5)] * 2
    found = optimize.minimize(
        cost, np.tile(START, 2), method="SLSQP", jac="3-point", bounds=bounds, constraints=limits, tol=1e-12
    )
    return found.x.reshape(2, 4), found.fun


def check(fit, *options):
    assert np.all(np.asarray(fit.success))
    np.testing.assert_allclose(np.asarray(fit.params), minimum(*options)[0], rtol=2e-4, atol=2e-4)


@pytest.mark.backends("numpy", "jax-jit", "cupy")
@pytest.mark.long_on("fused", "cupy", "cupy-fused")
@pytest.mark.parametrize(("first", "second"), PAIRS)
@pytest.mark.slow_on("numpy")
def test_a_pair_is_honoured_or_refused(on, first, second):
    options = KNOWN[first], (KNOWN | OTHERS)[second]
    if (first, second) in REFUSED:
        with pytest.raises(ValueError, match=REFUSED[first, second]):
            on.run(lsqx.fit, model, X, Y, **arguments(*options))
        return
    if on.name.endswith("fused") and second == "noise_cov":
        pytest.skip("correlated noise has no fused route")
    fit = on.run(lsqx.fit, model, X, Y, **arguments(*options))
    on.equal(fit.success, True)
    expected, least = minimum(*options)
    on.close(fit.params, expected, rtol=2e-4, atol=2e-4)
    if second == "intervals":
        limits = on.host(fit.intervals)
        assert np.all(np.isfinite(limits))
        for side in limits[0, 3]:
            at_limit = minimum(*options, Option({}, equal=lambda p, side=side: p[:1, 3] - side))[1]
            np.testing.assert_allclose(at_limit - least, special.chdtri(1, 0.1), rtol=5e-3)


def test_every_option_moves_the_minimum():
    plain = minimum()[0]
    for name, option in (KNOWN | OTHERS).items():
        if name not in ("starts", "intervals", "jac"):
            assert np.max(np.abs(minimum(option)[0] / plain - 1)) > 1e-2, name


@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.slow
def test_labelled_and_lazy_data(name):
    xarray, given = pytest.importorskip("xarray"), arguments(KNOWN[name])
    y = xarray.DataArray(Y.T, {"x": X}, ("x", "pixel"))
    if name == "fixed":
        given["fixed"] = {"b": xarray.DataArray(FIXED[:, 2], dims="pixel")}
    pytest.importorskip("dask")
    check(lsqx.fit(model, y.x, y.chunk(pixel=1), dim="x", **given).compute(), KNOWN[name])


@pytest.mark.parametrize("name", KNOWN)
def test_a_fitter_and_what_is_saved(name):
    xarray = pytest.importorskip("xarray")
    fitter = lsqx.Fitter(model, X, compile=False, **arguments(KNOWN[name]))
    fitter(Y[::-1])
    fit = fitter(Y)
    check(fit, KNOWN[name])
    for copy in (
        pickle.loads(pickle.dumps(fit)),
        lsqx.Fit.from_xarray(xarray.Dataset.from_dict(fit.to_xarray().to_dict()), model),
    ):
        for field in ("params", "stderr", "aic", "dof", "multipliers", "at_bound"):
            np.testing.assert_allclose(getattr(copy, field), getattr(fit, field), rtol=1e-12)
        np.testing.assert_allclose(copy.predict_stderr(X), fit.predict_stderr(X), rtol=1e-9)
