"""`least_squares`, for a general residual."""

from dataclasses import dataclass, replace

import numpy as np

from .._backend import NUMPY, Array, DType, backend_named, backend_of, on_its_device
from .._driver import Operand, Solved
from .._inputs.arrays import ArrayLike, as_array, beside, dtype_of, is_complex, like_kind
from .._inputs.calls import Execution, Fixed, Model, SolverOptions
from .._inputs.constraints import bounds_as_pair
from .._inputs.containers.tensors import explained
from .._inputs.limits import check_unknown_count
from .._model.checking.mismatch import Distrust, by_plainer_routes
from .._model.choice import prepare_function
from .._model.context import Context, PreparedModel
from .._model.jax_tracing.closures import jax_arrays_in
from .._model.layouts import ArrayLayout, TreeLayout
from .._record.running.world import inside
from .._record.stand_ins.array import StandIn
from .._result.fit import Fit
from .._result.reader import Reader
from .._stored import stored_as
from .checking.answers import check_answers
from .plan import Setup, batch_of, check_settings, set_up, solve_nonlinear, work_for
from .unknowns import Unknowns, check_unknowns, is_mask

_MOST_RECORDED = 30  # parameters; each has its own derivative of every operation


@stored_as("ResidualReader")
@dataclass(frozen=True)
class _ResidualReader(Reader):
    layout: ArrayLayout | TreeLayout

    def structured(self, values: Array) -> Array:
        return self.layout.unflatten(values)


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
) -> Fit:
    """Minimise `sum(residual(p, *args)**2)` for one problem.

    On JAX, `p0`, `args` and the residual may be pytrees; `params` and `stderr` then have the structure of `p0`, and
    `jax.vmap` makes a batch. Elsewhere `p0` and the residual are arrays. `cov`, `constraints`, positions in `fixed`
    and the columns of `jac(p, *args)`, which is `(m, n)`, follow the flattened parameters. Each side of `bounds` is
    a number or is laid out as `p0`. The other arguments are those of `fit`, except that there is no Poisson loss.
    """
    options = SolverOptions(bounds, fixed, constraints, loss, loss_scale, jac, method, tol, max_iter, starts)
    settings = check_settings(options)
    if loss == "poisson":
        raise ValueError("loss='poisson' needs the counts and the model apart: use fit")
    for name, function in (("residual", residual), ("jac", residual if jac is None else jac)):
        if not callable(function):
            raise TypeError(f"{name} must be a function of (p, *args), not {function!r}")
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    on_jax = jax_arrays_in((p0, args, bounds, constraints), (residual, jac))
    problem = _OnJax(p0, on_jax) if on_jax or isinstance(p0, dict) else _Eager(p0, args)
    data = [problem.start, *problem.data]
    # One problem does not repay a kernel, unless JAX would have to compile it instead.
    execution = Execution(dtype, compile=None if isinstance(problem, _OnJax) else False)
    setup = set_up(settings, problem.unknowns(bounds, fixed), constraints, execution, data, problem.placed)
    if batch_of(setup.operands):
        raise ValueError("least_squares solves one problem, but bounds or constraints have batch axes")

    def solve_and_check(distrust: Distrust) -> Solved:
        with setup.placement.entered():
            prepared, rows = problem.prepare(residual, jac, args, setup, distrust)
        if rows == 0:
            raise ValueError("residual returned no values")
        work = work_for(setup, prepared, {"y": Operand(np.zeros(rows), 1, setup.precision.work)}, (), all_finite=True)
        solved = solve_nonlinear(work)
        check_answers(work, solved)
        return solved

    reader = _ResidualReader(setup.unknowns.names, setup.unknowns.complex_params, problem.layout)
    return Fit(reader, *by_plainer_routes(solve_and_check))


class _Eager:
    def __init__(self, p0: ArrayLike, args: tuple[ArrayLike, ...]) -> None:
        self.start = as_array(p0, "p0")
        self.data = [
            arg for arg in args if hasattr(arg, "dtype") and hasattr(arg, "device") and dtype_of(arg).kind in "fc"
        ]
        self.placed: list[Array] = []
        self.layout = ArrayLayout(tuple(self.start.shape) or (1,))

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
        _, _, placement, (work, _), operands = setup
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
        context = replace(_context(setup, first.shape[0], distrust), symbolic=len(start) <= _MOST_RECORDED)
        slopes = None if jac is None else lambda _, parts: inside(jac)(vector(parts), *inside(args))
        return prepare_function(flat_residual, slopes, "residual", context), first.shape[0]


class _OnJax:
    def __init__(self, p0: ArrayLike, arrays: list[Array]) -> None:
        backend = backend_named("jax")
        self.layout = TreeLayout.of(p0)
        if not self.layout.names:
            raise ValueError("p0 is empty, but there must be at least one parameter")
        self.placed = arrays or [backend.xp.zeros(())]
        self.start = self.layout.flatten(p0)
        if backend_of(self.start) is NUMPY and self.start.dtype.kind not in "fc":
            self.start = self.start.astype(float)
        self.data = [array for array in arrays if dtype_of(array).kind in "fc"]
        self.start = beside(self.start, self.placed[0]) if backend_of(self.start) is NUMPY else self.start

    def unknowns(self, bounds: ArrayLike, fixed: Fixed) -> Unknowns:
        layout, xp = self.layout, backend_of(self.start).xp
        if bounds is not None:
            sides = zip(bounds_as_pair(bounds), (-np.inf, np.inf))
            bounds = [layout.flatten(side, absent) for side, absent in sides]
        if fixed is not None and not isinstance(fixed, dict) and not is_mask(fixed):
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
        prepared, traces = prepare_traced_residual(residual, jac, args, self.layout, free, work)
        (rows,) = traces[0].shape
        return with_kernels(prepared, traces, _context(setup, rows, distrust)), rows


def _context(setup: Setup, rows: int, distrust: Distrust) -> Context:
    unknowns = setup.unknowns
    own = {key: setup.operands[key] for key in unknowns.arrays}
    return Context(setup.placement, own, (), (), rows, unknowns.complex_params, unknowns.free, distrust=distrust)
