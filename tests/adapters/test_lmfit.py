"""lmfit's models and Parameters, against lmfit's own fits."""

import copy
import inspect
import operator
import pickle

import asteval
import lmfit
import numpy as np
import pytest
from common import decay, line
from lmfit import models
from numpy.testing import assert_allclose, assert_array_equal

import lsqx

X = np.linspace(-4, 6, 70)
TIGHT = {"fit_kws": {"xtol": 1e-13, "ftol": 1e-13}}
GAIN = np.array([1.0])


def gained(x, a, k=0.5):
    return GAIN[0] * a * np.exp(-k * x)


def doublet():
    model = models.GaussianModel(prefix="a_") + models.VoigtModel(prefix="b_") + models.ConstantModel()
    for name, value in {"a_amplitude": 3, "a_sigma": 0.7, "b_amplitude": 2, "b_sigma": 0.4, "c": 0.3}.items():
        model.set_param_hint(name, value=value)
    model.set_param_hint("gap", value=2.5, min=1)
    model.set_param_hint("b_center", expr="a_center + gap")
    return model


def noisy(rng, model, params, *batch, **inputs):
    clean = model.eval(params, **(inputs or {"x": X}))
    return 1.05 * clean + rng.normal(0, 0.02, (*batch, len(clean)))


def check_against(fit, theirs):
    """lmfit's errors come from forward differences."""
    assert set(fit.names) == set(theirs.params)
    errors = [theirs.params[name].stderr or 0 for name in fit.names]
    assert_allclose(fit.params, [theirs.params[name].value for name in fit.names], rtol=1e-5, atol=1e-6)
    assert_allclose(fit.stderr, errors, rtol=1e-3)
    assert (fit.dof, bool(fit.success)) == (theirs.nfree, True)


def test_a_composite_with_hints_is_lmfits_on_every_backend(on, rng):
    model = models.GaussianModel(prefix="g_") + models.ConstantModel()
    model.set_param_hint("c", value=0.1, vary=False)
    y = noisy(rng, model, model.make_params(), 2)
    fit, theirs = on.run(lsqx.fit, model, X, y), model.fit(y[1], x=X, **TIGHT)
    assert fit.names == ("g_amplitude", "g_center", "g_sigma", "c", "g_fwhm", "g_height")
    on.close(fit.params[1, ...], [theirs.params[name].value for name in fit.names], atol=1e-6)
    on.close(fit.stderr[1, ...], [theirs.params[name].stderr for name in fit.names], rtol=1e-3)
    on.close(fit.predict(on.array(X))[1, ...], theirs.best_fit)


def test_ties_and_helpers_give_lmfits_values_and_errors(rng):
    model = doublet()
    params = model.make_params()
    params.update_constraints()
    y = noisy(rng, model, params)
    theirs = model.fit(y, params, x=X, **TIGHT)
    check_against(lsqx.fit(model, X, y), theirs)
    check_against(lsqx.fit(model, X, y, params), theirs)


def built_in(name):
    made = {
        "SplineModel": lambda kind: kind(np.linspace(0, 3, 6), prefix="p_"),
        "ExpressionModel": lambda kind: kind("a * exp(-x / t) + gaussian(x, b, 1, sigma=s) + pi * (x > 1)"),
        "PolynomialModel": lambda kind: kind(3),
        "StepModel": lambda kind: kind(form="erf"),
    }
    return made.get(name, lambda kind: kind(prefix="p_"))(getattr(models, name))


@pytest.mark.parametrize("compile", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", [n for n, k in vars(models).items() if inspect.isclass(k) and n[:-5] and "Model" in n])
def test_built_in_models(name, compile):
    model, x = built_in(name), np.linspace(0.15, 3, 30)
    params = model.make_params()
    for i, parameter in enumerate(p for p in params.values() if not p.expr):
        parameter.value = 0.6 + 0.07 * i
    inputs = {"x": x, "y": np.cos(5 * x)} if "2d" in name else {"x": x}
    y = model.eval(params, **inputs)
    fit = lsqx.fit(model, tuple(inputs.values()) if "2d" in name else x, y, params, compile=compile)
    assert fit.chi2 < 1e-24 * np.sum(abs(y) ** 2)
    assert_allclose([fit[name] for name in params], [p.value for p in params.values()], rtol=1e-8)
    assert (fit.route == "fused") == compile


def test_the_text_is_never_run_and_the_objects_stay_as_they_were(rng, monkeypatch):
    model, formula = doublet(), models.ExpressionModel("a + b * x")
    params = doublet().make_params()
    y = noisy(rng, doublet(), params)

    def state():
        hints = copy.deepcopy(model.param_hints)
        return hints, list(model.param_names), [dict(vars(p)) for p in params.values()], list(formula.asteval.symtable)

    before = state()
    monkeypatch.setattr(asteval.Interpreter, "run", None)
    assert lsqx.fit(model, X, y).success
    assert lsqx.Fitter(model, X, params)(y).success
    assert lsqx.fit(formula, X, y, [0, 0]).success
    assert state() == before


def twice(value):
    return 2 * value


@pytest.mark.parametrize(
    "text",
    [
        "a / pi + e - k",
        "max(a, 2, k) - min([a, 2]) + abs(-a) ** 0.5",
        "a if 0 < a < 2 else 1 / (k - 3)",
        "1 / (k - 3) if not a > 0 or a > 5 else (a and 4)",
        "wofz(1j * a).real + gamfcn(a) + ln(a) + table[1] * twice(a)",
        "a % 0.4 + a // 0.4 + int(a) + round(a, 1) + float(a) + pow(a, 2)",
    ],
)
def test_expressions_mean_what_they_do_in_lmfit(text):
    params = lmfit.Parameters(usersyms={"k": 3, "table": [1, 2], "twice": twice})
    params.add_many(("a", 1.0), ("b", 1.0), ("c", None, False, None, None, text))
    fit = lsqx.fit(line, X, 1.33 + 2 * X, params)
    params["a"].value = 1.33
    assert_allclose(fit["c"], params["c"].value, rtol=1e-9)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("len([a])", "function 'len'"),
        ("loadtxt('none')", "function 'loadtxt'"),
        ("exp(a, a)", "function 'exp' with those arguments"),
        ("a.conjugate()", r"syntax 'a.conjugate\(\)'"),
        ("sum([a for i in (1, 2)])", "syntax"),
        ("(a > 0) + (a > 1)", "sum of two comparisons"),
        ("t = a; t", "not one formula"),
        ("a + nothing", "'nothing'"),
        ("b + 1", "circle"),
    ],
)
def test_expressions_that_are_refused(text, named):
    model = lmfit.Model(line)
    model.set_param_hint("b", expr=text)
    with pytest.raises(ValueError, match=named):
        lsqx.fit(model, X, X, {"a": 1})


def test_the_limits_of_an_expression_clip_it_and_the_calls_bounds_hold_it(rng):
    y = 2 + 3 * X + rng.normal(0, 0.1, len(X))
    params = lmfit.create_params(a=1, b={"expr": "2 * a", "max": 3})
    fit, theirs = lsqx.fit(line, X, y, params), lmfit.Model(line).fit(y, params, x=X)
    assert_allclose(fit.params, [theirs.params["a"].value, 3])
    assert fit["a"] > 1.9
    assert_allclose(lsqx.fit(line, X, y, params, bounds={"b": (None, 2.5)}).params, [1.25, 2.5])


@pytest.mark.parametrize("text", ["3 - a", "-a + 3", "1 / a", "a * (a - 2)", "a**2 / 2", "sqrt(a)", "exp(-a)", "a**-1"])
def test_a_limit_that_can_be_reached_is_kept(text):
    params, ends = lmfit.create_params(a={"value": 1, "min": 0.5, "max": 3}, b=1, c={"expr": text}), np.array([0.5, 3])
    y = ends[:, None] + 2 * X
    free = lsqx.fit(line, X, y, params)["c"]
    for limit, value in (("min", free.min() + 0.01), ("max", free.max() - 0.01)):
        params["c"].set(**{"min": -np.inf, "max": np.inf, limit: value})
        assert_allclose(lsqx.fit(line, X, y, params)["c"], free.clip(**{limit: value}), atol=1e-6)


def test_options_variables_and_operators(rng):
    def plane(u, v, slope, tilt=0.5, offset=None, shape="flat"):
        return slope * u + tilt * (v if shape == "flat" else v**2) + (0 if offset is None else offset)

    model = lmfit.Model(plane, ["u", "v", "shape"], prefix="p_", shape="bent")
    model = lmfit.CompositeModel(model, lmfit.Model(lambda v, k=0.1: 1 + k * v), operator.truediv)
    params, v = model.make_params(p_slope=2), np.cos(X)
    params.add("p_offset", 1.0)
    y = noisy(rng, model, params, u=X, v=v)
    theirs = model.fit(y, params, u=X, v=v, **TIGHT)
    check_against(lsqx.fit(model, (X, v), y, params), theirs)
    check_against(lsqx.fit(model, {"v": v, "u": X}, y, params), theirs)
    with pytest.raises(ValueError, match=r"2 predictors \(u, v\)"):
        lsqx.fit(model, X, y, params)


def test_the_calls_arguments_combine_with_the_models():
    model = lmfit.Model(decay)
    model.set_param_hint("amplitude", value=1, max=2.5)
    model.set_param_hint("rate", value=1, min=0)
    model.set_param_hint("offset", value=0.5, vary=False)
    t = X + 4
    y = decay(t, np.array([[2], [3]]), 0.7, 0.5)
    assert_allclose(lsqx.fit(model, t, y, bounds={"amplitude": (0, np.array([1.5, 9]))})["amplitude"], [1.5, 2.5])
    assert_allclose(lsqx.fit(model, t, y, {"offset": np.array([0.4, 0.6])})["offset"], [0.4, 0.6])
    assert_allclose(lsqx.fit(model, t, y, [[1, 1, 0.4], [1, 2, 0.6]], fixed="rate").params[:, 1:], [[1, 0.4], [2, 0.6]])
    fit = lsqx.fit(model, t, y, fixed={"rate": np.array([False, True])})
    assert_allclose(fit.params[:, 1:], [[0.7, 0.5], [1, 0.5]])
    fit = lsqx.fit(model, t, y[0], tied={"offset": lambda amplitude: amplitude / 4})
    assert_allclose(fit.params, [2, 0.7, 0.5])
    assert fit.errors["offset"] == fit.errors["amplitude"] / 4
    # Parameters take the place of the hints.
    assert_allclose(lsqx.fit(model, t, y[1], lmfit.create_params(amplitude=1, rate=1, offset=0)).params, [3, 0.7, 0.5])


def test_shared_starts_and_intervals(rng):
    model = models.VoigtModel()
    model.set_param_hint("gamma", min=0)
    y = noisy(rng, model, model.make_params(), 3)

    def plain(x, amplitude, center, sigma):
        return lmfit.lineshapes.voigt(x, amplitude, center, sigma)

    for options in ({"shared": ["sigma"]}, {"starts": 3}, {"intervals": 0.9}):
        fit, expected = lsqx.fit(model, X, y, **options), lsqx.fit(plain, X, y, [1, 0, 1], **options)
        assert_allclose(fit.params[:, :3], expected.params, atol=1e-6)
        assert_allclose(fit.stderr[:, :3], expected.stderr, rtol=1e-5)
    assert_allclose(fit.intervals[:, :3], expected.intervals, atol=1e-5)


def test_xarray_dask_and_pickles(rng):
    xr, model = pytest.importorskip("xarray"), doublet()
    y = noisy(rng, doublet(), doublet().make_params(), 4)
    expected = lsqx.fit(model, X, y)
    cube = xr.DataArray(y, {"x": X}, ("pixel", "x"))
    labelled = lsqx.fit(model, "x", cube.chunk(pixel=2), {"c": xr.DataArray([0.3] * 4, dims="pixel")}, dim="x")
    assert_allclose(labelled.params, expected.params, rtol=1e-9)
    for fit in (pickle.loads(pickle.dumps(expected)), lsqx.Fit.from_xarray(expected.to_xarray(), model)):
        assert_allclose(fit.predict(X), expected.predict(X), rtol=1e-12)
        assert_allclose(fit.predict_stderr(X), expected.predict_stderr(X), rtol=1e-9)
    with pytest.raises(ValueError, match="but the model has"):
        lsqx.Fit.from_xarray(expected.to_xarray(), models.GaussianModel())


def test_plain_calls_follow_the_model_and_a_fitter_keeps_it(monkeypatch):
    monkeypatch.setitem(globals(), "GAIN", np.array([1.0]))
    model, y = lmfit.Model(gained), 2 * np.exp(-0.5 * X)
    for prefix in "pqrs":  # so that the function lies deep
        model += models.ConstantModel(prefix=prefix)
        model.set_param_hint(f"{prefix}c", vary=False)
    model.set_param_hint("a", value=1)
    params = model.make_params()
    fitters = [lsqx.Fitter(model, X, p0, compile=False) for p0 in (None, params)]
    fitters.append(pickle.loads(pickle.dumps(fitters[1])))
    for gain, limit in [(1, 9), (1, 9), (1, 9), (2, 9), (1, 1.5), (4, 9)]:
        GAIN[0], params["a"].max = gain, limit
        model.set_param_hint("a", max=limit)
        assert_allclose(lsqx.fit(model, X, y)["a"], min(2 / gain, limit))
        assert_allclose([fitter(y)["a"] for fitter in fitters], 2)
    held = lmfit.create_params(a={"value": 3, "vary": False}, k=1)
    assert_array_equal([fitters[0](y, held)["a"], fitters[0](y, {"k": 0.5, "a": 2})["a"]], [3, 2])


def test_models_that_are_refused():
    class Scaled(lmfit.Model):
        def eval(self, params=None, **inputs):
            return 2 * super().eval(params, **inputs)

    class Bounded(lmfit.Model):
        def make_params(self):
            return super().make_params(a={"value": 0, "max": 0.5}, b=0)

    with pytest.raises(TypeError, match="Scaled has its own eval"):
        lsqx.fit(Scaled(line) + models.ConstantModel(), X, X)
    with pytest.raises(ValueError, match="its own make_params"):
        lsqx.fit(Bounded(line), X, X, [0, 0])
    assert lsqx.fit(Bounded(line), X, X + 1, Bounded(line).make_params())["a"] == 0.5
    with pytest.raises(ValueError, match="function 'f'"):
        lsqx.fit(models.ExpressionModel("f(x) * a", init_script="def f(x): return x"), X, X, [1])
    with pytest.raises(ValueError, match="lacks a start for 'b'"):
        lsqx.fit(lmfit.Model(line), X, X, {"a": 1})
    with pytest.raises(ValueError, match="p0 names 'centre'"):
        lsqx.fit(models.GaussianModel(), X, X, {"centre": 1})
    with pytest.raises(ValueError, match="not for curve_fit"):
        lsqx.curve_fit(gained, X, X, lmfit.create_params(a=1, k={"expr": "a"}))
    with pytest.raises(TypeError, match="the class GaussianModel"):
        lsqx.fit(models.GaussianModel, X, X)


def test_a_fitter_keeps_its_ties_under_a_new_start(rng):

    x, params = np.linspace(0, 3, 20), lmfit.create_params(a=2.0, k={"value": 1.0, "vary": False}, c={"expr": "a / 4"})
    fitter = lsqx.Fitter(lambda x, a, k, c: a * np.exp(-k * x) + c, x, params, compile=False)
    y = 3 * np.exp(-x) + 0.5 + rng.normal(0, 0.01, 20)
    for rate in (1.0, 1.0, 1.5):
        fit, column = fitter(y, np.array([1.0, rate, 7.0])), np.exp(-rate * x) + 0.25
        np.testing.assert_allclose(fit.params, np.array([1, 0, 0.25]) * (column @ y) / (column @ column) + [0, rate, 0])
