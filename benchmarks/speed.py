"""Fits a second on spots and decay, beside SciPy, Optimistix and C. `--chart FILE` draws them."""

import argparse

import jax

import lsqx

from . import peers
from .report import figure, header
from .workloads import WORKLOADS, Workload, seconds

COUNT = 200_000


def rate(work: Workload, backend: str, dtype: str = "float64", **options) -> float:
    """Whole calls at default settings, on data that are already the backend's."""
    y = work.y.astype(dtype)
    x = jax.tree.map(lambda part: part.astype(dtype), work.x)
    y = jax.numpy.asarray(y) if backend == "jax" else y
    fits = []

    def run():
        fits[:] = [lsqx.fit(work.model, x, y, work.p0, dtype=dtype, **options)]
        jax.block_until_ready((fits[0].params, fits[0].cov, fits[0].status))

    taken = seconds(run)
    assert options or peers.is_accurate(work, fits[0].params, dtype)
    return len(y) / taken


def measure(name: str) -> dict[str, float]:
    header(name)
    work = WORKLOADS[name](COUNT)
    rates = {"SciPy curve_fit loop": peers.scipy_rate(work), "lsqx on NumPy": rate(work, "numpy")}
    rates |= {"Optimistix": peers.optimistix_rate(work, "float64"), "lsqx on JAX": rate(work, "jax")}
    if name == "spots" and (limit := peers.c_rate(work)):
        rates["C for this one model"] = limit
    for label, value in rates.items():
        figure(label, value, "fits/s")
    figure("NumPy over the curve_fit loop", rates["lsqx on NumPy"] / rates["SciPy curve_fit loop"], "x", 45)
    figure("JAX over Optimistix", rates["lsqx on JAX"] / rates["Optimistix"], "x", 15)
    if "C for this one model" in rates:
        figure("JAX over C", rates["lsqx on JAX"] / rates["C for this one model"], "x", 0.333)
    for backend, label in (("numpy", "lsqx on NumPy"), ("jax", "lsqx on JAX")):
        single = rate(work, backend, "float32")
        figure(f"{label}, float32", single, "fits/s")
        figure("  over float64", single / rates[label], "x", 1.6)
    with jax.enable_x64(False):
        figure("  over Optimistix in float32", single / peers.optimistix_rate(work, "float32"), "x")
    return rates


def draw(results: dict[str, dict[str, float]], path: str) -> None:
    import matplotlib.pyplot as plt

    picture, panels = plt.subplots(1, len(results), figsize=(9, 2.6), layout="constrained", sharex=True)
    for axes, (name, rates) in zip(panels, results.items()):
        labels = sorted(rates, key=rates.get)
        bars = axes.barh(labels, [rates[k] for k in labels], color=["C0" if "lsqx" in k else "0.7" for k in labels])
        axes.bar_label(bars, [f"{float(f'{rates[k]:.2g}'):,.0f}" for k in labels], padding=3)
        axes.set(xscale="log", xlim=(500, 2e7), title=name, xlabel="fits a second (float64, log scale)")
        axes.spines[["top", "right"]].set_visible(False)
    picture.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chart")
    chart = parser.parse_known_args()[0].chart
    jax.config.update("jax_enable_x64", True)
    results = {name: measure(name) for name in WORKLOADS}
    if chart:
        draw(results, chart)


if __name__ == "__main__":
    main()
