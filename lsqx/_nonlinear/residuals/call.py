"""`least_squares`, for a general residual."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._backend import DType, Nest
from ..._driver import Operand, Solved
from ..._inputs.arrays import ArrayLike
from ..._inputs.calls import Execution, Model, SolverOptions
from ..._inputs.containers.kinds import library_of
from ..._inputs.relations import as_relations
from ..._inputs.warn import warn
from ..._lm.iteration.damping import LevenbergMarquardt
from ..._lm.losses import is_likelihood
from ..._model.checking.mismatch import Distrust, by_plainer_routes
from ..._model.jax_tracing.closures import jax_arrays_in
from ..._model.layouts import (
    has_settings,
    integer_fields,
    is_object_tree,
)
from ..._record.running.world import inside
from ..._result.fit import Result
from ..checking.answers import check_answers
from ..known.gathering import check_known
from ..known.parameters import Parameters
from ..plan import Controls, batch_of, check_settings, context_for, set_up, solve_nonlinear, work_for
from .forms import KEPT, Eager, OnJax, ResidualReader
from .sparse import flat_sigma, needs_dense_solver, solve_sparse, takes_sparse_route

_LEAST_POOLED = 20  # unknowns. So many are seldom each in a unit of its own, and may well be a network's weights
_INTEGERS = (
    "p0's integer fields ({}) are fitted as parameters. Write a start as a float, and make a setting static, as "
    "eqx.field(static=True) does"
)


def solve_residual(
    residual: Model,
    p0: ArrayLike,
    args: tuple[ArrayLike, ...],
    options: SolverOptions,
    sigma: ArrayLike,
    jac_sparsity: ArrayLike,
    dtype: DType,
    has_aux: bool,
) -> Result:
    bounds, constraints, loss, jac = options.bounds, options.constraints, options.loss, options.jac
    settings = check_settings(options)
    if is_likelihood(settings.loss):
        raise ValueError(f"loss={loss!r} needs the data and the model apart: use fit")
    for name, function in (("residual", residual), ("jac", residual if jac is None else jac)):
        if not callable(function):
            raise TypeError(f"{name} must be a function of (p, *args), not {function!r}")
    if library_of(p0) == "lmfit":
        raise TypeError("least_squares takes an array or a pytree as p0; lmfit's Parameters are for lsqx.fit")
    if not isinstance(has_aux, bool | np.bool_):
        raise TypeError(f"has_aux must be True or False, not {has_aux!r}")
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    on_jax = jax_arrays_in((p0, args, sigma, bounds, as_relations(constraints)), (residual, jac, *options.functions))
    solve = partial(
        _solved, _WithoutAux(residual) if has_aux else residual, args, options, settings, dtype, sigma, jac_sparsity
    )
    if on_jax or isinstance(p0, dict) or is_object_tree(p0):
        with_settings = partial(OnJax, p0, on_jax, jac is None and jac_sparsity is None)
        problem, fit = _with_integers_as_they_can_be(lambda names: solve(with_settings(names)), p0)
    else:
        problem, fit = solve(Eager(p0, args))
    return Result(fit._reader, fit._data, fit._route, residual(problem.point_of(fit), *args)[1]) if has_aux else fit


@dataclass(frozen=True)
class _WithoutAux:
    __wrapped__: Model

    def __call__(self, *arguments: Nest) -> Nest:
        pair = inside(self.__wrapped__)(*arguments)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError("with has_aux=True, residual must return a pair: the residuals, and anything else")
        return pair[0]


_Outcome = tuple["Eager | OnJax", Result]


def _with_integers_as_they_can_be(solve: Callable[[list[str]], _Outcome], p0: Nest) -> _Outcome:
    """An object's integers are settings if it has others, such as a function, or if the residual needs their values."""
    names = integer_fields(p0)
    if not names or has_settings(p0):
        return solve(names)
    try:
        outcome = solve([])
    except (TypeError, IndexError):
        return solve(names)
    if not isinstance(p0, tuple):  # a named tuple has no settings
        warn(_INTEGERS.format(", ".join(names)))
    return outcome


def _solved(
    residual: Model,
    args: tuple[ArrayLike, ...],
    options: SolverOptions,
    settings: Controls,
    dtype: DType,
    sigma: ArrayLike,
    sparsity: ArrayLike,
    problem: "Eager | OnJax",
) -> _Outcome:
    if takes_sparse_route(problem, args, options, sparsity):
        found = solve_sparse(residual, args, options, settings, dtype, sigma, sparsity, problem)
        if not needs_dense_solver(found):
            return problem, found
    # One problem does not repay a kernel, unless XLA would have to compile it instead.
    execution = Execution(dtype, compile=None if isinstance(problem, OnJax) else False)
    unknowns, data = problem.unknowns(options.bounds, options.fixed), [problem.start, *problem.data]
    if settings.method.is_damped and sum(unknowns.free) >= _LEAST_POOLED:
        settings = settings._replace(method=LevenbergMarquardt(pools=True))
    known = check_known(options, Parameters.of(None, unknowns), arrange=problem.arranged)
    setup = set_up(settings, known, execution, data, [*problem.placed, *([] if sigma is None else [flat_sigma(sigma)])])
    if batch_of(setup.operands):
        raise ValueError("least_squares solves one problem, but bounds or constraints have batch axes")

    def solve_and_check(distrust: Distrust) -> Solved:
        with setup.placement.entered():
            prepared, rows = problem.prepare(residual, options.jac, args, setup, distrust)
        if rows == 0:
            raise ValueError("residual returned no values")
        with setup.placement.entered():
            prepared = known.beside(prepared, context_for(setup, {}, (), rows, distrust), {})
        observed = {"y": np.zeros(rows)} | ({} if sigma is None else {"sigma": flat_sigma(sigma, rows)})
        operands = {key: Operand(array, 1, setup.precision.work) for key, array in observed.items()}
        work = work_for(setup, prepared, operands, (), all_finite=True)
        solved = solve_nonlinear(work)
        check_answers(work, solved)
        return solved

    outputs, route = by_plainer_routes(solve_and_check)
    kept = {f"{KEPT}{i:06}": array for i, array in enumerate(problem.kept)}
    are_real = known.constraints.are_real and any(unknowns.complex_params)
    reader = ResidualReader(unknowns.names, unknowns.complex_params, problem.layout, has_real_multipliers=are_real)
    return problem, Result(reader, outputs | kept, route)
