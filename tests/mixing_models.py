"""Models that mix their observations, each written for one curve as a scientist would. All take `(x, a, b)`."""

import numpy as np
import scipy.fft
from scipy import integrate, interpolate, ndimage, signal, sparse, special
from scipy.signal import fftconvolve

X = np.linspace(0.1, 3, 24)
PULSE = np.exp(-0.5 * (np.arange(7) - 2.5) ** 2)
FINE = np.linspace(0.05, 3.5, 40)
RESPONSE = np.exp(-8 * (X[:, None] - FINE) ** 2)
GRID = np.linspace(-2, 5, 30)
UNEVEN = GRID + 0.05 * np.sin(7 * GRID)
TABLE = np.exp(-((GRID - 1) ** 2))
SPECTRA = np.exp(-np.outer(np.linspace(0, 2, 9), X))
TCK = interpolate.splrep(GRID, TABLE)
INTERPOLATORS = {
    "interp1d": interpolate.interp1d(UNEVEN, TABLE),
    "cubic interp1d": interpolate.interp1d(GRID, TABLE, "cubic", bounds_error=False, fill_value=(0, 1)),
    "CubicSpline": interpolate.CubicSpline(UNEVEN, TABLE),
    "Pchip": interpolate.PchipInterpolator(GRID, TABLE),
    "BSpline": interpolate.make_interp_spline(GRID, TABLE, 5),
    "UnivariateSpline": interpolate.UnivariateSpline(GRID, TABLE, s=0, ext=3),
    "splev": lambda x: interpolate.splev(x, TCK),
    "np.interp": lambda x: np.interp(x, GRID, TABLE),
    "periodic interp": lambda x: np.interp(3 * x, UNEVEN, TABLE, period=7.5),
}
BY_ROW = interpolate.interp1d(np.linspace(0, 2, 9), SPECTRA, axis=0)
ON_A_GRID = interpolate.RegularGridInterpolator((np.linspace(0, 2, 9), X), SPECTRA)


def decay(x, a, b):
    return a * np.exp(-b * x)


def masked(x, a, b):
    y = np.zeros_like(x)
    early = x < 1.3
    y[early] = a * x[early]
    y[~early] = decay(x[~early], a, b)
    return y


def masked_by_parameter(x, a, b):
    y = np.ones(len(x))
    late = x > b
    y[late] += a * (x[late] - b) ** 2
    return y


def through_a_view(x, a, b):
    y = decay(x, a, b)
    tail = y[5:]
    tail *= b
    y[0] = a
    return y


def under_two_names(x, a, b):
    y = a * x
    same = y
    same += b
    return y


def with_out(x, a, b):
    y = decay(x, a, b)
    np.add(y, 1, out=y)
    return y


def through(function, *first):
    return lambda x, a, b: a * function(*first, b * x)


def by_fft(fft):
    return lambda x, a, b: fft.irfft(fft.rfft(decay(x, a, b), 32) * fft.rfft(PULSE, 32))[: len(x)]


# These run in a fused kernel.
ALONG_ONE_AXIS = {
    "convolve": lambda x, a, b: np.convolve(decay(x, a, b), PULSE)[: len(x)],
    "correlate": lambda x, a, b: np.correlate(decay(x, a, b), PULSE, "same"),
    "fitted kernel": lambda x, a, b: np.convolve(np.exp(-a * x), np.exp(-b * x * x))[: len(x)],
    "fitted correlation": lambda x, a, b: signal.correlate(np.exp(-a * x), np.exp(-b * np.arange(4)), "same"),
    "fftconvolve": lambda x, a, b: fftconvolve(decay(x, a, b), PULSE, mode="same"),
    "numpy.fft": by_fft(np.fft),
    "scipy.fft": by_fft(scipy.fft),
    "filter": lambda x, a, b: ndimage.gaussian_filter1d(decay(x, a, b), 1.5, mode="nearest"),
    "lfilter": lambda x, a, b: signal.lfilter([1], [1, -0.5], decay(x, a, b)),
    "response": lambda x, a, b: RESPONSE @ (a * FINE**-b),
    "sparse response": lambda x, a, b: sparse.csr_array(RESPONSE) @ decay(FINE, a, b),
    "array of parameters": lambda x, a, b: np.column_stack([x, np.exp(-b * x)]) @ np.array([a, b]),
    "normalised": lambda x, a, b: a * x**b / np.sum(x**b) + np.mean(b * x),
    "extrema": lambda x, a, b: a * np.sin(b * x) / np.sin(b * x).max() + np.min(b * x),
    "cumsum": lambda x, a, b: np.cumsum(decay(x, a, b)),
    "trapezoids": lambda x, a, b: integrate.cumulative_trapezoid(decay(x, a, b), x, initial=0) + np.trapezoid(x**b, x),
    "diff": lambda x, a, b: np.diff(a * special.erf(b * np.append(x, 3.1))),
    "slices": lambda x, a, b: np.concatenate([decay(x[:9], a, b), (b * x)[:8:-1]]) - (b * x)[3],
    "sum of a list": lambda x, a, b: np.sum([decay(x, a, k * b) for k in (1, 2)], axis=0),
    "roll and pad": lambda x, a, b: np.roll(np.pad(decay(x, a, b)[2:], 1, "edge"), 3),
    "piecewise": lambda x, a, b: np.piecewise(x, [x < b, x > 2], [lambda t: a * t, 0.5, lambda t: decay(t, a, b)]),
    "select": lambda x, a, b: np.select([x < 1, x < 2], [a * x, b], a * b),
    "polyval": lambda x, a, b: np.polyval([a, b, a * b], x),
    "shifted grid": lambda x, a, b: a * np.interp(x, GRID * (1 + b), TABLE),
    "fitted table": lambda x, a, b: np.interp(x, [0, 1, 3], [a, b, a * b]),
    "fitted spline": lambda x, a, b: interpolate.CubicSpline(FINE, decay(FINE, a, b))(x),
    "table of curves": lambda x, a, b: a * BY_ROW(b),
    "regular grid": lambda x, a, b: a * ON_A_GRID((b, x)),
    **{f.__name__: f for f in (masked, masked_by_parameter, through_a_view, under_two_names, with_out)},
    **{name: lambda x, a, b, f=f: a * f(x - b) for name, f in INTERPOLATORS.items()},
}
WITH_TWO_AXES = {
    "outer": lambda x, a, b: np.exp(-b * np.outer(x, FINE)) @ (a * FINE),
    "broadcast": lambda x, a, b: (a * np.exp(-((x[:, None] - b * FINE) ** 2))).mean(axis=1),
    "einsum": lambda x, a, b: np.einsum("ij,i,j->i", RESPONSE, a * x, FINE**b),
    "binned": lambda x, a, b: decay(np.repeat(x, 2) + np.tile([0, 0.05], len(x)), a, b).reshape(-1, 2).sum(axis=1),
    "image": lambda x, a, b: ndimage.gaussian_filter(decay(x, a, b).reshape(4, 6), 1).ravel(),
}
ONE_ARGUMENT = "erfcx dawsn j1 y0 y1 i0 i1 i0e i1e k0 k1 k0e k1e gamma gammaln exp1 expi erfi log_ndtr"
SPECIAL = {
    "voigt": lambda x, a, b: special.voigt_profile(10 * x - 5, a, b),
    "wofz": lambda x, a, b: special.wofz(8 * a * x + 1j * b).real,
    "gammainc": lambda x, a, b: a * special.gammainc(2.5, b * x),
    **{name: through(getattr(special, name)) for name in ONE_ARGUMENT.split()},
    **{name: through(getattr(special, name), 1.5) for name in ("jv", "yv", "iv", "kv")},
}
