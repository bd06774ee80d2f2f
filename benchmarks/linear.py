"""Linear problems, splines and band systems, beside NumPy and SciPy."""

import jax
import numpy as np
from scipy import interpolate, linalg

import lsqx

from .report import figure, header
from .workloads import seconds

PLACES = {"numpy": np.asarray, "jax": jax.numpy.asarray}


def compare(label: str, peer, ours, inputs, at_least=None, at_most=None, share=1.0) -> None:
    """`ours` returns the solution first. `peer` does `share` of the work, and returns the leading solutions."""
    expected, peer_time = peer(), seconds(peer) / share
    for backend, place in PLACES.items():
        given = [place(array) for array in inputs]
        found = np.asarray(ours(*given)[0])[: len(expected)]
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)
        taken = seconds(lambda given=given: jax.block_until_ready(ours(*given)))
        ratio, unit = (peer_time / taken, "x as fast") if at_least else (taken / peer_time, "x the time")
        figure(f"{label}, {backend}", ratio, unit, at_least, at_most)


def with_cov(design, rhs):
    fit = lsqx.lstsq(design, rhs)
    return fit.params, fit.cov


def dense(rng) -> None:
    header("Linear least squares")
    A, b = rng.normal(size=(100_000, 64, 6)), rng.normal(size=(100_000, 64))
    loop = lambda: [np.linalg.lstsq(a, y)[0] for a, y in zip(A[:2000], b)]  # noqa: E731
    compare("small linear, against a lstsq loop", loop, with_cov, (A, b), at_least=50, share=0.02)

    A, b = A[0].copy(), rng.normal(size=(1_000_000, 64))
    many = lambda *given: (lsqx.lstsq(*given).params,)  # noqa: E731
    compare(
        "a million right-hand sides, against lstsq",
        lambda: np.linalg.lstsq(A, b.T)[0].T,
        many,
        (A, b),
        at_most=1,
    )

    A, b = rng.normal(size=(3000, 1000)), rng.normal(size=3000)
    compare("1,000 unknowns, against lstsq", lambda: np.linalg.lstsq(A, b)[0], with_cov, (A, b), at_most=1)


def stream(rng) -> None:
    chunks = [rng.normal(size=shape) for _ in range(20) for shape in ((50_000, 50), 50_000)]

    def bare():
        pairs = list(zip(chunks[::2], chunks[1::2]))
        return np.linalg.solve(sum(a.T @ a for a, _ in pairs), sum(a.T @ y for a, y in pairs))

    def ours(*arrays):
        equations = lsqx.NormalEquations(50)
        for design, rhs in zip(arrays[::2], arrays[1::2]):
            equations = equations.add(design, rhs)
        return (equations.solve().params,)

    compare("stream, against NumPy's bare products", bare, ours, chunks, at_most=2)
    placed, products = [jax.numpy.asarray(chunk) for chunk in chunks], jax.jit(lambda a, y: (a.T @ a, a.T @ y))
    own = seconds(lambda: jax.block_until_ready(list(map(products, placed[::2], placed[1::2]))))
    figure("stream, against JAX's bare products, jax", seconds(lambda: ours(*placed)) / own, "x the time", at_most=2)


def bands(rng) -> None:
    header("Splines and band systems")
    x, knots = np.linspace(0, 1, 1_000_000), np.linspace(0, 1, 1000)
    y, basis = np.sin(40 * x) + rng.normal(0, 0.1, len(x)), lsqx.bases.BSpline(knots)
    compare(
        "a million points, against make_lsq_spline",
        lambda: interpolate.make_lsq_spline(x, y, np.pad(knots, 3, mode="edge"), method="norm-eq").c,
        lambda *given: (lsqx.fit(basis, *given).params,),
        (x, y),
        at_most=2,
    )
    ab, rhs = rng.uniform(-1, 1, (10_000, 3, 100)) + np.array([[0], [0], [6]]), rng.normal(size=(10_000, 100))
    compare(
        "10,000 band systems, against a loop",
        lambda: [linalg.solveh_banded(a, b) for a, b in zip(ab, rhs)],
        lambda ab, rhs: (lsqx.linalg.cho_solve_banded(lsqx.linalg.cholesky_banded(ab), rhs),),
        (ab, rhs),
        at_least=3,
    )
    two, right = rng.uniform(-1, 1, (2, 1_000_000)) + np.array([[0], [4]]), rng.normal(size=1_000_000)
    compare(
        "tridiagonal of a million, against solveh_banded",
        lambda: linalg.solveh_banded(two, right),
        lambda off, middle, right: (lsqx.linalg.solve_tridiagonal(off, middle, off, right),),
        (two[0, 1:], two[1], right),
        at_most=10,
    )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for part in (dense, stream, bands):
        part(np.random.default_rng(0))


if __name__ == "__main__":
    main()
