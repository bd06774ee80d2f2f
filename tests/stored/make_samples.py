"""Pickles every kind of `Fit` and `NormalEquations`, with what each then said of itself.

    python make_samples.py FILE [--all | --datasets]

Run it with a release's lsqx. `--all` adds the kinds that hold objects of xarray, Dask or JAX, whose own pickles need
not outlive their versions, so only the plain kinds are kept here.
"""

import pickle
import sys

import numpy as np

import lsqx
from lsqx.bases import BSpline, Chebyshev, Hat, Polynomial

FIELDS = ["params", "stderr", "cov", "chi2", "dof", "n_obs", "sigma_obs", "sigma_unit", "rank", "null_space"]
FIELDS += ["multipliers", "at_bound", "iterations", "status", "success"]
rng = np.random.default_rng(0)
T = np.linspace(0, 5, 40)
Y = 3 * np.exp(-T) + 0.5 + rng.normal(0, 0.02, (4, 40))
DESIGN, XY = np.vander(T, 3), tuple(axis.ravel() for axis in np.meshgrid(np.arange(5.0), np.arange(5.0)))
DECAY, START = lsqx.models.exponential_offset, [2.0, 1.2, 0.3]
IS_FIRST_RELEASE = not hasattr(lsqx.Fit, "derive")


def plain_kinds():
    """By name: the object, and an `x` at which it predicts."""
    untidy, spots = Y.copy(), lsqx.models.gaussian2d(XY, 9, 2.1, 1.8, 1, 1) + rng.normal(0, 0.1, (2, 25))
    untidy[1], untidy[2], untidy[3, 5] = np.nan, 0, np.nan
    twice = np.column_stack([DESIGN, DESIGN[:, 0]])
    return {
        "one curve": (lsqx.fit(DECAY, T, Y[0], START), T),
        "untidy batch": (lsqx.fit(DECAY, T, untidy, START, sigma=0.02, bounds=(0, 9)), T),
        "constrained": (lsqx.fit(DECAY, T, Y, START, constraints=([1, 0, 1], 3.5), fixed=["rate"]), T),
        "complex": (lsqx.fit(DECAY, T, Y * (1 + 1j), [2 + 1j, 1.0, 1j]), T),
        "tuple of x": (lsqx.fit(lsqx.models.gaussian2d, XY, spots), XY),
        "stack of x": (lsqx.fit(lsqx.models.gaussian2d, np.array(XY), spots[0]), np.array(XY)),
        "float32": (lsqx.fit(DECAY, np.float32(T), np.float32(Y), START), T),
        "residual": (lsqx.least_squares(lambda p: DECAY(T, *p.ravel()) - Y[0], np.c_[START]), None),
        "shared design": (lsqx.lstsq(DESIGN, untidy), DESIGN),
        "deficient design": (lsqx.lstsq(twice, Y[0], weights=T + 1), twice),
        "polynomial": (lsqx.fit(Polynomial(3), T, Y), T),
        "chebyshev": (lsqx.fit(Chebyshev(2), T, untidy), T),
        "spline": (lsqx.fit(BSpline(np.arange(6)), T, Y), T),
        "band spline": (lsqx.fit(Hat(np.linspace(0, 5, 35)), T, Y[:2]), T),
        "bounded basis": (lsqx.fit(Polynomial(2), T, Y, bounds=(-1, 2)), T),
        "function as basis": (lsqx.fit(Polynomial(1).__call__, T, Y), T),
        "no rows": (lsqx.NormalEquations(3), DESIGN),
        "sums": (lsqx.NormalEquations(3).add(DESIGN, Y, sigma=0.1), DESIGN),
        "complex triangle": (lsqx.NormalEquations(3, method="qr", dtype="float32").add(DESIGN, 1j * Y[0]), DESIGN),
    } | ({} if IS_FIRST_RELEASE else later_kinds())


def later_kinds():
    covariance = 0.02**2 * 0.5 ** np.abs(T[:, None] - T)
    return {
        "intervals": (lsqx.fit(DECAY, T, Y, START, intervals=0.9, bounds=(0, 9)), T),
        "shared": (lsqx.fit(DECAY, T, Y, START, shared=["rate"]), T),
        "counts": (lsqx.fit(DECAY, T, np.round(20 * Y), [40, 1, 9], loss="poisson"), T),
        "correlated": (lsqx.fit(DECAY, T, Y, START, noise_cov=covariance), T),
    }


def other_kinds():
    import dask.array as da
    import jax
    import xarray as xr

    cube, lazy = xr.DataArray(Y, dims=("pixel", "t"), coords={"t": T, "pixel": list("abcd")}), da.from_array(Y, (2, 40))
    tall = da.from_array(DESIGN, (4, 3)), da.from_array(Y, (2, 4))
    tree = {"rate": 1.0, "levels": jax.numpy.array([2.0, 0.3])}
    joint = {} if IS_FIRST_RELEASE else {"lazy and shared": (lsqx.fit(DECAY, T, lazy, START, shared=["rate"]), T)}
    return joint | {
        "labelled": (lsqx.fit(DECAY, "t", cube, START, dim="t"), T),
        # It is solved again when it is read. With `tol=0` the answer does not depend on the path of the iteration.
        "lazy": (lsqx.fit(DECAY, T, lazy, START, weights=T + 1, bounds={"rate": (0, lazy[:, 0])}, tol=0), T),
        "lazy and labelled": (lsqx.fit(DECAY, "t", cube.chunk(pixel=3), dim="t"), T),
        "lazy basis": (lsqx.fit(Polynomial(2), T, lazy), T),
        "lazy linear": (lsqx.lstsq(DESIGN, lazy), DESIGN),
        "lazy rows": (lsqx.lstsq(*tall, constraints=([[1, 0, 0]], [0.2])), DESIGN),
        "on JAX": (lsqx.fit(DECAY, T, jax.numpy.asarray(Y), START), T),
        "pytree": (lsqx.least_squares(lambda p: p["levels"][0] * p["rate"] ** T + p["levels"][1] - Y[0], tree), None),
        "sums on JAX": (lsqx.NormalEquations(3).add(DESIGN, jax.numpy.asarray(Y)), DESIGN),
    }


def contents(stored, x):
    """All that can be read from it, as NumPy's arrays."""
    if isinstance(stored, lsqx.NormalEquations):
        sums = {name: np.asarray(getattr(stored, name)) for name in ("matrix", "rhs")}
        return sums | contents(stored.solve(), x)
    found = {name: getattr(stored, name) for name in FIELDS} | {"first": stored[stored.names[0]], "names": stored.names}
    if not IS_FIRST_RELEASE and stored._has("intervals"):
        found["intervals"] = stored.intervals
    if isinstance(found["params"], dict):
        found = {f"{k} {part}": v[part] for k, v in found.items() if isinstance(v, dict) for part in v} | {
            k: v for k, v in found.items() if not isinstance(v, dict)
        }
    if x is not None:
        found |= {"predict": stored.predict(x), "predict_stderr": stored.predict_stderr(x)}
    labels = {"dims": stored.params.dims, "pixel": stored.params.pixel} if hasattr(stored.params, "dims") else {}
    return {name: np.asarray(value) for name, value in (found | labels).items()}


def samples(everything):
    kinds = plain_kinds() | (other_kinds() if everything else {})
    return {name: (pickle.dumps(stored), x, contents(stored, x)) for name, (stored, x) in kinds.items()}


def datasets():
    """What `to_xarray` gives, as dicts that need no version of xarray."""
    return {name: fit.to_xarray().to_dict() for name, (fit, _) in plain_kinds().items() if isinstance(fit, lsqx.Fit)}


if __name__ == "__main__":
    with open(sys.argv[1], "wb") as file:
        pickle.dump(datasets() if "--datasets" in sys.argv else samples("--all" in sys.argv), file)
