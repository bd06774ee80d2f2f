"""The result of every solver, which the public functions hand on as a `Fit`."""

import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from .._backend import NUMPY, Array, Foreign, Nest, backend_of, namespace, register_pytree, replace
from .._driver import ROUTE, ROUTES, Route
from .._inputs.arrays import ArrayLike
from .._inputs.intake.given import Given
from .._inputs.intake.residuals import difference
from .._inputs.names import array_named
from .._stored import stored_as
from . import report, tables
from .fields import FIELDS, SERIES, has_intervals
from .reader import Reader
from .selection import Index, entries, selected, selected_aux
from .storage import BOUNDS, Stored, stored

_SMALL = 1 << 16  # elements
Derived = Callable[["Result", Callable[..., Array]], Array]  # gives a function's value and its error, (..., 2)


@np.errstate(all="ignore")
def _quietly(derive: Callable[[Reader, Stored], Array], reader: Reader, data: Stored) -> Array:
    """NumPy's whole `working_on` would take longer than the fields of a small fit do."""
    return derive(reader, data)


class _Errors(Mapping[str, Array]):
    def __init__(self, fit: "Result") -> None:
        self._fit = fit

    def __getitem__(self, name: str) -> Array:
        return self._fit._parameter("stderr", name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._fit.names)

    def __len__(self) -> int:
        return len(self._fit.names)

    def __repr__(self) -> str:
        return repr(dict(self))


@stored_as("Result")
class Result:
    """All of a `Fit` that needs no solver: `derive` and `from_xarray` come with the public class, in `_public.py`."""

    _reader: Reader
    _data: Stored
    _route: Route | None
    _derived: dict[str, Array]
    _aux: Nest = None

    def __init__(self, _reader: Reader, _data: Stored, _route: Route | None = None, _aux: Nest = None) -> None:
        register_pytree(type(self))
        vars(self).update(_reader=_reader, _data=_data, _route=_route, _aux=_aux, _derived={})

    def _field(self, name: str) -> Array:
        """Every public array comes through here, so that a lazy or labelled fit need replace nothing else."""
        if name in self._derived:
            return self._derived[name]
        backend = backend_of(self._data["status"])
        if backend is NUMPY and getattr(self._data["status"], "size", 0) <= _SMALL:
            value = _quietly(FIELDS[name].derive, self._reader, self._data)
        else:
            with backend.working_on(backend.device_of(self._data["status"])):
                value = FIELDS[name].derive(self._reader, self._data)
        if isinstance(value, np.ndarray):
            value = value[()] if value.ndim == 0 else value.view()
            if isinstance(value, np.ndarray):
                value.setflags(write=False)
        if not backend.is_traced(value):
            self._derived[name] = value
        return value

    def _structured(self, name: str) -> Array:
        """A lazy or labelled fit has no data of its own, and no structure that needs them."""
        return self._reader.structured(self._field(name), vars(self).get("_data", {}))

    def _evaluate(self, method: str, x: ArrayLike) -> Array:
        backend = backend_of(self._data["status"])
        with backend.working_on(backend.device_of(self._data["status"])):
            return getattr(self._reader, method)(self._data, x)

    def _predicted(self, method: str, x: ArrayLike) -> Array:
        """`_evaluate`, for an `x` in any form that the fit took."""
        given = self._reader.given
        x, points = given.points(x, self._reader.x_form == "design")
        return given.laid_out(self._evaluate(method, x), points)

    def _with_given(self, given: Given) -> "Result":
        if given is self._reader.given:
            return self
        return Result(replace(self._reader, given=given), self._data, self._route, self._aux)

    def _parameter(self, field: str, name: str) -> Array:
        if (found := array_named(name, self.names)) is None:
            raise KeyError(f"there is no parameter {name!r}; the names are {report.listed(self.names)}")
        position, shape = found
        values = self._field(field)[..., slice(position, position + math.prod(shape)) if shape else position]
        values = namespace(values).reshape(values, (*values.shape[:-1], *shape)) if shape[1:] else values
        if any(self._reader.complex_params) and not self._reader.complex_params[position]:
            values = values.real if hasattr(values, "real") else backend_of(values).xp.real(values)
        return values[()] if isinstance(values, np.ndarray) else values

    def _part(self, index: Index) -> "Result":
        data = selected(self._data, index)
        given = self._reader.given.for_batch(data["status"].shape, entries(index))
        aux = selected_aux(self._aux, self._data["status"], index)
        return Result(self._reader, data, self._route, aux)._with_given(given)

    def _value_and_error(self, derived: Derived, function: Callable[..., Array]) -> tuple[Array, Array]:
        both = derived(self, function)
        value, error = (part[()] if isinstance(part, np.ndarray) else part for part in (both[..., 0], both[..., 1]))
        return value, error

    def _computed(self, **options: object) -> "Result":
        return self

    def _has(self, name: str) -> bool:
        if name in ("stderr", "cov", "corr"):
            return self._reader.has_stderr if name == "stderr" else self._reader.has_errors
        if name in SERIES:
            return self._reader.series is not None
        return has_intervals(self._data) if name == "intervals" else name not in tables.CAUSES or name in self._data

    def _facts(self) -> dict[str, object]:
        """All that the fields and the model do not tell."""
        reader = self._reader
        facts = {"x_form": reader.x_form, "predictors": getattr(reader, "predictors", 1), "route": self.route}
        facts |= {"shapes": list(reader.shapes.items())} if reader.shapes else {}
        facts |= {"tied": reader.tied, "taken": reader.taken} if reader.tied else {}
        return (
            facts
            | reader.given._asdict()
            | {"is_poisson": reader.is_poisson, "series": reader.series, "has_errors": reader.has_errors}
        )

    def _plain_points(self, x: ArrayLike, y: ArrayLike) -> ArrayLike:
        """`x`, with the batch first and the observations last."""
        return self._reader.given.points(x, self._reader.x_form == "design")[0]

    def _plain_observations(self, name: str, values: ArrayLike) -> ArrayLike:
        return self._reader.given.observations(name, values)

    def _report(self) -> report.Report:
        status = self._data["status"]
        backend = backend_of(status)
        if backend.is_traced(status) or (backend is NUMPY and not isinstance(status, np.ndarray | np.generic)):
            return report.Report(f"Fit of {report.listed(self.names)}, with no values yet")
        return report.describe(self)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters."""
        return self._reader.names

    @property
    def params(self) -> Array:
        """The solution, `(..., n)`. NaN for `NO_DATA` and `INVALID_INPUT`; otherwise the best point reached."""
        return self._structured("params")

    @property
    def stderr(self) -> Array:
        """Standard errors, laid out as `params`: `inf` where the data do not determine a parameter, 0 where it
        is fixed, and `σ_re + 1j·σ_im` where it is complex."""
        return self._structured("stderr")

    @property
    def errors(self) -> Mapping[str, Array]:
        """The standard errors by name: `errors[name]` is shaped and labelled as `fit[name]`."""
        return _Errors(self)

    @property
    def intervals(self) -> Array:
        """The lower and upper confidence limits, `(..., n, 2)`, of a fit that was asked for `intervals`. One that never
        closes is the bound, or infinite. One that could not be found is NaN."""
        return self._field("intervals")

    @property
    def corr(self) -> Array:
        """The correlation matrix, `(..., n, n)`. A fixed parameter is uncorrelated, and an undetermined one is NaN."""
        return self._field("corr")

    @property
    def cov(self) -> Array:
        """The covariance, `(..., n, n)`; the Moore–Penrose one where rank is deficient."""
        return self._field("cov")

    @property
    def chi2(self) -> Array:
        """The weighted sum of squared residuals; under a likelihood, the deviance or −2 log L."""
        return self._field("chi2")

    @property
    def reduced_chi2(self) -> Array:
        """`chi2 / dof`."""
        return self._field("reduced_chi2")

    @property
    def aic(self) -> Array:
        """Akaike's information criterion, `N ln(chi2 / N) + 2k`, for `N = n_obs` and `k = N - dof`. Under a
        likelihood, `chi2` replaces the first term."""
        return self._field("aic")

    @property
    def bic(self) -> Array:
        """The Bayesian information criterion, which is `aic` with `k ln N` in place of `2k`."""
        return self._field("bic")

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
        are zero. With ties, there are fewer by the number that are tied."""
        return self._field("null_space")

    @property
    def multipliers(self) -> Array:
        """The Lagrange multipliers λ of the constraints' rows C, `(..., k)`: `Cᵀλ = JᵀW(y − f)`. That of an
        inequality which is not touched is 0."""
        return self._field("multipliers")

    @property
    def at_bound(self) -> Array:
        """Which parameters rest on a bound, laid out as `params`."""
        return self._structured("at_bound")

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
    def aux(self) -> Nest:
        """After `least_squares` with `has_aux`: the residual's second result, at the solution. Otherwise None."""
        return self._aux

    @property
    def route(self) -> str:
        """How it was solved: `"fused"` (a compiled kernel), `"arrays"` (one array operation at a time), `"loop"` (the
        model was called for each problem) or `"xla"` (compiled by JAX). A printed batch tells why, if a faster route
        was closed. While JAX is tracing, it is the route that is expected."""
        codes = self._data.get(ROUTE)
        if codes is not None and hasattr(codes, "dtype") and backend_of(codes).has_values(codes) and codes.size:
            # Of a sharded batch, one part will do.
            codes = codes.addressable_data(0) if backend_of(codes).compiles else codes
            if (code := np.asarray(codes).flat[0]) in range(len(ROUTES)):
                return ROUTES[int(code)]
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

    def residuals(self, x: ArrayLike, y: ArrayLike, *, where: ArrayLike = None) -> Array:
        """`y` less the fitted curves, unweighted, and laid out as `y` is. They are NaN where an observation is missing,
        or `where` is false."""
        given = self._reader.given
        if given.has_conjugate:
            raise ValueError("residuals lacks this fit's conjugate=B: take b - fit.predict(A) - B @ fit.params.conj()")
        return difference(given.numbers("y", y), self.predict(x), where, given)

    def to_xarray(self) -> Foreign:
        """An `xarray.Dataset` of the fields, which saves to netCDF or Zarr."""
        return tables.to_xarray(self)

    def to_pandas(self) -> Foreign:
        """A `pandas.DataFrame` with a row for each problem."""
        return tables.to_pandas(self)

    def __getitem__(self, key: str | Index) -> Array:
        return self._parameter("params", key) if isinstance(key, str) else self._part(key)

    __iter__ = None  # or Python would index it with 0, 1, 2, ...

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a Fit is immutable: cannot set {name}")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"a Fit is immutable: cannot delete {name}")

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self._reader, self._data, self._route, self._aux)

    def _flatten(self) -> tuple[tuple[Array, ...], tuple[Reader, tuple[str, ...]]]:
        """Leaves that all lead with the batch axes, under keys that do not depend on the values."""
        data = dict(self._data)
        if hasattr(data["params"], "ndim") and "cov" in data and not self._derived.get("is_flat"):
            data |= {key: stored(data, key) for key in ("cov", "cov_units", *BOUNDS) if key in data}
            data["null_space"] = self._null_leaf()
        if hasattr(data["params"], "ndim") and ROUTE not in data and not self._derived.get("is_flat"):
            # It is a leaf, since fits by different routes must have one structure.
            status = data["status"]
            data[ROUTE] = backend_of(status).full(status.shape, ROUTES.index(self.route), status)
        keys = tuple(sorted(data))
        return (*(data[key] for key in keys), self._aux), (self._reader.outside_traces(), keys)

    def _null_leaf(self) -> Array:
        params = self._data["params"]
        if "null_space" in self._data:
            return stored(self._data, "null_space")
        # A large batch of full rank does not pay for its zeros.
        n = params.shape[-1]
        return backend_of(params).full((*params.shape, n if n * math.prod(params.shape) <= _SMALL else 0), 0, params)

    @classmethod
    def _unflatten(cls, static: tuple[Reader, tuple[str, ...]], leaves: tuple[Array, ...]) -> "Result":
        fit = cls(static[0], dict(zip(static[1], leaves)), None, leaves[-1])
        fit._derived["is_flat"] = True  # the leaves need not be arrays, and go back as they came
        return fit
