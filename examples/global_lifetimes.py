"""A global lifetime fit. Two dyes are mixed in every pixel, and each pixel has too few photons to find their lifetimes.

With the lifetimes shared, the whole image determines them, and each pixel has only its two amplitudes to find.
"""

import numpy as np

import lsqx


def mixture(t, fast, tau_fast, slow, tau_slow):
    return fast * np.exp(-t / tau_fast) + slow * np.exp(-t / tau_slow)


t = np.linspace(0, 10, 64)  # ns
row, column = np.mgrid[-1:1:64j, -1:1:64j][..., None]
share = 0.2 + 0.6 * np.exp(-3 * (row**2 + column**2))
counts = np.random.default_rng(0).poisson(mixture(t, 80 * share, 0.6, 80 * (1 - share), 3.0))

for label, shared in (("Each pixel alone", None), ("Shared lifetimes", ["tau_fast", "tau_slow"])):
    fit = lsqx.fit(mixture, t, counts, [40, 1, 40, 4], loss="poisson", bounds=(0, np.inf), shared=shared)
    found = fit.derive(lambda fast, slow: fast / (fast + slow))[0]
    print(f"{label}: the fast dye's share is typically off by {np.nanmedian(np.abs(found - share[..., 0])):.3f}")
for name in shared:
    print(f"{name} = {fit[name][0, 0]:.4f} ± {fit.errors[name][0, 0]:.4f} ns")
