"""The two forms of a residual's parameters, one array or a JAX pytree, and the result that is laid out as they are."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._backend import NUMPY, Array, Nest, backend_named, backend_of, functions_for
from ..._inputs.arrays import ArrayLike, as_array, beside, dtype_of, is_complex, like_kind, shape_of
from ..._inputs.calls import Fixed, Model
from ..._inputs.constraints import bounds_as_pair
from ..._inputs.containers.kinds import is_sparse
from ..._inputs.containers.tensors import explained
from ..._inputs.limits import check_unknown_count
from ..._model.checking.mismatch import Distrust
from ..._model.choice import prepare_function
from ..._model.context import PreparedModel
from ..._model.layouts import (
    ArrayLayout,
    TreeLayout,
    flags_on_host,
    is_tree_of_flags,
)
from ..._record.running.world import inside
from ..._record.stand_ins.array import StandIn
from ..._result.fit import Result
from ..._result.reader import Reader
from ..._result.storage import Stored
from ..._stored import stored_as
from ..plan import Setup, context_for
from ..unknowns import Unknowns, check_unknowns, is_mask

_MOST_RECORDED = 30  # parameters; each has its own derivative of every operation
KEPT = "kept "  # before the number of each array in `p0` that is no parameter


@stored_as("ResidualReader")
@dataclass(frozen=True)
class ResidualReader(Reader):
    layout: ArrayLayout | TreeLayout

    def structured(self, values: Array, data: Stored) -> Array:
        return self.layout.unflatten(values, [data[key] for key in sorted(data) if key.startswith(KEPT)])


def _answer_or_start(fit: Result, start: Array) -> Array:
    """The flat parameters. The residual is not to be called at NaN."""
    params = fit._field("params")
    xp = backend_of(params).xp
    return xp.where(xp.isnan(params), xp.astype(xp.reshape(beside(start, params), params.shape), params.dtype), params)


def _dense(matrix: Array) -> Array:
    return matrix.toarray() if is_sparse(matrix) else matrix


class Eager:
    def __init__(self, p0: ArrayLike, args: tuple[ArrayLike, ...]) -> None:
        self.start = as_array(p0, "p0")
        self.data = [
            arg for arg in args if hasattr(arg, "dtype") and hasattr(arg, "device") and dtype_of(arg).kind in "fc"
        ]
        self.placed: list[Array] = []
        self.kept: list[Array] = []
        self.layout = ArrayLayout(tuple(self.start.shape) or (1,))

    def point_of(self, fit: Result) -> Array:
        return self.layout.unflatten(_answer_or_start(fit, self.start))

    def arranged(self, vector: Array) -> Array:
        """As the residual takes its parameters."""
        return functions_for(vector).reshape(vector, self.layout.shape)

    def unknowns(self, bounds: ArrayLike, fixed: Fixed, is_dense: bool = True) -> Unknowns:
        flat = backend_of(self.start).xp.reshape(self.start, (-1,))
        if flat.shape[0] == 0:
            raise ValueError("p0 is empty, but there must be at least one parameter")
        check_unknown_count(flat.shape[0], is_dense)
        if bounds is not None and self.start.ndim > 1:
            sides = (s if s is None or isinstance(s, dict) else as_array(s, "bounds") for s in bounds_as_pair(bounds))
            bounds = [backend_of(s).xp.reshape(s, (-1,)) if hasattr(s, "shape") else s for s in sides]
        return check_unknowns(tuple(f"p{i}" for i in range(flat.shape[0])), flat, bounds, fixed, is_dense)

    def prepare(
        self, residual: Model, jac: Model | None, args: tuple[Array, ...], setup: Setup, distrust: Distrust
    ) -> tuple[PreparedModel, int]:
        _, _, placement, (work, _), operands, _ = setup
        backend = placement.backend

        def vector(parts: list[Array]) -> Array:
            if isinstance(parts[0], StandIn):
                return np.stack(parts).reshape(self.layout.shape)
            if backend_of(parts[0]).compiles:  # JAX is tracing the residual, to translate it
                return backend_of(parts[0]).xp.stack(parts).reshape(self.layout.shape)
            values = np.array(parts) if backend_of(parts[0]) is NUMPY else backend.xp.stack(parts)
            return backend.xp.reshape(placement.place(values, like_kind(work, values)), self.layout.shape)

        def flat_residual(_: list[Array], parts: list[Array]) -> Array:
            result = inside(residual)(vector(parts), *inside(args))
            if isinstance(parts[0], StandIn) or result is None:
                return result.ravel() if isinstance(result, StandIn) else result
            result = as_array(result, "residual's result")
            return backend_of(result).xp.reshape(result, (-1,))

        start = NUMPY.cast(backend_of(self.start).to_host(self.start), like_kind(work, self.start)).ravel()
        if "lower" in operands and not is_complex(start):
            start = np.clip(start, *(backend_of(a).to_host(a) for a in (operands[k].array for k in ("lower", "upper"))))
        try:
            first = flat_residual([], list(start))
        except Exception as error:
            raise explained(error, "residual")  # noqa: B904 (it has its cause already)
        if first is None:
            raise TypeError("residual returned None, but an array was expected")
        context = replace(context_for(setup, {}, (), first.shape[0], distrust), symbolic=len(start) <= _MOST_RECORDED)
        slopes = None if jac is None else lambda _, parts: _dense(inside(jac)(vector(parts), *inside(args)))
        return prepare_function(flat_residual, slopes, "residual", context), first.shape[0]


class OnJax:
    def __init__(self, p0: ArrayLike, arrays: list[Array], is_dense: bool, settings: list[str]) -> None:
        backend = backend_named("jax")
        arrays = [array for array in arrays if isinstance(array.dtype, np.dtype)]  # which that of a random key is not
        self.layout = TreeLayout.of(p0, settings, partial(check_unknown_count, is_dense=is_dense))
        self.kept = self.layout.kept_arrays(p0)
        if not self.layout.names:
            raise ValueError("p0 is empty, but there must be at least one parameter")
        self.placed = arrays or [backend.xp.zeros(())]
        self.start = self.layout.flatten(p0)
        if backend_of(self.start) is NUMPY and self.start.dtype.kind not in "fc":
            self.start = self.start.astype(float)
        self.data = [array for array in arrays if dtype_of(array).kind in "fc"]
        self.start = beside(self.start, self.placed[0]) if backend_of(self.start) is NUMPY else self.start

    def point_of(self, fit: Result) -> Nest:
        return self.layout.unflatten(_answer_or_start(fit, self.start), self.kept)

    def arranged(self, vector: Array) -> Nest:
        """As the residual takes its parameters."""
        return self.layout.unflatten(backend_named("jax").xp.asarray(vector), self.kept)

    def unknowns(self, bounds: ArrayLike, fixed: Fixed, is_dense: bool = True) -> Unknowns:
        layout, xp = self.layout, backend_of(self.start).xp
        if bounds is not None:
            sides = zip(bounds_as_pair(bounds), (-np.inf, np.inf))
            bounds = [layout.flatten(side, absent, "bounds") for side, absent in sides]
        if is_tree_of_flags(fixed) and not (is_mask(fixed) and shape_of(fixed, "fixed") == (len(layout.names),)):
            fixed = layout.flatten(flags_on_host(fixed), False, "fixed")
        elif fixed is not None and not isinstance(fixed, dict) and not is_mask(fixed):
            fixed = [
                name for item in ([fixed] if isinstance(fixed, str | int) else fixed) for name in layout.under(item)
            ]
        start = self.start
        if any(layout.complex_params):
            start = [start[i] if flag else xp.real(start[i]) for i, flag in enumerate(layout.complex_params)]
        return check_unknowns(layout.names, start, bounds, fixed, is_dense)

    def prepare(
        self, residual: Model, jac: Model | None, args: tuple[Array, ...], setup: Setup, distrust: Distrust
    ) -> tuple[PreparedModel, int]:
        from ..._model.jax_tracing.functions import prepare_traced_residual
        from ..._model.jax_tracing.translation.for_kernels import with_kernels

        free, work = setup.unknowns.free, setup.precision.work
        prepared, traces = prepare_traced_residual(residual, jac, args, self.layout, self.kept, free, work)
        (rows,) = traces[0].shape
        return with_kernels(prepared, traces, context_for(setup, {}, (), rows, distrust)), rows
