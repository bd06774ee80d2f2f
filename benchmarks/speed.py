"""Fits a second on spots and decay, beside SciPy, Optimistix and C. `--chart FILE` draws them."""

import argparse

import jax

import lsqx

from . import peers
from .report import figure, header
from .workloads import WORKLOADS, Workload, seconds

COUNT = 400_000
OVER_SCIPY = {"spots": 800, "decay": 600}
ROUTES = {"fused": {}, "arrays": {"compile": False}, "xla": {"compile": False}}
LABELS = {"fused": "lsqx, compiled", "arrays": "lsqx, NumPy alone", "xla": "lsqx on JAX, by XLA"}
SCIPY, C = "SciPy curve_fit loop", "C for this one model"


def rate(work: Workload, route: str, dtype: str = "float64", checked: bool = True, **options) -> float:
    """Whole calls at default settings, on data that are already the backend's."""
    y = work.y.astype(dtype)
    x = jax.tree.map(lambda part: part.astype(dtype), work.x)
    y = jax.numpy.asarray(y) if route == "xla" else y
    fits = []

    def run():
        fits[:] = [lsqx.fit(work.model, x, y, work.p0, dtype=dtype, **ROUTES[route], **options)]
        jax.block_until_ready((fits[0].params, fits[0].cov, fits[0].status))

    taken = seconds(run, 5 if route == "fused" else 2)
    assert fits[0].route == route
    assert not checked or peers.is_accurate(work, fits[0].params, dtype)
    return len(y) / taken


def measure(name: str) -> dict[str, float]:
    header(name)
    work = WORKLOADS[name](COUNT)
    rates = {SCIPY: peers.scipy_rate(work)}
    if name == "spots" and (limit := peers.c_rate(work)):
        rates |= {C: limit, "C, by separable moments": peers.c_rate(work, "-DMOMENTS")}
    rates |= {label: rate(work, route) for route, label in LABELS.items()}
    rates["Optimistix"] = peers.optimistix_rate(work, "float64")
    for label, value in rates.items():
        figure(label, value, "fits/s")
    figure("compiled, over the curve_fit loop", rates[LABELS["fused"]] / rates[SCIPY], "x", OVER_SCIPY[name])
    for label in (label for label in rates if label.startswith("C")):
        figure(
            f"compiled, as a share of: {label}", rates[LABELS["fused"]] / rates[label], "", 0.7 if label == C else None
        )
    figure("NumPy alone, over the curve_fit loop", rates[LABELS["arrays"]] / rates[SCIPY], "x", 45)
    figure("XLA alone, over Optimistix", rates[LABELS["xla"]] / rates["Optimistix"], "x")
    for route, label in LABELS.items():
        single = rate(work, route, "float32")
        figure(f"{label}, float32", single, "fits/s")
        figure("  over float64", single / rates[label], "x", 1.6)
    with jax.enable_x64(False):
        figure("  over Optimistix in float32", single / peers.optimistix_rate(work, "float32"), "x")
    return rates


def draw(results: dict[str, dict[str, float]], path: str) -> None:
    import matplotlib.pyplot as plt

    picture, panels = plt.subplots(1, len(results), figsize=(10, 2.9), layout="constrained", sharex=True)
    for axes, (name, rates) in zip(panels, results.items()):
        labels = sorted(rates, key=rates.get)
        bars = axes.barh(labels, [rates[k] for k in labels], color=["C0" if "lsqx" in k else "0.7" for k in labels])
        axes.bar_label(bars, [f"{float(f'{rates[k]:.2g}'):,.0f}" for k in labels], padding=3)
        axes.set(xscale="log", xlim=(500, 1e8), title=name, xlabel="fits a second (float64, log scale)")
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
