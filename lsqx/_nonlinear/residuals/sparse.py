"""`least_squares` with a sparse Jacobian, from its arguments to its `Fit`."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._backend import NUMPY, Array, DType, Foreign, Nest, backend_of, batch_first, require
from ..._driver import Route
from ..._inputs.arrays import ArrayLike, as_real, beside, choose_precision, is_complex, output_beside
from ..._inputs.calls import Execution, Model, SolverOptions
from ..._inputs.constraints import Bounds
from ..._inputs.containers.kinds import is_sparse
from ..._inputs.intake.sparse_limits import as_pairs, on_host, sparse_limits
from ..._inputs.relations import relations_of
from ..._inputs.warn import warn
from ..._linalg.sparse.faces import Limits
from ..._linalg.sparse.matrices import EPS, Matrix, by_rows, pattern_of, real_form, scipy
from ..._linalg.sparse.ordering import TooMuchFill
from ..._linear.sparse.reader import SYSTEM, FromSystems, System
from ..._lm.iteration.state import Run
from ..._lm.objective import Objective
from ..._lm.problem import Inputs
from ..._lm.scatter import known_noise, pulls_of, scatter
from ..._lm.sparse.outcome import Ending
from ..._lm.sparse.search import minimised
from ..._lm.sparse.system import Memory, Sparse
from ..._model.sparse.curves import Given, Residual, SparseCurve
from ..._model.sparse.differences import Differenced
from ..._model.sparse.differentiated import Differentiated
from ..._result.fit import Result
from ..._result.outputs import summarise
from ..._result.status import Fault, Status
from ..._result.storage import Stored
from ..._stored import stored_as
from ..plan import DEFAULT_MAX_ITER, DEFAULT_TOL, Controls
from ..unknowns import Unknowns
from .forms import KEPT, Eager, OnJax, ResidualReader

_FEW = 30  # unknowns, up to which the dense solver is as quick
_BRISK = 60  # unknowns, up to which it takes a few seconds on a hard problem
_BEARABLE = 200  # unknowns, up to which it takes seconds on an ordinary one


@stored_as("SparseResidualReader")
@dataclass(frozen=True)
class _Reader(FromSystems, ResidualReader):
    pass


def flat_sigma(sigma: Nest, rows: int | None = None) -> Array:
    if isinstance(sigma, dict) or (isinstance(sigma, tuple | list) and len(set(map(np.shape, sigma))) > 1):
        sigma = require("jax.flatten_util", "jax").ravel_pytree(sigma)[0]
    sigma = as_real(sigma, "sigma")
    sigma = backend_of(sigma).xp.reshape(sigma, (-1,))
    if rows is not None and sigma.shape[0] not in (1, rows):
        raise ValueError(f"sigma has {sigma.shape[0]} entries, but residual returned {rows}")
    return sigma


def _as_sparse(matrix: Foreign) -> Foreign:
    """JAX's BCOO as SciPy's."""
    if type(matrix).__name__ != "BCOO":
        return matrix
    places = np.asarray(matrix.indices)
    kept = np.all(places < matrix.shape, axis=1)  # the others are padding
    return scipy().coo_array((np.asarray(matrix.data)[kept], tuple(places[kept].T)), shape=matrix.shape)


def takes_sparse_route(
    problem: Eager | OnJax, args: tuple[Nest, ...], options: SolverOptions, sparsity: ArrayLike
) -> bool:
    start, n = problem.start, int(np.prod(problem.start.shape))
    if sparsity is not None and (np.ndim(sparsity) != 2 or np.shape(sparsity)[1] != n):
        raise ValueError(f"jac_sparsity has shape {np.shape(sparsity)}, but (residuals, {n}) was expected")
    arrays = [start, *problem.data, *problem.placed]
    is_traced, is_wanted = (
        any(backend_of(array).is_traced(array) for array in arrays),
        sparsity is not None and n > _FEW,
    )
    if options.jac is not None and not is_traced and (n > _BEARABLE or isinstance(problem, OnJax)):
        with contextlib.suppress(Exception):  # either route will say what is wrong with it
            unknowns = problem.unknowns(options.bounds, None, is_dense=False)
            point = _point_maker(problem, unknowns)(as_pairs(np.array(unknowns.first_start()) + 0j)[_parts(unknowns)])
            is_wanted = is_wanted or is_sparse(_as_sparse(options.jac(point, *args)))
    obstacles = {
        "JAX is tracing the call, and the factor is SciPy's": is_traced,
        "it has a NonlinearConstraint": any(callable(relation.of) for relation in relations_of(options.constraints)),
        "it has several starts": (options.starts or 1) > 1,
    }
    for reason in (reason for reason, holds in obstacles.items() if holds and is_wanted):
        if n > _BEARABLE:
            warn(f"this problem is solved as a dense one, which takes far more time and memory, since {reason}")
        return False
    return is_wanted


def needs_dense_solver(found: Result) -> bool:
    """That has more devices for a hard problem."""
    return len(found.names) <= _BRISK and int(found.status) in (Status.MAX_ITER, Status.STALLED)


def _parts(unknowns: Unknowns) -> np.ndarray:
    """Which of all the real and imaginary parts are unknowns."""
    return np.stack([np.ones(len(unknowns.names), bool), unknowns.complex_params], axis=1).ravel()


def _point_maker(problem: Eager | OnJax, unknowns: Unknowns) -> Callable[[Array], Nest]:
    """From the real unknowns to what the residual takes."""
    if isinstance(problem, OnJax):
        return lambda vector: problem.layout.from_real(backend_of(problem.start).xp.asarray(vector), problem.kept)
    like, is_paired = (
        next((a for a in (problem.start, *problem.data) if backend_of(a) is not NUMPY), problem.start),
        any(unknowns.complex_params),
    )
    return lambda vector: problem.layout.unflatten(
        beside(vector.copy().view(complex) if is_paired else vector.copy(), like)
    )


def _residual_of(
    function: Model,
    args: tuple[Nest, ...],
    problem: Eager | OnJax,
    point_of: Callable[[Array], Nest],
    start: np.ndarray,
) -> tuple[Residual, bool]:
    if isinstance(problem, OnJax):
        from ..._model.jax_tracing.on_host import residual_on_host

        return residual_on_host(function, point_of, args, start)

    def flat(vector: np.ndarray) -> np.ndarray:
        if (result := function(point_of(vector), *args)) is None:
            raise TypeError("residual returned None, but an array was expected")
        return on_host(result, "residual's result").ravel()

    first = flat(start)
    as_complex = is_complex(first)
    return Residual(
        lambda v: np.array(as_pairs(flat(v)) if as_complex else flat(v), float), float(np.finfo(first.dtype).eps)
    ), as_complex


def _curve_of(
    residual: Residual,
    jac: Callable[[np.ndarray], Foreign] | None,
    sparsity: Foreign,
    unknowns: Unknowns,
    start: np.ndarray,
    bounds: Bounds,
    shape: tuple[int, int, int],
) -> SparseCurve:
    """`shape` holds the residuals, their real parts each, and the parameters."""
    (m, parts, n), columns = shape, _parts(unknowns)
    is_paired = parts > 1 or any(unknowns.complex_params)

    def checked(matrix: Foreign, name: str) -> Matrix:
        matrix = _as_sparse(matrix)
        if np.shape(matrix) != (m, n):
            raise ValueError(f"{name} has shape {np.shape(matrix)}, but ({m}, {n}) was expected")
        return by_rows(matrix if is_sparse(matrix) else on_host(matrix, name))

    def in_real_form(matrix: Matrix) -> Matrix:
        return real_form(matrix)[:: 3 - parts][:, columns] if is_paired else matrix

    if jac is not None:
        return Given(residual, bounds, lambda vector: in_real_form(checked(jac(vector), "jac's result")))
    pattern = checked(sparsity, "jac_sparsity")
    pattern.eliminate_zeros()
    pattern = pattern_of(in_real_form(pattern_of(pattern) * (1 + 1j if is_paired else 1)))
    return (Differenced if residual.along is None else Differentiated)(residual, bounds, pattern, start)


def _limits_of(options: SolverOptions, unknowns: Unknowns) -> tuple[np.ndarray, Limits]:
    """The start within its bounds; and the limits, with equal bounds for what is fixed."""
    flags, arrays = unknowns.complex_params, unknowns.arrays
    if any(flags) and not all(flags) and options.constraints is not None:
        raise ValueError("constraints on a large sparse problem need its parameters all real or all complex")
    sides: dict[str, Array] = {key: arrays[key] for key in ("lower", "upper") if key in arrays}
    n, as_complex = (len(flags), True) if all(flags) else (len(unknowns.free), False)
    (C, lower, upper), start = (
        sparse_limits(sides, options.constraints, n, as_complex),
        on_host(arrays["p0"], "p0").astype(float),
    )
    if lower.ndim > 1:
        raise ValueError("least_squares solves one problem, but bounds or constraints have batch axes")
    start, held = (
        np.fmin(np.fmax(start, lower[: len(start)]), upper[: len(start)]) + 0 * start,
        np.flatnonzero(np.logical_not(unknowns.free)),
    )
    lower[held] = upper[held] = start[held]
    return start, Limits(C, lower, upper)


def solve_sparse(
    function: Model,
    args: tuple[Nest, ...],
    options: SolverOptions,
    settings: Controls,
    dtype: DType,
    sigma: ArrayLike,
    sparsity: ArrayLike,
    problem: Eager | OnJax,
) -> Result:
    unknowns, jac = problem.unknowns(options.bounds, options.fixed, is_dense=False), options.jac
    (start, limits), point_of = _limits_of(options, unknowns), _point_maker(problem, unknowns)
    placement, n = Execution(dtype).placement([problem.start, *problem.data, *problem.placed]), len(start)
    result = choose_precision(placement, dtype, problem.start, problem.data).result
    with placement.entered(), NUMPY.working_on(None):
        residual, as_complex = _residual_of(function, args, problem, point_of, start)
        if not (rows := len(residual.values(start))):
            raise ValueError("residual returned no values")
        shape, bounds = (
            (rows // (1 + as_complex), 1 + as_complex, len(unknowns.names)),
            Bounds(limits.lower[:n], limits.upper[:n]),
        )
        curve = _curve_of(
            residual, jac and (lambda v: jac(point_of(v), *args)), sparsity, unknowns, start, bounds, shape
        )
        tile = {"y": np.zeros(rows), "p0": start} | bounds._asdict()
        if sigma is not None:
            tile["sigma"] = np.repeat(
                np.broadcast_to(on_host(flat_sigma(sigma, shape[0]), "sigma"), shape[0]), shape[1]
            )
        numbers: dict[str, Array] = {
            "tol": DEFAULT_TOL["float64" if residual.eps <= EPS else "float32"],
            "max_iter": DEFAULT_MAX_ITER,
        }
        numbers |= {key: on_host(value, key) for key, value in settings.numbers.items()}
        tile = {key: a[:, None].astype(float) for key, a in tile.items()} | {
            key: np.reshape(a, 1) for key, a in numbers.items()
        }
        try:
            data, systems = _solved(curve, Inputs.of(tile), limits, settings, options.bounds is not None, unknowns)
        except TooMuchFill as error:
            raise ValueError(f"this Jacobian is too dense for a sparse solver: {error}") from None
        like = placement.place(np.zeros(()), result)
        data = {key: output_beside(batch_first(a)[0, ...], result, like) for key, a in data.items()}
    are_real = any(np.shape(relation.of)[-1] != len(unknowns.names) for relation in relations_of(options.constraints))
    reader = _Reader(
        unknowns.names, unknowns.complex_params, problem.layout, systems=systems, has_real_multipliers=are_real
    )
    return Result(reader, data | {f"{KEPT}{i:06}": array for i, array in enumerate(problem.kept)}, Route("arrays"))


def _solved(
    curve: SparseCurve, inputs: Inputs, limits: Limits, settings: Controls, has_bounds: bool, unknowns: Unknowns
) -> tuple[Stored, tuple[System, ...]]:
    """The outputs have the batch last."""
    n, (C, lower, upper) = len(inputs.p0), limits
    objective = Objective(curve, settings.loss, (), False, (False,) * n, (True,) * n, all_finite=True)
    problem, weights = objective.prepare(inputs)
    is_wrong = not (np.isfinite(C.data).all() and np.all((lower[n:] < np.inf) & (upper[n:] > -np.inf)))
    problem, weights = (
        objective.with_y_squares(problem),
        weights.with_faults([(np.array([is_wrong]), Fault.CONSTRAINTS)]),
    )
    end = Ending(inputs.p0, Status.INVALID_INPUT if weights.invalid else Status.NO_DATA, np.zeros(1, np.int32))
    if not weights.invalid and weights.n_obs > 0:
        curve.check(inputs.p0[:, 0])
        end = minimised(
            objective,
            Sparse(limits, Memory(), curve),
            settings.method,
            Run(problem, inputs.tol, inputs.max_iter, np.ones(1, bool)),
        )
    status, inverse, is_equal = np.array([end.status], np.int8), end.inverse, lower == upper
    fault = weights.with_faults([(status == Status.INVALID_INPUT, Fault.MODEL)]).fault
    counts = np.array([[0], [0]] if inverse is None else [[n - inverse.nullity], [inverse.known]], np.int32)
    chi2 = np.full(1, np.nan) if end.cost is None else objective.chi2(end.params, problem)
    data = summarise(status, fault, end.params, chi2, weights.n_obs, *counts) | {
        "iterations": end.iterations,
        "scatter": chi2,
    }
    if end.cost is not None:
        known = known_noise(objective, inputs.sigma is not None, chi2)
        pulls = pulls_of(objective, objective.values(end.params, problem), problem, known)
        data["scatter"] = scatter(pulls, end.cost, data["dof"], known)
    data |= {SYSTEM: np.zeros(1, np.int32), "weight_sum": weights.total(chi2)}
    data["running_away"] = np.zeros((n, 1), bool) if end.running_away is None else end.running_away
    if has_bounds:
        data["at_bound"] = ((end.params <= inputs.lower) | (end.params >= inputs.upper)) & np.array(unknowns.free)[
            :, None
        ]
    if C.shape[0]:
        data["multipliers"] = np.full((C.shape[0], 1), np.nan) if end.forces is None else end.forces[:, None]
    if inverse is None:
        return data, (System(C[:0], C[:0], is_equal[:n], 0.0),)
    return data, (System(end.rows, C[is_equal[n:]], is_equal[:n], inverse.rcond, inverse.lost).with_inverse(inverse),)
