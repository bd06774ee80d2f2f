"""Models as people already have them: lmfit's line shapes, a multiplet, and a point spread function in a table."""

import inspect

import jax.numpy as jnp
import numpy as np
from lmfit import lineshapes
from scipy import ndimage

import lsqx

from . import peers
from .report import figure, header
from .workloads import Workload, seconds, spots

VELOCITIES = np.linspace(-3, 3, 200)
LINES, STRENGTHS = np.linspace(-2.2, 2.2, 15) + 0.05 * np.sin(np.arange(15.0)), (1.2 + np.cos(np.arange(15.0))) / 3
DEPTH, DOWN, ACROSS = np.meshgrid(np.arange(21.0) - 10, np.arange(17.0) - 8, np.arange(17.0) - 8, indexing="ij")
# An astigmatic spot, whose shape tells its depth. It is filtered once, as anyone would who fits it many times.
TABLE = ndimage.spline_filter(
    np.exp(-(DOWN**2) / (2 * (1.5 + 0.07 * DEPTH) ** 2) - ACROSS**2 / (2 * (1.5 - 0.07 * DEPTH) ** 2)), mode="constant"
)
PIXELS = tuple(axis.ravel() for axis in np.meshgrid(np.arange(9.0), np.arange(9.0)))
DISTINCT = 2000  # curves, which a larger batch repeats with other noise


def multiplet(v, temperature, depth, centre, width):
    return temperature * (1 - np.exp(-depth * STRENGTHS @ np.exp(-0.5 * ((v - centre - LINES[:, None]) / width) ** 2)))


def spline_psf(xy, a, x0, y0, z0, b):
    places = [np.full(xy[0].shape, z0), xy[1] - y0 + 8, xy[0] - x0 + 8]
    return a * ndimage.map_coordinates(TABLE, places, order=3, prefilter=False) + b


def spot_with_jax(xy, a, x0, y0, s, b):
    return a * jnp.exp(-((xy[0] - x0) ** 2 + (xy[1] - y0) ** 2) / (2 * s**2)) + b


# With x, the start, the noise, and the target over a curve_fit loop.
MODELS = {multiplet: (VELOCITIES, [4, 1, 0.1, 0.05], 0.05, 50), spline_psf: (PIXELS, [400, 4, 4, 11, 10], 4, 30)}


def workload(model, count: int) -> Workload:
    (x, p0, noise, _), rng = MODELS[model], np.random.default_rng(0)
    curves = np.array([model(x, *p) for p in p0 * rng.uniform(0.95, 1.05, (min(count, DISTINCT), len(p0)))])
    shape = (count, curves.shape[1])
    return Workload(model, x, np.resize(curves, shape) + rng.normal(0, noise, shape), p0)


def compiles(shape) -> bool:
    defaults = [p.default for p in inspect.signature(shape).parameters.values()][1:]
    x, start = np.linspace(0.3, 4, 30), [0.1 + 1.1 * value for value in defaults if isinstance(value, float | int)]
    try:
        lsqx.fit(lambda x, *params: shape(x, *params), x, shape(x, *start), start, compile=True, max_iter=0)
    except ValueError:
        return False
    return True


def main() -> None:
    header("Models from libraries, and with several axes")
    shapes = [getattr(lineshapes, name) for name in lineshapes.functions if name != "gaussian2d"]
    figure(f"lmfit's line shapes that compile, of {len(shapes)}", sum(map(compiles, shapes)), "", 27)
    for model, (*_, target) in MODELS.items():
        work = workload(model, 30_000)
        fit = lsqx.fit(*work)
        assert fit.route == "fused" and peers.is_accurate(work, fit.params, "float64")
        rate = len(work.y) / seconds(lambda work=work: lsqx.fit(*work))
        figure(f"{model.__name__}, over a curve_fit loop", rate / peers.scipy_rate(work), "x", target)
    work = spots(200_000)
    by_numpy, by_jax = (seconds(lambda m=model: lsqx.fit(m, *work[1:])) for model in (work.model, spot_with_jax))
    figure("spots written with jax.numpy, as a share of the rate with NumPy", by_numpy / by_jax, "")


if __name__ == "__main__":
    main()
