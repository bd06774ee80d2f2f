"""The emulated GPU gives NumPy's answers, and refuses what a device would."""

import numpy as np
import pytest

rng = np.random.default_rng(0)
x, z = rng.normal(size=(37, 600)) * 3, rng.normal(size=50) + 1j * rng.normal(size=50)
odd = np.array([0, -0.0, np.nan, np.inf, -np.inf, 1e-310, 1e300, -1e22])
UNARY = ["exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tan", "tanh", "arctan", "arcsinh"]
UNARY += ["abs", "floor", "rint", "sign", "isfinite"]
CASES = {
    f"{f} {a.dtype}": (lambda xp, a, f=f: getattr(xp, f)(a), a)
    for f in UNARY
    for a in (np.r_[x[0], odd], np.float32(x[0]))
}
CASES |= {f"{f} complex": (lambda xp, a, f=f: getattr(xp, f)(a), z) for f in ("exp", "log", "sqrt", "abs")}
CASES |= {
    "power": (lambda xp, a: xp.abs(a) ** a[::-1], x),
    "maximum": (lambda xp, a: xp.maximum(a, a[:, None]), odd),
    "sum": (lambda xp, a: a.sum(0) + a.sum(1)[:, None] + a.sum(), x),
    "argmax": (lambda xp, a: a.argmax(1), x),
    "any": (lambda xp, a: (a > 7).any(0), x),
    "cumsum": (lambda xp, a: xp.cumsum(a, 1) + xp.cumsum(a).reshape(a.shape), x),
    "mask": (lambda xp, a: a[a > 1], x),
    "concatenate": (lambda xp, a: xp.concatenate([a, a[::-2]] * 6), x),
    "matmul": (lambda xp, a: a @ a.T, x),
    "batched matmul": (lambda xp, a: a.reshape(37, 1, 20, 30) @ a[:2].reshape(2, 30, 20), x),
    "sort": (lambda xp, a: xp.sort(a) + xp.argsort(a), x),
    "bincount": (lambda xp, a: xp.bincount((abs(a[0]) * 3).astype(int), a[1]), x),
    "integers": (lambda xp, a: (a * 100).astype("i4") // 7 % 5 << 2, x),
    "half": (lambda xp, a: a.astype("f2").astype("f8"), x),
}


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_numpy(name, cupy, emulator):
    function, values = CASES[name]
    with np.errstate(all="ignore"):
        expected = function(np, values)
    rtol = 1e-5 if values.dtype == np.float32 else 1e-10
    np.testing.assert_allclose(function(cupy, cupy.asarray(values)).get(), expected, rtol)


def test_counts_and_refusals(cupy, emulator):
    values = cupy.arange(4.0)
    emulator.counts.clear()
    assert float((values + 1).sum()) == 10
    assert (emulator.counts["launches"], emulator.counts["host_reads"]) == (2, 1)
    with pytest.raises(RuntimeError, match="would refuse"):
        cupy.RawKernel('extern "C" __global__ void idle() {}', "idle")((1,), (2048,), ())
    with pytest.raises(MemoryError):
        cupy.empty(emulator.MEMORY + 1, np.uint8)
    with cupy.cuda.Device(1), pytest.raises(ValueError, match="device"):
        values + 1
