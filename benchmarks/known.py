"""What ties, priors, likelihoods and inequalities cost over the plain fit; and `lstsq(bounds=)` against `nnls`."""

from functools import partial

import numpy as np
from scipy import optimize

import lsqx
from lsqx.losses import Likelihood, Poisson, Rician

from .report import figure, header
from .workloads import decay, once, spots

_FITS, _SPECTRA, _ROUNDS = 200_000, 20_000, 7


def student(y, mean, scale):
    return -2.5 * np.log1p(((y - mean) / scale) ** 2 / 4)


def ratio(run, plain) -> float:
    """Of the best times, taken by turns so that both see the same machine."""
    run(), plain()
    own, other = np.min([(once(run), once(plain)) for _ in range(_ROUNDS)], axis=0)
    return own / other


def fits(name, workload, noise, tie, report, prior, gap) -> None:
    header(f"{_FITS:,} {name}: time over the plain fused fit")
    model, x, y, p0 = workload
    rng, fit = np.random.default_rng(1), partial(lsqx.fit, model, x, compile=True)
    start = dict(zip(fit(y[:1], p0).names, p0))
    magnitudes = np.hypot(y, rng.normal(0, noise, y.shape))
    counts = y if name == "spots" else rng.poisson(100 * np.abs(y)).astype(float)
    in_counts = start if name == "spots" else start | {"a": 200, "c": 50}
    cases = {
        "a tie": (y, start, {"tied": tie}),
        "a tie that is only reported": (y, start, {"tied": report}),
        "a prior": (y, start, {"sigma": noise, "prior": prior}),
        "Poisson with read noise": (counts + rng.normal(0, 1.5, y.shape), in_counts, {"loss": Poisson(1.5)}),
        "Rician": (magnitudes, start, {"loss": Rician(noise)}),
        "Student's t, as a Likelihood": (y, start, {"loss": Likelihood(student, noise)}),
        "an inequality that none touches": (y, start, {"constraints": optimize.LinearConstraint(gap, 0)}),
    }
    for label, (data, first, options) in cases.items():
        run = partial(fit, data, first, **options)
        assert np.mean(run().success) > 0.99, label
        figure(label, ratio(run, partial(fit, data, first)), "x", at_most=2)
    limit = optimize.LinearConstraint(gap, np.median(fit(y, p0).params @ gap))
    figure("an inequality that half touch", ratio(partial(fit, y, p0, constraints=limit), partial(fit, y, p0)), "x")


def non_negative() -> None:
    header(f"{_SPECTRA:,} non-negative spectra, of 40 columns and 32 rows")
    rng, t = np.random.default_rng(0), np.arange(10, 321, 10.0)
    share, fast, slow = (rng.uniform(*ends, (_SPECTRA, 1)) for ends in ((0.05, 0.3), (15, 30), (60, 120)))
    y = share * np.exp(-t / fast) + (1 - share) * np.exp(-t / slow) + rng.normal(0, 0.005, (_SPECTRA, len(t)))
    basis = np.exp(-t[:, None] / np.geomspace(10, 2000, 40))

    def loop():
        return np.array([optimize.nnls(basis, own)[0] for own in y])

    solve = partial(lsqx.lstsq, basis, y, bounds=(0, np.inf))
    figure("largest difference from nnls", np.max(np.abs(solve().params - loop())), "", at_most=1e-7)
    figure("speed over a loop of nnls", ratio(loop, solve), "x", at_least=2)


def main() -> None:
    flux = {"flux": lambda a, s: 2 * np.pi * a * s * s}
    same = spots(_FITS)
    same = same._replace(y=np.random.default_rng(2).poisson(_on_the_diagonal(same)).astype(float))
    fits("spots", same, 10.0, {"y0": lambda x0: x0}, flux, {"s": (1.15, 0.15)}, [1, 0, 0, 0, -1])
    area, curves = {"area": lambda a, k: a / k}, decay(_FITS)
    a, _, c = lsqx.fit(*curves).params.T[..., None]
    fits(
        "decays",
        curves._replace(y=curves.y - c + a / 6),
        0.05,
        {"c": lambda a: a / 6},
        area,
        {"k": (1.4, 0.6)},
        [1, 0, -0.5],
    )
    non_negative()


def _on_the_diagonal(workload) -> np.ndarray:
    """The same spots' means, but with centres for which the tie is true."""
    a, x0, _, s, b = lsqx.fit(*workload).params.T[..., None]
    return workload.model(workload.x, a, x0, x0, s, np.abs(b))


if __name__ == "__main__":
    main()
