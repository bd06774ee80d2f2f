"""The minimum within any bounds and linear constraints, at any rank, by orthogonal factorisations."""

from functools import partial
from typing import NamedTuple

from ..._backend import Array, Tile, backend_of, namespace
from ..._inputs.constraints import Bounds, Constraints, within
from ..._linalg.pseudo_inverse import PseudoInverse, column_scales, constraint_rcond, pseudo_inverse, without_null_part
from ..._linalg.qr import triangular_factor
from ..._linalg.stacks import (
    apply,
    apply_transposed,
    dot,
    epsilon,
    finite_or_zero,
    join,
    nonzero_or_one,
    norms,
    power_of_two,
    spread,
    times,
    transpose,
    with_column,
)
from ..._linalg.units import hidden_gain, lengths_under
from ..._lm.iteration.step import bounded_step, moved
from ..._lm.iteration.systems import Orthogonal, Subproblem
from ..._lm.known.constraints import on_step
from ..._lm.known.feasibility import nearest_feasible
from ..._lm.problem import Problem
from ..._result.status import Status, has_no_answer
from ..solution import (
    Facts,
    is_missed,
    is_notable,
    loses_accuracy,
    report,
    solve_orthogonally,
    solve_with_refinement,
    with_residual,
)
from .looseness import is_determined, loose_moves, room_for
from .region import Region
from .search import Normal, find_face

# Each is a whole search, from the last one's end. The second mostly confirms the first. But on nearly exact data, one
# long step among like columns hides the next pull in its rounding, so there are more for each unknown.
_ROUNDS, _ROUNDS_PER_UNKNOWN = 12, 4
_ULPS = 16  # of the terms of the residuals, by which rounding may move them
_HEAVY = 10  # times a column of the design: with more, the normal matrix would lose what tells like columns apart
_CANCELLING_POWER = 0.25  # of the precision: the share of its digits that a start's terms may lose in their sum
FOUND = "found "  # before the keys of a solution that is known already, and is to be differentiated


class Rows(NamedTuple):
    design: Array
    rhs: Array
    facts: Facts
    rcond: Array
    rest: Array = None  # of chi2, where these rows only stand for the real ones
    is_inaccurate: Array = False
    lengths: Array = None  # that set the unknowns' units. `solve_within` fills them in
    is_part: bool = False  # some columns of a design that does not determine its unknowns


class _Point(NamedTuple):
    active: Array
    params: Array
    held: Array  # the unknowns at their bounds
    resting: Array | None  # the constraints at their limits
    is_minimum: Array
    rounds: Array


def solve_within(rows: Rows, region: Region, tile: Tile, refines: bool = False) -> Tile:
    """The tile may hold a `start`."""
    backend, (design, rhs, facts, rcond, rest, is_inaccurate, *_) = backend_of(rows.rhs), rows
    xp, n, given = backend.xp, design.shape[1], (design, rhs, facts.fault, *(region.bounds or ()))
    batch = max(array.shape[-1] for array in (*given, *(region.constraints or ())) if array is not None)
    zeros = backend.full((n, batch), 0.0, rhs)
    bounds, limits = region.bounds or Bounds(zeros[:, :1] - xp.inf, zeros[:, :1] + xp.inf), region.constraints
    rows = rows._replace(lengths=lengths_under(norms(design), limits and limits.C))
    start = within(bounds, zeros + finite_or_zero(tile.get(FOUND + "params", tile.get("start", zeros))))
    problem, fixed = Problem(None, None, None, zeros, bounds, limits, {}), bounds.lower == bounds.upper
    if FOUND + "params" in tile:
        point, is_feasible = _as_found(start, tile, limits), zeros[0, :] == 0
    else:
        point, is_feasible = _searched(rows, start, problem, tile.get("filled", True))

    on_face = (
        None
        if limits is None
        else limits.equalities(point.resting, _nearer(apply(limits.C, point.params), limits.d, limits.top))
    )
    face = pseudo_inverse(design, rcond, on_face and on_face.C, point.held, lengths=rows.lengths)
    # The face has no column for an unknown that is held, and so no unit for it.
    face = face._replace(scale=xp.where(point.held, column_scales(rows.lengths, limits and limits.C), face.scale))
    base = xp.where(point.held, _nearer(point.params, *bounds), 0.0)
    targets = on_face and on_face.d - apply(on_face.C, base)
    solve = solve_with_refinement if refines else solve_orthogonally
    params = base + solve(face, design, rhs - apply(design, base), targets).params

    moves, is_costless = loose_moves(design, face, on_face, rcond)
    is_loose = is_costless if rows.is_part else is_costless | is_determined(design, rows.lengths, limits, fixed, rcond)
    kept = limits and limits.equalities(point.resting & ((limits.d == limits.top) | ~is_loose[n:, :]), limits.d).C
    inverse = pseudo_inverse(design, rcond, kept, fixed | (point.held & ~is_loose[:n, :]), lengths=rows.lengths)
    # Of all the minima, the one of least norm if that is allowed; or else the search's own.
    nearest = point.params + _along_rank(params - point.params, face)
    params = _preferred(nearest, point.params, rows, problem)
    least = _along_rank(params, inverse)
    params = within(bounds, _preferred(least, params, rows, problem))
    params = xp.where(point.held & (inverse.rank == n), base, params)

    solution = with_residual(params, design, rhs - apply(design, params), targets)
    if rest is not None:
        solution = solution._replace(chi2=solution.chi2 * solution.unit * solution.unit + rest, unit=1.0)
    # The search leaves out what is weaker than `rcond`, and may then miss a constraint by as much.
    blur = 1 + rcond / constraint_rcond(params)
    failures = [
        (~is_feasible, Status.INFEASIBLE),
        (~(point.is_minimum & _is_allowed(params, rows, problem, blur)), Status.STALLED),
    ]
    if limits is not None:
        room, moves = partial(room_for, params, problem, face.scale, rcond), xp.where(is_costless, moves, 0.0)
        gain = hidden_gain(design, solution.gradient, moves, face.scale, rcond, room)
        is_short = is_missed(limits, params, face, norms(rhs)) | is_notable(gain, solution, facts.n_obs, norms(rhs))
        # An unknown that is vast in a raised unit makes any miss, and any pull, pass for rounding.
        terms = norms(rhs) + dot(xp.abs(params), norms(design))
        is_vast = dot(xp.abs(params), rows.lengths) * rcond**0.5 > terms
        failures.append((is_short | is_vast, Status.ILL_CONDITIONED))
    is_inaccurate = is_inaccurate | loses_accuracy(inverse, from_gram=False)
    outputs = report(inverse._replace(lift=face.lift), solution, facts, is_inaccurate, failures)
    if region.bounds is not None:
        outputs["at_bound"] = bounds.touches(params) & ~has_no_answer(outputs["status"])
    return outputs | {"pending": xp.zeros_like(outputs["status"])}


def _nearer(values: Array, lower: Array, upper: Array) -> Array:
    return finite_or_zero(namespace(values).where(values - lower <= upper - values, lower, upper))


def _along_rank(vector: Array, inverse: PseudoInverse) -> Array:
    return without_null_part(vector[:, None, :], inverse.null_space)[:, 0, :]


def _as_found(params: Array, tile: Tile, limits: Constraints | None) -> _Point:
    held = tile.get(FOUND + "at_bound", params > params)
    resting = limits and (limits.d == limits.top) | (tile[FOUND + "multipliers"] != 0)
    return _Point(None, params, held, resting, ~(params[0, :] > params[0, :]), None)


def _searched(rows: Rows, start: Array, problem: Problem, is_wanted: Array) -> tuple[_Point, Array]:
    """The face, by the nonlinear solver's own bounded step; and whether the constraints can be met."""
    backend, lengths, (bounds, limits) = backend_of(start), rows.lengths, (problem.bounds, problem.constraints)
    assert bounds is not None
    xp, zero, fixed = backend.xp, backend.xp.zeros_like(start[0, :]), bounds.lower == bounds.upper
    is_feasible = zero == 0
    if limits is not None and limits.upper is None:
        start = _near_the_face(rows, bounds, limits, is_wanted & (zero == 0))
    start = _unless_astray(start, rows.rhs, lengths, bounds)
    if limits is not None:
        # The unknowns at their bounds stay there if they can, since to bring each back would take a step.
        on_face, is_met = nearest_feasible(None, start, lengths, fixed | bounds.touches(start), problem)
        found, is_met = nearest_feasible(None, xp.where(is_met, on_face, start), lengths, fixed, problem)
        # That search cannot mend a row whose every term is rounding, as an earlier answer may leave one.
        start, is_feasible = xp.where(is_met, found, start), is_met | _is_allowed(start, rows, problem)
    matrix = triangular_factor(with_column(rows.design, rows.rhs))
    is_wanted = is_feasible & is_wanted & (rows.facts.fault == 0) & xp.all(xp.isfinite(matrix), axis=(0, 1))
    resting = limits and spread(limits.d == limits.top, start.shape[-1])
    first = _Point(is_wanted, start, start > start, resting, ~is_wanted, zero)
    given = matrix, column_scales(lengths, limits and limits.C), rows.rcond, problem
    return backend.iterate(_round, first, given, brief=True), is_feasible


def _unless_astray(start: Array, rhs: Array, lengths: Array, bounds: Bounds) -> Array:
    """The quick search may free a dependent column, and end far along a null direction. There rounding hides the
    residuals, and any point passes for a minimum."""
    xp = namespace(start)
    plain = within(bounds, xp.zeros_like(start))
    terms, needed = dot(xp.abs(start), lengths), norms(rhs) + dot(xp.abs(plain), lengths)
    return xp.where(terms * epsilon(start) ** _CANCELLING_POWER <= needed, start, plain)


def _near_the_face(rows: Rows, bounds: Bounds, equalities: Constraints, is_wanted: Array) -> Array:
    """The quick search's end, with the equalities as heavy rows. Its steps cost a hundredth of the others'."""
    scale = column_scales(rows.lengths, equalities.C)
    weights = _HEAVY / nonzero_or_one(norms(transpose(equalities.C / scale)))
    design = join([rows.design / scale, equalities.C / scale * weights[:, None, :]])
    units = power_of_two(norms(design))
    design, scale, rhs = design / units, scale * units, join([rows.rhs, equalities.d * weights])
    moment, scaled = spread(apply_transposed(design, rhs), is_wanted.shape[0]), Bounds(*(s * scale for s in bounds))
    face = find_face(Normal(times(transpose(design), design), moment), scaled, design.shape[1], is_wanted)
    return within(bounds, finite_or_zero(face.params / scale))


def _round(point: _Point, given: tuple[Array, Array, Array, Problem]) -> _Point:
    (matrix, scale, rcond, problem), params, xp = given, point.params, namespace(point.params)
    bounds = problem.bounds
    assert bounds is not None
    upper, eps = matrix[:-1, :-1, :], epsilon(params)
    residual, damping = matrix[:-1, -1, :] - apply(upper, params), xp.zeros_like(point.rounds)
    limits = on_step(None, params, problem, norms(params * scale) / scale)
    subproblem = Subproblem(with_column(upper, residual), scale, damping, bounds.lower == bounds.upper, None, limits)
    noise = _ULPS * eps * (norms(matrix[:, -1, :]) + dot(xp.abs(params), norms(upper)))
    # The residuals' rounding only changes the data a little. A column that is nearly dependent may gain far more than
    # that with a smaller pull, so the pull counts down to its own rounding, unless the fit is exact.
    misfit = norms(join([residual, matrix[-1:, -1, :]]))
    least_pull = xp.where(misfit > noise, _ULPS * eps * misfit, noise)
    step = bounded_step(Orthogonal(rcond, pivots=True), subproblem, params, bounds, least_pull)
    ahead = moved(params, step.step, bounds)
    # At a corner, the search leaves an unknown free to bear each constraint, though it lies on its bound.
    held = bounds.touches(ahead) if limits is None else bounds.touches(ahead) & step.held
    resting = point.resting if step.resting is None else step.resting
    change = apply(upper, step.step)
    gain = misfit - norms(join([residual - change, matrix[-1:, -1, :]]))
    is_still = (norms(change) <= noise) | ((gain <= noise) & (point.rounds > 0))
    is_same = xp.all(held == point.held, axis=0) & (point.rounds > 0)
    is_same = is_same if resting is None else is_same & xp.all(resting == point.resting, axis=0)
    is_minimum = step.optimal & (is_still | is_same)
    most = _ROUNDS + xp.where(step.optimal, _ROUNDS_PER_UNKNOWN * params.shape[0], xp.zeros_like(gain))
    return _Point(~is_minimum & (point.rounds < most), ahead, held, resting, is_minimum, point.rounds + 1)


def _preferred(params: Array, other: Array, rows: Rows, problem: Problem) -> Array:
    """`params`, if they are allowed and fit as well. A long move along a null vector can carry its rounding far."""
    xp, (own, others) = namespace(params), (norms(rows.rhs - apply(rows.design, x)) for x in (params, other))
    noise = _ULPS * epsilon(params) * (norms(rows.rhs) + dot(xp.abs(other), norms(rows.design)))
    return xp.where(_is_allowed(params, rows, problem) & (own <= others + noise), params, other)


def _is_allowed(params: Array, rows: Rows, problem: Problem, blur: Array | float = 1.0) -> Array:
    """But for rounding, of which the right-hand side leaves some even in an answer of zero."""
    xp, lengths = namespace(params), column_scales(rows.lengths, problem.constraints and problem.constraints.C)
    excess = xp.abs(within(problem.bounds, params) - params) * lengths
    is_inside = xp.all(excess <= _ULPS * epsilon(params) * dot(xp.abs(params), lengths), axis=0)
    limits = on_step(None, params, problem, blur * (norms(params * lengths) + norms(rows.rhs)) / lengths)
    return is_inside if limits is None else is_inside & limits.are_met()
