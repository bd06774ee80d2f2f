"""A call's arguments, as the caller gave them. A public function makes its record once, and passes that on."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from .._backend import Array, DType, backend_of, replace
from .._driver import Compile, Placement, Progress, find_placement
from .._stored import stored_as
from .arrays import ArrayLike, as_array, dtype_of
from .constraints import bounds_as_pair
from .containers.kinds import is_labelled, is_sparse
from .likelihoods import Noise
from .observations import Weighting
from .predictors import Whole, is_several, like
from .relations import Relation, Relations, as_relations

Axes = tuple[str, ...]  # the roles of an array's last axes: "row", "param" and so on. The others are the batch
Convert = Callable[[str, ArrayLike, Axes], ArrayLike]  # gets each array of a call, with its argument's name
Model = Callable[..., Array]
Fixed = ArrayLike  # names, positions or booleans
Function = Callable[..., Array]
Prior = Mapping[str, tuple[ArrayLike, ArrayLike]] | Function | None
_ROWS, _DESIGN, _COVARIANCE = ("row",), ("row", "param"), ("row", "other row")


class HoldsArrays(Protocol):
    def map_arrays(self, convert: Convert) -> Self:
        """The same, with each array or number converted."""
        ...


Call = TypeVar("Call", bound=HoldsArrays)


@stored_as("Execution")
@dataclass(frozen=True)
class Execution:
    """Where to compute, in what precision, and by which route."""

    dtype: DType
    backend: str | None = None
    compile: Compile | bool | None = False
    workers: int | None = None
    progress: Progress | bool | None = None

    def placement(self, arrays: Sequence[Array]) -> Placement:
        progress = self.progress if callable(self.progress) else None
        return find_placement(arrays, self.backend, self.workers, progress, self.compile)


@stored_as("Masks")
class Masks(NamedTuple):
    """The argument `fixed`, where it may differ between problems: booleans (..., n), or (...) for some names."""

    flags: ArrayLike


@stored_as("SolverOptions")
@dataclass(frozen=True)
class SolverOptions:
    """What `fit` and `least_squares` have in common."""

    bounds: ArrayLike
    fixed: Fixed
    constraints: ArrayLike
    loss: str | Noise
    loss_scale: ArrayLike
    jac: Model | None
    method: str
    tol: ArrayLike
    max_iter: ArrayLike
    starts: int | None = None
    shared: Fixed = None
    intervals: float | None = None
    has_scipys_errors: bool = False  # under a robust loss
    tied: Mapping[str, Function] | None = None  # until they have become a part of the model
    prior: Prior = None

    @property
    def is_ordinary(self) -> bool:
        """Whether it brings no arrays and no functions, besides the bounds and a Jacobian."""
        is_plain = self.constraints is None and self.tied is None and self.prior is None and type(self.loss) is str
        return is_plain and not (isinstance(self.fixed, Masks) or is_for_each_problem(self.fixed))

    def map_arrays(self, convert: Convert) -> Self:
        bounds, fixed, loss, prior = _bounds(convert, self.bounds), self.fixed, self.loss, self.prior
        if isinstance(fixed, Masks):
            fixed = Masks(_per_parameter(convert, "fixed", fixed.flags))
        if isinstance(loss, Noise):
            loss = loss._with(arrays=tuple(convert("loss", array, _ROWS) for array in loss._arrays))
        if isinstance(prior, Mapping):
            prior = {name: tuple(convert("prior", v, ()) for v in pair) for name, pair in check_table(prior).items()}
        constraints = _constraints(convert, self.constraints)
        return replace(self, bounds=bounds, fixed=fixed, constraints=constraints, loss=loss, prior=prior)

    def map_functions(self, convert: Callable[[Function], Function]) -> Self:
        """The same for its functions, other than the Jacobian. Whatever is a mistake stays, to be explained later."""
        tied, prior, loss, constraints = self.tied, self.prior, self.loss, self.constraints

        def converted(value: ArrayLike) -> ArrayLike:
            return convert(value) if callable(value) else value

        if isinstance(tied, Mapping):
            tied = {name: converted(function) for name, function in tied.items()}
        if isinstance(loss, Noise):
            loss = loss._with(function=converted(loss._function))
        if (found := as_relations(constraints)) is not None:
            constraints = Relations(tuple(part._replace(of=converted(part.of)) for part in found.parts))
        return replace(self, tied=tied, prior=converted(prior), loss=loss, constraints=constraints)

    @property
    def functions(self) -> list[Function]:
        found: list[Function] = []
        self.map_functions(lambda function: found.append(function) or function)  # type: ignore[func-returns-value]
        return found


def is_for_each_problem(fixed: Fixed) -> bool:
    """Whether it is more than names, positions or a row of known booleans."""
    if isinstance(fixed, list | tuple):
        return any(isinstance(item, list | tuple) or is_for_each_problem(item) or np.ndim(item) for item in fixed)
    if not hasattr(fixed, "ndim"):
        return isinstance(fixed, Mapping)
    return fixed.ndim > 1 or (fixed.dtype == bool and (is_labelled(fixed) or not backend_of(fixed).has_values(fixed)))


def check_table(prior: Mapping[str, ArrayLike]) -> Mapping[str, ArrayLike]:
    for name, pair in prior.items():
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(f"prior[{name!r}] must be a pair (mean, sd), not {pair!r}")
    return prior


@stored_as("FitCall")
@dataclass(frozen=True)
class FitCall:
    model: Model
    x: ArrayLike
    y: ArrayLike
    p0: ArrayLike
    weighting: Weighting
    options: SolverOptions
    execution: Execution

    def map_arrays(self, convert: Convert) -> Self:
        return replace(
            self,
            x=map_predictors(convert, self.x),
            y=convert("y", self.y, _ROWS),
            p0=_per_parameter(convert, "p0", self.p0),
            weighting=_weighting(convert, self.weighting),
            options=self.options.map_arrays(convert),
        )


@stored_as("Equations")
@dataclass(frozen=True)
class Equations:
    """The rows that `lstsq` and `NormalEquations.add` take."""

    A: ArrayLike
    b: ArrayLike
    weighting: Weighting
    conjugate: ArrayLike = None
    columns: ArrayLike = None  # for sparse rows: the unknown that each entry of A multiplies

    def map_arrays(self, convert: Convert) -> Self:
        return replace(
            self,
            A=convert("A", self.A, _DESIGN),
            b=convert("b", self.b, _ROWS),
            weighting=_weighting(convert, self.weighting),
            conjugate=_if_given(convert, "conjugate", self.conjugate, _DESIGN),
            columns=_if_given(convert, "columns", self.columns, _DESIGN),
        )


@stored_as("LinearOptions")
@dataclass(frozen=True)
class LinearOptions:
    method: str
    constraints: ArrayLike
    rcond: ArrayLike
    bounds: ArrayLike = None

    def map_arrays(self, convert: Convert) -> Self:
        return replace(self, constraints=_constraints(convert, self.constraints), bounds=_bounds(convert, self.bounds))


@stored_as("LstsqCall")
@dataclass(frozen=True)
class LstsqCall:
    equations: Equations
    options: LinearOptions
    execution: Execution

    def map_arrays(self, convert: Convert) -> Self:
        return replace(self, equations=self.equations.map_arrays(convert), options=self.options.map_arrays(convert))


def arrays_in(call: HoldsArrays) -> list[tuple[str, ArrayLike, Axes]]:
    found: list[tuple[str, ArrayLike, Axes]] = []
    call.map_arrays(lambda name, value, axes: found.append((name, value, axes)))
    return found


def map_predictors(convert: Convert, x: ArrayLike) -> ArrayLike:
    def converted(part: ArrayLike) -> ArrayLike:
        return part if isinstance(part, Whole) else convert("x", part, _ROWS)

    return like(x, list(map(converted, x))) if is_several(x) else None if x is None else converted(x)


def padded_if_empty(call: Call, data: Array) -> Call:
    """If `data` has no observations, a missing one stands for them, so that every problem ends as `NO_DATA`."""
    return call.map_arrays(_one_missing_row) if tuple(data.shape[-1:]) == (0,) else call


def _one_missing_row(name: str, value: ArrayLike, axes: Axes) -> ArrayLike:
    if axes == _COVARIANCE:
        return np.ones((1, 1))
    array = as_array(value, name)
    if "row" not in axes or array.ndim < len(axes) or array.shape[-len(axes)] != 0:
        return value
    backend, shape, dtype = backend_of(array), list(array.shape), dtype_of(array)
    shape[-len(axes)] = 1
    if name not in ("y", "b"):  # whatever stands beside a missing observation is ignored
        return backend.full(tuple(shape), 0, array)
    dtype = dtype if dtype.kind in "fc" else backend.widest_float(backend.device_of(array))
    return backend.full(tuple(shape), math.nan, array, backend.own_dtype(dtype))


def _if_given(convert: Convert, name: str, value: ArrayLike, axes: Axes) -> ArrayLike:
    return None if value is None else convert(name, value, axes)


def _weighting(convert: Convert, given: Weighting) -> Weighting:
    axes = {"noise_cov": _COVARIANCE}
    return Weighting(*(_if_given(convert, name, a, axes.get(name, _ROWS)) for name, a in zip(given._fields, given)))


def _bounds(convert: Convert, bounds: ArrayLike) -> ArrayLike:
    return None if bounds is None else tuple(_per_parameter(convert, "bounds", side) for side in bounds_as_pair(bounds))


def _constraints(convert: Convert, constraints: ArrayLike) -> ArrayLike:
    def converted(relation: Relation) -> Relation:
        of = (
            relation.of
            if callable(relation.of) or is_sparse(relation.of)
            else convert("constraints", relation.of, ("constraint", "param"))
        )
        return Relation(of, *(_if_given(convert, "constraints", side, ("constraint",)) for side in relation[1:]))

    found = as_relations(constraints)
    return constraints if found is None else Relations(tuple(map(converted, found.parts)))


def _per_parameter(convert: Convert, name: str, value: ArrayLike) -> ArrayLike:
    if isinstance(value, Mapping):
        return {key: _if_given(convert, name, entry, ()) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_if_given(convert, name, entry, ()) for entry in value]
    return _if_given(convert, name, value, ("param",))
