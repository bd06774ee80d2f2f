"""The time from a call to its answer: in a new process, and for small calls. `--chart FILE` draws the first."""

import argparse
import os
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
from scipy import optimize

import lsqx
from lsqx._fused.llvm.kernel import Launch

from .growth import in_new_process
from .peers import CHECKED, chi2_of, is_accurate, scipy_loop
from .report import figure, header
from .workloads import background, decay, once, spots

COUNTS = (1, 10, 100, 1000, 3000, 10_000, 30_000, 100_000, 1_000_000)
LOOP = 5000  # calls
STYLES = {
    "curve_fit loop": "o-k",
    "lsqx, empty cache": "s--C0",
    "lsqx, warm cache": "s-C0",
    "warm, compile=True": ".:C1",
}


def curves(count: int):
    """Decays, of which a tenth are only background. One alone is not."""
    work = background("decay", count + 1, 10)
    return work._replace(y=work.y[1:])


def first_answer(count: int, folder: str, compile: bool | None = None) -> tuple[float, str]:
    os.environ["LSQX_CACHE"], work, fits = folder, curves(count), []
    taken = once(lambda: fits.append(lsqx.fit(*work, compile=compile)) or (fits[0].stderr, fits[0].status))
    # Noise has many minima, so the means are compared.
    ours, theirs = (chi2_of(work, params[:CHECKED]) for params in (fits[0].params, scipy_loop(work, CHECKED)))
    assert np.mean(ours[np.isfinite(theirs)]) <= 1.01 * np.nanmean(theirs)
    return taken, fits[0].route


def loop_seconds(count: int) -> float:
    """Beyond some thousands of curves, it is that of those in proportion."""
    work, timed = curves(count), min(count, 2000)
    return once(lambda: scipy_loop(work, timed)) * count / timed


def waits() -> dict[str, list[float]]:
    header("From the call to the answer, in a new process")
    found: dict[str, list[float]] = {label: [] for label in STYLES}
    print(f"  {'seconds':18}" + "".join(f"{label:>24}" for label in found))
    for count in COUNTS:
        with tempfile.TemporaryDirectory() as folder:
            cold, route = in_new_process(first_answer, count, folder)
            warm = told = min(in_new_process(first_answer, count, folder)[0] for _ in range(2))
            if route != "fused":
                told = min(in_new_process(first_answer, count, folder, True)[0] for _ in range(2))
        for times, taken in zip(found.values(), (in_new_process(loop_seconds, count), cold, warm, told)):
            times.append(taken)
        print(f"  {count:>9,} {route:8}" + "".join(f"{times[-1]:24.3f}" for times in found.values()), flush=True)
        if count == 10_000:
            figure("the wait in a second process, over the first's", warm / cold, "x", at_most=0.1)
    return found


def over_scipys_loop(folder: str) -> float:
    """The two take turns, so that a noisy machine slows both alike."""
    os.environ["LSQX_CACHE"], work = folder, decay(LOOP)
    taken, params = {lsqx.curve_fit: 0.0, optimize.curve_fit: 0.0}, []
    for part in np.split(work.y, 20):
        for curve_fit in taken:
            start = time.perf_counter()
            found = [curve_fit(work.model, work.x, y, work.p0)[0] for y in part]
            taken[curve_fit] += time.perf_counter() - start
            params += found * (curve_fit is lsqx.curve_fit)
    assert is_accurate(work, params)
    return taken[lsqx.curve_fit] / taken[optimize.curve_fit]


def ratio(ours, theirs, calls: int, are_first: bool = False) -> float:
    """Of the best of many turns, each of so many calls. A new thread knows of no earlier call."""

    def turn(function) -> float:
        return once(lambda: [function(i) for i in range(calls)])

    def first_calls(function) -> float:
        total = 0.0
        for i in range(calls):
            with ThreadPoolExecutor(1) as pool:
                total += pool.submit(once, lambda i=i: function(i)).result()
        return total

    timed = first_calls if are_first else turn
    times = np.array([(timed(ours), turn(theirs)) for _ in range(40)])
    return times[:, 0].min() / times[:, 1].min()


def read(fit):
    return fit.params, fit.stderr, fit.status


def small_fits() -> None:
    header("Small calls")
    work = decay(CHECKED)
    model, x, y, p0 = work
    fitter = lsqx.Fitter(model, x, p0)
    assert is_accurate(work, [fitter(curve).params for curve in y])

    def scipys(i):
        return optimize.curve_fit(model, x, y[i], p0)

    figure("one fit by a Fitter, over curve_fit", ratio(lambda i: read(fitter(y[i])), scipys, 100), "x", at_most=1 / 3)
    first = ratio(lambda i: read(lsqx.fit(model, x, y[i], p0)), scipys, 5, are_first=True)
    figure("a first, plain call, over curve_fit", first, "x", at_most=10)
    again = ratio(lambda i: read(lsqx.fit(model, x, y[i], p0, compile=False)), scipys, 5)
    figure("  the same again, on arrays", again, "x")
    figure("  the same again and again", ratio(lambda i: read(lsqx.fit(model, x, y[i], p0)), scipys, 100), "x")
    moved = ratio(lambda i: read(lsqx.fit(model, x * (1 + 1e-9 * i), y[i], p0)), scipys, 100)
    figure("  the same, with a new x each time", moved, "x")
    gained = ratio(lambda i: read(lsqx.fit(lambda t, a, k, c: model(t, a, k, c) + 1e-9 * i, x, y[i], p0)), scipys, 100)
    figure("  the same, with a new number in the model", gained, "x")
    with tempfile.TemporaryDirectory() as folder:
        loop = in_new_process(over_scipys_loop, folder)
        figure(f"{LOOP:,} calls of curve_fit with the building, over SciPy's", loop, "x", at_most=2)
        figure("  with a warm cache", in_new_process(over_scipys_loop, folder), "x")


def hundred_spots() -> None:
    work = spots(2000)
    fitter, frames, launch, inside = lsqx.Fitter(work.model, work.x, work.p0), np.split(work.y, 20), Launch.__call__, []
    assert is_accurate(work, np.concatenate([fitter(frame).params for frame in frames]))

    def all_frames():
        return [read(fitter(frame)) for frame in frames]

    def in_kernels() -> float:
        inside.clear()
        with mock.patch.object(Launch, "__call__", lambda *args: inside.append(once(lambda: launch(*args)))):
            all_frames()
        return sum(inside)

    whole, own = np.min([(once(all_frames), in_kernels()) for _ in range(60)], axis=0)
    figure(f"a hundred spots by a Fitter ({whole / 20 * 1e6:.0f} µs), over its kernels", whole / own, "x", at_most=2)


def small_linear_calls() -> None:
    rng = np.random.default_rng(0)
    design, rhs = rng.normal(size=(64, 6)), rng.normal(size=64)
    sums = lsqx.NormalEquations(6).add(design, rhs)
    assert np.allclose(lsqx.lstsq(design, rhs).params, np.linalg.lstsq(design, rhs)[0], 1e-12)

    def numpys(i):
        return np.linalg.lstsq(design, rhs)

    on_arrays = ratio(lambda i: lsqx.lstsq(design, rhs, compile=False), numpys, 10)
    # These targets are half of what the calls once took: 33 and 40 times NumPy's.
    figure("a 64×6 lstsq on arrays, over NumPy's", on_arrays, "x", at_most=16.5)
    figure("  the same again and again", ratio(lambda i: lsqx.lstsq(design, rhs), numpys, 10), "x")
    figure(
        "adding one row, over NumPy's lstsq", ratio(lambda i: sums.add(design[i], rhs[i]), numpys, 10), "x", at_most=20
    )


def draw(times: dict[str, list[float]], path: str) -> None:
    from matplotlib.figure import Figure

    picture = Figure(figsize=(7, 4), layout="constrained")
    axes = picture.subplots()
    for label, taken in times.items():
        axes.loglog(COUNTS, taken, STYLES[label], label=label, markerfacecolor="white" if "empty" in label else None)
    axes.set(xlabel="decays of 64 points, a tenth of them background", ylabel="seconds from the call to the answer")
    axes.grid(alpha=0.3)
    axes.legend(title="in a new process")
    picture.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chart")
    chart = parser.parse_known_args()[0].chart
    small_fits()
    hundred_spots()
    small_linear_calls()
    times = waits()
    if chart:
        draw(times, chart)


if __name__ == "__main__":
    main()
