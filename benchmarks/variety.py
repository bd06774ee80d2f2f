"""Beyond the two workloads: other sizes, options, hopeless problems and single fits."""

import jax
import numpy as np
from scipy import optimize

import lsqx

from . import peers
from .report import figure, header
from .speed import rate
from .workloads import decay, exponential, peaks, seconds, spots

BACKENDS = ("numpy", "jax")


def other_models() -> None:
    header("Other models, over a curve_fit loop")
    for parameters, points in ((2, 10), (4, 200), (7, 100), (12, 200), (4, 2000)):
        work = peaks(min(10_000_000 // (parameters * points), 100_000), parameters, points)
        loop = peers.scipy_rate(work)
        for backend in BACKENDS:
            figure(f"{parameters} parameters, {points} points, {backend}", rate(work, backend) / loop, "x")


def options() -> None:
    header("Time of an option on spots, over the plain fit")
    work, bounds = (
        spots(100_000),
        ([0, 0, 0, 0.5, 10], [1e4, 6, 6, 3, 100]),
    )  # a sixth of the offsets end on a bound
    for backend in BACKENDS:
        plain = rate(work, backend)
        figure(f"bounds, {backend}", plain / rate(work, backend, bounds=bounds), "x", at_most=2)
        figure(f"Poisson loss, {backend}", plain / rate(work, backend, loss="poisson"), "x", at_most=2)


def hopeless() -> None:
    header("Time with one hopeless decay in a thousand, over that with none")
    work = decay(200_000)
    spoilt, rng = work.y.copy(), np.random.default_rng(1)
    # A spike at the far end, pure noise, and a straight line, which the model only approaches.
    spoilt[::3000], spoilt[1000::3000], spoilt[2000::3000] = work.x == 5, rng.normal(size=(67, 64)), work.x
    for backend in BACKENDS:
        ratio = rate(work, backend, method="lm") / rate(work._replace(y=spoilt), backend, method="lm")
        figure(backend, ratio, "x", at_most=1.25)


def single_fits() -> None:
    header("Time of one fit on NumPy, over curve_fit's")
    for points, most in ((64, 10), (1_000_000, 1)):
        t = np.linspace(0, 5, points)
        call = (
            exponential,
            t,
            exponential(t, 3, 1.5, 0.3) + np.random.default_rng(0).normal(0, 0.05, points),
            [2, 1, 0.5],
        )
        times = [
            seconds(lambda f=f, call=call: f(*call), 50 if most > 1 else 3) for f in (lsqx.fit, optimize.curve_fit)
        ]
        figure(f"{points:,} points ({1e3 * times[0]:.1f} ms)", times[0] / times[1], "x", at_most=most)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for part in (other_models, options, hopeless, single_fits):
        part()


if __name__ == "__main__":
    main()
