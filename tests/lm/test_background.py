"""Pixels that hold only noise end soon and honestly, and those with a signal are not taken for them."""

import numpy as np
import pytest
from common import double, raised_gauss
from scipy import optimize

import lsqx
from benchmarks import peers
from benchmarks.workloads import background

pytestmark = double


@pytest.mark.slow_on("strict", "fused")
@pytest.mark.long_on("cupy-fused")
@pytest.mark.parametrize("name", ["spots", "decay"])
def test_noise_takes_few_steps_and_is_fitted_as_well_as_by_scipy(name, on):
    if not on.is_numpy and name == "spots":
        pytest.skip("the decays stand for the spots here")
    work = background(name, 100, every=1)
    fit = on.run(lsqx.fit, *work)
    params, success = on.host(fit.params), on.host(fit.success)
    assert on.host(fit.iterations).mean() < 110
    ours, theirs = peers.chi2_of(work, params), peers.chi2_of(work, peers.scipy_loop(work, 100))
    assert ours[np.isfinite(theirs)].mean() <= 1.01 * theirs[np.isfinite(theirs)].mean()
    assert 10 < success.sum() < 100
    for y, found, chi2 in zip(work.y[success], params[success], ours[success]):
        with np.errstate(all="ignore"):
            polished = optimize.least_squares(lambda p, y=y: work.model(work.x, *p) - y, found, x_scale="jac")
        assert 2 * polished.cost > chi2 * (1 - 1e-6)


@pytest.mark.long_on("jax", "cupy-fused")
def test_a_peak_that_the_start_has_missed_is_not_given_up_as_noise(on, rng, monkeypatch):
    x = np.linspace(0, 20, 60)
    y = raised_gauss(x, 5, rng.uniform(8.5, 11, (30, 1)), 1, 1) + rng.normal(0, 0.2, (30, 60))
    fit = on.run(lsqx.fit, raised_gauss, x, y, [3, 7, 1, 1])
    monkeypatch.setattr("lsqx._lm.iteration.devices.plateau.MOST_IDLE_STEPS", 1000)  # nothing is given up
    patient = lsqx.fit(raised_gauss, x, y, [3, 7, 1, 1], compile=False)
    found = np.abs(patient["A"] - 5) < 0.5
    assert found.sum() >= 10
    assert np.sum(np.abs(on.host(fit["A"]) - 5) < 0.5) >= found.sum() - 1
