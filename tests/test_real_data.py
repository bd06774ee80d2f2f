import warnings

import numpy as np
import pytest
from common import double
from scipy import optimize

import lsqx


def signal(x, S0, T1):
    angle, relaxed = np.radians(x[0]) * x[1], np.exp(-20 / T1)
    return S0 * np.sin(angle) * (1 - relaxed) / (1 - relaxed * np.cos(angle))


@double
@pytest.mark.parametrize("suffix", ["", "_b1"])
def test_t1_voxels(on, suffix, reference):
    data = reference.real("t1_vfa_prostate")
    b1 = data["b1_percent"][:, None] / 100 if suffix else np.ones((50, 1))
    fit = on.run(lsqx.fit, signal, (data["x"], b1), data["y"], [15 * data["y"].max(axis=1), 1000])
    on.equal(fit.success, True)
    on.close(fit["T1"], data[f"t1_ref{suffix}_ms"], rtol=1e-4)
    on.close(fit["S0"], data[f"s0_ref{suffix}"], rtol=1e-4)


def amplification(x, b, k, A, c, w):
    return b + k * x + A / (1 + np.exp(-(x - c) / w))


@pytest.mark.backends("numpy", "jax", "cupy")
@pytest.mark.long_on("cupy", "cupy-fused")
def test_qpcr_wells(on, reference):
    data = reference.real("qpcr_ruijter")
    x, y = data["x"], data["y"]
    starts = np.stack(np.broadcast_arrays(y[:, 0], 0, np.ptp(y, axis=1), x[np.argmax(np.diff(y), axis=1)], 2), axis=-1)
    fit = on.run(lsqx.fit, amplification, x, y, starts)
    reached = []
    for well, start, chi2 in zip(y, starts, on.host(fit.chi2)):
        try:
            with warnings.catch_warnings(action="ignore"):
                info = optimize.curve_fit(amplification, x, well, start, full_output=True)[2]
        except RuntimeError:
            continue
        reached.append(chi2 <= info["fvec"] @ info["fvec"] * (1 + 1e-6))
    assert np.mean(reached) >= 0.99
    loaded = data["copies"] > 0
    alone = lsqx.fit(amplification, x, y[loaded], starts[loaded])
    np.testing.assert_allclose(on.host(fit.chi2)[loaded], alone.chi2, rtol=1e-9)


@pytest.mark.backends("numpy", "jax", "cupy")
@pytest.mark.slow
@pytest.mark.long_on("cupy-fused", "jax")
def test_battery_spectra(on, reference):
    data = reference.real("eis_battery")
    y = data["y"][::45]
    fit = on.run(
        lsqx.fit,
        reference.impedance,
        data["x"],
        y,
        reference.IMPEDANCE_START,
        bounds=reference.IMPEDANCE_BOUNDS,
    )
    assert np.mean(on.host(fit.chi2) <= reference.impedance_by_scipy(data["x"], y) * (1 + 1e-6)) >= 0.95
