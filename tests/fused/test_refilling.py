"""A lane that takes its next problem early changes no bit of any answer."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import lsqx
from benchmarks.sizes import bands
from benchmarks.workloads import background
from lsqx._nonlinear import plan


@pytest.mark.slow
@pytest.mark.parametrize("work", [background("decay", 301, 2), bands(4, 150, 0.2)], ids=["spelt out", "by blocks"])
def test_answers_are_those_of_lanes_that_wait(work, monkeypatch):
    work.y[5], work.y[6, 3], work.y[7, ::3] = np.nan, np.inf, np.nan
    refilled = [lsqx.fit(work.model, work.x, work.y[:count], work.p0, compile=True) for count in (None, 3, 9)]
    monkeypatch.setattr(plan, "_QUICK_PAUSE", 0)
    monkeypatch.setattr(plan, "_CAREFUL_PAUSE", 0)
    waited = lsqx.fit(*work, compile=True)
    assert waited.iterations.max() > 100 and len(np.unique(waited.status)) >= 4
    for fit in refilled:
        for field in ("params", "cov", "status", "iterations", "chi2", "stderr"):
            assert_array_equal(getattr(fit, field), getattr(waited, field)[: len(fit.status)])
