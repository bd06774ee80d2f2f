"""`Fit`: the result of every solver."""

import math
from dataclasses import replace

import numpy as np

from .._backend import NUMPY, Array, Foreign, backend_of, register_pytree
from .._driver import Route
from .._inputs.arrays import ArrayLike
from .._inputs.intake.given import Given
from .._stored import public
from . import report, tables
from .fields import FIELDS
from .joining import one_problem
from .reader import Reader
from .storage import Stored, stored

_SMALL = 1 << 16  # elements


@public
class Fit:
    """The solution of one problem or a batch, with its errors and status.

    It is immutable, picklable if its model is, and a JAX pytree. Its arrays lead with the batch axes, and live
    where the data did. `fit["name"]` is one parameter, and `print(fit)` a report.
    """

    _reader: Reader
    _data: Stored
    _route: Route | None
    _derived: dict[str, Array]

    def __init__(self, _reader: Reader, _data: Stored, _route: Route | None = None) -> None:
        register_pytree(Fit)
        vars(self).update(_reader=_reader, _data=_data, _route=_route, _derived={})

    def _field(self, name: str) -> Array:
        """Every public array comes through here, so that a lazy or labelled fit need replace nothing else."""
        if name in self._derived:
            return self._derived[name]
        backend = backend_of(self._data["status"])
        with backend.working_on(backend.device_of(self._data["status"])):
            value = FIELDS[name].derive(self._reader, self._data)
        if isinstance(value, np.ndarray):
            value = value[()] if value.ndim == 0 else value.view()
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        if not backend.is_traced(value):
            self._derived[name] = value
        return value

    def _evaluate(self, method: str, x: ArrayLike) -> Array:
        backend = backend_of(self._data["status"])
        with backend.working_on(backend.device_of(self._data["status"])):
            return getattr(self._reader, method)(self._data, x)

    def _predicted(self, method: str, x: ArrayLike) -> Array:
        """`_evaluate`, for an `x` in any form that the fit took."""
        given = self._reader.given
        x, points = given.points(x, self._reader.x_form == "design")
        return given.laid_out(self._evaluate(method, x), points)

    def _with_given(self, given: Given) -> "Fit":
        return Fit(replace(self._reader, given=given), self._data, self._route)

    def _one(self, index: tuple[int, ...]) -> "Fit":
        return Fit(self._reader, one_problem(self._data, index), self._route)

    def _plain_arguments(self, x: ArrayLike, y: ArrayLike) -> tuple[ArrayLike, ArrayLike]:
        """`x` and `y` with the batch first and the observations last."""
        given = self._reader.given
        return given.points(x, self._reader.x_form == "design")[0], given.observations(y)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters."""
        return self._reader.names

    @property
    def params(self) -> Array:
        """The solution, `(..., n)`. NaN for `NO_DATA` and `INVALID_INPUT`; otherwise the best point reached."""
        return self._reader.structured(self._field("params"))

    @property
    def stderr(self) -> Array:
        """Standard errors, laid out as `params`: `inf` where the data do not determine a parameter, 0 where it
        is fixed, and `σ_re + 1j·σ_im` where it is complex."""
        return self._reader.structured(self._field("stderr"))

    @property
    def cov(self) -> Array:
        """The covariance, `(..., n, n)`; the Moore–Penrose one where rank is deficient."""
        return self._field("cov")

    @property
    def chi2(self) -> Array:
        """The weighted sum of squared residuals; the deviance for `loss="poisson"`."""
        return self._field("chi2")

    @property
    def dof(self) -> Array:
        """The observations less the free directions that they determine."""
        return self._field("dof")

    @property
    def n_obs(self) -> Array:
        """The observations that are not missing. A complex one counts twice."""
        return self._field("n_obs")

    @property
    def sigma_obs(self) -> Array:
        """The error per observation, `sqrt(chi2 / dof)`."""
        return self._field("sigma_obs")

    @property
    def sigma_unit(self) -> Array:
        """The error per unit weight, `sqrt(chi2 / sum(weights) * n_obs / dof)`."""
        return self._field("sigma_unit")

    @property
    def rank(self) -> Array:
        """The directions determined by the data, the constraints and the fixed parameters together."""
        return self._field("rank")

    @property
    def null_space(self) -> Array:
        """`(..., n, n)`. The first `n - rank` columns are an orthonormal basis of what is left free; the rest
        are zero."""
        return self._field("null_space")

    @property
    def multipliers(self) -> Array:
        """The Lagrange multipliers λ of `constraints=(C, d)`, `(..., k)`: `Cᵀλ = JᵀW(y − f)`."""
        return self._field("multipliers")

    @property
    def at_bound(self) -> Array:
        """Which parameters rest on a bound, laid out as `params`."""
        return self._reader.structured(self._field("at_bound"))

    @property
    def iterations(self) -> Array:
        """The steps tried; 0 for a linear problem."""
        return self._field("iterations")

    @property
    def status(self) -> Array:
        """Integers that compare equal to members of `Status`."""
        return self._field("status")

    @property
    def success(self) -> Array:
        """`status == Status.SUCCESS`."""
        return self._field("success")

    @property
    def message(self) -> Array:
        """What the status means and what to do about it: a string, or a NumPy array of them for a batch."""
        return self._field("message")

    @property
    def route(self) -> str:
        """How it was solved: `"fused"` (a compiled kernel), `"arrays"` (one array operation at a time), `"loop"` (the
        model was called for each problem) or `"xla"` (compiled by JAX). A printed batch tells why, if a faster route
        was closed."""
        if self._route is not None:
            return self._route.name
        return "xla" if backend_of(self._data["status"]).compiles else "arrays"

    def predict(self, x: ArrayLike) -> Array:
        """The fitted curves at `x`, which takes the forms that it does in `fit`. The result is laid out as `y` was, as
        plain numbers in its unit. After `lstsq`, `x` is a design matrix."""
        return self._predicted("predict", x)

    def predict_stderr(self, x: ArrayLike) -> Array:
        """The standard error of `predict(x)`; `inf` where the data do not determine it."""
        return self._predicted("predict_stderr", x)

    def compute(self, **options: object) -> "Fit":
        """A lazy fit, solved and gathered in memory, with `options` for Dask. Any other fit is itself."""
        return self

    def to_xarray(self) -> Foreign:
        """An `xarray.Dataset` of the fields, which saves to netCDF or Zarr."""
        return tables.to_xarray(self)

    def to_pandas(self) -> Foreign:
        """A `pandas.DataFrame` with a row for each problem."""
        return tables.to_pandas(self)

    def __getitem__(self, name: str) -> Array:
        if name not in self.names:
            raise KeyError(f"there is no parameter {name!r}; the names are {report.listed(self.names)}")
        position = self.names.index(name)
        values = self._field("params")[..., position]
        if any(self._reader.complex_params) and not self._reader.complex_params[position]:
            values = values.real if hasattr(values, "real") else backend_of(values).xp.real(values)
        return values[()] if isinstance(values, np.ndarray) else values

    __iter__ = None  # or Python would index it with 0, 1, 2, ...

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a Fit is immutable: cannot set {name}")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"a Fit is immutable: cannot delete {name}")

    def __repr__(self) -> str:
        status = self._data["status"]
        backend = backend_of(status)
        if backend.is_traced(status) or (backend is NUMPY and not isinstance(status, np.ndarray | np.generic)):
            return f"Fit of {report.listed(self.names)}, with no values yet"
        return report.describe(self)

    def __reduce__(self) -> tuple[object, ...]:
        return Fit, (self._reader, self._data, self._route)

    def _flatten(self) -> tuple[tuple[Array, ...], tuple[Reader, tuple[str, ...]]]:
        """Leaves that all lead with the batch axes, under keys that do not depend on the values."""
        data = dict(self._data)
        if hasattr(data["params"], "ndim") and "cov" in data and not self._derived.get("is_flat"):
            data |= {key: stored(data, key) for key in ("cov", "cov_units") if key in data}
            data["null_space"] = self._null_leaf()
        keys = tuple(sorted(data))
        return tuple(data[key] for key in keys), (self._reader.outside_traces(), keys)

    def _null_leaf(self) -> Array:
        params = self._data["params"]
        if "null_space" in self._data:
            return stored(self._data, "null_space")
        # A large batch of full rank does not pay for its zeros.
        n = params.shape[-1]
        return backend_of(params).full((*params.shape, n if n * math.prod(params.shape) <= _SMALL else 0), 0, params)

    @staticmethod
    def _unflatten(static: tuple[Reader, tuple[str, ...]], leaves: tuple[Array, ...]) -> "Fit":
        fit = Fit(static[0], dict(zip(static[1], leaves)))
        fit._derived["is_flat"] = True  # the leaves need not be arrays, and go back as they came
        return fit
