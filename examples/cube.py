"""Simulate a cube of decays, fit every pixel, and print the summary and the rate."""

import time

import numpy as np

import lsqx


def decay(t, amplitude, rate, offset):
    return amplitude * np.exp(-rate * t) + offset


rng, t = np.random.default_rng(0), np.linspace(0, 5, 64)
row, column = np.mgrid[-1:1:256j, -1:1:256j][..., None]
cube = decay(t, 3 + 2 * np.cos(4 * np.hypot(row, column)), 1.4 + 0.8 * row * column, 0.5 + 0.4 * column)
cube += rng.normal(0, 0.05, cube.shape)
cube[30:55, 170:215] = np.nan  # a dead patch


def timed_fit():
    start = time.perf_counter()
    return lsqx.fit(decay, t, cube, p0=[2, 1, 0]), time.perf_counter() - start


fit, first = timed_fit()  # the first call compiles the model
fit, later = timed_fit()
print(fit)
print(f"The first call took {first:.2f} s. A later one does {fit.status.size / later:,.0f} fits a second.")
