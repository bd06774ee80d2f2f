"""Images that are partly or wholly background, where the pixels hold only noise."""

import numpy as np

import lsqx

from . import peers
from .report import figure, header
from .workloads import WORKLOADS, background, seconds

COMPARED = 1000  # problems that SciPy solves too


def measure(name: str, count: int, every: int, target: float) -> None:
    work, fits = background(name, count, every), []
    ours = count / seconds(lambda: fits.append(lsqx.fit(work.model, work.x, work.y, work.p0)))
    found = []
    theirs = COMPARED / seconds(lambda: found.append(peers.scipy_loop(work, COMPARED)), 2)
    chi2, best = peers.chi2_of(work, fits[0].params[:COMPARED]), peers.chi2_of(work, found[0])
    is_noise = np.arange(COMPARED) % every == 0
    assert np.all(chi2[~is_noise] <= best[~is_noise] * (1 + peers.ALLOWED["float64"]))
    both = is_noise & np.isfinite(best)
    figure(f"{name}, over a curve_fit loop", ours / theirs, "x", target)
    figure("  mean χ² of the noise, over SciPy's", chi2[both].mean() / best[both].mean(), "", at_most=1.01)
    figure("  steps for a pixel of noise", fits[0].iterations[::every].mean(), "")
    figure("  pixels of noise that end in SUCCESS", 100 * fits[0].success[::every].mean(), "%")


def main() -> None:
    for title, count, every, target in (("A tenth background", 100_000, 10, 200), ("All background", 20_000, 1, 80)):
        header(title)
        for name in WORKLOADS:
            measure(name, count, every, target)


if __name__ == "__main__":
    main()
