"""The last, undamped linearisation, which gives the rank, the covariance and the multipliers."""

from typing import NamedTuple

from .._backend import Array, namespace
from .._linalg.normal import most_inflation
from .._linalg.pseudo_inverse import PseudoInverse, column_scales, constraint_normals, constraint_rcond, pseudo_inverse
from .._linalg.semidefinite import least_norm, semidefinite
from .._linalg.stacks import apply_transposed, count, finite_or_zero, norms, spread, with_column
from .._linalg.units import lengths_under
from .iteration.systems import RCOND_POWER, Normal, Point, System
from .known.constraints import normals_for_errors, on_step
from .linearisation import Linearisation
from .objective import Objective
from .problem import Problem

_MOST_UNDERSTATED = 3  # the factor by which a finite error may be too small beside a direction that is all but free
CLEAR_OF_ERROR = 30  # the factor between a sine and what could have made it
_SURELY_ERROR = 1e4  # times the Jacobian's error: a larger sine may be that of a weak direction, which QR can follow


class Inverse(NamedTuple):
    root: Array  # times its transpose, the inverse normal matrix
    null_space: Array
    rank: Array
    constraint_rank: Array
    condition: Array  # one over the least sine between a column and the others, dependent ones aside
    multipliers: Array | None
    sine: Array  # by which the dependent columns stand out from the others; infinite if that is not known
    is_sure: Array  # of the rank; normal equations are not, of a sine that is small but more than rounding


def rcond_for(objective: Objective, like: Array) -> float:
    return float(objective.rounding(like).jacobian ** RCOND_POWER)


def surely_free(error: float) -> float:
    """The sine up to which a direction is taken for free, for a Jacobian with this error, if the model is not asked."""
    return float(min(error**RCOND_POWER, _SURELY_ERROR * error))


def own_rcond(objective: Objective, like: Array, problem: Problem) -> Array | float:
    return rcond_for(objective, like) if problem.rcond is None else problem.rcond


def least_rcond(objective: Objective, like: Array) -> float:
    """The least sine that neither the Jacobian's error nor a factorisation's can have made."""
    return max(float(CLEAR_OF_ERROR * objective.rounding(like).jacobian), constraint_rcond(like))


def rcond_of(objective: Objective, params: Array, rank: Array) -> Array:
    """For a fit whose rank is known. If that is full, no direction is free, however weak it is."""
    xp, usual = namespace(params), namespace(params).full_like(params[0, :], rcond_for(objective, params))
    return xp.where(rank == params.shape[0], least_rcond(objective, params), usual)


def loose_rcond(objective: Objective, like: Array) -> float:
    """The least sine that normal equations invert."""
    return float(most_inflation(objective.rounding(like).jacobian) ** -0.5)


def inverted(
    objective: Objective,
    system: System,
    linear: Linearisation,
    point: Point,
    params: Array,
    vanished: Array,
    rcond: Array,
    problem: Problem,
) -> Inverse:
    """`point` is the system's form of `linear`. The columns that have `vanished` count as zero. Normal equations have
    their own `rcond`, the loose one."""
    xp = namespace(params)
    if isinstance(system, Normal):
        return _by_cholesky(objective, linear, point, vanished, problem)
    matrix = finite_or_zero(point.matrix)
    rows = with_column(xp.where(vanished, 0.0, matrix[:, :-1, :]), matrix[:, -1, :])
    sines = system.sines(point)
    sine = xp.max(xp.where((sines < rcond) & ~vanished, sines, 0.0), axis=0)
    found = inverse_of_rows(objective, rows[:, :-1, :], params, rcond, problem, _noise(objective, sine, problem))
    forces, known = multipliers(objective, rows, found, params, problem), spread(found.constraint_rank, rcond.shape[0])
    return Inverse(found.w, found.null_space, found.rank, known, found.condition, forces, sine, rcond > 0)


def _by_cholesky(
    objective: Objective, linear: Linearisation, point: Point, vanished: Array, problem: Problem
) -> Inverse:
    xp, n, held = namespace(vanished), vanished.shape[0], objective.held(problem)
    held = xp.zeros_like(vanished) if held is None else held | xp.zeros_like(vanished)
    factor = semidefinite(
        point.matrix[:, :-1, :], most_inflation(objective.rounding(point.cost).jacobian), held | vanished
    )
    dependent = ~factor.independent & ~held
    sine = factor.sine_of(dependent & ~vanished, [part.change for part in linear.parts])
    root, null_space = least_norm(factor, dependent, _noise(objective, xp.where(sine < xp.inf, sine, 0.0), problem))
    most = surely_free(objective.rounding(sine).jacobian)
    condition, is_sure = xp.sqrt(xp.max(factor.inflations, axis=0)), sine <= most
    return Inverse(root, null_space, n - count(dependent), count(held), condition, None, sine, is_sure)


def _noise(objective: Objective, sine: Array, problem: Problem) -> Array:
    """A dependent column that stands out by this sine adds little to the error of an unknown that it touches less."""
    usual, xp = rcond_for(objective, sine), namespace(sine)
    if problem.rcond is None:
        return _MOST_UNDERSTATED * sine + usual
    # Beside a weak direction, a sine of rcond would excuse couplings of several percent.
    floor = xp.where(problem.rcond < usual, least_rcond(objective, sine), problem.rcond)
    return _MOST_UNDERSTATED * sine + floor


def inverse_of_rows(
    objective: Objective,
    jacobian: Array,
    params: Array,
    rcond: Array | float,
    problem: Problem,
    noise: Array | None = None,
) -> PseudoInverse:
    """The pseudo-inverse of the Jacobian, or of its triangular factor, under the problem's constraints."""
    held, rcond = objective.held(problem), namespace(jacobian).zeros_like(jacobian[0, 0, :1]) + rcond
    normals = normals_for_errors(objective, params, problem)
    held = None if held is None else spread(held, jacobian.shape[-1])
    return pseudo_inverse(jacobian, rcond, normals, held, noise=noise, lengths=lengths_under(norms(jacobian), normals))


def multipliers(
    objective: Objective,
    rows: Array,
    inverse: PseudoInverse,
    params: Array,
    problem: Problem,
    is_active: Array | None = None,
) -> Array | None:
    """Lagrange multipliers from `rows` [J | r]. Only unknowns off their bounds tell, as bounds bear the rest. An
    inequality has one only if it `is_active`; by default, if it is at a limit."""
    if (limits := on_step(objective.relations, params, problem)) is None:
        return None
    xp, jacobian, lift, held = namespace(params), rows[:, :-1, :], inverse.lift, objective.held(problem)
    if limits.upper is not None:
        is_active = limits.resting()[0] if is_active is None else is_active | (limits.d == limits.upper)
        limits = limits.equalities(is_active, limits.slack)
    if problem.bounds is not None or is_active is not None:
        held = held if problem.bounds is None else held | problem.bounds.touches(params)
        slopes = limits.C if held is None else xp.where(held, 0.0, limits.C)
        scale, rcond = column_scales(norms(jacobian), slopes), xp.full_like(params[0, :1], constraint_rcond(params))
        lift = constraint_normals(slopes / scale, rcond)[1] / scale[:, None, :]
    return apply_transposed(lift, apply_transposed(jacobian, rows[:, -1, :]))
