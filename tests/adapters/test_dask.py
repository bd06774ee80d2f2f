"""Lazy fits."""

import os
import pickle

import dask
import dask.array as da
import numpy as np
import pytest
from common import START, T, decay, decays
from distributed import Client, LocalCluster

import lsqx
from lsqx._adapters.walks import split as blocks

FIELDS = ("params", "stderr", "cov", "chi2", "dof", "status", "success", "at_bound", "null_space", "message")


def assert_same(lazy, expected):
    for name, found in zip(FIELDS, dask.compute(*(getattr(lazy, name) for name in FIELDS))):
        assert getattr(lazy, name).shape == np.shape(found) == np.shape(getattr(expected, name))
        if name == "message":
            assert np.all(found == expected.message)
        else:
            np.testing.assert_allclose(found, getattr(expected, name), rtol=1e-7, atol=1e-10, err_msg=name)


def test_lazy_arguments_of_every_kind(rng, monkeypatch):
    y, rate, sigma, upper = (
        decays(rng, 6, 5),
        rng.uniform(1, 2, (6, 5)),
        rng.uniform(1, 2, (6, 1, 24)),
        rng.uniform(1, 4, 5),
    )
    y[0, 0], y[1, 1] = np.nan, 0

    def call(wrap):
        bounds = {"amplitude": (None, wrap(upper, 2))}
        return lsqx.fit(decay, T, wrap(y, (2, 3, 10)), [2, wrap(rate, 4), 0.5], sigma=wrap(sigma, 5), bounds=bounds)

    lazy, expected, solves = call(da.from_array), call(lambda array, chunks: array), []
    solve = blocks.BlockTask.__call__
    monkeypatch.setattr(blocks.BlockTask, "__call__", lambda *args: solves.append(1) or solve(*args))
    assert isinstance(lazy["rate"], da.Array)
    assert "Lazy" in repr(lazy)
    assert not solves
    assert_same(lazy, expected)
    assert len(solves) == 6
    np.testing.assert_allclose(lazy.predict(T[:5]), expected.predict(T[:5]), atol=1e-9)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(lazy)).compute().stderr, expected.stderr, rtol=1e-7)
    assert len(lazy.to_pandas()) == 30


def test_lazy_ready_models_bases_and_single_curves(rng):
    y = decays(rng, 6)
    for model in (lsqx.models.exponential_offset, lsqx.bases.Polynomial(3)):
        assert_same(lsqx.fit(model, T, da.from_array(y, (4, 24))), lsqx.fit(model, T, y))
        assert_same(lsqx.fit(model, T, da.from_array(y[0], 10)), lsqx.fit(model, T, y[0]))


@pytest.mark.slow
def test_lazy_blocks_through_jax(rng):
    y = decays(rng, 6)
    assert_same(lsqx.fit(decay, T, da.from_array(y, (3, 24)), START, backend="jax"), lsqx.fit(decay, T, y, START))


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("rows", [7, 200])
def test_lazy_linear_problems(batch, rows, rng):
    design, rhs, weights = rng.normal(size=(200, 4)), rng.normal(size=(*batch, 200)), rng.uniform(size=200)
    options = {"weights": weights, "constraints": (np.ones((1, 4)), [1.0])}
    lazy = lsqx.lstsq(da.from_array(design, (rows, 3)), da.from_array(rhs, (2,) * len(batch) + (rows,)), **options)
    assert_same(lazy, lsqx.lstsq(design, rhs, **options))
    np.testing.assert_allclose(lazy.predict(design), np.matvec(design, lazy.params.compute()))


def test_mistakes_raise_before_anything_is_computed():
    with pytest.raises(ValueError, match="p0 has 2 parameters"):
        lsqx.fit(decay, T, da.ones((4, 24)), [1, 1])


@pytest.mark.slow
def test_cluster_that_loses_a_worker(rng, tmp_path):
    y, marker = decays(rng, 400), tmp_path / "killed"

    def fatal_once(block, block_id=None):
        if block_id == (5, 0) and not marker.exists():
            marker.touch()
            os._exit(1)
        return block

    model, design = lsqx.models.exponential_offset, rng.normal(size=(400, 3))
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options, local_directory=str(tmp_path)) as cluster, Client(cluster):
        cube = da.from_array(y, (50, 24)).map_blocks(fatal_once, meta=y[:0])
        assert_same(lsqx.fit(model, T, cube, START), lsqx.fit(model, T, y, START))
        assert_same(lsqx.lstsq(da.from_array(design, (30, 3)), y[:, 0]), lsqx.lstsq(design, y[:, 0]))
    assert marker.exists()
