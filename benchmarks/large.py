"""One large problem: a distance network and a bundle adjustment against SciPy, and a curve in Dask's blocks."""

import resource
import subprocess
import sys
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

import lsqx

from .report import figure, header
from .workloads import once

_POINTS, _BLOCK = 40_000_000, 500_000


class Large(NamedTuple):
    residual: Any
    p0: np.ndarray
    pattern: Any
    truth: np.ndarray


def _pattern(columns: np.ndarray, n: int) -> Any:
    rows = np.repeat(np.arange(len(columns)), columns.shape[1])
    return sparse.csr_array((np.ones(columns.size), (rows, columns.ravel())), shape=(len(columns), n))


def network(side: int, known: int = 3, xp: Any = np) -> Large:
    """Distances to the eight neighbours on a grid with a spacing of 1, and the coordinates of some corners."""
    rng, index = np.random.default_rng(0), np.arange(side * side).reshape(side, side)
    pairs = [
        (index[1:], index[:-1]),
        (index[:, 1:], index[:, :-1]),
        (index[1:, 1:], index[:-1, :-1]),
        (index[1:, :-1], index[:-1, 1:]),
    ]
    first, second = (np.concatenate([pair[i].ravel() for pair in pairs]) for i in (0, 1))
    truth = np.stack(np.divmod(index.ravel(), side), axis=1) + rng.normal(0, 0.1, (side * side, 2))
    corners = (2 * np.array([0, side - 1, side * side - 1])[:known, None] + [0, 1]).ravel()
    distances = np.hypot(*(truth[first] - truth[second]).T) + rng.normal(0, 1e-3, len(first))

    def residual(p):
        x, y = p[::2], p[1::2]
        misfits = xp.hypot(x[first] - x[second], y[first] - y[second]) - distances
        return xp.concatenate([misfits, p[corners] - truth.ravel()[corners]])

    ends = np.stack([2 * first, 2 * first + 1, 2 * second, 2 * second + 1], axis=1)
    pattern = sparse.vstack([_pattern(own, truth.size) for own in (ends, corners[:, None])]).tocsr()
    return Large(residual, truth.ravel() + rng.normal(0, 0.01, truth.size), pattern, truth.ravel())


def bundle(cameras: int = 20, points: int = 630, views: int = 5) -> Large:
    """Pinhole cameras, each with a rotation vector and a shift. Nothing fixes the frame or the scale."""
    rng = np.random.default_rng(0)
    camera = ((rng.integers(cameras, size=(points, 1)) + np.arange(views)) % cameras).ravel()
    point = np.repeat(np.arange(points), views)
    poses = np.c_[rng.normal(0, 0.3, (cameras, 3)), rng.normal([0, 0, 8], 1, (cameras, 3))]
    truth = np.r_[poses.ravel(), rng.normal(size=3 * points)]

    def images(p):
        pose, place = p[: 6 * cameras].reshape(-1, 6)[camera], p[6 * cameras :].reshape(-1, 3)[point]
        angle = np.linalg.norm(pose[:, :3], axis=1, keepdims=True)
        axis, cos = pose[:, :3] / angle, np.cos(angle)
        along = np.sum(axis * place, axis=1, keepdims=True) * axis
        seen = cos * place + np.sin(angle) * np.cross(axis, place) + (1 - cos) * along + pose[:, 3:]
        return (800 * seen[:, :2] / seen[:, 2:]).ravel()

    observed = images(truth) + rng.normal(0, 0.5, 2 * len(point))
    columns = np.c_[6 * camera[:, None] + np.arange(6), 6 * cameras + 3 * point[:, None] + np.arange(3)]
    pattern = _pattern(np.repeat(columns, 2, axis=0), len(truth))
    return Large(lambda p: images(p) - observed, truth + rng.normal(0, 0.02, len(truth)), pattern, truth)


def against_scipy(name: str, problem: Large) -> None:
    """SciPy gets the loosest of its tolerances, with or without scaling, that reaches the minimum to 1e-6."""
    header(f"{name}: {len(problem.p0):,} unknowns")

    def ours():
        return lsqx.least_squares(problem.residual, problem.p0, jac_sparsity=problem.pattern)

    fit, times = ours(), []
    assert fit.status <= lsqx.Status.RANK_DEFICIENT
    for scale in (1.0, "jac"):
        for tol in (1e-4, 1e-6, 1e-8, 1e-10):

            def theirs(scale=scale, tol=tol):
                return optimize.least_squares(
                    problem.residual, problem.p0, jac_sparsity=problem.pattern, x_scale=scale, ftol=tol, max_nfev=100
                )

            if 2 * theirs().cost <= fit.chi2 * (1 + 1e-6):
                times.append(min(once(theirs) for _ in range(3)))
                break
    seconds = min(once(ours) for _ in range(3))
    figure("seconds", seconds, "s")
    figure("time over SciPy's", seconds / min(times), "x", at_most=1.5)
    figure("seconds for every standard error", once(lambda: fit.stderr), "s")


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def many_unknowns() -> None:
    problem = network(224)
    header(f"A network of {len(problem.p0):,} unknowns")
    before, found = _peak(), []
    figure(
        "seconds",
        once(lambda: found.append(lsqx.least_squares(problem.residual, problem.p0, jac_sparsity=problem.pattern))),
        "s",
    )
    assert found[0].success
    figure("seconds for every standard error", once(lambda: found[0].stderr), "s")
    factor = 12 * found[0]._reader.systems[0].inverse._factor.lu.nnz / 1e6
    figure("SuperLU's factor", factor, "MB")
    figure("peak memory over that", (_peak() - before) / factor, "x")


def stream() -> None:
    import dask.array as da

    header(f"One decay of {_POINTS:,} points, in Dask's blocks of {_BLOCK:,}")

    def decay(t, a, k, c):
        return a * np.exp(-k * t) + c

    t, before, found = da.linspace(0, 5, _POINTS, chunks=_BLOCK), _peak(), []
    y = decay(t, 3, 1.2, 0.5) + da.random.default_rng(0).normal(0, 0.05, _POINTS, chunks=_BLOCK)
    figure("seconds", once(lambda: found.append(lsqx.fit(decay, t, y, [2, 1, 0]).compute())), "s")
    assert found[0].success and np.all(np.abs(found[0].params - [3, 1.2, 0.5]) < 5 * found[0].stderr)
    figure("peak memory, beyond that of the imports", _peak() - before, "MB", at_most=200)


def main() -> None:
    against_scipy("A distance network", network(70))
    against_scipy("A bundle adjustment", bundle())
    for name in ("many_unknowns", "stream"):  # a process has only one peak
        subprocess.run([sys.executable, "-c", f"from benchmarks.large import {name}; {name}()"], check=True)


if __name__ == "__main__":
    main()
