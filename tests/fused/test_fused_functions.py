"""The compiled mathematical functions, against mpmath and at NumPy's special values."""

import ctypes
import itertools

import mpmath
import numpy as np
import pytest
from scipy import special

from lsqx._backend import backend_of, namespace
from lsqx._fused import cache
from lsqx._fused.llvm import machine
from lsqx._fused.llvm.kernel import CpuKernel
from lsqx._fused.signature import KernelSignature
from lsqx._record.kernels.tracer import Layout

MOST_ULPS = 4
COUNT = 300  # arguments from each range
precisions = pytest.mark.parametrize("dtype", [np.dtype("float64"), np.dtype("float32")], ids=str)


def call(name, *arrays):
    if name in SCIPY:
        return backend_of(arrays[0]).call_ufunc(getattr(special, name), *arrays)
    return getattr(namespace(arrays[0]), name)(*arrays)


def compiled(function, *arrays):
    """`function` of each problem's values."""
    tile = {str(i): array for i, array in enumerate(arrays)}

    def kernel(tile):
        value = function(*tile.values())
        return (
            {"real": namespace(value).real(value), "imag": namespace(value).imag(value)}
            if is_complex
            else {"real": value}
        )

    is_complex = arrays[0].dtype.kind == "c"
    inputs = tuple((key, Layout((), array.dtype, False)) for key, array in tile.items())
    found = cache.compiled(CpuKernel, KernelSignature(kernel, inputs, 1, np.finfo(arrays[0].dtype).dtype))
    outputs = found(tile, len(arrays[0]), ctypes.c_bool(False))
    return np.stack(list(outputs.values()), -1).view(arrays[0].dtype)[:, 0]


def ulps(found, exact_function, *arrays):
    """The worst error, in units of the last place of the exact answer."""
    info, worst = np.finfo(found.dtype), 0
    with mpmath.workprec(200), np.errstate(all="ignore"):
        for value, *arguments in zip(found.tolist(), *(array.tolist() for array in arrays)):
            exact = exact_function(*map(mpmath.mpmathify, arguments))
            if abs(exact) > float(info.max):
                assert np.isinf(value), arguments
            else:
                assert np.isfinite(value), arguments
                worst = max(worst, float(abs(value - exact) / float(np.spacing(info.dtype.type(abs(exact))))))
    return worst


def sample(rng, dtype, low, high):
    """Evenly over the range's ordinary part and over all its decades, and closely around −1, 0 and 1."""
    info = np.finfo(dtype)
    decades = 2 ** rng.uniform(info.minexp - info.nmant, info.maxexp - 1, COUNT) * rng.choice([-1, 1], COUNT)
    near = rng.choice([-1, 0, 1], COUNT) + rng.choice([-1, 1], COUNT) * 10 ** rng.uniform(-8, 0, COUNT)
    ordinary = [rng.uniform(max(low, -reach), min(high, reach), COUNT) for reach in (2, 8, 40, 800)]
    values = np.concatenate([decades, near, *ordinary]).astype(dtype)
    return values[(values > low) & (values < high)]


ANY = (-np.inf, np.inf)
SCIPY = {
    "erf": (mpmath.erf, ANY),
    "erfc": (mpmath.erfc, (-1e3, 1e3)),
    "ndtr": (mpmath.ncdf, (-1e3, 1e3)),
    "expit": (lambda x: 1 / (1 + mpmath.exp(-x)), (-85, 1e3)),  # below, SciPy's own formula overflows in float32
}
UNARY = SCIPY | {name: (getattr(mpmath, name), ANY) for name in ("sin", "cos", "tan", "atan", "tanh", "asinh")}
UNARY |= {name: (getattr(mpmath, name), (-1e3, 1e3)) for name in ("exp", "expm1", "sinh", "cosh")}
UNARY |= {name: (getattr(mpmath, name), (-1, 1)) for name in ("asin", "acos", "atanh")}
UNARY |= {name: (getattr(mpmath, name), (0, np.inf)) for name in ("log", "log10", "sqrt")}
UNARY |= {"log2": (lambda x: mpmath.log(x, 2), (0, np.inf)), "log1p": (mpmath.log1p, (-1, np.inf))}
UNARY |= {"acosh": (mpmath.acosh, (1, np.inf))}


@precisions
@pytest.mark.parametrize("name", UNARY)
def test_functions_of_one_argument(name, dtype, rng):
    exact, domain = UNARY[name]
    x = sample(rng, dtype, *domain)
    assert ulps(compiled(lambda x: call(name, x), x), exact, x) <= MOST_ULPS


@precisions
@pytest.mark.parametrize("name", ["sin", "cos", "tan"])
def test_angles_near_multiples_of_a_right_angle(name, dtype, rng):
    x = (np.round(10 ** rng.uniform(0, 12, 4 * COUNT)) * np.pi / 2).astype(dtype)
    assert ulps(compiled(lambda x: call(name, x), x), getattr(mpmath, name), x) <= MOST_ULPS


@precisions
@pytest.mark.parametrize("name", ["atan2", "hypot"])
def test_functions_of_two_arguments(name, dtype, rng):
    a, b = (rng.choice(sample(rng, dtype, *ANY), 5 * COUNT) for _ in range(2))
    assert ulps(compiled(lambda a, b: call(name, a, b), a, b), getattr(mpmath, name), a, b) <= MOST_ULPS


@precisions
def test_powers_over_the_whole_range_of_results(dtype, rng):
    base, info = sample(rng, dtype, 0, np.inf), np.finfo(dtype)
    base = base[base != 1]
    exponent = (rng.uniform(info.minexp - info.nmant - 2, info.maxexp + 2, len(base)) / np.log2(base)).astype(dtype)
    assert ulps(compiled(lambda a, b: a**b, base, exponent), mpmath.power, base, exponent) <= MOST_ULPS


@pytest.mark.parametrize("exponent", [5, 8, 9, -3, 0])
def test_whole_powers_of_either_sign(exponent, rng):
    x = sample(rng, np.dtype(float), *ANY)
    assert ulps(compiled(lambda x: x**exponent, x), lambda x: x**exponent, x) <= MOST_ULPS + 1


def special_values(dtype):
    info = np.finfo(dtype)
    sizes = [0, info.smallest_subnormal, info.tiny, info.eps, 0.5, 1, 2, 2.5, 3, 1e3, 1e30, info.max, np.inf]
    return np.array([*sizes, *(-np.array(sizes, dtype)), np.nan], dtype)


def assert_same_kind(found, expected):
    info = np.finfo(found.dtype)
    np.testing.assert_allclose(found, expected, rtol=8 * info.eps, atol=2 * info.smallest_subnormal)
    np.testing.assert_array_equal(np.signbit(found[~np.isnan(found)]), np.signbit(expected[~np.isnan(found)]))


@precisions
@pytest.mark.parametrize("name", [*UNARY, "floor", "ceil", "round", "trunc", "abs"])
def test_special_values_of_one_argument(name, dtype):
    x = special_values(dtype)
    with np.errstate(all="ignore"):
        assert_same_kind(compiled(lambda x: call(name, x), x), call(name, x))


@precisions
@pytest.mark.parametrize("name", ["pow", "atan2", "hypot", "logaddexp", "remainder", "nextafter"])
def test_special_values_of_two_arguments(name, dtype):
    a, b = np.array(list(itertools.product(special_values(dtype), repeat=2))).T.copy()
    with np.errstate(all="ignore"):
        assert_same_kind(compiled(lambda a, b: call(name, a, b), a, b), call(name, a, b))


@pytest.mark.parametrize("name", ["maximum", "minimum"])
def test_nan_wins_a_comparison(name):
    a, b = np.array(list(itertools.product(special_values(np.dtype(float)), repeat=2))).T.copy()
    np.testing.assert_array_equal(compiled(lambda a, b: call(name, a, b), a, b), call(name, a, b))
    np.testing.assert_array_equal(compiled(lambda a: call(name, a, 2.0), a), call(name, a, 2.0))


def test_powers_of_ten_have_whole_logarithms():
    np.testing.assert_array_equal(compiled(lambda x: call("log10", x), 10.0 ** np.arange(23)), np.arange(23))


@pytest.mark.parametrize("dtype", [np.dtype("complex128"), np.dtype("complex64")], ids=str)
@pytest.mark.parametrize("name", ["exp", "log", "sqrt", "tanh", "divide", "multiply", "pow"])
def test_complex_functions(name, dtype, rng):
    count = 2 if name in ("divide", "multiply", "pow") else 1
    edges = [1, -1, 1j, -1j, -4, complex(-4, -0.0), 0]
    arrays = [np.append(rng.normal(size=(COUNT, 2)) @ [1, 1j], edges).astype(dtype) for _ in range(count)]
    with np.errstate(all="ignore"):
        found, expected = compiled(lambda *z: call(name, *z), *arrays), call(name, *(z.astype(complex) for z in arrays))
    np.testing.assert_allclose(found, expected, rtol=16 * np.finfo(dtype).eps, atol=2 * np.finfo(dtype).eps)


def test_a_cpu_without_fused_multiply_add_asks_numpy(monkeypatch, rng):
    plain = machine.host()._replace(has_fma=False)
    monkeypatch.setattr(machine, "host", lambda: plain)
    x = rng.normal(size=50)
    np.testing.assert_array_equal(compiled(lambda x: call("erf", call("exp", x)), x), special.erf(np.exp(x)))
