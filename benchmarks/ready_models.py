"""How often each ready model, with no start, reaches the minimum that is found from the truth."""

import numpy as np

import lsqx
from lsqx import models

LINE = np.linspace(0, 1, 60)
PIXELS = tuple(axis.ravel() for axis in np.meshgrid(np.arange(13.0), np.arange(13.0)))
SPOT = ["amplitude", (3.5, 8.5), (3.5, 8.5)]
# x, then the range of each parameter. An amplitude has either sign and spans 1e-3 to 1e3; an offset is up to twice it.
RANGES = {
    "exponential": (LINE, "amplitude", (-3, 15)),
    "exponential_offset": (LINE, "amplitude", (1, 15), "offset"),
    "double_exponential": (LINE, "amplitude", (10, 30), "second", (0.5, 3)),
    "gaussian": (LINE, "amplitude", (0.15, 0.85), (0.02, 0.2), "offset"),
    "lorentzian": (LINE, "amplitude", (0.15, 0.85), (0.02, 0.2), "offset"),
    "gaussian2d": (PIXELS, *SPOT, (0.8, 2.5), "offset"),
    "gaussian2d_elliptic": (PIXELS, *SPOT, (0.8, 2.5), (0.8, 2.5), "offset"),
    "gaussian2d_rotated": (PIXELS, *SPOT, (1.6, 2.8), (0.8, 1.4), (-1.57, 1.57), "offset"),
    "logistic": (LINE, "amplitude", (0.2, 0.8), (0.015, 0.15), "offset"),
    "power_law": (1 + 19 * LINE, "amplitude", (-2.5, 3)),
    "vogel_fulcher": (280 + 100 * LINE, "amplitude", (200, 900), (120, 220)),
}


def simulate(name: str, count: int, seed: int = 0):
    """Noise is 0.2% to 5% of a curve's height, or 0.1% to 1% where the model is ill-conditioned."""
    rng = np.random.default_rng(seed)
    x, *ranges = RANGES[name]
    amplitude = rng.choice([-1, 1], count) * 10 ** rng.uniform(-3, 3, count)
    relative = {"amplitude": (1, 1), "offset": (-2, 2), "second": (0.3, 3)}
    truth = np.stack(
        [amplitude * rng.uniform(*relative[r], count) if r in relative else rng.uniform(*r, count) for r in ranges],
        -1,
    )
    y = getattr(models, name)(x, *truth.T[..., None])
    levels = (0.001, 0.01) if name in ("double_exponential", "vogel_fulcher") else (0.002, 0.05)
    return (
        x,
        y + rng.normal(size=y.shape) * np.ptp(y, axis=1, keepdims=True) * rng.uniform(*levels, (count, 1)),
        truth,
    )


def share_reached(name: str, count: int) -> float:
    x, y, truth = simulate(name, count)
    guessed, informed = (lsqx.fit(getattr(models, name), x, y, start) for start in (None, truth))
    return float(np.mean(guessed.success & (guessed.chi2 <= informed.chi2 * (1 + 1e-6))))


def main() -> None:
    for name in RANGES:
        print(f"{name:22} {share_reached(name, 10_000):.2%} of 10,000 (target 99%)", flush=True)


if __name__ == "__main__":
    main()
