"""`Fit.from_xarray`: from the fields that `to_xarray` gave, back to what a solver stores."""

import json
from dataclasses import replace

import numpy as np

from ..._backend import Foreign
from ..._bases.basis import BasisReader
from ..._bases.fitting import is_basis
from ..._bases.polynomials import PolynomialBasis, PolynomialReader
from ..._driver import Route
from ..._inputs.calls import Model
from ..._inputs.intake.axis import ObservationAxes
from ..._inputs.intake.given import Given
from ..._linear.design_reader import DesignReader
from ..._linear.sparse.reader import SAVED_ERRORS, SparseReader
from ..._model.arguments.shapes import Shaped
from ..._model.arguments.ties import Extended
from ..._model.signature import Signature
from ..._nonlinear.model_reader import ModelReader, ModelReference
from ..._result.fields import SERIES
from ..._result.fit import Result
from ..._result.reader import Reader
from ..._result.status import Status, has_no_answer
from ..._result.storage import Stored
from ..._result.tables import CAUSES, DESCRIPTION
from ..labelled.frame import Frame
from ..labelled.result import Labelled
from ..libraries.call import as_function
from .saved_order import in_saved_order

_AS_SAVED = {"status": np.int8, "dof": np.int32, "n_obs": np.int32, "rank": np.int32, "iterations": np.int32}
_NEEDED = ("params", "chi2", "at_bound", "sigma_obs", "sigma_unit", *_AS_SAVED)


def restored(dataset: Foreign, model: Model | None) -> Result:
    if not hasattr(dataset, "data_vars"):
        raise TypeError(f"from_xarray takes the Dataset that to_xarray gave, not {type(dataset).__name__}")
    facts = json.loads(dataset.attrs.get(DESCRIPTION, "{}"))
    needed = _NEEDED + ("stderr", "cov") * facts.get("has_errors", True)
    for name in (name for name in needed if name not in dataset and f"{name}_real" not in dataset):
        raise ValueError(f"the dataset has no {name!r}, so it is not a whole fit as to_xarray gives it")
    dataset = in_saved_order(dataset, facts)
    dims, names = dataset["status"].dims, tuple(map(str, dataset["param"].values))
    parts = set(map(str, dataset["cov_i"].values)) if "cov_i" in dataset else set(names) if "params" in dataset else ()
    reader = _reader(
        names,
        tuple(name not in parts for name in names),
        model,
        facts,
        "series" in facts and set(SERIES) <= set(dataset),
    )
    reader = replace(reader, given=_given(facts, dataset["status"].shape), is_poisson=facts.get("is_poisson", False))
    reader = replace(
        reader,
        tied=tuple(facts.get("tied", ())),
        has_real_multipliers=any(reader.complex_params) and "multipliers" in dataset,
    )
    if isinstance(reader, SparseReader):
        reader = replace(reader, has_saved_errors="stderr" in dataset or "stderr_real" in dataset)
    fit = Result(reader, _stored(dataset, reader), Route(facts.get("route", "arrays")))
    coords = {key: c.variable for key, c in dataset.coords.items() if set(c.dims) <= set(dims)}
    if "rows" not in facts and not coords and dims == tuple(f"dim_{i}" for i in range(len(dims))):
        return fit
    return Labelled(fit, Frame(dims, dict(facts.get("rows", ())), tuple(facts.get("order", ()))), coords)


def _reader(
    names: tuple[str, ...], flags: tuple[bool, ...], model: Model | None, facts: Foreign, has_series: bool
) -> Reader:
    if not facts.get("has_errors", True):
        return SparseReader(names, flags)
    if model is None and has_series:
        model = PolynomialBasis(len(names) - 1, facts["series"] == "Polynomial")
    if model is None:
        return (DesignReader if facts.get("x_form", "design") == "design" else Reader)(names, flags)
    shapes = {name: tuple(shape) for name, shape in facts.get("shapes", ())}
    own, taken = tuple(shapes or names), facts.get("taken")
    model = as_function(model, own[:taken])
    if is_basis(model):
        if getattr(model, "_names", names) != names:
            raise ValueError(f"the dataset has {len(names)} coefficients, but this basis has {len(model._names)}")  # type: ignore[attr-defined]
        series = PolynomialReader(names, flags, model) if isinstance(model, PolynomialBasis) else None
        if facts.get("series") not in (None, series and series.series):
            raise ValueError(f"the dataset holds a fit of lsqx.bases.{facts['series']}, so give that as the model")
        return series if series and has_series else BasisReader(names, flags, model)
    Signature.of(model).names_for_keys(own[:taken])
    model = model if taken is None else Extended(model, own, taken)
    model = Shaped(model, shapes) if shapes else model
    form = tuple(facts["columns"]) if facts.get("columns") else facts.get("x_form", "any")
    return ModelReader(names, flags, ModelReference(model), form, facts.get("predictors", 0), None)


def _given(facts: Foreign, batch: tuple[int, ...]) -> Given:
    if not facts:
        return Given()
    layout = facts["layout"] and ObservationAxes(*map(tuple, facts["layout"])).for_batch(batch)
    x_units = None if facts["x_units"] is None else tuple(facts["x_units"])
    given = Given(
        x_units, tuple(facts["y_units"]), layout, tuple(facts["columns"]), facts["column_dim"], facts["has_conjugate"]
    )
    return given._replace(whole=tuple(facts.get("whole", ())), image_axes=facts.get("image_axes", 0))


def _stored(dataset: Foreign, reader: Reader) -> Stored:
    dims, flags = dataset["status"].dims, reader.complex_params

    def read(name: str, *axes: str) -> np.ndarray:
        return np.array(dataset[name].transpose(*dims, *axes).values)

    def counted(name: str, *axes: str) -> np.ndarray:
        """xarray's `where` and `reindex` leave NaN for a problem that is not there."""
        return np.nan_to_num(read(name, *axes), nan=int(Status.NO_DATA) if name == "status" else 0)

    def real_form(name: str, axis: str, *more: str) -> np.ndarray:
        """A complex number is two real ones, along `axis`, which comes last."""
        if name in dataset:
            return read(name, *more, axis)
        pairs = np.stack([read(f"{name}_{part}", *more, axis) for part in ("real", "imag")], axis=-1)
        is_complex = flags if axis == "param" else (True,) * pairs.shape[-2]
        return pairs[..., np.array([(True, flag) for flag in is_complex])]

    data = {name: counted(name).astype(dtype) for name, dtype in _AS_SAVED.items()}
    data |= {"params": real_form("params", "param"), "chi2": read("chi2")}
    data["at_bound"] = np.repeat(counted("at_bound", "param") != 0, 1 + np.array(flags), axis=-1)
    with np.errstate(all="ignore"):
        data["weight_sum"] = np.asarray(
            data["n_obs"] * (read("sigma_obs") / read("sigma_unit")) ** 2, data["chi2"].dtype
        )
        if reader.series is not None:
            data |= {"params": read("series", "cov_i"), "middle": read("series_middle"), "reach": read("series_reach")}
            data |= _covariance(read("series_cov", "cov_i", "cov_j"), read("series_stderr", "cov_i"), data)
            data["scatter"] = read("series_scatter")
        elif reader.has_errors:
            data |= _covariance(read("cov", "cov_i", "cov_j"), real_form("stderr", "param"), data, bool(reader.tied))
        elif reader.has_stderr:
            data[SAVED_ERRORS] = real_form("stderr", "param")
    if "corr" in dataset and reader.series is None:  # it outlives the covariance of an exact fit, which is zero
        corr = read("corr", "cov_i", "cov_j")
        data["cov"] = np.where(np.isnan(corr), data["cov"], corr)
    if "multipliers" in dataset or "multipliers_real" in dataset:
        data["multipliers"] = real_form("multipliers", "constraint")
    if "intervals" in dataset or "intervals_real" in dataset:
        limits = real_form("intervals", "param", "limit")
        data |= {"lower_limit": limits[..., 0, :], "upper_limit": limits[..., 1, :]}
    return data | {key: counted(key, *axes).astype(np.int8) for key, axes in CAUSES.items() if key in dataset}


def _covariance(cov: np.ndarray, errors: np.ndarray, data: Stored, has_ties: bool = False) -> Stored:
    """The errors hold their digits where a variance has left the precision's range."""
    is_free, n = np.isinf(errors), errors.shape[-1]
    units = np.where(is_free, np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1)), errors)
    matrix = np.nan_to_num(cov / units[..., :, None] / units[..., None, :], posinf=0, neginf=0)
    matrix = np.where(np.eye(n, dtype=bool), (units != 0)[..., None], matrix)
    found = {"cov": matrix, "cov_units": units, "scatter": np.ones_like(data["chi2"])}
    deficient = is_free.any(axis=-1) & ~has_no_answer(data["status"])
    if deficient.any():
        found["null_space"] = np.zeros_like(cov)
        matrix, units, is_free, rank = (array[deficient] for array in (matrix, units, is_free, data["rank"]))
        found["null_space"][deficient] = _null_space(matrix, units, is_free, rank, has_ties)
    return found


def _null_space(
    correlation: np.ndarray, units: np.ndarray, is_free: np.ndarray, rank: np.ndarray, has_ties: bool
) -> np.ndarray:
    """It is not saved. But a Moore–Penrose covariance has the same one, among the unknowns that are left free."""
    n, is_known = units.shape[-1], np.isfinite(units).all(axis=-1)[:, None, None] & (not has_ties)
    among_free = np.where(is_free[:, :, None] & is_free[:, None, :], correlation, 2 * n * np.eye(n))
    vectors = np.linalg.eigh(among_free)[1] / np.where(units > 0, units, 1)[:, :, None]
    vectors = np.linalg.qr(vectors * is_free[:, :, None])[0] * is_free[:, :, None]
    # Without a noise level, or with ties, the covariance does not tell it, and each free unknown stands for one.
    each = np.take_along_axis(np.eye(n) * is_free[:, None, :], np.argsort(~is_free, kind="stable")[:, None, :], -1)
    return np.where(is_known, vectors * (np.arange(n) < n - rank[:, None, None]), each)
