"""Models that convolve, interpolate or integrate, and some that must be called for each problem."""

import math
import warnings

import numpy as np
from scipy import integrate, interpolate, ndimage, special

import lsqx

from . import peers
from .report import figure, header
from .workloads import Workload, seconds

T, LAGS = 0.1 * np.arange(128), np.arange(21) - 10
PULSE = np.exp(-0.5 * (LAGS / 3) ** 2) / (3 * math.sqrt(2 * math.pi))
ENERGIES, CHANNELS = np.linspace(1, 10, 80), np.linspace(1, 10, 40)
RESPONSE = np.exp(-0.5 * ((CHANNELS[:, None] - ENERGIES) / 0.3) ** 2) / 6.6
X, GRID = np.linspace(-5, 5, 50), np.linspace(-10, 10, 201)
TABLE = 1 / (1 + GRID**2)
SPLINE = interpolate.CubicSpline(GRID, TABLE)
ARTERY = T[:64] * np.exp(-T[:64])
DISTINCT = 2000  # curves, which a larger batch repeats


def lifetime(t, a, tau, c):
    return np.convolve(a * np.exp(-t / tau), PULSE)[:128] + c


def response(_, a, g, c):
    return RESPONSE @ (a * ENERGIES**-g) + c


def template(x, a, s, c):
    return a * np.interp(x - s, GRID, TABLE) + c


def voigt(x, a, m, s, g):
    return a * special.voigt_profile(x - m, s, g)


def by_fft(t, a, tau, c):
    return np.fft.irfft(np.fft.rfft(a * np.exp(-t / tau), 256) * np.fft.rfft(PULSE, 256))[:128] + c


def fitted_pulse(t, a, tau, width):
    pulse = np.exp(-0.5 * (LAGS / width) ** 2)
    return np.convolve(a * np.exp(-t / tau), pulse / pulse.sum())[:128]


def perfusion(t, transfer, washout, plasma):
    return transfer * 0.1 * np.convolve(ARTERY, np.exp(-washout * t))[:64] + plasma * ARTERY


def spline(x, a, s, c):
    return a * SPLINE(x - s) + c


def blurred(x, a, m, s):
    return ndimage.gaussian_filter1d(a / (1 + ((x - m) / s) ** 2), 2)


def uptake(t, a, k, c):
    return integrate.cumulative_trapezoid(a * t * np.exp(-k * t), t, initial=0) + c


def growth(t, start, rate):
    return integrate.odeint(lambda y, _: rate * y * (1 - y), start, t, rtol=1e-9, atol=1e-11)[:, 0]


def branch(t, a, k):
    return a * np.exp(-k * t) if k > 0 else a * (1 - k * t)


# With x, the ranges of the truth, the start, the noise, and the target.
MODELS = {
    lifetime: (T, [(200, 800), (1, 3), (4, 6)], [400, 2, 3], 5, 30),
    response: (CHANNELS, [(50, 200), (1, 2), (0, 2)], [100, 1.5, 0], 1, 30),
    template: (X, [(1, 3), (-0.5, 0.5), (0, 1)], [2, 0, 0], 0.02, 30),
    voigt: (X, [(1, 3), (-0.5, 0.5), (0.5, 0.7), (0.3, 0.5)], [2, 0, 0.5, 0.5], 0.005, 8),
    by_fft: (T, [(200, 800), (1, 3), (4, 6)], [400, 2, 3], 5, 30),
    fitted_pulse: (T, [(200, 800), (1, 3), (2, 4)], [400, 2, 3], 5, 30),
    perfusion: (T[:64], [(0.5, 1.5), (0.5, 1.5), (0.1, 0.3)], [1, 1, 0.1], 0.005, 30),
    spline: (X, [(1, 3), (-0.5, 0.5), (0, 1)], [2, 0, 0], 0.02, 30),
    blurred: (X, [(1, 3), (-0.5, 0.5), (0.7, 1.3)], [2, 0, 1], 0.02, 30),
    uptake: (T[:64], [(1, 3), (0.7, 1.3), (0, 1)], [2, 1, 0], 0.02, 30),
    growth: (T[:40], [(0.05, 0.2), (1.5, 2.5)], [0.1, 2], 0.01, 1),
    branch: (T[:40], [(1, 3), (0.5, 1.5)], [2, 1], 0.02, 30),
}


def workload(model, count: int) -> Workload:
    (x, ranges, p0, noise, _), rng = MODELS[model], np.random.default_rng(0)
    curves = np.array([model(x, *p) for p in rng.uniform(*np.transpose(ranges), (min(count, DISTINCT), len(p0)))])
    return Workload(model, x, np.resize(curves, (count, len(x))) + rng.normal(0, noise, (count, len(x))), p0)


def main() -> None:
    header("Models that mix their observations, over a curve_fit loop")
    for model, (*_, target) in MODELS.items():
        work = workload(model, 50_000 if target > 1 else 1000)
        loop = peers.scipy_rate(work)
        for compile in (None, False)[: 1 + (target > 1)]:
            with warnings.catch_warnings(action="ignore"):
                fit = lsqx.fit(*work, compile=compile)
                ours = len(work.y) / seconds(lambda work=work, compile=compile: lsqx.fit(*work, compile=compile))
            assert peers.is_accurate(work, fit.params), model.__name__
            figure(f"{model.__name__}, {fit.route}", ours / loop, "x", target if compile is None else None)


if __name__ == "__main__":
    main()
