"""Profile limits on a batch, against lmfit's `conf_interval` on one curve after another."""

import time

import lmfit
import numpy as np

import lsqx

from .report import figure, header
from .workloads import seconds

_COMPARED = 40
CASES = {
    "Decays": (lambda x, a, k, c: a * np.exp(-k * x) + c, np.linspace(0, 5, 64), [3, 1.2, 0.5], 0.15),
    "Peaks": (
        lambda x, a, m, w, c: a * np.exp(-0.5 * ((x - m) / w) ** 2) + c,
        np.linspace(-5, 5, 80),
        [2, 0.5, 1, 1],
        0.3,
    ),
    "Saturation": (lambda x, v, k: v * x / (k + x), np.linspace(0.5, 10, 12), [5, 3], 0.2),
}


def main() -> None:
    for name, (model, x, truth, noise) in CASES.items():
        header(f"{name}: 95% limits for 50,000 curves")
        y = model(x, *truth) + np.random.default_rng(0).normal(0, noise, (50_000, len(x)))
        fit = lsqx.fit(model, x, y, truth, intervals=0.95)
        fits = [lmfit.Model(model).fit(row, x=x, **dict(zip(fit.names, truth))) for row in y[:_COMPARED]]
        start = time.perf_counter()
        found = [one.conf_interval(sigmas=[0.95]) for one in fits]
        theirs = (time.perf_counter() - start) / _COMPARED  # without its fit, while ours includes it
        limits = np.array([[[low[1], high[1]] for low, _, high in one.values()] for one in found])
        difference = (fit.intervals[:_COMPARED] - limits) / (limits - fit.params[:_COMPARED, :, None])
        figure("largest difference, in the distance to a limit", 100 * np.max(np.abs(difference)), "%", at_most=0.5)
        figure("limits not found", 100 * np.mean(np.isnan(fit.intervals)), "%")
        for compile in (None, False):
            ours = seconds(
                lambda m=model, x=x, y=y, p=truth, c=compile: lsqx.fit(m, x, y, p, intervals=0.95, compile=c), 1
            )
            figure(
                f"speed over lmfit, {'fused' if compile is None else 'arrays'}",
                theirs * len(y) / ours,
                "x",
                None if compile is False else 1000,
            )


if __name__ == "__main__":
    main()
