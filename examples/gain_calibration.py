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

# A datum settles those three and no more: the first gain is 1, and the second has no phase. A complex constraint on
# the second would fix its amplitude too, which the data determine. So the datum goes in as two very precise equations.
rows = np.eye(2, 2 * antennas - 1)
fit = equations.add(rows, [0, 0], conjugate=rows * [[0], [-1]], sigma=1e-6).solve()
print(fit)
print(f"chi2 is {fit.chi2:.1f} with the datum, and {free.chi2:.1f} without")
assert np.isclose(fit.chi2, free.chi2)

relative = log_gain - log_gain[0]
assert np.allclose(fit.params[:antennas], relative - 1j * relative[1].imag * np.arange(antennas), atol=0.01)
