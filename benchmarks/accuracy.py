"""NIST's certified problems beside SciPy and Optimistix, and the battery spectra. Needs `LSQX_REFERENCE_DATA`."""

import warnings

import jax
import numpy as np
from scipy import optimize

import lsqx

from . import reference_data as data
from .report import figure, header
from .workloads import once, seconds


def by_scipy(case, start):
    try:
        with warnings.catch_warnings(action="ignore"):
            return optimize.curve_fit(case.model, case.x, case.y, start)[0]
    except RuntimeError:
        return np.nan


def by_optimistix(name):
    import optimistix as optx

    case, solver = data.nonlinear(name, jax.numpy), optx.LevenbergMarquardt(rtol=1e-8, atol=1e-8)

    def solve(start):
        return optx.least_squares(
            lambda p, _: case.model(case.x, *p) - case.y, solver, start, max_steps=1000, throw=False
        ).value

    return jax.jit(jax.vmap(solve))(case.starts)


def nonlinear() -> None:
    header("NIST nonlinear: correct digits from each start; * marks a SUCCESS with fewer than 4")
    columns = ("NumPy", "compiled", "JAX", "tol=0", "errors", "SciPy", "Optimistix")
    print(f"  {'':10}" + "".join(f"{column:>13}" for column in columns))
    table = []
    for name in data.NONLINEAR:
        case = data.nonlinear(name)
        routes = ({}, {"compile": True}, {"backend": "jax"}, {"tol": 0})
        fits = [lsqx.fit(case.model, case.x, case.y, case.starts, **options) for options in routes]
        found = [fit.params for fit in fits] + [
            [by_scipy(case, start) for start in case.starts],
            by_optimistix(name),
        ]
        row = [[data.digits(params, case.params) for params in both] for both in found]
        row.insert(4, [data.digits(errors, case.stderr) for errors in fits[0].stderr])
        wrong = [np.any(fit.success & (np.array(digits) < 4)) for fit, digits in zip(fits, row)] + [False] * 3
        print(
            f"  {name:10}" + "".join(f"{a:7.1f}{b:5.1f}{' *'[int(w)]}" for (a, b), w in zip(row, wrong)),
            flush=True,
        )
        table.append(row)
    print(f"  {'4 or more':10}" + "".join(f"{count:>13}" for count in np.sum(np.array(table) >= 4, axis=(0, 2))))
    print(f"  {'mean':10}" + "".join(f"{mean:13.1f}" for mean in np.mean(table, axis=(0, 2))))


def linear() -> None:
    header("NIST linear: correct digits by refine, auto, qr and numpy.linalg.lstsq")
    for name in data.LINEAR:
        case = data.linear(name)
        found = [lsqx.lstsq(case.model, case.y, method=method).params for method in ("refine", "auto", "qr")]
        found.append(np.linalg.lstsq(case.model, case.y)[0])
        print(f"  {name:10}" + "".join(f"{data.digits(params, case.params, 15):7.1f}" for params in found))


def battery() -> None:
    header("1,343 battery spectra")
    spectra, best = data.real("eis_battery"), []
    f, y = spectra["x"], spectra["y"]
    peer_time = once(lambda: best.extend(data.impedance_by_scipy(f, y)))
    for route, options in {"arrays": {"compile": False}, "fused": {"compile": True}, "xla": {"backend": "jax"}}.items():

        def run(options=options):
            return lsqx.fit(data.impedance, f, y, data.IMPEDANCE_START, bounds=data.IMPEDANCE_BOUNDS, **options)

        figure(f"first call, {route}", once(run), "s")
        figure(f"χ² as low as SciPy's, {route}", 100 * np.mean(run().chi2 <= np.multiply(best, 1 + 1e-6)), "%", 95)
        figure(f"speed over SciPy's, {route}", peer_time / seconds(run, 1), "x", None if route == "arrays" else 20)


def main() -> None:
    if data.folder() is None:
        print("\nAccuracy: skipped, since LSQX_REFERENCE_DATA does not name the folder of public data sets")
        return
    jax.config.update("jax_enable_x64", True)
    for part in (linear, battery, nonlinear):
        part()


if __name__ == "__main__":
    main()
