"""The derivatives of SciPy's special functions. Any other of them is differenced where it stands."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backend import Ufunc
from .._backend.special import sibling
from .symbols import ModelGraph, NotRecordable, Symbol, Value

_ROOT_PI = math.sqrt(math.pi)
_FAR, _TERMS = 12, 13  # beyond this |z|, so many terms of w's asymptotic series reach float64's rounding
_WEIDEMAN_TERMS = 40  # which give w to 1e-15 of its size
_HALLEY_STEPS = 4  # each triples the digits, and one is to spare for arguments near the branch point


def _over(value: Any, x: Any, at_zero: float) -> Any:
    return x.graph.apply("where", x == 0, at_zero, value / x)


def slope_of_abs(f: Callable[..., Any], x: Any) -> Any:
    """At zero it is that of the positive side, since a parameter that rests there is mostly bounded from below."""
    return f("where", x < 0, -1.0, 1.0)


def _faddeeva_slopes(f: Callable[..., Any], w: Any, z: Any) -> tuple[Any, Any]:
    """w′, and w + z w′. Far from the origin their formulas cancel, so the series takes over."""
    is_far = (f("real", z) ** 2 + f("imag", z) ** 2 > _FAR**2) & (f("imag", z) >= 0)
    inverse = 1 / f("where", is_far, z, float(_FAR))
    half_square, series = 0.5 * (inverse * inverse), 1.0
    for k in range(_TERMS, 1, -1):  # −w′ = (i/√π) z⁻² (1 + 3/2z² (1 + 5/2z² (...)))
        series = 1 + (2 * k + 1) * half_square * series
    tail = 3 * half_square * series
    slope = f("where", is_far, (-2j / _ROOT_PI) * half_square * (1 + tail), 2 * (1j / _ROOT_PI - z * w))
    # From w = (i/√π − w′/2) / z.
    far = (1j / _ROOT_PI) * inverse * (half_square * (1 + tail) - tail)
    return slope, f("where", is_far, far, w + z * slope)


@functools.cache
def _weideman() -> tuple[float, list[float]]:
    """The scale and the coefficients, highest first, of Weideman's series for w (SIAM J. Numer. Anal. 31, 1497)."""
    count, scale = 2 * _WEIDEMAN_TERMS, math.sqrt(_WEIDEMAN_TERMS / math.sqrt(2))
    angles = np.pi * np.arange(1 - count, count) / count
    t = scale * np.tan(angles / 2)
    samples = np.exp(-t * t) * (scale * scale + t * t)
    return scale, [float(samples @ np.cos(k * angles)) / (2 * count) for k in range(_WEIDEMAN_TERMS, 0, -1)]


def faddeeva(graph: ModelGraph, ufunc: Ufunc, z: Value) -> Symbol:
    """w(z), spelt out for a backend that lacks it."""
    if graph.has_ufunc(ufunc):
        return graph.call(ufunc, z)
    z, (scale, coefficients) = graph.number(z) + 0j, _weideman()
    is_below = graph.apply("imag", z) < 0
    turned = 1j * graph.apply("where", is_below, -z, z)
    inverse = 1 / (scale - turned)
    ratio = (scale + turned) * inverse
    above = (2 * functools.reduce(lambda total, c: total * ratio + c, coefficients) * inverse + 1 / _ROOT_PI) * inverse
    return graph.record("faddeeva", graph.apply("where", is_below, 2 * graph.apply("exp", -(z * z)) - above, above), z)


def faddeeva_slopes(f: Callable[..., Any], w: Any, value: Any, z: Any) -> list[Any]:
    return [None, lambda: [_faddeeva_slopes(f, w, z)[0]]]


def voigt_profile(graph: ModelGraph, ufunc: Ufunc, x: Value, sigma: Value, gamma: Value) -> Symbol:
    """By way of the Faddeeva function w, one call of which then gives the derivatives too."""
    x, sigma, gamma = map(graph.number, (x, sigma, gamma))
    width = graph.apply("where", sigma == 0, 1.0, sigma)
    z = (x + 1j * gamma) * (math.sqrt(0.5) / width)
    w = faddeeva(graph, sibling(ufunc, "wofz"), z)
    profile = graph.record(
        "voigt", graph.apply("real", w) * (math.sqrt(0.5) / _ROOT_PI / width), w, x, width, gamma, kind="real"
    )
    return graph.apply("where", sigma == 0, gamma / math.pi / (x * x + gamma * gamma), profile)


def voigt_slopes(f: Callable[..., Any], y: Any, value: Any, w: Any, x: Any, sigma: Any, gamma: Any) -> list[Any]:
    slope, spread = _faddeeva_slopes(f, w, w.operands[-1])
    scale = 0.5 / _ROOT_PI / (sigma * sigma)
    return [
        None,
        None,
        lambda: [scale, f("real", slope)],
        lambda: [-math.sqrt(2), scale, f("real", spread)],
        lambda: [-1.0, scale, f("imag", slope)],
    ]


def lambert(graph: ModelGraph, z: Symbol, k: int = 0) -> Symbol:
    """The principal branch of W, by Halley's steps from Winitzki's approximation, which is within 1% everywhere."""
    if k != 0:
        raise NotRecordable("lambertw on another branch than the principal one")
    call, z = graph.apply, graph.number(z) + 0j
    root = call("sqrt", 2 * math.e * z + 2)
    first = 2 * call("log", 1 + 0.8842 * root)
    w = (first - call("log", 1 + 0.9294 * call("log", 1 + 0.5106 * root)) - 1.213) / (1 + 1 / (first + 4.688))
    for _ in range(_HALLEY_STEPS):
        miss = w - z * call("exp", -w)
        w = w - miss / (w + 1 - (w + 2) * miss / (2 * w + 2))
    return w


def _bessel(name: str, sign: float, other_sign: float) -> Callable[..., list[Any]]:
    return lambda f, y, x, order: [0.5, sign * f(name, order - 1, x) + other_sign * f(name, order + 1, x)]


def _gamma_density(f: Callable[..., Any], x: Any, a: Any) -> Any:
    return f("exp", (a - 1) * f("log", x) - x - f("gammaln", a))


# By the last argument, x: the factors of the derivative, from f(name, *operands), the result, x, and any first one.
SLOPES: dict[str, Callable[..., list[Any]]] = {
    "erf": lambda f, y, x: [2 / _ROOT_PI, f("exp", -(x * x))],
    "erfc": lambda f, y, x: [-2 / _ROOT_PI, f("exp", -(x * x))],
    "erfi": lambda f, y, x: [2 / _ROOT_PI, f("exp", x * x)],
    "erfinv": lambda f, y, x: [_ROOT_PI / 2, f("exp", y * y)],
    "erfcinv": lambda f, y, x: [-_ROOT_PI / 2, f("exp", y * y)],
    "ndtri": lambda f, y, x: [math.sqrt(2 * math.pi), f("exp", 0.5 * (y * y))],
    "betainc": lambda f, y, x, a, b: [f("exp", (a - 1) * f("log", x) + (b - 1) * f("log1p", -x) - f("betaln", a, b))],
    "erfcx": lambda f, y, x: [2.0, x * y - 1 / _ROOT_PI],
    "dawsn": lambda f, y, x: [1 - 2 * x * y],
    "wofz": lambda f, y, x: [_faddeeva_slopes(f, y, x + 0j)[0]],
    "ndtr": lambda f, y, x: [1 / math.sqrt(2 * math.pi), f("exp", -0.5 * (x * x))],
    "log_ndtr": lambda f, y, x: [1 / math.sqrt(2 * math.pi), f("exp", -0.5 * (x * x) - y)],
    "expit": lambda f, y, x: [y * (1 - y)],
    "logit": lambda f, y, x: [1 / (x * (1 - x))],
    "exp1": lambda f, y, x: [-1.0, f("exp", -x) / x],
    "expi": lambda f, y, x: [f("exp", x) / x],
    "gamma": lambda f, y, x: [y * f("psi", x)],
    "gammaln": lambda f, y, x: [f("psi", x)],
    "loggamma": lambda f, y, x: [f("psi", x)],
    "gammainc": lambda f, y, x, a: [_gamma_density(f, x, a)],
    "gammaincc": lambda f, y, x, a: [-1.0, _gamma_density(f, x, a)],
    "j0": lambda f, y, x: [-1.0, f("j1", x)],
    "j1": lambda f, y, x: [f("j0", x) - _over(y, x, 0.5)],
    "y0": lambda f, y, x: [-1.0, f("y1", x)],
    "y1": lambda f, y, x: [f("y0", x) - y / x],
    "i0": lambda f, y, x: [f("i1", x)],
    "i1": lambda f, y, x: [f("i0", x) - _over(y, x, 0.5)],
    "i0e": lambda f, y, x: [f("i1e", x) - slope_of_abs(f, x) * y],
    "i1e": lambda f, y, x: [f("i0e", x) - _over(y, x, 0.5) - slope_of_abs(f, x) * y],
    "k0": lambda f, y, x: [-1.0, f("k1", x)],
    "k1": lambda f, y, x: [-1.0, f("k0", x) + y / x],
    "k0e": lambda f, y, x: [y - f("k1e", x)],
    "k1e": lambda f, y, x: [y - f("k0e", x) - y / x],
    "jv": _bessel("jv", 1, -1),
    "yv": _bessel("yv", 1, -1),
    "iv": _bessel("iv", 1, 1),
    "kv": _bessel("kv", -1, -1),
}
