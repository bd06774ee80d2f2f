"""Many unknowns, absent components and free directions, over the loops that people write for them."""

import contextlib
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

import lsqx

from . import peers
from .report import figure, header
from .workloads import Workload, beyond_results, once, seconds

ANTENNAS = 27
FIRST, SECOND = np.triu_indices(ANTENNAS, 1)
MOST_EXCESS = 0.01  # of the mean χ² over SciPy's, where absent components leave many minima


def lorentzians(x, c, *params):
    return c + sum(a / (1 + ((x - m) / w) ** 2) for a, m, w in zip(params[::3], params[1::3], params[2::3]))


def bands(k: int, count: int, absent: float = 0.0) -> Workload:
    """Each band is missing from this share of the spectra."""
    rng, x = np.random.default_rng(0), np.linspace(0, k, 40 * k)
    p0 = [0.0, *(value for i in range(k) for value in (2, i + 0.5, 0.15))]
    truth = p0 + rng.uniform(-1, 1, (count, len(p0))) * [0.2, *[0.8, 0.05, 0.03] * k]
    truth[:, 1::3] *= rng.random((count, k)) >= absent
    return Workload(lorentzians, x, lorentzians(x, *truth.T[..., None]) + rng.normal(0, 0.05, (count, len(x))), p0)


def band_bounds(k: int) -> tuple[list[float], list[float]]:
    lower = [-np.inf, *(value for i in range(k) for value in (0, i + 0.2, 0.05))]
    return lower, [np.inf, *(value for i in range(k) for value in (np.inf, i + 0.8, 0.5))]


def curve_fit_loop(work: Workload, count: int, **options) -> tuple[float, np.ndarray]:
    """Fits a second, and each χ², which is NaN where SciPy gives up."""
    params, start = np.full((count, len(work.p0)), np.nan), time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        for i, y in enumerate(work.y[:count]):
            with contextlib.suppress(RuntimeError):
                params[i] = optimize.curve_fit(work.model, work.x, y, work.p0, **options)[0]
    return count / (time.perf_counter() - start), peers.chi2_of(work, params)


def matches(fit: lsqx.Fit, chi2: np.ndarray, has_many_minima: bool) -> bool:
    """Whether the first problems are fitted as well as by SciPy, where that did not give up."""
    ours, theirs = fit.chi2[: len(chi2)][np.isfinite(chi2)], chi2[np.isfinite(chi2)]
    if has_many_minima:
        return bool(ours.sum() <= (1 + MOST_EXCESS) * theirs.sum())
    return bool(np.all(ours <= (1 + peers.ALLOWED["float64"]) * theirs))


class Timed(NamedTuple):
    over_loop: float
    multiply_adds: float  # a second, in the sums of products and the factorisations of all the steps


def timed(run: Callable[[], lsqx.Fit], loops_rate: float, rows: int, entries: int, unknowns: int) -> Timed:
    """For a Jacobian with so many `entries` in a row."""
    fit, taken = run(), min(once(run) for _ in range(3))
    steps = np.sum(fit.iterations + 1) if np.any(fit.iterations) else fit.status.size
    return Timed(
        fit.status.size / taken / loops_rate, steps * (rows * (entries + 1) ** 2 / 2 + unknowns**3 / 6) / taken
    )


def bands_over_loop(work: Workload, checked: int, has_many_minima: bool = False, **options) -> Timed:
    rate, chi2 = curve_fit_loop(work, checked, **options)
    assert matches(lsqx.fit(*work, **options), chi2, has_many_minima)
    return timed(lambda: lsqx.fit(*work, **options), rate, len(work.x), len(work.p0), len(work.p0))


def product_rate() -> float:
    """Multiply-adds a second, in BLAS."""
    matrix = np.random.default_rng(0).normal(size=(1500, 1500))
    return matrix.size * len(matrix) / seconds(lambda: matrix @ matrix)


def visibilities(sky, g):
    return g[FIRST] * np.conj(g[SECOND]) * sky


def gains(count: int) -> Workload:
    rng, shape = np.random.default_rng(0), (count, len(FIRST))
    truth = rng.uniform(0.9, 1.1, (count, ANTENNAS)) * np.exp(1j * rng.uniform(-1, 1, (count, ANTENNAS)))
    sky, noise = (rng.normal(0, size, shape) + 1j * rng.normal(0, size, shape) for size in (1, 0.05))
    y = truth[:, FIRST] * np.conj(truth[:, SECOND]) * sky + noise
    y[rng.random(shape) < 0.1] = np.nan
    return Workload(visibilities, sky, y, [1 + 0j])


def calibrated(work: Workload) -> lsqx.Fit:
    return lsqx.fit(*work, shapes={"g": ANTENNAS})


def gains_over_loop(count: int, checked: int) -> Timed:
    _, sky, y, _ = work = gains(count)

    def by_scipy(own_sky, own) -> float:
        kept = ~np.isnan(own)
        start = np.ones(ANTENNAS, complex).view(float)
        found = optimize.least_squares(
            lambda p: (visibilities(own_sky, p.view(complex)) - own)[kept].view(float), start, method="lm"
        )
        return 2 * found.cost

    start = time.perf_counter()
    chi2 = np.array(list(map(by_scipy, sky[:checked], y[:checked])))
    rate = checked / (time.perf_counter() - start)
    assert np.all(calibrated(work).chi2[:checked] <= (1 + peers.ALLOWED["float64"]) * chi2)
    return timed(lambda: calibrated(work), rate, 2 * len(FIRST), 4, 2 * ANTENNAS)


def phases(count: int) -> tuple[np.ndarray, np.ndarray]:
    rng, design = np.random.default_rng(0), np.eye(ANTENNAS)[FIRST] - np.eye(ANTENNAS)[SECOND]
    b = rng.uniform(-1, 1, (count, ANTENNAS)) @ design.T + rng.normal(0, 0.05, (count, len(design)))
    b[rng.random(b.shape) < 0.1] = np.nan
    return design, b


def phases_over_loop(count: int, checked: int) -> Timed:
    design, b = phases(count)

    def loop() -> list[np.ndarray]:
        return [np.linalg.lstsq(design[kept], own[kept])[0] for own, kept in zip(b[:checked], ~np.isnan(b[:checked]))]

    assert np.allclose(lsqx.lstsq(design, b).params[:checked], loop())
    return timed(lambda: lsqx.lstsq(design, b), checked / seconds(loop), len(design), ANTENNAS, ANTENNAS)


def memory_growth(name: str, count: int) -> None:
    """What a call needs beyond its results, at some size and at ten times that."""

    def megabytes(size: int) -> float:
        solve, given = {
            "absent, open": lambda: (lambda work: lsqx.fit(*work), bands(4, size, 0.03)),
            "gains": lambda: (calibrated, gains(size)),
            "phases": lambda: (lambda pair: lsqx.lstsq(*pair), phases(size)),
        }[name]()
        solve(given)  # the kernels are built once
        return beyond_results(lambda: solve(given))

    small, large = megabytes(count), megabytes(10 * count)
    figure(f"{name}: memory beyond the results, for {count:,}", small, "MB")
    figure("  for ten times as many", large, "MB", at_most=round(1.5 * small))


def main() -> None:
    header("Many unknowns, absent components and free directions, over a loop")
    peak = product_rate()
    for label, target, measure in (
        ("10 bands", 150, lambda: bands_over_loop(bands(10, 10_000), 60)),
        ("20 bands", 100, lambda: bands_over_loop(bands(20, 3000), 20)),
        ("absent, bounded", 100, lambda: bands_over_loop(bands(4, 10_000, 0.2), 100, True, bounds=band_bounds(4))),
        ("absent, open", 60, lambda: bands_over_loop(bands(4, 10_000, 0.03), 600, True)),
        ("gains", 80, lambda: gains_over_loop(3000, 60)),
        ("phases", 8, lambda: phases_over_loop(10_000, 500)),
    ):
        found = measure()
        figure(label, found.over_loop, "x", target)
        figure("  its multiply-adds, as a share of the matrix-product rate", found.multiply_adds / peak, "")
    for name, count in (("absent, open", 30_000), ("gains", 2000), ("phases", 10_000)):
        memory_growth(name, count)


if __name__ == "__main__":
    main()
