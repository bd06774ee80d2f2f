"""Models as people and libraries write them: Python's own functions, branches, objects, and what stays untouched."""

import dataclasses
import functools
import inspect
import math
import sys
import types
import warnings

import numpy as np
import pytest
import scipy.signal
from lmfit import lineshapes
from numpy.testing import assert_allclose
from scipy import integrate, optimize
from scipy.signal import fftconvolve

import lsqx

X = np.linspace(0.3, 4, 12)
PULSE = np.array([0.2, 0.5, 0.3])
NEAR = [0, 9, 10, 12, 13, 19, 20, 26, 29, 30, 39]  # the problems on which a record is first tried


def assert_recorded(model, start=(1.0, 0.5), spread=2.0, **options):
    """It has the plain function's values far from the start, and NaN where that raises."""
    points = start + np.random.default_rng(0).uniform(-spread, spread, (40, len(start)))
    points[NEAR] = start
    values = np.full((len(points), len(X)), np.nan)
    for row, point in zip(values, points):
        try:
            with np.errstate(all="ignore"):
                row[:] = model(X.copy(), *point)
        except (ValueError, ArithmeticError, AssertionError):
            continue
    is_finite = np.isfinite(values).all(axis=1)
    fit = lsqx.fit(model, X, np.where(is_finite[:, None], values + 1, 0), points, max_iter=0, **options)
    assert fit.route == ("fused" if options else "arrays")
    assert options or lsqx.fit(model, X, values[0], start, max_iter=0).route == "arrays", "it is not recorded"
    assert_allclose(fit.chi2, np.where(is_finite, len(X), np.nan), 1e-6)


def helper(x, k):
    return fftconvolve(np.exp(-max(k, 0.1) * x), PULSE, "same")


def by_import(x, a, k):
    from math import exp

    import scipy.signal as own

    return exp(a) * own.fftconvolve(np.array([k * value for value in x]), PULSE, "same")


class Base:
    scale = 2.0

    def shape(self, x, k):
        return helper(x, k) * self.scale


@dataclasses.dataclass(frozen=True)
class Rate:
    value: float

    @property
    def safe(self):
        return min(float(self.value), 1.5)


class Instrument(Base):
    def __init__(self):
        self.blur, self.tools, self.table = scipy.signal.convolve, {"a": [helper]}, np.cos(np.arange(9.0))

    def shape(self, x, k):
        return self.blur(super().shape(x, Rate(k).safe), PULSE, "same") + self.tools["a"][0](x, k)

    def __call__(self, x, a, k):
        return a * self.shape(x, k) + self.table[int(abs(k) * 3)]


def closure(inner=helper, fft=fftconvolve):
    return lambda x, a, k: a * fft(inner(x, k), PULSE, "same")


@functools.lru_cache
def cached(k):
    return math.tanh(k)


def branching(x, a, k):
    if k > 0:
        return a * np.exp(-k * x)
    return a * (1 - k * x) if a > 0 else 0.0


def guarded(x, a, k):
    if not 0 < k < 2:
        raise ValueError(f"k is {k:.3g}, which is out of range")
    assert a > -0.5
    return a * x**k


def in_place(x, a, k):
    y, terms = a * x, []
    tail = y[3:]
    if k > 1:
        tail *= k
        terms.append(x)
    elif k < 0:
        y += 1
        terms.append(k * x)
    else:
        terms.append(0 * x)
    return y + terms[0]


def counting(x, a, k):
    """What each branch does depends on the others, by way of plain integers."""
    terms = []
    for limit in (0, 0.7, 1.2):
        if k > limit:
            terms.append(limit)
    order = 2 if a > 1.5 else 1
    return a * sum(x**i for i in range(order + 1)) + len(terms) * k


def caught(x, a, k):
    try:
        y = guarded(x, a, k)
    except (ValueError, AssertionError):
        y = a + k * x
    return y


def by_type(x, a, k):
    k = 2 * k if np.isscalar(k) and isinstance(k, float) and k < 0 else k
    y = a * np.exp(-k * x)
    return np.minimum(y, 2.5) if type(y) is np.ndarray and not hasattr(k, "__len__") else y


MODELS = {
    "a global": lambda x, a, k: a * helper(x, k),
    "a closure": closure(),
    "a partial": functools.partial(lambda f, x, a, k: a * f(x, k), helper),
    "an object": Instrument(),
    "a method": Instrument().__call__,
    "a cache": lambda x, a, k: a * x * cached(k),
    "math": lambda x, a, k: math.sqrt(a) * x + math.log(k + 1, 2) + math.erf(k) + math.hypot(a, k) + math.floor(a),
    "min, max and abs": lambda x, a, k: max(a, k, 0.2) * x + min([abs(a), float(k)]) + max(k * x) + round(a, 1),
    "eval": lambda x, a, k: eval("a * np.exp(-max(k, 0) * x)"),
    "a point at a time": lambda x, a, k: [a * value if value < 4 * k else math.cos(k * value) for value in x],
    "vectorize": lambda x, a, k: np.vectorize(lambda t, k: t if t < 4 * k else 2.0)(x, k) * a,
    "legval": lambda x, a, k: np.polynomial.legendre.legval(x, [a, k, a * k]),
    "full_like": lambda x, a, k: np.full_like(a, 1, shape=x.shape) * k + np.full(len(x), a) * x,
    **{f.__name__: f for f in (by_import, branching, guarded, in_place, counting, caught, by_type)},
}


@pytest.mark.parametrize("name", MODELS)
def test_it_is_recorded(name):
    assert_recorded(MODELS[name])


@pytest.mark.parametrize("name", ["an object", "branching", "guarded", "in_place", "a point at a time"])
def test_it_compiles(name):
    assert_recorded(MODELS[name], compile=True)


@pytest.mark.parametrize("name", [name for name in lineshapes.functions if name != "gaussian2d"])
@pytest.mark.parametrize("options", [{}, pytest.param({"compile": True}, marks=pytest.mark.slow)], ids=str)
def test_lmfits_line_shapes(name, options):
    shape = getattr(lineshapes, name)
    defaults = [p.default for p in inspect.signature(shape).parameters.values()][1:]
    start = [0.1 + 1.1 * value for value in defaults if isinstance(value, float | int)]
    assert_recorded(lambda x, *params: shape(x, *params), start, 0.09, **options)


def positive(width):
    if width < 0:
        return -width
    return width


def in_helpers(x, *widths):
    return sum(np.exp(-x * (i + 1) / (1 + positive(width))) for i, width in enumerate(widths))


def in_one_body(x, *widths):
    total = np.zeros_like(x)
    for i, width in enumerate(widths):
        if width < 0:
            width = 0.0
        if width > 1:
            total += i
        total += np.cos(i * x) * (width if width < 1.5 else 1.5)
    return total


@pytest.mark.parametrize("model", [in_helpers, in_one_body])
def test_independent_branches_are_run_both_ways_only_once(model, monkeypatch):
    from lsqx._record.running import branches

    monkeypatch.setattr(branches, "_MOST_RUNS", 3 * 20)
    assert_recorded(model, np.full(20, 0.4))


def test_a_loop_that_ends_on_a_parameter_is_left_alone():
    def newton(x, a, k):
        root = 1.0
        while abs(root * root - k) > 1e-13:
            root = (root + k / root) / 2
        return a + root * x

    with pytest.warns(UserWarning, match=r"a loop that ends on one.*while abs"):
        fit = lsqx.fit(newton, X, [1 + 2 * X] * 2, [0.5, 3])
    assert_allclose(fit.params, [[1, 4]] * 2)


CALLS = []


class WithBuffer:
    def __init__(self):
        self.total, self.last = np.zeros(len(X)), None

    def __call__(self, x, a, k):
        global LATEST
        LATEST = self.last = a
        CALLS.append(k)
        self.total[:] = 0
        self.total += a * np.exp(-k * x)
        return self.total


def test_nothing_of_the_users_or_of_a_library_is_changed():
    model, seen = WithBuffer(), []
    buffer, libraries = model.total, (np.zeros, np.array, fftconvolve.__code__)

    def watch(frame, event, argument):
        seen.append((np.zeros, np.array, fftconvolve.__code__) == libraries and model.total is buffer)

    sys.setprofile(watch)
    try:
        fit = lsqx.fit(model, X, 2 * np.exp(-X), [1, 0.5])
    finally:
        sys.setprofile(None)
    assert fit.route == "arrays" and all(seen)
    assert all(type(value) is np.float64 for value in (model.last, LATEST, *CALLS))
    assert_allclose(fit.predict(X), 2 * np.exp(-X))


def test_recording_prints_nothing_and_the_advice_fits(capfd):
    def implicit(x, a, k):
        return a * x + optimize.fsolve(lambda u: u**3 + u - k, 1.0)[0]

    def ode(x, a, k):
        return integrate.odeint(lambda y, t: -k * y, a, x)[:, 0]

    for model, words in ((implicit, "fsolve.*in scipy's.*Newton"), (ode, "odeint.*closed form")):
        with pytest.warns(UserWarning, match=words) as caught:
            assert_allclose(lsqx.fit(model, X, [model(X, 2, 1)] * 2, [1.5, 0.8]).params, [[2, 1]] * 2, 1e-5)
        assert len(caught) == 1
    assert capfd.readouterr() == ("", "")

    def talkative(x, a):
        print(a.__class__.__name__)
        warnings.warn(a.__class__.__name__, stacklevel=1)
        return a * x

    with warnings.catch_warnings(record=True, action="always") as caught:
        lsqx.fit(talkative, X, X, [2])
    assert set(capfd.readouterr().out.split()) == {str(warning.message) for warning in caught} == {"float64"}


def test_a_file_that_has_changed_since_it_was_imported(tmp_path):
    file, module = tmp_path / "edited.py", types.ModuleType("edited")
    source = "def model(x, a, k):\n    if k > 1:\n        a = a * 2\n    return a + k * x\n"
    exec(compile(source, str(file), "exec"), vars(module))
    file.write_text(source.replace("* 2", "* 3"))
    assert_recorded(module.model)
