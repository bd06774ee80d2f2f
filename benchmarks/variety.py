"""Beyond the two workloads: other sizes, options, hopeless problems and one long fit."""

import jax
import numpy as np
from scipy import optimize

import lsqx

from . import peers
from .report import figure, header
from .speed import ROUTES, rate
from .workloads import MODELS, decay, exponential, peaks, seconds, simulated, spots

ENTRIES = 100_000_000  # of all the Jacobians in one call: about a fifth of a second


def other_models() -> None:
    header("Other models, compiled, over a curve_fit loop")
    for name, (model, x, p0, noise) in MODELS.items():
        points = np.shape(x)[-1]
        work = simulated(model, x, p0, noise, min(ENTRIES // (len(p0) * (points + 25)), 1_000_000))
        label = f"{name}: {len(p0)} parameters, {points} points"
        figure(label, rate(work, "fused") / peers.scipy_rate(work), "x", 350)


def other_sizes() -> None:
    header("Other sizes, over a curve_fit loop")
    for parameters, points in ((2, 10), (4, 200), (12, 200), (4, 2000)):
        work = peaks(min(ENTRIES // (4 * parameters * points), 300_000), parameters, points)
        loop = peers.scipy_rate(work)
        for route in ROUTES:
            figure(f"{parameters} parameters, {points} points, {route}", rate(work, route) / loop, "x")


def options() -> None:
    header("Time of an option on spots, over the plain fit")
    work = spots(100_000)
    gaps = work._replace(y=np.where(np.random.default_rng(0).random(work.y.shape) < 0.05, np.nan, work.y))
    cases = {
        "bounds": (work, {"bounds": ([0, 0, 0, 0.5, 10], [1e4, 6, 6, 3, 100])}),  # a sixth of the offsets end on one
        "Poisson loss": (work, {"loss": "poisson"}),
        "5% of the points missing": (gaps, {}),
    }
    for route in ROUTES:
        plain = rate(work, route)
        for label, (given, chosen) in cases.items():
            figure(f"{label}, {route}", plain / rate(given, route, checked=False, **chosen), "x", at_most=2)


def hopeless() -> None:
    header("Time with one hopeless decay in a thousand, over that with none")
    work = decay(200_000)
    spoilt, rng = work.y.copy(), np.random.default_rng(1)
    # A spike at the far end, pure noise, and a straight line, which the model only approaches.
    spoilt[::3000], spoilt[1000::3000], spoilt[2000::3000] = work.x == 5, rng.normal(size=(67, 64)), work.x
    for route in ROUTES:
        figure(route, rate(work, route) / rate(work._replace(y=spoilt), route, checked=False), "x", at_most=1.25)


def one_long_fit() -> None:
    header("Time of one fit on NumPy, over curve_fit's")
    t = np.linspace(0, 5, 1_000_000)
    y = exponential(t, 3, 1.5, 0.3) + np.random.default_rng(0).normal(0, 0.05, len(t))
    ours, theirs = (seconds(lambda f=f: f(exponential, t, y, [2, 1, 0.5])) for f in (lsqx.fit, optimize.curve_fit))
    figure(f"{len(t):,} points ({1e3 * ours:.1f} ms)", ours / theirs, "x", at_most=1)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for part in (other_models, other_sizes, options, hopeless, one_long_fit):
        part()


if __name__ == "__main__":
    main()
