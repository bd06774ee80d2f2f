"""`fit` for a basis: the door, and the choice of solver."""

import inspect
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._backend import Array, Operand, Plan, Rule, Site, Stage, Through, find_site, namespace
from .._driver import Solved, solve_batch, unfused
from .._inputs.arrays import (
    Precision,
    as_array,
    broadcast_batch,
    check_choice,
    choose_precision,
    is_complex,
    like_kind,
)
from .._inputs.constraints import check_constraints, constraint_operands
from .._inputs.observations import along_observations, check_weighting, weighting_operands
from .._linear.lstsq import METHODS, solve_equations, solve_rows, tile_size
from .._linear.normal_equations import NormalEquations
from .._nonlinear.fit import check_observations, fit_model
from .._nonlinear.signature import Signature
from .._result.fit import Fit
from .._result.outputs import has_derivatives
from .band_reader import BandReader
from .banded import MOST_PROJECTED, BandFit
from .basis import Basis, BasisReader, Expand
from .polynomials import ExpandOverRange, PolynomialBasis, PolynomialReader, data_range
from .splines import SplineBasis

_DIRECT = ("sigma", "weights", "where", "constraints", "dtype", "backend", "compile", "workers", "progress")
_MOST_DENSE = 1 << 18  # entries of a spline's design matrix that are not worth keeping sparse
_BANDED = "a spline with this many coefficients or points is solved as a band system"


def is_basis(model: Any) -> bool:
    """One of ours, or a function of x alone, which returns its design matrix."""
    if isinstance(model, Basis):
        return True
    signature = Signature.of(model)
    return not (signature.positional or signature.required or signature.takes_more or signature.takes_any_name)


def fit_basis(basis: Any, x: Any, y: Any, p0: Any = None, **options: Any) -> Fit:
    direct = {key: options.get(key) for key in _DIRECT}
    if all(options.get(key) is None for key in ("bounds", "fixed")) and options.get("loss", "linear") == "linear":
        if p0 is not None or options.get("jac") is not None:
            raise ValueError("a basis is solved directly, and takes no p0 or jac; a model takes parameters after x")
        method = options.get("method", "lm")
        return _fit_directly(basis, x, y, "auto" if method in ("lm", "gauss-newton") else method, **direct)
    # Bounds and losses need iterations, which start from the plain solution.
    if p0 is None and options.get("fixed") is not None:
        raise ValueError("fixed holds parameters at p0, so p0 is needed")
    linear = _fit_directly(
        basis,
        x,
        y,
        "auto",
        **direct | {"progress": None, "compile": None if direct["compile"] is True else direct["compile"]},
    )
    if p0 is None:
        xp = namespace(linear.params)
        p0 = xp.where(xp.isnan(linear.params), xp.zeros_like(linear.params), linear.params)
    return fit_model(_Combination(basis, linear.names), x, y, p0, **options)


@dataclass(frozen=True)
class _Combination:
    """A basis as an ordinary model."""

    basis: Any
    names: tuple[str, ...]

    @property
    def __signature__(self) -> Any:
        return inspect.Signature([inspect.Parameter(n, inspect.Parameter.POSITIONAL_ONLY) for n in ("x", *self.names)])

    def __call__(self, x: Any, *params: Any) -> Any:
        design = self.basis(x)
        return sum(design[..., i] * param for i, param in enumerate(params))


def _fit_directly(
    basis: Any,
    x: Any,
    y: Any,
    method: str,
    *,
    backend: Any,
    compile: Any,
    workers: Any,
    progress: Any,
    dtype: Any,
    **rows: Any,
) -> Fit:
    check_choice("method", method, METHODS)
    observed = check_observations(y)
    if not isinstance(basis, PolynomialBasis | SplineBasis):
        design = basis(x if isinstance(x, tuple) else as_array(x, "x"))
        fit = solve_rows(
            design,
            observed,
            method=method,
            dtype=dtype,
            backend=backend,
            compile=compile,
            workers=workers,
            progress=progress,
            **rows,
        )
        return Fit(
            BasisReader(tuple(f"c{i}" for i in range(len(fit.names))), fit._reader.complex_params, basis),
            fit._data,
            fit._route,
        )
    shape, n = tuple(observed.shape), basis._size
    points = along_observations(as_array(x, "x"), "x", "y", shape)
    if is_complex(points):
        raise TypeError("x must be real for a basis")
    points = (
        namespace(points).broadcast_to(points, (*points.shape[:-1], shape[-1])) if points.shape[-1] == 1 else points
    )
    weighting = check_weighting(rows["sigma"], rows["weights"], rows["where"], "y", shape)
    limits = check_constraints(rows["constraints"], n)
    site = find_site([observed, points, *weighting.values(), *limits.values()], backend, workers, progress, compile)
    precision = choose_precision(site, dtype, observed, [points])
    work = precision.work
    operands = {"x": Operand(points, 1, work)} | weighting_operands(weighting, work) | constraint_operands(limits, work)
    batch = broadcast_batch({"y": shape[:-1]} | {key: operand.batch for key, operand in operands.items()})
    operands["b"] = Operand(observed, 1, like_kind(work, observed))
    as_complex = any(is_complex(array) for array in (observed, *limits.values()))
    flags = (as_complex,) * n

    if isinstance(basis, PolynomialBasis):
        solved = _fit_polynomial(basis, operands, as_complex, method, site, precision, batch)
        return Fit(PolynomialReader(basis._names, flags, basis), *solved)
    if method != "auto" or (n <= 32 and n * shape[-1] <= _MOST_DENSE):
        solved = solve_equations(operands, n, as_complex, method, site, precision, expand=Expand(basis))
    elif limits or as_complex:
        route = unfused(site, _BANDED)
        solved = Solved(_fit_sparse_rows(basis, points, observed, weighting, rows["constraints"], dtype), route)
    else:
        return Fit(BandReader(basis._names, flags, basis), *_fit_band(basis, operands, site, precision, batch))
    return Fit(BasisReader(basis._names, flags, basis), *solved)


def _fit_polynomial(
    basis: PolynomialBasis,
    operands: dict[str, Operand],
    as_complex: bool,
    method: str,
    site: Site,
    precision: Precision,
    batch: tuple[int, ...],
) -> Solved:
    given = {key: operand for key, operand in operands.items() if key in ("x", "where")}
    # Found in the result's precision, so that `predict` maps x exactly as the fit did.
    plan = Plan((Stage(data_range, tile_size(site, 32 * operands["x"].core_shape[0])),), precision.result)
    quiet = replace(site.without_fusion(), progress=None)
    span = solve_batch(plan, given, np.broadcast_shapes(*(o.batch for o in given.values())), quiet).outputs
    operands = operands | {key: Operand(array, 0, precision.work) for key, array in span.items()}
    outputs, route = solve_equations(
        operands, basis._size, as_complex, method, site, precision, expand=ExpandOverRange(basis)
    )
    return Solved(outputs | {key: site.home.xp.broadcast_to(array, batch) for key, array in span.items()}, route)


def _fit_band(
    basis: SplineBasis, operands: dict[str, Operand], site: Site, precision: Precision, batch: tuple[int, ...]
) -> Solved:
    n, width, size = basis._size, basis._degree + 1, precision.work.itemsize
    tile = tile_size(site, size * (operands["b"].core_shape[0] * (width + 2) + 4 * n * width))
    route, banded = unfused(site, _BANDED), BandFit(basis, least_norm=False)
    stages = (
        Stage(banded, tile),
        Stage(BandFit(basis, least_norm=True), min(tile, tile_size(site, 8 * size * n * n))),
    )
    rule = Rule(("params", "chi2", "band", "noise", "weight_sum"), Through(banded))
    plan = Plan(stages[: 1 + (n <= MOST_PROJECTED)], precision.result, rules=(rule,), usable=has_derivatives)
    return Solved(solve_batch(plan, operands, batch, site).outputs, route)


def _fit_sparse_rows(
    basis: SplineBasis,
    points: Array,
    observed: Array,
    weighting: dict[str, Array],
    constraints: Any,
    dtype: Any,
) -> dict[str, Any]:
    """Constraints fill the band in, so the normal matrix is dense; the rows need not be."""
    site = find_site([points])
    with site.entered():
        xp, x = site.backend.xp, site.place(points, site.widest_float)
        first, values = basis._local(x)
        design = xp.where(xp.isfinite(x)[..., None], xp.stack(values, axis=-1), x[..., None])
        columns = xp.stack([first + j for j in range(len(values))], axis=-1)
    equations = NormalEquations(basis._size, dtype=dtype).add(design, observed, columns=columns, **weighting)
    return equations.solve(constraints=constraints)._data
