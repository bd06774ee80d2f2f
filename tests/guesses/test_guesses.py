import pickle
import threading

import numpy as np
import pytest
from common import T, decays

import lsqx
from benchmarks.ready_models import RANGES, share_reached, simulate
from lsqx import Status, models
from lsqx._guesses import tools

every_model = pytest.mark.parametrize("name", models.__all__)


@every_model
def test_guess_leads_to_the_minimum(name):
    assert share_reached(name, 10_000) >= 0.99


@every_model
def test_guess_copes_with_gaps_disorder_and_flat_curves(name, rng):
    x, y, truth = simulate(name, 8)
    order = rng.permutation(y.shape[1])
    x, y = tuple(part[order] for part in x) if isinstance(x, tuple) else x[order], y[:, order]
    y[0], y[1], y[2], y[3:, ::7] = np.nan, 0, -3, np.nan
    model = pickle.loads(pickle.dumps(getattr(models, name)))
    assert np.isfinite(model.guess(x, y)).all()
    fit = lsqx.fit(model, x, y)
    assert fit.status[0] == Status.NO_DATA
    assert not fit.success[1]
    np.testing.assert_allclose(fit.chi2[3:], lsqx.fit(model, x, y[3:], truth[3:]).chi2, rtol=1e-6)


@pytest.mark.backends("strict", "jax", "cupy")
@every_model
def test_guesses_agree_across_backends(on, name):
    x, y, _ = simulate(name, 4)
    model = getattr(models, name)
    on.close(on.run(model.guess, x, y), model.guess(x, y), rtol=1e-5)


def test_fit_without_a_start_ignores_masked_points(on):
    x = RANGES["gaussian"][0]
    y = np.where(x < 0.1, 1e4, models.gaussian(x, 3, 0.6, 0.05, 1))
    on.close(on.run(lsqx.fit, models.gaussian, x, y, where=x >= 0.1).params, [3, 0.6, 0.05, 1])


def test_a_guess_keeps_to_the_workers_that_the_fit_was_given(rng, monkeypatch):
    kernel, threads = tools._Kernel.__call__, set()
    monkeypatch.setattr(
        tools._Kernel, "__call__", lambda *args, **tile: threads.add(threading.get_ident()) or kernel(*args, **tile)
    )
    monkeypatch.setattr(lsqx._backend.NUMPY, "tile_bytes", 1 << 16)
    assert lsqx.fit(lsqx.models.exponential_offset, T, decays(rng, 200), workers=1).success.all()
    assert threads == {threading.get_ident()}
