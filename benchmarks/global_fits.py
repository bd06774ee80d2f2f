"""Shared parameters, several starts, and a sparse system."""

import tracemalloc

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

import lsqx

from .report import figure, header
from .workloads import seconds


def peak_memory(run) -> float:
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def shared() -> None:
    header("100,000 double exponentials with both rates shared, over fitting them independently")
    rng, t, model = np.random.default_rng(0), np.linspace(0, 8, 64), lsqx.models.double_exponential
    a, b = rng.uniform(1, 3, (2, 100_000, 1))
    call = model, t, model(t, a, 2.5, b, 0.4) + rng.normal(0, 0.02, (100_000, 64)), [2, 3, 2, 0.3]
    for compile in (None, False):
        joint = lsqx.fit(*call, shared=["rate1", "rate2"], compile=compile)
        assert joint.success.all() and abs(joint["rate1"][0] - 2.5) < 4 * joint.stderr[0, 1]
        times = [seconds(lambda s=s, c=compile: lsqx.fit(*call, shared=s, compile=c)) for s in ([1, 3], None)]
        figure(f"time, {joint.route}", times[0] / times[1], "x", at_most=4)


def starts() -> None:
    header("a·sin(wt + φ) on 40 points, with w anywhere in 1 to 12")
    rng, t = np.random.default_rng(0), np.linspace(0, 5, 40)
    a, w, phase = rng.uniform([0.5, 1, -np.pi], [2, 12, np.pi], (20_000, 3)).T[..., None]
    y = a * np.sin(w * t + phase) + rng.normal(0, 0.1, (20_000, 40))

    def fit(k: int) -> lsqx.Fit:
        bounds = ([0, 0.5, -np.pi], [5, 13, np.pi])
        return lsqx.fit(lambda t, a, w, phase: a * np.sin(w * t + phase), t, y, [1, 5, 0], bounds=bounds, starts=k)

    one = seconds(lambda: fit(1))
    for k in (8, 64, 256):
        figure(f"{k} starts: true w", 100 * np.mean(np.abs(fit(k)["w"] - w[:, 0]) < 0.2), "%", 98 if k == 64 else None)
        figure("  time over one start's", seconds(lambda k=k: fit(k), 1) / one, "x", at_most=k)
        figure("  memory", peak_memory(lambda k=k: fit(k)) / 1e6, "MB")


def network(rows: int, unknowns: int) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """Four entries in each row, and the columns' scales over six decades."""
    rng = np.random.default_rng(0)
    scales = 10 ** rng.uniform(-3, 3, unknowns)
    columns = np.c_[np.arange(rows) % unknowns, rng.integers(unknowns, size=(rows, 3))].ravel()
    matrix = sparse.csr_array((rng.normal(size=4 * rows) * scales[columns], (np.repeat(np.arange(rows), 4), columns)))
    return matrix, matrix @ (rng.uniform(1, 2, unknowns) / scales) + rng.normal(0, 0.01, rows), scales


def sparse_system() -> None:
    header("A sparse 360,000 × 60,000 system")
    matrix, rhs, _ = network(360_000, 60_000)
    lengths = sparse.linalg.norm(matrix, axis=0)
    scaled = (matrix / lengths).tocsr()
    exact = lsmr(scaled, rhs, atol=1e-15, btol=1e-15)[0]

    def error(solution: np.ndarray) -> float:
        return np.max(np.abs(solution / exact - 1))

    # The peer gets the scaled matrix for nothing, and the loosest tolerance that gives six digits.
    tolerance = next(t for t in 10.0 ** -np.arange(6, 15) if error(lsmr(scaled, rhs, atol=t, btol=t)[0]) < 1e-6)
    figure("digits", -np.log10(error(lsqx.lstsq(matrix, rhs).params * lengths)), "", 6)
    theirs = seconds(lambda: lsmr(scaled, rhs, atol=tolerance, btol=tolerance))
    figure(f"time over LSMR's at {tolerance:g}", seconds(lambda: lsqx.lstsq(matrix, rhs)) / theirs, "x", at_most=2)
    figure("memory for each entry", peak_memory(lambda: lsqx.lstsq(matrix, rhs)) / matrix.nnz, "bytes")


def main() -> None:
    for part in (shared, starts, sparse_system):
        part()


if __name__ == "__main__":
    main()
