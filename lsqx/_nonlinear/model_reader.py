"""Predictions from a nonlinear fit, by the same routes that evaluated its model."""

import math
import weakref
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from .._backend import NUMPY, Array, Tile, backend_named, backend_of, namespace
from .._driver import ByName, Operand, Plan, Rule, Stage, Through, find_placement, solve_batch, tile_size
from .._inputs.arrays import ArrayLike, as_array, beside, broadcast_batch, dtype_of, is_complex
from .._inputs.calls import Model
from .._inputs.constraints import Bounds, within
from .._inputs.predictors import Form, Predictors, as_member, is_several, several
from .._linalg.stacks import finite_or_zero
from .._model.arguments.predictors import plain_result
from .._model.arguments.shapes import Shaped, Shapes
from .._model.arguments.ties import Extended
from .._model.called import as_parameters
from .._model.checking.mismatch import Distrust, by_plainer_routes
from .._model.context import Context
from .._model.curve import Curve, Linearised, stacked_columns
from .._model.jax_tracing.closures import tracers_in
from .._model.prepare import prepare_model
from .._model.probe import probe_tile
from .._model.signature import Signature
from .._result.reader import Reader, complex_from
from .._result.storage import BOUNDS, Stored, spelt_out
from .._stored import stored_as
from .checking.predictions import check_predictions


@stored_as("ModelReference")
class ModelReference:
    """A model, as a part of a pytree's structure: hashable whatever it is, and equal to itself alone."""

    def __init__(self, model: Model, weakly: bool = False) -> None:
        self._weakly, self._identity = weakly, id(getattr(model, "__func__", model))
        self._model = weakref.ref(model) if weakly else model

    @property
    def is_weak(self) -> bool:
        return self._weakly

    @property
    def model(self) -> Model | None:
        return self._model() if self._weakly else self._model

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ModelReference):
            return False
        a, b = self.model, other.model
        return a is b or (hasattr(a, "__func__") and a == b)

    def __hash__(self) -> int:
        return self._identity

    def __reduce__(self) -> tuple[object, ...]:
        return ModelReference, (self.model,)


@dataclass(frozen=True)
class _Evaluate:
    curve: Curve
    rows: int
    slopes: bool
    predictors: tuple[str, ...]

    def __call__(self, p0: Array, **tile: Array) -> Tile:
        xp, shape = namespace(p0), (self.rows, max(array.shape[-1] for array in (p0, *tile.values())))
        bounds = Bounds(tile.pop("lower"), tile.pop("upper")) if "lower" in tile else None
        # A result in float32 may have been rounded across its bound.
        params = xp.broadcast_to(within(bounds, p0), (p0.shape[0], shape[1]))
        values, columns, factors, _ = (
            self.curve.linearise(params, tile, bounds).dense(params.shape[0])
            if self.slopes
            else Linearised(self.curve.values(params, tile), [])
        )
        values = xp.broadcast_to(values, shape)
        for key in self.predictors:
            values = xp.where(xp.isnan(tile[key]), xp.nan, values)
        if not self.slopes:
            return {"result": values}
        columns = [xp.astype(c, values.dtype) for c in columns] if isinstance(columns, list) else columns
        design = stacked_columns(columns, values)
        design = design if factors is None else design * factors
        return {"result": xp.where(xp.isfinite(values)[:, None, :], finite_or_zero(design), xp.nan)}


@stored_as("ModelReader")
@dataclass(frozen=True)
class ModelReader(Reader):
    held: ModelReference
    form: Form
    predictors: int
    backend: str | None
    has_warned: ClassVar[bool] = True  # of a slow model, when it was fitted

    @property
    def x_form(self) -> str:
        return self.form if isinstance(self.form, str) else "tuple"

    @property
    def shapes(self) -> Shapes:
        return model.shapes if isinstance(model := self.held.model, Shaped) else {}

    @property
    def taken(self) -> int | None:
        model = model.function if isinstance(model := self.held.model, Shaped) else model
        return model.taken if isinstance(model, Extended) else None

    def predict(self, data: Stored, x: ArrayLike) -> Array:
        return _shaped(*self._evaluate(data, x, slopes=False))

    def slopes(self, data: Stored, x: ArrayLike) -> tuple[Array, tuple[int, ...]]:
        """The Jacobian (..., m, real unknowns), and the shape of the m points."""
        return self._evaluate(data, x, slopes=True)

    def predict_stderr(self, data: Stored, x: ArrayLike) -> Array:
        slopes, shape = self.slopes(data, x)
        xp = namespace(slopes)
        if backend_of(data["params"]) is not backend_of(slopes):
            data = {key: beside(array, slopes) for key, array in spelt_out(data).items()}
        if is_complex(slopes):
            errors = complex_from(self.propagate(data, xp.real(slopes)), self.propagate(data, xp.imag(slopes)))
        else:
            errors = self.propagate(data, slopes)
        return _shaped(errors, shape)

    def outside_traces(self) -> "ModelReader":
        model = self.held.model
        return (
            replace(self, held=ModelReference(model, weakly=True)) if model is not None and tracers_in(model) else self
        )

    def _read_x(self, x: ArrayLike) -> Predictors:
        if self.form == "any" and is_several(x):  # it was restored from a file that does not say
            return several(x, "tuple")
        if self.form in ("single", "any"):
            return Predictors({"x": as_member(x, "x")}, "single")
        if not (is_several(x) or isinstance(x, tuple | list)):
            table = as_array(x, "x")
            x = [table[i, ...] for i in range(table.shape[0] if table.ndim else 0)]
        if len(x) != self.predictors:
            raise ValueError(f"x has {len(x)} predictors, but the model was fitted with {self.predictors}")
        return several(x, self.form)

    def _evaluate(self, data: Stored, x: ArrayLike, slopes: bool) -> tuple[Array, tuple[int, ...]]:
        model, params, given = self.held.model, data["params"], self._read_x(x)
        if model is None or (self.held.is_weak and not backend_named("jax").is_traced(None)):
            raise TypeError("the model closed over a value that JAX was tracing; call predict inside that function")
        is_scalar = all(array.ndim == 0 for array in given.arrays.values())
        given = given.mapped(lambda _, array: array[None] if array.ndim == 0 else array)
        (rows,) = broadcast_batch({f"{key}'s last axis": (a.shape[-1],) for key, a in given.arrays.items()}) or (1,)
        arrays = [params, *given.arrays.values(), *given.whole, *tracers_in(model)]
        placement = find_placement(arrays, self.backend if all(backend_of(a) is NUMPY for a in arrays) else None)
        work, n = placement.widest_float, params.shape[-1]
        # XLA calls no model, and a clip would halve its derivatives on a bound.
        limits = {key: data[key] for key in BOUNDS if key in data and not placement.backend.compiles}
        operands = {key: Operand(array, 1, work) for key, array in ({"p0": params} | limits).items()}
        operands |= given.operands(work)
        batch = broadcast_batch({"the fit" if key == "p0" else key: o.batch for key, o in operands.items()})
        context = Context(
            placement,
            operands,
            tuple(given.arrays),
            batch,
            rows,
            self.complex_params,
            (slopes,) * n,
            quiet=self.has_warned,
        )
        function = Signature.of(model).bind(model, self.names)
        shape: tuple[int, ...] = () if is_scalar else (rows,)
        if given.whole:
            with placement.entered():
                shape = _shape_of_result(function, given, context)
            given, rows = given.for_result(shape), math.prod(shape)
            context = replace(context, rows=rows)

        def evaluate_and_check(distrust: Distrust) -> Array:
            with placement.entered():
                prepared = prepare_model(function, None, given, replace(context, distrust=distrust))
            kernel = ByName(_Evaluate(prepared.curve, rows, slopes, tuple(given.arrays)))
            stage = Stage(kernel, tile_size(placement, 4 * work.itemsize * rows * (n if slopes else 1)))
            plan = Plan((stage,), dtype_of(params), rules=(Rule(("result",), Through(kernel)),))
            result = solve_batch(plan, operands | prepared.constants, batch, placement).outputs["result"]
            check_predictions(prepared, data["status"], result, are_values=not slopes)
            return result

        return by_plainer_routes(evaluate_and_check), shape


def _shaped(values: Array, shape: tuple[int, ...]) -> Array:
    if len(shape) < 2:
        return values if shape else values[..., 0]
    return namespace(values).reshape(values, (*values.shape[:-1], *shape))


def _shape_of_result(model: Model, predictors: Predictors, context: Context) -> tuple[int, ...]:
    tile = probe_tile(context)
    start = as_parameters(tile["p0"][:, 0], context.complex_params)
    first = predictors.mapped(lambda key, array: tile[key][:, 0].astype(dtype_of(array)))
    return tuple(np.shape(plain_result(model, first, start, context.placement)))
