"""`least_squares`, for a general residual."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._backend import NUMPY, Array, DType, Nest, backend_named, backend_of, functions_for, on_its_device
from .._driver import Operand, Solved
from .._inputs.arrays import ArrayLike, as_array, beside, dtype_of, is_complex, like_kind, shape_of
from .._inputs.calls import Execution, Fixed, Model, SolverOptions
from .._inputs.constraints import bounds_as_pair
from .._inputs.containers.tensors import explained
from .._inputs.limits import check_unknown_count
from .._inputs.relations import as_relations
from .._inputs.warn import warn
from .._lm.iteration.damping import LevenbergMarquardt
from .._lm.losses import is_likelihood
from .._model.checking.mismatch import Distrust, by_plainer_routes
from .._model.choice import prepare_function
from .._model.context import PreparedModel
from .._model.jax_tracing.closures import jax_arrays_in
from .._model.layouts import (
    ArrayLayout,
    TreeLayout,
    flags_on_host,
    has_settings,
    integer_fields,
    is_object_tree,
    is_tree_of_flags,
)
from .._record.running.world import inside
from .._record.stand_ins.array import StandIn
from .._result.fit import Fit
from .._result.reader import Reader
from .._result.storage import Stored
from .._stored import stored_as
from .checking.answers import check_answers
from .known.gathering import check_known
from .known.parameters import Parameters
from .plan import Controls, Setup, batch_of, check_settings, context_for, set_up, solve_nonlinear, work_for
from .unknowns import Unknowns, check_unknowns, is_mask

_MOST_RECORDED = 30  # parameters; each has its own derivative of every operation
_LEAST_POOLED = 20  # unknowns. So many are seldom each in a unit of its own, and may well be a network's weights
_KEPT = "kept "  # before the number of each array in `p0` that is no parameter
_INTEGERS = (
    "p0's integer fields ({}) are fitted as parameters. Write a start as a float, and make a setting static, as "
    "eqx.field(static=True) does"
)


@stored_as("ResidualReader")
@dataclass(frozen=True)
class _ResidualReader(Reader):
    layout: ArrayLayout | TreeLayout

    def structured(self, values: Array, data: Stored) -> Array:
        return self.layout.unflatten(values, [data[key] for key in sorted(data) if key.startswith(_KEPT)])


@on_its_device
def least_squares(
    residual: Model,
    p0: ArrayLike,
    args: tuple[ArrayLike, ...] = (),
    *,
    bounds: ArrayLike = None,
    fixed: Fixed = None,
    constraints: ArrayLike = None,
    loss: str = "linear",
    loss_scale: ArrayLike = 1.0,
    jac: Model | None = None,
    starts: int | None = None,
    method: str = "lm",
    tol: ArrayLike = None,
    max_iter: ArrayLike = None,
    dtype: DType = None,
    has_aux: bool = False,
) -> Fit:
    """Minimise `sum(residual(p, *args)**2)` for one problem.

    On JAX, `p0`, `args` and the residual may be pytrees, such as Equinox's modules; `params` and `stderr` then have the
    structure of `p0`, and `jax.vmap` makes a batch. Elsewhere `p0` and the residual are arrays. `cov`, `constraints`,
    positions in `fixed` and the columns of `jac(p, *args)`, which is `(m, n)`, follow the flattened parameters.

    - `bounds`: each side is a number or is laid out as `p0`. For a pytree it may also be `{name: (lower, upper)}`.
    - `fixed`: for a pytree, also a tree of booleans.
    - `has_aux`: the residual returns a pair, whose second member, at the solution, is the result's `aux`.

    The other arguments are those of `fit`, except that there is no Poisson loss.
    """
    options = SolverOptions(bounds, fixed, constraints, loss, loss_scale, jac, method, tol, max_iter, starts)
    settings = check_settings(options)
    if is_likelihood(settings.loss):
        raise ValueError(f"loss={loss!r} needs the data and the model apart: use fit")
    for name, function in (("residual", residual), ("jac", residual if jac is None else jac)):
        if not callable(function):
            raise TypeError(f"{name} must be a function of (p, *args), not {function!r}")
    if not isinstance(has_aux, bool | np.bool_):
        raise TypeError(f"has_aux must be True or False, not {has_aux!r}")
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    on_jax = jax_arrays_in((p0, args, bounds, as_relations(constraints)), (residual, jac, *options.functions))
    solve = partial(_solved, _WithoutAux(residual) if has_aux else residual, args, options, settings, dtype)
    if on_jax or isinstance(p0, dict) or is_object_tree(p0):
        problem, fit = _with_integers_as_they_can_be(solve, p0, on_jax)
    else:
        problem, fit = solve(_Eager(p0, args))
    return Fit(fit._reader, fit._data, fit._route, residual(problem.point_of(fit), *args)[1]) if has_aux else fit


@dataclass(frozen=True)
class _WithoutAux:
    __wrapped__: Model

    def __call__(self, *arguments: Nest) -> Nest:
        pair = inside(self.__wrapped__)(*arguments)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError("with has_aux=True, residual must return a pair: the residuals, and anything else")
        return pair[0]


_Outcome = tuple["_Eager | _OnJax", Fit]


def _with_integers_as_they_can_be(solve: Callable[["_OnJax"], _Outcome], p0: Nest, arrays: list[Array]) -> _Outcome:
    """An object's integers are settings if it has others, such as a function, or if the residual needs their values."""
    names = integer_fields(p0)
    if not names or has_settings(p0):
        return solve(_OnJax(p0, arrays, names))
    try:
        outcome = solve(_OnJax(p0, arrays, []))
    except (TypeError, IndexError):
        return solve(_OnJax(p0, arrays, names))
    if not isinstance(p0, tuple):  # a named tuple has no settings
        warn(_INTEGERS.format(", ".join(names)))
    return outcome


def _solved(
    residual: Model,
    args: tuple[ArrayLike, ...],
    options: SolverOptions,
    settings: Controls,
    dtype: DType,
    problem: "_Eager | _OnJax",
) -> _Outcome:
    # One problem does not repay a kernel, unless XLA would have to compile it instead.
    execution = Execution(dtype, compile=None if isinstance(problem, _OnJax) else False)
    unknowns, data = problem.unknowns(options.bounds, options.fixed), [problem.start, *problem.data]
    if settings.method.is_damped and sum(unknowns.free) >= _LEAST_POOLED:
        settings = settings._replace(method=LevenbergMarquardt(pools=True))
    known = check_known(options, Parameters.of(None, unknowns), arrange=problem.arranged)
    setup = set_up(settings, known, execution, data, problem.placed)
    if batch_of(setup.operands):
        raise ValueError("least_squares solves one problem, but bounds or constraints have batch axes")

    def solve_and_check(distrust: Distrust) -> Solved:
        with setup.placement.entered():
            prepared, rows = problem.prepare(residual, options.jac, args, setup, distrust)
        if rows == 0:
            raise ValueError("residual returned no values")
        with setup.placement.entered():
            prepared = known.beside(prepared, context_for(setup, {}, (), rows, distrust), {})
        work = work_for(setup, prepared, {"y": Operand(np.zeros(rows), 1, setup.precision.work)}, (), all_finite=True)
        solved = solve_nonlinear(work)
        check_answers(work, solved)
        return solved

    outputs, route = by_plainer_routes(solve_and_check)
    kept = {f"{_KEPT}{i:06}": array for i, array in enumerate(problem.kept)}
    are_real = known.constraints.are_real and any(unknowns.complex_params)
    reader = _ResidualReader(unknowns.names, unknowns.complex_params, problem.layout, has_real_multipliers=are_real)
    return problem, Fit(reader, outputs | kept, route)


def _answer_or_start(fit: Fit, start: Array) -> Array:
    """The flat parameters. The residual is not to be called at NaN."""
    params = fit._field("params")
    xp = backend_of(params).xp
    return xp.where(xp.isnan(params), xp.astype(xp.reshape(beside(start, params), params.shape), params.dtype), params)


class _Eager:
    def __init__(self, p0: ArrayLike, args: tuple[ArrayLike, ...]) -> None:
        self.start = as_array(p0, "p0")
        self.data = [
            arg for arg in args if hasattr(arg, "dtype") and hasattr(arg, "device") and dtype_of(arg).kind in "fc"
        ]
        self.placed: list[Array] = []
        self.kept: list[Array] = []
        self.layout = ArrayLayout(tuple(self.start.shape) or (1,))

    def point_of(self, fit: Fit) -> Array:
        return self.layout.unflatten(_answer_or_start(fit, self.start))

    def arranged(self, vector: Array) -> Array:
        """As the residual takes its parameters."""
        return functions_for(vector).reshape(vector, self.layout.shape)

    def unknowns(self, bounds: ArrayLike, fixed: Fixed) -> Unknowns:
        flat = backend_of(self.start).xp.reshape(self.start, (-1,))
        if flat.shape[0] == 0:
            raise ValueError("p0 is empty, but there must be at least one parameter")
        check_unknown_count(flat.shape[0])
        if bounds is not None and self.start.ndim > 1:
            sides = (s if s is None or isinstance(s, dict) else as_array(s, "bounds") for s in bounds_as_pair(bounds))
            bounds = [backend_of(s).xp.reshape(s, (-1,)) if hasattr(s, "shape") else s for s in sides]
        return check_unknowns(tuple(f"p{i}" for i in range(flat.shape[0])), flat, bounds, fixed)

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
        slopes = None if jac is None else lambda _, parts: inside(jac)(vector(parts), *inside(args))
        return prepare_function(flat_residual, slopes, "residual", context), first.shape[0]


class _OnJax:
    def __init__(self, p0: ArrayLike, arrays: list[Array], settings: list[str]) -> None:
        backend = backend_named("jax")
        arrays = [array for array in arrays if isinstance(array.dtype, np.dtype)]  # which that of a random key is not
        self.layout = TreeLayout.of(p0, settings)
        self.kept = self.layout.kept_arrays(p0)
        if not self.layout.names:
            raise ValueError("p0 is empty, but there must be at least one parameter")
        self.placed = arrays or [backend.xp.zeros(())]
        self.start = self.layout.flatten(p0)
        if backend_of(self.start) is NUMPY and self.start.dtype.kind not in "fc":
            self.start = self.start.astype(float)
        self.data = [array for array in arrays if dtype_of(array).kind in "fc"]
        self.start = beside(self.start, self.placed[0]) if backend_of(self.start) is NUMPY else self.start

    def point_of(self, fit: Fit) -> Nest:
        return self.layout.unflatten(_answer_or_start(fit, self.start), self.kept)

    def arranged(self, vector: Array) -> Nest:
        """As the residual takes its parameters."""
        return self.layout.unflatten(backend_named("jax").xp.asarray(vector), self.kept)

    def unknowns(self, bounds: ArrayLike, fixed: Fixed) -> Unknowns:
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
        return check_unknowns(layout.names, start, bounds, fixed)

    def prepare(
        self, residual: Model, jac: Model | None, args: tuple[Array, ...], setup: Setup, distrust: Distrust
    ) -> tuple[PreparedModel, int]:
        from .._model.jax_tracing.functions import prepare_traced_residual
        from .._model.jax_tracing.translation.for_kernels import with_kernels

        free, work = setup.unknowns.free, setup.precision.work
        prepared, traces = prepare_traced_residual(residual, jac, args, self.layout, self.kept, free, work)
        (rows,) = traces[0].shape
        return with_kernels(prepared, traces, context_for(setup, {}, (), rows, distrust)), rows
