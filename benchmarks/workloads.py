"""The simulated problems, and the timing that every benchmark shares."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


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


WORKLOADS = {"spots": spots, "decay": decay}


def seconds(run: Callable[[], Any], repeats: int = 3) -> float:
    """The best time after a warm-up. `run` must wait for its result."""
    run()
    return min(once(run) for _ in range(repeats))


def once(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start
