"""The check at the answers: models that no record is true to, and records and kernels that are spoilt on purpose."""

import warnings

import dask.array as da
import h5py
import numpy as np
import pytest
from common import eager, plain_decay
from numpy.testing import assert_allclose
from scipy import stats

import lsqx
from lsqx._backend import NUMPY, backend_of
from lsqx._driver import telling_rows
from lsqx._fused import functions
from lsqx._record import derivatives, program, symbols

X = np.linspace(0, 5, 40)
TRUTH, START = [4, 0.5], [1, 0.2]
MANY = 40_000  # curves, which are fused


def is_plain(value):
    """A test of its type that gets past a record."""
    return value.__class__.__module__ == "numpy"


def capped_by_type(x, a, k):
    y = a * np.exp(-k * x)
    return np.minimum(y, 2.5) if is_plain(y) else y


def capped_through_ravel(x, a, k):
    y = a * np.exp(-k * x)
    flat = y.ravel()
    flat[flat > 2.5] = 2.5
    return y


def capped_by_out(x, a, k):
    y = a * np.exp(-k * x)
    np.clip(y, 0, 2.5, y)
    return y


def capped_by_instance(x, a, k):
    y = a * np.exp(-k * x)
    return np.minimum(y, 2.5) if isinstance(y, np.ndarray) else y


def with_one_warning(call, about):
    with pytest.warns(UserWarning) as caught:
        result = call()
    assert len(caught) == 1
    assert about in str(caught[0].message)
    assert "plainer route" in str(caught[0].message)
    return result


def curves(count, model=capped_by_type):
    return np.tile(model(X, *TRUTH), (count, 1))


@pytest.mark.parametrize("count", [3, MANY])
@pytest.mark.parametrize("model", [capped_through_ravel, capped_by_out, capped_by_instance])
def test_a_cap_that_is_dormant_at_the_start(model, count):
    with warnings.catch_warnings(action="ignore"):
        fit = lsqx.fit(model, X, curves(count), START)
    assert fit.success.all()
    assert_allclose(fit.params, np.tile(TRUTH, (count, 1)), 1e-7)


@pytest.mark.parametrize(
    "model",
    [
        lambda x, a, k: a * np.exp(-(2 * k if np.isscalar(k) and k < 0 else k) * x),
        lambda x, a, k: a * np.cos(np.emath.sqrt(k) * x).real,
    ],
)
def test_a_branch_for_negative_values(model):
    with warnings.catch_warnings(action="ignore"):
        fit = lsqx.fit(model, X, np.tile(model(X, 2, -0.06), (3, 1)), [1.8, 0.01])
    assert_allclose(fit.params, [[2, -0.06]] * 3, 1e-6)


@eager
@pytest.mark.never_fused
def test_one_warning_says_what_differed(on):
    fit = with_one_warning(lambda: on.run(lsqx.fit, capped_by_type, X, curves(3), START), "function itself gives 2.5")
    on.close(fit.params, [TRUTH] * 3)
    with pytest.raises(ValueError, match=r"compile=True, but .* gives 2\.5"):
        lsqx.fit(capped_by_type, X, curves(3), START, compile=True)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_one_bright_curve_among_very_many_is_found(dtype, rng):
    y = plain_decay(X, rng.uniform(1, 2, (MANY, 1)), 0.5) + rng.normal(0, 0.01, (MANY, 40))
    y[12345] = curves(1)
    fit = with_one_warning(lambda: lsqx.fit(capped_by_type, X, y, START, dtype=dtype), "record")
    assert_allclose(fit.params[12345], TRUTH, 1e-4)


def test_curve_fit_and_least_squares():
    found, _ = with_one_warning(lambda: lsqx.curve_fit(capped_by_type, X, curves(1)[0], START), "record")
    assert_allclose(found, TRUTH)
    residual = lambda p, y=curves(1)[0]: capped_by_type(X, *p) - y  # noqa: B008, E731
    assert_allclose(with_one_warning(lambda: lsqx.least_squares(residual, START), "record").params, TRUTH)


@pytest.mark.parametrize("shared", [None, ["k"]])
def test_blocks_and_slabs_warn_once(shared, tmp_path, monkeypatch):
    monkeypatch.setattr("lsqx._inputs.intake.slabs.SLAB_ENTRIES", 80)
    with h5py.File(tmp_path / "y.h5", "w") as file:
        for y in (da.from_array(curves(6), (2, 40)), file.create_dataset("y", data=curves(6))):
            call = lambda y=y: lsqx.fit(capped_by_type, X, y, START, shared=shared).compute()  # noqa: E731
            assert_allclose(with_one_warning(call, "record").params, [TRUTH] * 6, 1e-6)


def test_a_users_jacobian_is_held_to_itself():
    def jac(x, a, k):
        slope = np.exp(-k * x)
        return (np.minimum(slope, 9 / a) if is_plain(a) else slope), -a * x * slope

    with_one_warning(lambda: lsqx.fit(plain_decay, X, plain_decay(X, 10, 0.5), START, jac=jac), "record of jac")


@eager
@pytest.mark.never_fused
def test_predict_and_derive(on):
    # The cap is not reached within the data, nor by the problems on which a record is first tried.
    heights = np.array([1, 1, 2, 1, 1, 1, 1, 1.0])[:, None]
    fit = on.run(lsqx.fit, capped_by_type, X, plain_decay(X, heights, 0.5), START)
    earlier = np.array([-1.0, 0])
    on.close(with_one_warning(lambda: fit.predict(earlier), "2.5"), capped_by_type(earlier, heights, 0.5))
    value, _ = with_one_warning(lambda: fit.derive(lambda a: min(a, 1.5) if is_plain(a) else a), "1.5")
    on.close(value, np.minimum(heights[:, 0], 1.5))


def test_on_jax_there_is_no_plainer_route(jax):
    y = jax.numpy.asarray(curves(2))
    with pytest.raises(ValueError, match=r"gives 2\.5.*fit NumPy arrays"):
        jax.jit(lambda y: lsqx.fit(capped_by_type, X, y, START, max_iter=0).params)(y)


def rescaled_if_bright(x, a, m, s):
    y = a * stats.norm.pdf(x, m, s)
    return y / 2 if np.sort(y, axis=None)[-1] > 2 else y


@pytest.mark.parametrize("copies", [1, 30])
def test_a_branch_behind_an_opaque_call_keeps_each_curve_alone(copies):
    truth = np.tile([[1, 2.5, 0.6]] * 30 + [[20, 2.5, 0.6]] * 10, (copies, 1))
    y = np.array([rescaled_if_bright(X, *point) for point in truth[:40]] * copies)
    start = np.where(truth[:, :1] > 1, [2.9, 2.4, 0.6], [1.1, 2.4, 0.6])
    start[30::40, 0] = 19
    with warnings.catch_warnings(action="ignore"):
        fit = lsqx.fit(rescaled_if_bright, X, y, start, max_iter=8)
        dim = truth[:, 0] == 1
        assert_allclose(fit.params[dim], truth[dim], 1e-6)
        assert_allclose(fit.predict(X)[dim], y[dim], 1e-5)


def noisy_decays(rng, count=40):
    return plain_decay(X, rng.uniform(2, 4, (count, 1)), 0.5) + rng.normal(0, 0.02, (count, 40))


def assert_mended(y, about, spoil, **options):
    expected = lsqx.fit(plain_decay, X, y, START, dtype=options.get("dtype"))
    spoil()
    fit = with_one_warning(lambda: lsqx.fit(plain_decay, X, y, START, **options), about)
    assert_allclose(fit.params, expected.params, 1e-4)
    assert_allclose(fit.stderr, expected.stderr, 1e-2)
    assert fit.route != "fused"


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_record_with_wrong_values_beyond_the_start(dtype, rng, monkeypatch):
    def spoilt(graph, name, *values, apply=symbols.ModelGraph.apply):
        return (
            apply(graph, name, apply(graph, "maximum", values[0], -1.5))
            if name == "exp"
            else apply(graph, name, *values)
        )

    assert_mended(
        noisy_decays(rng), "gives", lambda: monkeypatch.setattr(symbols.ModelGraph, "apply", spoilt), dtype=dtype
    )


@pytest.mark.parametrize(("dtype", "factor"), [(np.float64, 1.002), (np.float64, 0.0), (np.float32, 1.3)])
def test_a_record_with_wrong_slopes(dtype, factor, rng, monkeypatch):
    spoil = lambda: monkeypatch.setitem(derivatives._UNARY, "exp", lambda f, y, x: [factor, y])  # noqa: E731
    assert_mended(noisy_decays(rng), "slopes", spoil, dtype=dtype)


@pytest.mark.usefixtures("fresh_kernels")
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-4), (np.float32, 1e-2)])
def test_a_kernel_with_a_wrong_exponential(dtype, error, rng, monkeypatch):
    def exp(x):
        return functions.exponential.exp(x) * (1 + error)

    y = noisy_decays(rng, MANY)
    expected = lsqx.fit(plain_decay, X, y, START, compile=False, dtype=dtype)
    monkeypatch.setattr(functions, "_SPELT_OUT", [*functions._SPELT_OUT, exp])
    fit = with_one_warning(lambda: lsqx.fit(plain_decay, X, y, START, dtype=dtype), "compiled kernel found χ²")
    assert fit.route == "arrays"
    np.testing.assert_array_equal(fit.params, expected.params)
    with pytest.raises(ValueError, match="compile=True, but the compiled kernel"):
        lsqx.fit(plain_decay, X, y[:40], START, dtype=dtype, compile=True)


def spoil_slopes_in_kernels(monkeypatch):
    def spoilt(self, params, tile, run=program.Program.__call__):
        outputs = run(self, params, tile)
        return [*outputs[:-1], 1.05 * outputs[-1]] if outputs[1:] and backend_of(params).name == "tracer" else outputs

    monkeypatch.setattr(program.Program, "__call__", spoilt)


@pytest.mark.usefixtures("fresh_kernels")
def test_a_kernel_with_wrong_slopes(rng, monkeypatch):
    spoil_slopes_in_kernels(monkeypatch)
    y = noisy_decays(rng, MANY)
    fit = with_one_warning(lambda: lsqx.fit(plain_decay, X, y, START), "compiled kernel found errors")
    assert_allclose(fit.stderr[:5], lsqx.fit(plain_decay, X, y[:5], START).stderr, 1e-4)


@pytest.mark.usefixtures("fresh_kernels")
def test_a_cupy_kernel_with_wrong_slopes(cupy, rng, monkeypatch):
    spoil_slopes_in_kernels(monkeypatch)
    with pytest.raises(ValueError, match="compiled kernel found errors"):
        lsqx.fit(plain_decay, X, cupy.asarray(noisy_decays(rng)), START, compile=True)


@pytest.mark.backends("numpy", "strict", "cupy")
@pytest.mark.never_fused
@pytest.mark.parametrize("count", [17, 256, 5001])
def test_the_sample_holds_the_extremes_and_each_kind_of_failure(count, on, rng):
    values, status = rng.normal(size=(count, 3)), np.zeros(count, np.int8)
    status[[2, 5, 9, 11]], values[[0, 5]] = [4, 6, 4, 1], np.nan
    values[[2, 9]] *= 100
    array = on.array(values)
    with backend_of(array).working_on(backend_of(array).device_of(array)), NUMPY.working_on(None):
        rows = set(telling_rows([array], on.array(status)))
    good = np.where(status[:, None] == 0, values, np.nan)
    assert rows >= {2, 5, 9, 11, *np.nanargmin(good, 0), *np.nanargmax(good, 0)}
    assert len(rows) < 25


LINE = np.linspace(0.1, 5, 40)
HARD = {
    "a saturation that runs away": (lambda x, a, k: a * (1 - np.exp(-k * x)), [1, 1]),
    "cancellation": (lambda x, a, k, c: a * (1 - np.exp(-k * x)) / k + c, [1, 1, 0]),
    "a jump": (lambda x, a, m, c: np.where(x > m, a * (x - m + 0.3), 0) + c, [1, 2, 0]),
    "a kink": (lambda x, a, m, c: a * np.abs(x - m) + c, [1, 2, 0]),
    "an edge of the domain": (lambda x, a, m: a * np.sqrt(x - m), [1, 0]),
    "a power": (lambda x, a, t, b: a * np.exp(-((x / t) ** b)), [1, 1, 1]),
    "a fast wave": (lambda x, a, f, p: a * np.sin(f * x + p), [1, 300, 0]),
    "a transform": (lambda x, a, k: np.log(np.fft.irfft(np.fft.rfft(a * a * np.exp(-k * x)) * 0.9) + 1e-9), [1, 1]),
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("fused", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", HARD)
def test_no_false_alarm_where_fits_go_astray(name, fused, dtype, rng):
    """The suite turns the warning into an error."""
    (model, start), noise = HARD[name], rng.normal(size=(200, 40)) * rng.choice([0, 1e-9, 0.03, 3], (200, 1))
    y = rng.choice([0, 1], (200, 1)) * LINE + noise
    assert lsqx.fit(model, LINE, y, start, dtype=dtype, compile=fused, max_iter=150)._route.reason is None


@pytest.mark.parametrize(("dtype", "floor", "pedestal"), [(np.float32, 1e-7, 3e4), (np.float64, 1e-16, 1e11)])
@pytest.mark.slow
def test_a_difference_that_is_small_beside_the_curve_but_not_beside_the_noise(dtype, floor, pedestal, rng):
    def floored(x, a, k):
        y = a * np.exp(-k * x)
        return np.maximum(y, floor) if is_plain(y) else y

    def raised(x, a, k):
        return capped_by_type(x, a, k) + pedestal

    rate = -np.log(floor) / 4
    y = floored(X, 1, rate) * rng.normal(1, 0.01, 40)
    fit = with_one_warning(lambda: lsqx.fit(floored, X, y, [1, 0.7 * rate], sigma=0.01 * y, dtype=dtype), "record")
    assert_allclose(fit.params, [1, rate], 0.02)
    y = raised(X, *TRUTH) + rng.normal(0, 0.02, 40)
    assert_allclose(with_one_warning(lambda: lsqx.fit(raised, X, y, START, dtype=dtype), "record").params, TRUTH, 0.05)


def test_a_function_that_jax_gets_wrong_is_refused_by_every_way(jax, monkeypatch):
    from scipy import special

    monkeypatch.setattr(jax.scipy.special, "i0e", lambda x, i0e=jax.scipy.special.i0e: i0e(x) * (x < 4))
    with pytest.raises(ValueError, match="JAX has no plainer route"):
        lsqx.fit(
            lambda x, k: special.i0e(k * x), X, jax.numpy.asarray(special.i0e(X)), [1.0], max_iter=0, compile=False
        )


def test_an_unknown_that_constraints_determine_raises_no_alarm(rng):
    """Its error is rounding, and not zero."""
    x, C = np.linspace(-1, 1, 9), np.array([[1.0, 2, 0, 1], [1, 2, 1, 1]])
    y = rng.normal(size=(30, 9))
    fit = lsqx.fit(
        lambda x, a, b, c, d: a + x * (b + x * (c + x * d)), x, y, [0] * 4, constraints=(C, [0, 1]), compile=True
    )
    np.testing.assert_allclose(
        fit.params, lsqx.lstsq(x[:, None] ** np.arange(4), y, constraints=(C, [0, 1])).params, atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_no_false_alarm_at_a_spike_that_is_fitted_to_one_sample(seed):
    """It may be narrower than the check's step, and than the last bit of its centre."""

    def lorentzian(x, a, m, w, c):
        return a / (1 + ((x - m) / w) ** 2) + c

    x, rng = np.linspace(6540, 6600, 80), np.random.default_rng(seed)
    y = lorentzian(x, 3.0 * (rng.random((4000, 1)) > 0.5), 6563, 2, 1) + rng.normal(0, 0.3, (4000, 80))
    bounds = [0, 6555, 0, -np.inf], [np.inf, 6570, 10, np.inf]
    fit = lsqx.fit(lorentzian, x.astype("f4"), y.astype("f4"), [1, 6563, 2, 0], bounds=bounds, compile=True)
    assert fit.route == "fused"
