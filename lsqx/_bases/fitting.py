"""`fit` for a basis, in memory: its checks, and the choice of solver."""

import inspect
from dataclasses import dataclass, replace

import numpy as np

from .._backend import Array, backend_of, namespace
from .._driver import (
    ByName,
    Operand,
    Placement,
    Plan,
    Rule,
    Solved,
    Stage,
    Through,
    find_placement,
    solve_batch,
    tile_size,
    unfused,
)
from .._inputs.arrays import (
    Precision,
    as_array,
    broadcast_batch,
    check_choice,
    check_digits,
    choose_precision,
    is_complex,
    like_kind,
)
from .._inputs.calls import Equations, FitCall, LinearOptions, LstsqCall, Model
from .._inputs.constraints import constraint_operands
from .._inputs.containers.masks import masked_as_nan
from .._inputs.observations import along_observations, check_observations, check_weighting, weighting_operands
from .._inputs.relations import Relations, relations_of
from .._linear.bounded.region import check_limits, has_faces
from .._linear.design_reader import reading
from .._linear.lstsq import METHODS, for_limits, solve_equations, solve_lstsq
from .._linear.normal_equations import Accumulator
from .._model.signature import Signature
from .._record.running.world import inside
from .._result.fit import Result
from .._result.levels import quantile
from .._result.outputs import has_derivatives
from .._result.storage import Stored
from .._stored import stored_as
from .band_reader import BandReader
from .banded import MOST_PROJECTED, BandFit
from .basis import Basis, BasisReader, Expand, design_at
from .polynomials import ExpandOverRange, PolynomialBasis, PolynomialReader, data_range
from .splines import SplineBasis

_MOST_DENSE = 1 << 18  # entries of a spline's design matrix that are not worth keeping sparse
_BANDED = "a spline with this many coefficients or points is solved as a band system"


def is_basis(model: Model) -> bool:
    """One of ours, or a function of x alone, which returns its design matrix."""
    if isinstance(model, Basis):
        return True
    signature = Signature.of(model)
    return not (signature.positional or signature.required or signature.takes_more or signature.takes_any_name)


def is_iterated(call: FitCall) -> bool:
    options = call.options
    others = [options.fixed, options.shared, options.prior]
    if options.bounds is not None or any(relation.upper is not None for relation in relations_of(options.constraints)):
        others += [call.p0, options.jac, options.starts, options.intervals]
    is_curved = any(callable(relation.of) for relation in relations_of(options.constraints))
    return options.loss != "linear" or is_curved or any(given is not None for given in others)


def fit_basis(call: FitCall) -> Result:
    options = call.options
    if call.p0 is not None or options.jac is not None or options.starts is not None:
        raise ValueError(
            "a basis is solved directly, and takes no p0 or jac or starts; a model takes parameters after x"
        )
    fit = _fit_directly(call, "auto" if options.method in ("lm", "gauss-newton") else options.method)
    if options.intervals is None:
        return fit
    data, backend = fit._data, backend_of(fit._data["status"])
    with backend.working_on(backend.device_of(data["status"])):
        width = quantile(options.intervals, data["dof"], call.weighting.is_absolute, data["chi2"])
    return Result(fit._reader, data | {"quantile": width}, fit._route)


def as_combination(call: FitCall) -> FitCall:
    """Losses and shared parameters need iterations, which start from the plain solution."""
    p0 = call.p0
    if p0 is None and call.options.fixed is not None:
        raise ValueError("fixed holds parameters at p0, so p0 is needed")
    compile = None if call.execution.compile is True else call.execution.compile
    execution, options = replace(call.execution, progress=None, compile=compile), call.options
    options = replace(
        options, constraints=Relations(tuple(r for r in relations_of(options.constraints) if not callable(r.of)))
    )
    linear = _fit_directly(replace(call, execution=execution, options=options), "auto")
    if p0 is None:
        xp = namespace(linear.params)
        p0 = xp.where(xp.isnan(linear.params), xp.zeros_like(linear.params), linear.params)
    return replace(call, model=_Combination(call.model, linear.names), p0=p0)


@stored_as("Combination")
@dataclass(frozen=True)
class _Combination:
    """A basis as an ordinary model."""

    basis: Model
    names: tuple[str, ...]

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.Signature([inspect.Parameter(n, inspect.Parameter.POSITIONAL_ONLY) for n in ("x", *self.names)])

    def __call__(self, x: Array, *params: Array) -> Array:
        design = inside(self.basis)(x)
        return sum(design[..., i] * param for i, param in enumerate(params))


def _fit_directly(call: FitCall, method: str) -> Result:
    check_choice("method", method, METHODS)
    basis, x, observed = call.model, call.x, check_observations(call.y)
    options = LinearOptions(method, call.options.constraints, None, call.options.bounds)
    if not isinstance(basis, PolynomialBasis | SplineBasis):
        equations = Equations(design_at(basis, x), observed, call.weighting)
        names = tuple(f"c{i}" for i in range((np.shape(equations.A) or (0,))[-1]))
        fit = solve_lstsq(LstsqCall(equations, options, call.execution), names)
        flags, are_real = fit._reader.complex_params, fit._reader.has_real_multipliers
        return Result(BasisReader(names, flags, basis, has_real_multipliers=are_real), fit._data, fit._route)
    shape, n = tuple(observed.shape), basis._size
    points = along_observations(as_array(x, "x"), "x", "y", shape)
    if is_complex(points):
        raise TypeError("x must be real for a basis")
    points = (
        namespace(points).broadcast_to(masked_as_nan(points), (*points.shape[:-1], shape[-1]))
        if points.shape[-1] == 1
        else points
    )
    weighting = check_weighting(call.weighting, "y", observed)
    limits = check_limits(options, basis._names, is_complex(observed))
    placement = call.execution.placement([observed, points, *weighting.values(), *limits.values()])
    precision = for_limits(choose_precision(placement, call.execution.dtype, observed, [points]), limits, placement)
    work = precision.work
    check_digits(points, "x", work)
    operands = {"x": Operand(points, 1, work)} | weighting_operands(weighting, work) | constraint_operands(limits, work)
    batch = broadcast_batch({"y": shape[:-1]} | {key: operand.batch for key, operand in operands.items()})
    operands["b"] = Operand(observed, 1, like_kind(work, observed))
    as_complex = any(is_complex(array) for array in (observed, *limits.values()))
    flags = (as_complex,) * n

    # A bound must hold exactly, so its unknown cannot be stored in another form.
    if isinstance(basis, PolynomialBasis) and "lower" not in limits:
        solved = _fit_polynomial(basis, operands, as_complex, method, placement, precision, batch)
        return Result(reading(PolynomialReader(basis._names, flags, basis), limits), *solved)
    is_small = n <= 32 and n * shape[-1] <= _MOST_DENSE
    if (
        isinstance(basis, PolynomialBasis)
        or method != "auto"
        or "noise_cov" in weighting
        or has_faces(limits)
        or is_small
    ):
        solved = solve_equations(operands, n, as_complex, method, placement, precision, expand=Expand(basis))
    elif limits or as_complex:
        route = unfused(placement, _BANDED)
        solved = Solved(_fit_sparse_rows(basis, points, call), route)
    else:
        return Result(BandReader(basis._names, flags, basis), *_fit_band(basis, operands, placement, precision, batch))
    return Result(reading(BasisReader(basis._names, flags, basis), limits), *solved)


def _fit_polynomial(
    basis: PolynomialBasis,
    operands: dict[str, Operand],
    as_complex: bool,
    method: str,
    placement: Placement,
    precision: Precision,
    batch: tuple[int, ...],
) -> Solved:
    given = {key: operand for key, operand in operands.items() if key in ("x", "where")}
    # Found in the result's precision, so that `predict` maps x exactly as the fit did.
    plan = Plan((Stage(ByName(data_range), tile_size(placement, 32 * operands["x"].core_shape[0])),), precision.result)
    quiet = replace(placement.without_fusion(), progress=None)
    span = solve_batch(plan, given, np.broadcast_shapes(*(o.batch for o in given.values())), quiet).outputs
    operands = operands | {key: Operand(array, 0, precision.work) for key, array in span.items()}
    outputs, route = solve_equations(
        operands, basis._size, as_complex, method, placement, precision, expand=ExpandOverRange(basis)
    )
    return Solved(
        outputs | {key: placement.storage.xp.broadcast_to(array, batch) for key, array in span.items()}, route
    )


def _fit_band(
    basis: SplineBasis, operands: dict[str, Operand], placement: Placement, precision: Precision, batch: tuple[int, ...]
) -> Solved:
    n, width, size = basis._size, basis._degree + 1, precision.work.itemsize
    tile = tile_size(placement, size * (operands["b"].core_shape[0] * (width + 2) + 4 * n * width))
    route, banded = unfused(placement, _BANDED), BandFit(basis, least_norm=False)
    stages = (
        Stage(banded, tile),
        Stage(BandFit(basis, least_norm=True), min(tile, tile_size(placement, 8 * size * n * n))),
    )
    rule = Rule(("params", "chi2", "band", "scatter", "weight_sum"), Through(banded))
    plan = Plan(stages[: 1 + (n <= MOST_PROJECTED)], precision.result, rules=(rule,), usable=has_derivatives)
    return Solved(solve_batch(plan, operands, batch, placement).outputs, route)


def _fit_sparse_rows(basis: SplineBasis, points: Array, call: FitCall) -> Stored:
    """Constraints fill the band in, so the normal matrix is dense; the rows need not be."""
    placement = find_placement([points])
    with placement.entered():
        xp, x = placement.backend.xp, placement.place(points, placement.widest_float)
        first, values = basis._local(x)
        design = xp.where(xp.isfinite(x)[..., None], xp.stack(values, axis=-1), x[..., None])
        columns = xp.stack([first + j for j in range(len(values))], axis=-1)
    rows = Equations(design, call.y, call.weighting, columns=columns)
    accumulator = Accumulator(basis._size, dtype=call.execution.dtype)._with_rows(rows)
    return accumulator._solved(LinearOptions("auto", call.options.constraints, None))._data
