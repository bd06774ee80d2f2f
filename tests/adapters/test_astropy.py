"""astropy's models, against its own evaluation and its own fitters."""

import math
import pickle

import numpy as np
import pytest
from astropy import units as u
from astropy.convolution import convolve_models
from astropy.modeling import Fittable1DModel, Parameter, custom_model, fitting, fix_inputs, models, powerlaws
from astropy.modeling import functional_models as functional
from astropy.modeling import physical_models as physical
from numpy.testing import assert_allclose

import lsqx

X = np.linspace(-4, 6, 70)
POSITIVE = np.linspace(0.15, 3, 30)


def same_width(model):
    return model.stddev_0


def doublet(tie=same_width):
    model = models.Gaussian1D(3, 0, 0.7, name="blue") + models.Gaussian1D(2, 2.5, 0.7) + models.Const1D(0.3)
    model.stddev_1.tied, model.amplitude_2.fixed = tie, True
    return model


def noisy(rng, clean, *batch):
    return 1.05 * clean + rng.normal(0, 0.02, (*batch, *clean.shape))


def astropys(model, *data):
    """The values, and the errors of those that are free."""
    fitter = fitting.TRFLSQFitter(calc_uncertainties=True)
    found = fitter(model, *data, acc=1e-14, maxiter=1000, estimate_jacobian=True)
    return found.parameters, np.sqrt(np.diag(fitter.fit_info["param_cov"]))


def test_a_compound_model_is_astropys_on_every_backend(on, rng):
    model = doublet()
    y = noisy(rng, model(X), 2)
    fit, (values, errors) = on.run(lsqx.fit, model, X, y), astropys(model, X, y[1])
    assert fit.names == model.param_names
    on.close(fit.params[1, ...], values, rtol=1e-5, atol=1e-6)
    on.close(fit.stderr[1, ...], [*errors, errors[2], 0], rtol=1e-4)
    assert_allclose(model.parameters, doublet().parameters, rtol=0)


def test_images_and_an_angle_in_degrees(rng):
    model = models.Gaussian2D(3, 4, 5, 2, 1, 30 * u.deg) + models.Planar2D(0.01, 0.02, 0.3)
    rows, columns = np.mgrid[:11, :9]
    images = noisy(rng, np.asarray(model(columns, rows)), 2)
    fit = lsqx.fit(model, (columns, rows), images, axis=(1, 2))
    plain = models.Gaussian2D(3, 4, 5, 2, 1, math.radians(30)) + models.Planar2D(0.01, 0.02, 0.3)
    values, errors = astropys(plain, columns.ravel(), rows.ravel(), images[1].ravel())
    scale = np.where(np.array(fit.names) == "theta_0", 180 / np.pi, 1)
    assert_allclose(fit.params[1], values * scale, rtol=1e-5)
    assert_allclose(fit.stderr[1], errors * scale, rtol=1e-4)
    assert fit.predict((columns, rows)).shape == images.shape
    model.slope_x_1.tied = lambda model: model.theta_0 / 10
    with pytest.raises(ValueError, match="'theta_0', which is not in radians"):
        lsqx.fit(model, (columns, rows), images, axis=(1, 2))


SERIES = [f"{kind}{axes}D" for kind in ("Polynomial", "Chebyshev", "Legendre", "Hermite") for axes in (1, 2)]
NOT_COMPILED = ("BlackBody", "NFW")


def check_values(model, compile, *inputs):
    y = np.asarray(model(*inputs))
    fit = lsqx.fit(model, inputs, y, compile=compile, max_iter=1)
    assert fit.chi2 < 1e-24 * np.sum(y**2)
    assert_allclose(fit.params, model.parameters, rtol=1e-8, atol=1e-12)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(inputs), y, rtol=1e-9, atol=1e-12 * abs(y).max())
    assert (fit.route == "fused") == compile


@pytest.mark.parametrize("compile", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", [*functional.__all__, *powerlaws.__all__, *physical.__all__, *SERIES])
def test_built_in_models(name, compile):
    degrees = () if name not in SERIES else (2, 1) if "2D" in name and "Poly" not in name else (2,)
    model = getattr(models, name)(*degrees)
    for i, own in enumerate(() if name == "NFW" else model.param_names):
        getattr(model, own).value = 4 if name.startswith("Arc") and i == 0 else 0.6 + 0.07 * i
    x = POSITIVE * (1e10 if name == "BlackBody" else 1)
    check_values(model, compile and name not in NOT_COMPILED, *(x, 0.7 + np.sin(9 * x))[: model.n_inputs])


@custom_model
def ramp(x, slope=0.5, knee=1.0):
    return slope * np.logaddexp(0, x - knee)


class Logarithmic(Fittable1DModel):
    rate = Parameter(default=2.0, setter=np.log, getter=np.exp)

    @staticmethod
    def evaluate(x, rate):
        return rate * x


@pytest.mark.parametrize("compile", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "model",
    [
        (models.Shift(0.3) | models.Gaussian1D(2, 1, 0.8)) / models.Linear1D(0.1, 1) - models.Sine1D(0.2, 0.3),
        models.Lorentz1D(2, 1, 0.8) ** models.Const1D(0.7) * models.Chebyshev1D(1, domain=(0, 3), c0=1, c1=0.4),
        (models.Scale(1.2) & models.Shift(0.4)) | models.Rotation2D(25) | models.Gaussian2D(2, 1, 1, 2, 1),
        models.Mapping((0, 0)) | models.Moffat2D(2, 1, 0.5) | models.math.SqrtUfunc(),
        fix_inputs(models.Gaussian2D(2, 1, 0.5, 2, 1, 0.3), {"x": 0.4}) + models.Const1D(0.1),
        models.AiryDisk2D(2, POSITIVE[3], POSITIVE[3] ** 2, 1.5),
        models.SmoothlyBrokenPowerLaw1D(2, 1, -1, 2, 0.01),
    ],
)
def test_operators(model, compile):
    check_values(model, compile, *(POSITIVE, POSITIVE**2)[: model.n_inputs])


def test_the_users_own_models_compile_and_setters_hold():
    fit = lsqx.fit(ramp() + Logarithmic(), X, ramp(0.7, 1.5)(X) + Logarithmic(3.0)(X), compile=True)
    assert_allclose(fit.params, [0.7, 1.5, 3])


@pytest.mark.parametrize("compile", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "tie",
    [
        lambda model: 0.5 * model.stddev_0 * model.amplitude_0 / model.mean_1,
        lambda model: model[0].stddev.value * model["blue"].amplitude / 3,
        lambda model: np.sqrt(model.left.left.stddev**2 + 0.01),
        lambda model: model[0].fwhm / 2.3,
        lambda model: max(model.stddev_0, 0.1) if model.mean_1 > 0 else 1.0,
        lambda model: math.sqrt(model.stddev_0.value),
    ],
)
def test_ways_to_write_a_tie(tie, compile):
    model = doublet(tie)
    model.stddev_1.bounds = None, None
    truth = model.copy()
    truth.stddev_0, truth.mean_1 = 0.8, 2.4
    truth.stddev_1 = float(np.asarray(tie(truth)))
    fit = lsqx.fit(model, X, np.stack([truth(X)] * 2), compile=compile)
    assert_allclose(fit.params[1], truth.parameters, atol=1e-7)


def test_a_tie_may_read_a_later_one():
    model = doublet()
    model.amplitude_1.tied = lambda model: 3 * model.stddev_1
    truth = models.Gaussian1D(3, 0, 0.8) + models.Gaussian1D(2.4, 2.5, 0.8) + models.Const1D(0.3)
    assert_allclose(lsqx.fit(model, X, truth(X)).params, truth.parameters, atol=1e-7)


def test_bounds_hold_and_those_that_follow_from_others_cost_nothing(rng):
    model = doublet(lambda model: 0.9 * model.stddev_0)
    y = noisy(rng, model(X), 3)
    assert lsqx.fit(model, X, y, shared=["stddev_0"]).success.all()
    model.stddev_1.max, model.amplitude_0.max = 0.54, 2.9
    fit = lsqx.fit(model, X, y)
    assert_allclose(fit.params[:, [0, 2, 5]], [[2.9, 0.6, 0.54]] * 3)
    model.amplitude_2.min = 1
    assert_allclose(lsqx.fit(model, X, y)["amplitude_2"], 0.3)


def test_starts_for_each_problem_a_fitter_and_a_dataset():
    model, means = doublet(), np.array([-0.1, 0.2])
    y = np.stack([model.evaluate(X, 3, mean, *model.parameters[2:]) for mean in means])
    fitter = lsqx.Fitter(model, X, compile=False)
    fits = [lsqx.fit(model, X, y, p0) for p0 in ({"mean_0": means}, np.stack([model.parameters] * 2))]
    model.amplitude_2 = 0.5
    for fit in (
        *fits,
        fitter(y),
        fitter(y),
        pickle.loads(pickle.dumps(fitter))(y, model.parameters * [1, 1, 1, 1, 1, 1, 0.6]),
    ):
        assert_allclose(fit["mean_0"], means)
        assert_allclose(lsqx.Fit.from_xarray(fit.to_xarray(), model).predict(X), y)
    assert_allclose(lsqx.fit(model, X, y)["amplitude_2"], 0.5)


def test_units_hold_where_they_are_those_of_the_data():
    model = models.Gaussian1D(3 * u.Jy, 0 * u.nm, 1 * u.nm) + models.Const1D(0 * u.Jy)
    x, y = X * u.nm, (models.Gaussian1D(2, 0.5, 0.8)(X) + 0.1) * u.Jy
    assert_allclose(lsqx.fit(model, x, y).params, [2, 0.5, 0.8, 0.1])
    assert_allclose(lsqx.fit(model, [x, x[:50]], [y, y[:50]]).params[1], [2, 0.5, 0.8, 0.1])
    fit = lsqx.fit(model, x, y, {"stddev_0": 7 * u.AA}, fixed="stddev_0", bounds={"mean_0": (None, 4 * u.AA)})
    assert_allclose(fit.params[1:3], [0.4, 0.7])
    for data, named in [((x.to(u.AA), y), "'mean_0' has the unit nm"), ((x, y.to(u.mJy)), "mJy"), ((X, y), "suit")]:
        with pytest.raises(ValueError, match=named):
            lsqx.fit(model, *data)


def test_a_black_body_takes_x_in_its_own_unit():
    waves = np.linspace(3000, 9000, 30) * u.AA
    y, model = models.BlackBody(5800 * u.K)(waves), models.BlackBody(5000 * u.K)
    assert_allclose(lsqx.fit(model, waves.to(u.Hz, u.spectral()), y).params, [5800, 1])
    with pytest.raises(ValueError, match="other values without its units"):
        lsqx.fit(model, waves, y)


class Doubled(models.Linear1D):
    def __call__(self, x):
        return 2 * super().__call__(x)


class ReadsItself(Fittable1DModel):
    slope = Parameter(default=1.0)

    def evaluate(self, x, slope):
        return self.slope * x + slope


def with_prior():
    model = models.Linear1D()
    model.slope.prior = abs
    return model


def writes(model):
    model.mean_0 = 1


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: models.Linear1D([1, 2], [0, 0], n_models=2), "set of 2 models"),
        (lambda: models.Linear1D([1, 2]), "'slope' is an array"),
        (lambda: models.Shift() & models.Shift(), "2 outputs"),
        (models.Gaussian2D, r"2 predictors \(x, y\)"),
        (with_prior, "'slope' has a prior"),
        (lambda: models.Linear1D(ineqcons=[abs]) + models.Const1D(), "ineqcons"),
        (lambda: convolve_models(models.Gaussian1D(), models.Gaussian1D()), "operator"),
        (lambda: (part := models.Linear1D()) * part, "one component twice"),
        (Doubled, "its own __call__"),
        (ReadsItself, r"reads self\.slope"),
        (lambda: doublet(writes), "sets the model's 'mean_0'"),
        (lambda: doublet(lambda model: model.parameters[2]), "reads the model's 'parameters'"),
        (lambda: doublet(lambda model: model.stddev_1), "circle"),
    ],
)
def test_what_is_refused(make, named):
    with pytest.raises((ValueError, TypeError, AttributeError), match=named):
        lsqx.fit(make(), X, X)


def test_a_prior_is_converted_to_its_parameters_unit(rng):

    model, xy = models.Gaussian2D(10, 4, 4, 3, 1.5, 30 * u.deg), tuple(np.mgrid[:9, :9].reshape(2, -1) * 1.0)
    prior = {"theta": (np.radians(31) * u.rad, 1e-6 * u.rad)}
    fit = lsqx.fit(model, xy, model(*xy) + rng.normal(0, 0.1, 81), sigma=0.1, prior=prior)
    np.testing.assert_allclose([fit["theta"], fit.errors["theta"]], [31, np.degrees(1e-6)], rtol=1e-4)
