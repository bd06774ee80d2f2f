"""From a pseudo-inverse to a solution, and from a solution to the outputs of a linear fit."""

from collections.abc import Callable
from typing import NamedTuple

from .._backend import Array, Kernel, Tile, backend_of, namespace
from .._driver import Rule, Through
from .._inputs.constraints import Constraints
from .._linalg.doubled import doubled, exact_apply, exact_inner, exact_sum
from .._linalg.normal import in_safe_range, refinable_inflation
from .._linalg.pivoting import square_root
from .._linalg.pseudo_inverse import (
    PseudoInverse,
    column_scales,
    constraint_normals,
    constraint_rcond,
    is_feasible,
    pseudo_inverse,
    without_null_part,
)
from .._linalg.semidefinite import least_norm, semidefinite
from .._linalg.stacks import (
    apply,
    apply_transposed,
    count,
    diagonal,
    dot,
    epsilon,
    join,
    limits,
    nonzero_or_one,
    norms,
    outer,
    power_of_two,
    spread,
    times,
    transpose,
)
from .._linalg.units import hidden_gain, lengths_under
from .._result.outputs import factored_from_root, scatter_of, summarise
from .._result.status import Status, first_status

LEAST_QUICK_SINE = 1e-3  # a quick stage accepts none below it, so it cannot miss a dependence at any smaller rcond
MOST_LOSS = 1e-3  # to rounding, of the covariance
# In two rules, so that a derivative of the parameters alone does not pay for the rest.
DIFFERENTIATED = ("params",), ("chi2", "cov", "cov_units", "scatter", "multipliers", "weight_sum")
_MOST_MISS = 30  # times the rounding of a constraint's row, as `is_feasible` allows
_NOTABLE = 1e-3  # of the noise's variance: the gain from moving a thirtieth of a standard error
_ROUNDS = 3  # of a solve by the inverse alone
_REFINEMENTS = 4  # each gains the digits that the condition number leaves


class Solution(NamedTuple):
    params: Array
    chi2: Array
    gradient: Array | None  # Aᵀr, where there are constraints
    unit: Array | float = 1.0  # of the residuals in `chi2`


def rcond_of_gram(gram: Array, rcond: Array) -> Array:
    """A normal matrix holds squares, so it cannot tell a sine below the root of its rounding from zero."""
    floor = (8 * gram.shape[0] * epsilon(gram)) ** 0.5
    return namespace(gram).where(rcond > floor, rcond, floor)


def inverse_of_gram(gram: Array, rcond: Array, constraints: Array | None) -> PseudoInverse:
    rcond = rcond_of_gram(gram, rcond)
    root = square_root(gram, rcond)
    return pseudo_inverse(root, rcond, constraints, lengths=lengths_under(norms(root), constraints))


def inverse_by_cholesky(
    gram: Array, design: Array, rcond: Array, constraints: Array | None
) -> tuple[PseudoInverse, Array]:
    """The pseudo-inverse without its `q`, and whether the rows confirm its rank. It costs little more than the normal
    matrix itself, but only serves where the independent columns are clearly so."""
    xp, n = namespace(gram), gram.shape[0]
    scale = column_scales(xp.sqrt(diagonal(gram)), constraints)
    gram, normals, lift, known = gram / outer(scale, scale), None, None, xp.zeros_like(scale[0, :], dtype=xp.int32)

    def along(matrix: Array) -> Array:
        return matrix if normals is None else matrix - times(normals, times(transpose(normals), matrix))

    def times_rows(vector: Array) -> Array:
        image = apply(design, along(vector[:, None, :])[:, 0, :] / scale)
        return image if normals is None else join([image, apply_transposed(normals, vector)])

    if constraints is not None:
        # The data speak along the constraints and the normals across them, as in `pseudo_inverse`.
        normals, lift, known = constraint_normals(constraints / scale, rcond)
        gram = along(transpose(along(gram))) + times(normals, transpose(normals))
    factor = semidefinite(gram, refinable_inflation(gram))
    is_sure = factor.sine_of(~factor.independent, [times_rows]) <= rcond
    is_sure = is_sure & xp.all(in_safe_range(scale * scale), axis=0)
    w, null_space = least_norm(factor._replace(lengths=factor.lengths * scale), ~factor.independent, rcond)
    if lift is not None:
        roots = (along(factor.root / factor.lengths[:, None, :]), lift)
        w, lift = (without_null_part(root / scale[:, None, :], null_space) for root in roots)
    rank, condition = n - count(~factor.independent), xp.sqrt(xp.max(factor.inflations, axis=0))
    return PseudoInverse(None, w, lift, null_space, rank, known, scale, condition), is_sure


def lifted(inverse: PseudoInverse, targets: Array | None, like: Array) -> Array:
    """The point of least norm that meets the constraints."""
    if inverse.lift is None or targets is None:
        return backend_of(like).full((inverse.w.shape[0], 1), 0.0, like)
    return apply(inverse.lift, targets)


def solve_orthogonally(
    inverse: PseudoInverse, design: Array, rhs: Array, targets: Array | None, rounds: int = _ROUNDS
) -> Solution:
    """A product with an inverse leaves residuals that grow with the condition number. Each later round mends them."""
    params = lifted(inverse, targets, rhs)
    residual = rhs if targets is None else rhs - apply(design, params)
    for _ in range(rounds):
        params = params + apply(inverse.w, apply_transposed(inverse.q, residual))
        residual = rhs - apply(design, params)
    return with_residual(params, design, residual, targets)


def solve_by_gradient(cov: Array, start: Array, gradient_at: Callable[[Array], Array], steps: int) -> Array:
    """Each step after the first removes the error that forming the normal matrix put into the one before."""
    return backend_of(cov).scan(lambda x, _: (x + apply(cov, gradient_at(x)), None), start, None, steps)[0]


def solve_seminormally(inverse: PseudoInverse, design: Array, rhs: Array, targets: Array | None) -> Solution:
    def gradient_at(params: Array) -> Array:
        return apply_transposed(design, rhs - apply(design, params))

    cov, start = covariance(inverse), lifted(inverse, targets, rhs)
    params = solve_by_gradient(cov, start + apply(cov, gradient_at(start)), gradient_at, 2)
    return with_residual(params, design, rhs - apply(design, params), targets)


def solve_by_root(inverse: PseudoInverse, design: Array, rhs: Array, targets: Array | None) -> Solution:
    """With one step of refinement, for a pseudo-inverse that is well conditioned."""
    params = lifted(inverse, targets, rhs)
    residual = rhs if targets is None else rhs - apply(design, params)
    for _ in range(2):
        params = params + apply(inverse.w, apply_transposed(inverse.w, apply_transposed(design, residual)))
        residual = rhs - apply(design, params)
    return with_residual(params, design, residual, targets)


def solve_with_refinement(inverse: PseudoInverse, design: Array, rhs: Array, targets: Array | None) -> Solution:
    """Björck's refinement of [I A; Aᵀ 0] [r; x] = [b; 0], with its residuals in doubled precision."""
    backend, scale = backend_of(rhs), inverse.scale

    def refine(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        params, residual = state
        misfit = exact_sum(rhs, -residual).minus(exact_apply(design, params, scale)).rounded()
        gradient = exact_inner(design, residual).rounded()
        along = apply_transposed(inverse.q, misfit) + apply_transposed(inverse.w, gradient)
        return (params + apply(inverse.w, along), residual + (misfit - apply(inverse.q, along))), None

    params = solve_orthogonally(inverse, design, rhs, targets, 1).params
    params = backend.scan(refine, (params, rhs - apply(design, params)), None, _REFINEMENTS)[0][0]
    residual = doubled(rhs).minus(exact_apply(design, params, scale)).rounded()
    return with_residual(params, design, residual, targets)


def with_residual(params: Array, design: Array, residual: Array, targets: Array | None) -> Solution:
    gradient = None if targets is None else apply_transposed(design, residual)
    if limits(residual).bits > 32:
        return Solution(params, dot(residual, residual), gradient)
    unit = power_of_two(norms(residual))  # float32's range is too narrow for the squares of a flux
    return Solution(params, dot(residual / unit, residual / unit), gradient, unit)


def covariance(inverse: PseudoInverse) -> Array:
    return times(inverse.w, transpose(inverse.w))


def loses_accuracy(inverse: PseudoInverse, from_gram: bool) -> Array:
    """Whether rounding may leave fewer than about three digits in the covariance."""
    loss = inverse.condition**2 if from_gram else inverse.condition
    return ~(loss * epsilon(loss) < MOST_LOSS)


def hides_rank(inverse: PseudoInverse, design: Array, rcond: Array) -> Array:
    """Whether the rows see a direction that their normal matrix took for null."""
    xp, vectors = namespace(design), inverse.null_space
    size = norms(vectors * power_of_two(norms(design))[:, None, :])
    images = times(design, vectors)
    # Rounding has turned the vectors a little toward directions that are determined. That share is taken out.
    rest = images - times(design, times(covariance(inverse), times(transpose(design), images)))
    return xp.any(norms(rest) > 4 * rcond * size + 0.1 * norms(images), axis=0)


class Facts(NamedTuple):
    """What is known of each problem apart from its solution."""

    n_obs: Array
    fault: Array
    absolute: Array | bool


Failures = list[tuple[Array, Status]]


def is_missed(limits: Constraints, params: Array, inverse: PseudoInverse, rhs_length: Array) -> Array:
    """In the caller's units. In the scaled ones, any miss passes for rounding beside a column that is next to zero."""
    xp, values = namespace(params), apply(limits.C, params)
    usual = rhs_length / xp.max(inverse.scale, axis=0)  # the size of the unknown that the data see best
    slack = _MOST_MISS * constraint_rcond(params) * norms(params) + epsilon(params) ** 0.5 * usual
    allowed = norms(transpose(limits.C)) * slack
    return xp.any((values < limits.d - allowed) | (values > limits.top + allowed), axis=0)


def is_notable(gain: Array, solution: Solution, n_obs: Array, rhs_length: Array) -> Array:
    """Of a gain in chi2, beside the noise's variance and the data's rounding."""
    variance = solution.chi2 * solution.unit * solution.unit / nonzero_or_one(namespace(gain).astype(n_obs, gain.dtype))
    return gain > _NOTABLE * variance + epsilon(gain) * rhs_length * rhs_length


def unmet(
    inverse: PseudoInverse,
    equalities: Constraints,
    solution: Solution,
    design: Array,
    facts: Facts,
    rhs_length: Array,
    rcond: Array,
) -> Failures:
    """`design` may be a root of the normal matrix."""
    C, d = equalities.C, equalities.d
    gain = hidden_gain(design, solution.gradient, inverse.null_space, inverse.scale, rcond)
    is_short = is_missed(equalities, solution.params, inverse, rhs_length)
    is_short = is_short | is_notable(gain, solution, facts.n_obs, rhs_length)
    return [
        (~is_feasible(C, d, lifted(inverse, d, C), inverse.scale, rcond), Status.INFEASIBLE),
        (is_short, Status.ILL_CONDITIONED),
    ]


def report(inverse: PseudoInverse, solution: Solution, facts: Facts, is_inaccurate: Array, failures: Failures) -> Tile:
    xp, n = namespace(solution.params), solution.params.shape[0]
    cases = [
        (facts.fault != 0, Status.INVALID_INPUT),
        (facts.n_obs == 0, Status.NO_DATA),
        *failures,
        (is_inaccurate | ~xp.all(xp.isfinite(solution.params), axis=0), Status.ILL_CONDITIONED),
        (inverse.rank < n, Status.RANK_DEFICIENT),
    ]
    status = first_status(cases, spread(solution.chi2, max(solution.chi2.shape[0], facts.fault.shape[0])))
    chi2 = solution.chi2 * solution.unit * solution.unit
    outputs = summarise(status, facts.fault, solution.params, chi2, facts.n_obs, inverse.rank, inverse.constraint_rank)
    outputs |= factored_from_root(inverse.w) | {"null_space": inverse.null_space}
    outputs["scatter"] = scatter_of(solution.chi2, outputs["dof"], facts.absolute, solution.unit)
    if inverse.lift is not None:
        multipliers = apply_transposed(inverse.lift, solution.gradient)
        outputs["multipliers"] = xp.where(xp.isnan(outputs["chi2"]), xp.nan, multipliers)
    return outputs


def linear_rules(kernel: Kernel) -> tuple[Rule, ...]:
    return tuple(Rule(keys, Through(kernel)) for keys in DIFFERENTIATED)
