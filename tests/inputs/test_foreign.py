"""Containers that other libraries make awkward, and PyTorch, which is not a backend."""

import importlib.util
import sys
import types

import numpy as np
import pytest
from common import START, T, decay, decays, line
from numpy.testing import assert_allclose

import lsqx


def test_nanosecond_timestamps_are_refused_whatever_longdouble_is(monkeypatch):
    monkeypatch.setattr(np, "longdouble", np.float64)
    for dtype in (np.int64, np.uint64):
        with pytest.raises(ValueError, match="loses its digits"):
            lsqx.fit(line, dtype(1.7e18) + np.arange(0, 2400, 100, dtype), T, [0, 1])


def test_properties_that_raise(rng, tmp_path):
    zarr, units, y = pytest.importorskip("zarr"), pytest.importorskip("astropy.units"), decays(rng, 4)

    def refuse(self):
        raise NotImplementedError

    stored = zarr.create_array(tmp_path / "y", data=y)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(type(stored), "chunks", property(refuse))
        monkeyed = lsqx.fit(decay, T, stored, START)
    broken = (y * units.m).view(type("Broken", (units.Quantity,), {"units": property(refuse)}))
    for fit in (monkeyed, lsqx.fit(decay, T, broken, START)):
        assert_allclose(fit.params, lsqx.fit(decay, T, y, START).params)


class Tensor:
    """As much of PyTorch's as matters, for where that is not installed."""

    layout, dtype = "torch.strided", "torch.float64"

    def __init__(self, values, requires_grad=False, device="cpu"):
        self.values, self.requires_grad, self.device = values, requires_grad, types.SimpleNamespace(type=device)
        self.shape, self.ndim = values.shape, values.ndim

    def __array__(self, dtype=None, copy=None):
        if self.requires_grad or self.device.type != "cpu":
            raise RuntimeError("not for NumPy")
        return self.values


@pytest.fixture
def torch(monkeypatch):
    def exp(tensor):
        raise TypeError("exp(): argument 'input' must be Tensor, not numpy.ndarray")

    if not importlib.util.find_spec("torch"):
        monkeypatch.setitem(sys.modules, "torch", types.SimpleNamespace(Tensor=Tensor, tensor=Tensor, exp=exp))
    return importlib.import_module("torch")


def test_plain_tensors_are_taken(torch, rng):
    y = decays(rng, 2)
    assert_allclose(
        lsqx.fit(decay, torch.tensor(T), torch.tensor(y), START).params, lsqx.fit(decay, T, y, START).params
    )


@pytest.mark.parametrize(("options", "remedy"), [({"requires_grad": True}, "detach"), ({"device": "meta"}, "cpu")])
def test_other_tensors_are_refused_with_the_remedy(options, remedy, torch, rng):
    y = decays(rng, 2)
    x, data, start = (torch.tensor(np.array(array), **options) for array in (T, y, START))
    for function, *arguments in (
        (lsqx.fit, decay, T, data, START),
        (lsqx.fit, decay, x, y, START),
        (lsqx.fit, decay, T, y, start),
        (lsqx.curve_fit, decay, T, y[0], start),
        (lsqx.curve_fit, decay, x, y, START),
        (lsqx.lstsq, np.vander(T, 2), data),
        (lsqx.least_squares, lambda p: p - 1, start),
    ):
        with pytest.raises(TypeError, match=f"PyTorch is not a backend.*{remedy}"):
            function(*arguments)


def test_a_model_in_pytorchs_functions(torch, rng):
    with pytest.raises(TypeError, match=r"the model uses PyTorch.*NumPy's functions"):
        lsqx.fit(lambda x, a, k: a * torch.exp(-k * x), torch.tensor(T), torch.tensor(decays(rng)), [1, 1])
    with pytest.raises(TypeError, match="residual uses PyTorch"):
        lsqx.least_squares(lambda p: torch.exp(p) - 2, [1.0])
