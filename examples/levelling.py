"""A levelling network measures only differences of height, so with no datum its rank is one short."""

import numpy as np

import lsqx

rng, heights = np.random.default_rng(0), np.array([10.0, 12.5, 9.8, 15.1, 11.3])
legs = np.array([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2), (1, 3)])
measured = heights[legs[:, 1]] - heights[legs[:, 0]] + rng.normal(0, 0.002, len(legs))
network = lsqx.NormalEquations(5).add(np.tile([-1, 1], (len(legs), 1)), measured, columns=legs, sigma=0.002)

free = network.solve()
print(f"No datum: {lsqx.Status(free.status).name}, rank {free.rank}, free along {free.null_space[:, 0].round(3)}")
print(f"Heights about their mean: {free.params.round(3)}")

tied = network.solve(constraints=([1, 0, 0, 0, 0], 10.0))
print(tied)
assert np.allclose(tied.params, heights, atol=0.01)
