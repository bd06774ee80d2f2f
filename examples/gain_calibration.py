"""Antenna gains from redundant baselines, accumulated from a stream.

Antennas i and j see g[i] · conj(g[j]) · sky[j - i]. Logarithms make that linear in the unknowns and a conjugate.
"""

import numpy as np

import lsqx

rng, antennas = np.random.default_rng(0), 8
first, second = np.triu_indices(antennas, 1)
log_gain, log_sky = (rng.normal(0, 0.1, (count, 2)) @ [1, 1j] for count in (antennas, antennas - 1))
columns = np.stack([first, second, antennas + second - first - 1], axis=1)
plain, conjugated = (np.tile(pattern, (len(first), 1)) for pattern in ([1, 0, 1], [0, 1, 0]))

equations = lsqx.NormalEquations(2 * antennas - 1)
for _ in range(100):
    seen = np.exp(log_gain[first] + log_gain[second].conj() + log_sky[second - first - 1])
    seen += rng.normal(0, 0.01, (len(seen), 2)) @ [1, 1j]
    equations = equations.add(plain, np.log(seen), conjugate=conjugated, columns=columns, sigma=0.01 / np.abs(seen))

free = equations.solve()
print(f"Rank {free.rank} of {len(free.cov)}: the overall amplitude, the overall phase and a phase slope are free")

# Two reference antennas settle those.
fit = equations.solve(constraints=(np.eye(2, 2 * antennas - 1), log_gain[:2]))
print(fit)
assert np.allclose(fit.params[:antennas], log_gain, atol=0.01)
