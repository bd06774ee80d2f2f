"""From a call with a sparse matrix to its `Fit`: by a factor, or iteratively where that is quicker or the only way."""

import math
from typing import NamedTuple

import numpy as np

from ..._backend import NUMPY, Array, Backend, Foreign, backend_of, batch_first
from ..._driver import Route
from ..._inputs.arrays import (
    as_array,
    beside,
    broadcast_batch,
    check_choice,
    check_number,
    choose_precision,
    is_complex,
    output_beside,
    own_precision,
)
from ..._inputs.calls import LstsqCall
from ..._inputs.containers.kinds import is_sparse
from ..._inputs.intake.per_parameter import check_bounds
from ..._inputs.intake.sparse_limits import are_complex, as_pairs, on_host, sparse_limits
from ..._inputs.observations import Weighting, Weights, check_weighting, weigh
from ..._inputs.relations import relations_of
from ..._linalg.sparse.faces import Limits
from ..._linalg.sparse.inverse import LEAST_RCOND
from ..._linalg.sparse.matrices import Matrix, by_rows, real_form, scaled, scipy
from ..._linalg.sparse.ordering import TooMuchFill
from ..._linalg.stacks import norms
from ..._result.fit import Result
from ..._result.outputs import scatter_of, summarise
from ..._result.status import Fault, Status, first_status, has_no_answer, is_minimum
from ..._result.storage import Stored
from ..lstsq import METHODS
from .direct import Answer, solve_directly
from .iterative import solve_iteratively
from .reader import SYSTEM, SparseReader, System

# A dense solve takes every option. It is used for few unknowns, and for some more if its rows · n² operations are few.
_FEW, _SOME, _AFFORDABLE = 200, 2000, 2e11
_ROUNDING = 1e-6  # an rcond that only the rounding of float32 may reach
_MOST_ITERATED = 8  # right-hand sides, beyond which one factor for all is tried first


def has_few_unknowns(shape: tuple[int, int]) -> bool:
    return shape[1] <= _FEW or (shape[1] <= _SOME and shape[0] * shape[1] ** 2 <= _AFFORDABLE)


def if_quicker_sparse(call: LstsqCall) -> Result | None:
    """The dense search among bounds takes a factorisation for each that it changes. So it is left with what the sparse
    one refuses or does not finish."""
    if call.equations.A.shape[1] <= _FEW or call.options.bounds is None:
        return None
    try:
        found = solve_sparse(call)
    except ValueError:
        return None
    status = found._data["status"]
    return found if backend_of(status).surely_all(is_minimum(status) | has_no_answer(status)) else None


def _unsupported(call: LstsqCall, backend: Backend) -> dict[str, bool]:
    method, execution = call.options.method, call.execution
    return {
        f"method={method!r}, which would make it dense,": method != "auto",
        "noise_cov, which would make it dense,": call.equations.weighting.noise_cov is not None,
        "compile=True": execution.compile is True,
        f"backend={execution.backend!r}": execution.backend not in (None, backend.name),
    }


class _Problems(NamedTuple):
    """On the host, real, and with a row for each problem."""

    A: Matrix
    rhs: np.ndarray
    roots: np.ndarray  # of the weights; one row if all have the same
    limits: Limits
    rcond: float


def solve_sparse(call: LstsqCall) -> Result:
    equations, options, given = call.equations, call.options, call.equations.A.tocsr()
    backend, (m, n), rhs = backend_of(given.data), given.shape, as_array(equations.b, "b")
    check_choice("method", options.method, METHODS)
    for name in (name for name, is_given in _unsupported(call, backend).items() if is_given):
        raise ValueError(f"{name} cannot be honoured for a sparse A of shape {given.shape}")
    if tuple(rhs.shape[-1:]) != (m,):
        raise ValueError(
            f"b has shape {tuple(rhs.shape)}, but its last axis must have an entry for each of A's {m} rows"
        )
    weighting = check_weighting(equations.weighting, "b", rhs)
    placement = call.execution.placement([given.data, rhs, *weighting.values()])
    if placement.backend is not backend:
        raise ValueError(f"with a large sparse A, b and its weights must be {backend.name}'s or NumPy's arrays")
    result, names = (
        choose_precision(placement, call.execution.dtype, rhs, [given.data]).result,
        tuple(f"x{i}" for i in range(n)),
    )
    as_complex = (
        is_complex(rhs) or is_complex(given.data) or equations.conjugate is not None or are_complex(options.constraints)
    )
    limits = sparse_limits(check_bounds(options.bounds, names, (as_complex,) * n), options.constraints, n, as_complex)
    batch = broadcast_batch(
        {key: tuple(a.shape[:-1]) for key, a in (weighting | {"b": rhs, "the limits": limits.lower}).items()}
    )
    with NUMPY.working_on(None):
        problems, weights = _weighted(call, given, rhs, weighting, limits, batch, as_complex)
        answers = _answers(problems, weights, given if backend is not NUMPY else None)
        systems = tuple(dict.fromkeys(answer.system for answer in answers))
        data = _outputs(answers, systems, problems, weights, call)
    with placement.entered():
        data = {key: batch_first(a).reshape(batch + a.shape[:-1]) for key, a in data.items()}
        data = {key: output_beside(a, result, given.data) for key, a in data.items()}
    are_real = as_complex and any(np.shape(relation.of)[-1] != n for relation in relations_of(options.constraints))
    return Result(
        SparseReader(names, (as_complex,) * n, systems=systems, has_real_multipliers=are_real), data, Route("arrays")
    )


def _weighted(
    call: LstsqCall,
    given: Foreign,
    rhs: Array,
    weighting: dict[str, Array],
    limits: Limits,
    batch: tuple[int, ...],
    as_complex: bool,
) -> tuple[_Problems, Weights]:
    def flat(array: np.ndarray) -> np.ndarray:
        return np.broadcast_to(array, (*batch, array.shape[-1])).reshape(math.prod(batch), array.shape[-1])

    A, conjugate, m = by_rows(given), call.equations.conjugate, given.shape[0]
    conjugate = (
        conjugate
        if conjugate is None
        else by_rows(conjugate if is_sparse(conjugate) else on_host(conjugate, "conjugate"))
    )
    if conjugate is not None and conjugate.shape != A.shape:
        raise ValueError(f"conjugate has shape {conjugate.shape}, but A has shape {A.shape}")
    b, sizes = (
        flat(on_host(rhs, "b")),
        [abs(own) @ np.full((A.shape[1], 1), 1e-9) for own in (A, conjugate) if own is not None],
    )
    columns = {key: flat(on_host(array, key)).T for key, array in weighting.items()}
    columns |= {"where": columns["where"] > 0} if "where" in columns else {}
    weights = weigh(Weighting(**columns), b.T, sizes, m, np.zeros((1, 1)))
    lower, upper, n = flat(limits.lower), flat(limits.upper), limits.C.shape[1]
    is_wrong = ~((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).T
    faults = [
        (is_wrong[:n].any(axis=0), Fault.BOUNDS),
        (is_wrong[n:].any(axis=0) | ~np.isfinite(limits.C.data).all(), Fault.CONSTRAINTS),
    ]
    roots = np.ones((1, m)) if weights.root is None else np.broadcast_to(weights.root, (m, weights.root.shape[-1])).T
    b, weights = np.where(roots > 0, b * roots, 0), (weights.twice() if as_complex else weights).with_faults(faults)
    if as_complex:
        A, b, roots = real_form(A, conjugate), as_pairs(b), np.repeat(roots, 2, axis=1)
    rounding = 4 * float(np.finfo(own_precision(given.data) or float).eps)
    rcond = LEAST_RCOND + rounding if call.options.rcond is None else float(check_number("rcond", call.options.rcond))
    return _Problems(
        A, b.astype(float), roots.astype(float), Limits(limits.C, lower, upper), max(rcond, LEAST_RCOND)
    ), weights


def _answers(problems: _Problems, weights: Weights, on_device: Foreign) -> list[Answer]:
    (A, rhs, roots, (C, lower, upper), rcond), groups = problems, dict[bytes, list[int]]()
    roots, n = np.broadcast_to(roots, rhs.shape), A.shape[1]
    for i in np.flatnonzero(np.broadcast_to(~weights.invalid & (weights.n_obs > 0), len(rhs))).tolist():
        groups.setdefault(roots[i].tobytes() + (lower[i] == upper[i]).tobytes(), []).append(i)
    nothing = System(type(A)(A.shape), C[:0], np.zeros(n, bool), rcond)
    answers = [Answer(nothing, np.zeros(n), np.zeros(C.shape[0]), Status.NO_DATA, 0)] * len(rhs)
    for group in groups.values():
        rows = A if np.all(roots[group[0]] == 1) else scaled(A, roots[group[0]])
        found = _of_group(rows, rhs[group], Limits(C, lower[group], upper[group]), rcond, on_device)
        for i, answer in zip(group, found):
            answers[i] = answer
    return answers


def _of_group(A: Matrix, rhs: np.ndarray, limits: Limits, rcond: float, on_device: Foreign) -> list[Answer]:
    is_free = not (limits.C.shape[0] or np.isfinite(limits.lower).any() or np.isfinite(limits.upper).any())
    is_free = is_free and rcond < _ROUNDING  # LSMR knows no other
    system = System(A, limits.C, np.zeros(A.shape[1], bool), rcond)
    if is_free and len(rhs) <= _MOST_ITERATED and (answers := _iterated(system, rhs, True, on_device)):
        return answers
    try:
        answers = solve_directly(A, rhs, limits, rcond)
        if not is_free or all(answer.status != Status.ILL_CONDITIONED for answer in answers):
            return answers
        others = _iterated(system, rhs, False, on_device)
        return [other if other.status == Status.SUCCESS else own for own, other in zip(answers, others)]
    except TooMuchFill as error:
        if not is_free:
            raise ValueError(f"rcond, bounds and constraints need a factor of this sparse A, but {error}") from None
    return _iterated(system, rhs, False, on_device)


def _iterated(system: System, rhs: np.ndarray, only_if_easy: bool, on_device: Foreign) -> list[Answer]:
    """Where the matrix was given."""
    rows, answers = system.A if on_device is None else type(on_device)(scipy().csr_matrix(system.A)), []
    used_rows = int(np.count_nonzero(abs(system.A) @ np.ones(rows.shape[1])))
    for own in rhs:
        if (found := solve_iteratively(rows, beside(own, rows.data), only_if_easy)) is None:
            return []
        rank = min(found.rank, used_rows)
        status = max(found.status, Status.RANK_DEFICIENT if rank < rows.shape[1] else Status.SUCCESS)
        answers.append(
            Answer(system, backend_of(rows.data).to_host(found.params), np.zeros(0), status, rank, 0, found.steps)
        )
    return answers


def _outputs(
    answers: list[Answer], systems: tuple[System, ...], problems: _Problems, weights: Weights, call: LstsqCall
) -> Stored:
    """With the batch last."""
    A, rhs, roots, (C, lower, upper), _ = problems

    def gathered(name: str, *shape: int) -> np.ndarray:
        return (
            np.array([getattr(answer, name) for answer in answers], float if shape else np.int32)
            .reshape(len(answers), *shape)
            .T
        )

    n, params, own = A.shape[1], gathered("params", A.shape[1]), gathered("status")
    size = norms(np.where(roots.T > 0, rhs.T - (A @ params) * roots.T, 0.0))
    cases = [
        (weights.invalid, Status.INVALID_INPUT),
        (~np.isfinite(size * size) & (own < Status.ILL_CONDITIONED), Status.ILL_CONDITIONED),
    ]
    status = first_status(cases, size)
    status = np.where(status == 0, own, status).astype(np.int8)
    data = summarise(status, weights.fault, params, size * size, weights.n_obs, gathered("rank"), gathered("known"))
    data["scatter"] = (
        scatter_of(data["chi2"] * 0 + 1, data["dof"], False, size)
        if not call.equations.weighting.is_absolute
        else np.where(has_no_answer(status), np.nan, 1.0)
    )
    data |= {"iterations": gathered("steps"), "weight_sum": np.broadcast_to(weights.total(size), size.shape)}
    places = {system: i for i, system in enumerate(systems)}
    data[SYSTEM] = np.array([places[answer.system] for answer in answers], np.int32)
    if C.shape[0]:
        data["multipliers"] = np.where(has_no_answer(status), np.nan, gathered("forces", C.shape[0]))
    if call.options.bounds is not None:
        data["at_bound"] = (data["params"] <= lower.T[:n]) | (data["params"] >= upper.T[:n])
    return data
