"""The simulated problems, and the timing that every benchmark shares."""

import time
import tracemalloc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special


class Workload(NamedTuple):
    model: Callable[..., Any]
    x: Any
    y: np.ndarray
    p0: list[float]


def spot(xy, a, x0, y0, s, b):
    return a * np.exp(-((xy[0] - x0) ** 2 + (xy[1] - y0) ** 2) / (2 * s**2)) + b


def exponential(t, a, k, c):
    return a * np.exp(-k * t) + c


def _draw(rng: np.random.Generator, count: int, *ranges: tuple[float, float]) -> list[np.ndarray]:
    return [rng.uniform(low, high, (count, 1)) for low, high in ranges]


def spots(count: int, seed: int = 0) -> Workload:
    rng = np.random.default_rng(seed)
    xy = tuple(axis.ravel() for axis in np.meshgrid(np.arange(7.0), np.arange(7.0)))
    truth = _draw(rng, count, (200, 600), (2.3, 3.7), (2.3, 3.7), (0.9, 1.4), (8, 20))
    return Workload(spot, xy, rng.poisson(spot(xy, *truth)).astype(float), [400, 3, 3, 1.2, 10])


def decay(count: int, seed: int = 0) -> Workload:
    rng = np.random.default_rng(seed)
    t = np.linspace(0, 5, 64)
    y = exponential(t, *_draw(rng, count, (1, 5), (0.4, 2.5), (0, 1)))
    y += rng.normal(0, 0.05, y.shape)
    return Workload(exponential, t, y, [2, 1, 0.5])


def sum_of_peaks(x, *params):
    return sum(a * np.exp(-0.5 * ((x - m) / s) ** 2) for a, m, s in zip(params[::3], params[1::3], params[2::3])) + sum(
        params[3 * (len(params) // 3) :]
    )


def peaks(count: int, parameters: int, points: int, seed: int = 0) -> Workload:
    """Gaussian peaks, and an offset if a parameter is left over; with two parameters, a plain decay."""
    rng = np.random.default_rng(seed)
    x = np.linspace(0, max(parameters // 3, 1), points)
    model, p0 = (
        sum_of_peaks,
        [v for i in range(parameters // 3) for v in (1, i + 0.5, 0.15)] + [0.2] * (parameters % 3),
    )
    if parameters == 2:
        model, p0 = (lambda x, a, k: a * np.exp(-k * x)), [1, 2]
    y = model(x, *_draw(rng, count, *((v - 0.04, v + 0.04) for v in p0)))
    return Workload(model, x, y + rng.normal(0, 0.01, y.shape), p0)


def simulated(model: Callable[..., Any], x: Any, p0: list[float], noise: float, count: int) -> Workload:
    """Each true parameter is within a tenth of its start."""
    rng = np.random.default_rng(0)
    y = model(x, *(value * factor for value, factor in zip(p0, _draw(rng, count, *[(0.9, 1.1)] * len(p0)))))
    return Workload(model, x, y + rng.normal(0, noise, y.shape), p0)


def _rotated_spot(xy, a, x0, y0, sx, sy, angle, b):
    u = (xy[0] - x0) * np.cos(angle) + (xy[1] - y0) * np.sin(angle)
    v = (xy[1] - y0) * np.cos(angle) - (xy[0] - x0) * np.sin(angle)
    return a * np.exp(-0.5 * ((u / sx) ** 2 + (v / sy) ** 2)) + b


def _two_peaks(x, a, m, s, b, n, w, c, d):
    return a * np.exp(-0.5 * ((x - m) / s) ** 2) + b * np.exp(-0.5 * ((x - n) / w) ** 2) + c + d * x


_PIXELS = tuple(axis.ravel() for axis in np.meshgrid(np.arange(9.0), np.arange(9.0)))
# By name: the model, x, the start and the noise.
MODELS = {
    "Michaelis–Menten": (lambda s, v, k: v * s / (k + s), np.geomspace(0.2, 20, 10), [3, 2], 0.03),
    "power law": (lambda x, a, g: a * x**-g, np.linspace(1, 10, 40), [5, 1.5], 0.02),
    "inversion recovery": (lambda t, a, b, T: a - b * np.exp(-t / T), np.geomspace(0.05, 5, 12), [1, 1.9, 1], 0.01),
    "stretched exponential": (
        lambda t, a, T, b: a * np.exp(-((t / T) ** b)),
        np.linspace(0.1, 6, 60),
        [2, 2, 0.7],
        0.02,
    ),
    "Hill": (lambda c, a, b, k, h: a + b / (1 + (k / c) ** h), np.geomspace(0.01, 100, 16), [0.2, 1, 1, 1.2], 0.01),
    "Lorentzian": (
        lambda x, a, m, g, c: a / (1 + ((x - m) / g) ** 2) + c,
        np.linspace(0, 4, 100),
        [2, 2, 0.4, 1],
        0.03,
    ),
    "erf edge": (lambda x, a, m, w, c: a * special.erf((x - m) / w) + c, np.linspace(0, 4, 50), [2, 2, 0.6, 1], 0.03),
    "Gaussian": (
        lambda x, a, m, s, c: a * np.exp(-0.5 * ((x - m) / s) ** 2) + c,
        np.linspace(0, 4, 200),
        [2, 2, 0.4, 1],
        0.03,
    ),
    "double exponential": (
        lambda t, a, k, b, q, c: a * np.exp(-k * t) + b * np.exp(-q * t) + c,
        np.linspace(0, 8, 128),
        [3, 4, 2, 0.5, 1],
        0.02,
    ),
    "damped sine": (
        lambda t, a, k, w, p, c: a * np.exp(-k * t) * np.sin(w * t + p) + c,
        np.linspace(0, 5, 100),
        [2, 0.5, 4, 1, 1],
        0.03,
    ),
    "rotated spot": (_rotated_spot, _PIXELS, [100, 4, 4, 2, 1.2, 0.5, 10], 1),
    "two peaks on a slope": (_two_peaks, np.linspace(0, 6, 200), [2, 2, 0.4, 1.5, 4, 0.5, 1, 0.1], 0.03),
}
WORKLOADS = {"spots": spots, "decay": decay}


def background(name: str, count: int, every: int, seed: int = 0) -> Workload:
    """The workload with no signal in one pixel of every so many."""
    work, rng = WORKLOADS[name](count, seed), np.random.default_rng(seed + 1)
    shape = work.y[::every].shape
    work.y[::every] = rng.poisson(14, shape) if name == "spots" else rng.normal(0.5, 0.05, shape)
    return work


def seconds(run: Callable[[], Any], repeats: int = 3) -> float:
    """The best time after a warm-up. `run` must wait for its result."""
    run()
    return min(once(run) for _ in range(repeats))


def beyond_results(run: Callable[[], Any]) -> float:
    """Megabytes of NumPy's arrays at the peak of a fit, a kernel's scratch memory among them. XLA's are not seen."""
    tracemalloc.start()
    fit = run()
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept >= fit.params.nbytes
    return (peak - kept) / 1e6


def once(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start
