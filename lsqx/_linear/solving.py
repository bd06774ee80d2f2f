"""The kernels that solve accumulated normal equations."""

from dataclasses import dataclass
from typing import NamedTuple

from .._backend import Array, Tile, named, namespace
from .._inputs.constraints import invalid_constraints, real_constraints
from .._inputs.observations import Weights
from .._linalg.doubled import Doubled, doubled, exact_apply, exact_dot, sliced_product, slices
from .._linalg.doubled import column_products as inner
from .._linalg.normal import invert_normal
from .._linalg.pivoting import square_root
from .._linalg.pseudo_inverse import PseudoInverse, basic_inverse, pseudo_inverse
from .._linalg.stacks import apply, apply_transposed, diagonal, dot, finite_or_zero, norms, spread, times, transpose
from .._linalg.units import lengths_under
from .._result.outputs import factored, scatter_of, summarise
from .._result.status import Fault, Status, first_status
from .bounded.general import FOUND, Rows, solve_within
from .bounded.region import Region
from .solution import (
    LEAST_QUICK_SINE,
    Facts,
    Solution,
    covariance,
    inverse_of_gram,
    lifted,
    loses_accuracy,
    rcond_of_gram,
    report,
    solve_by_gradient,
    solve_orthogonally,
    unmet,
)
from .sums import DOUBLED_SUMS, gram_scale, pair, stored_fault


class _Accumulated(NamedTuple):
    """An accumulator's state, and the arguments of `solve`. Those that do not apply are None."""

    gram: Doubled
    moment: Doubled
    squares: Doubled
    n_obs: Array
    weight_sum: Array
    invalid: Array
    root: Array
    root_rhs: Array
    root_squares: Array
    rcond: Array
    absolute: Array  # whether the errors are known
    C: Array
    d: Array

    @classmethod
    def of(cls, tile: Tile) -> "_Accumulated":
        return named(cls, tile | {key: pair(tile, key) for key in DOUBLED_SUMS})

    def gradient(self, params: Array) -> Doubled:
        high, low = self.gram
        return self.moment.minus(exact_apply(high, params, gram_scale(high)).plus(doubled(apply(low, params))))

    def solve(self, cov: Array, start: Array, steps: int) -> Solution:
        start = spread(start, max(array.shape[-1] for array in (start, cov, self.moment.high)))
        params = solve_by_gradient(cov, start, lambda point: self.gradient(point).rounded(), steps)
        gradient = self.gradient(params)
        chi2 = self.squares.minus(exact_dot(params, self.moment.plus(gradient), gram_scale(self.gram.high))).rounded()
        return Solution(params, namespace(chi2).where(chi2 < 0, 0.0, chi2), gradient.rounded())

    def as_rows(self, point: Array | None, facts: Facts) -> Rows:
        """Rows that have the sums' own χ² and gradient at this point, or at zero."""
        gram, floor = self.gram.high, rcond_of_gram(self.gram.high, self.rcond)
        root, inverse = square_root(gram, floor), inverse_of_gram(gram, self.rcond, None)
        point = namespace(gram).zeros_like(self.moment.high) if point is None else point
        gradient, basic = self.gradient(point), basic_inverse(root, floor)
        chi2 = self.squares.minus(exact_dot(point, self.moment.plus(gradient), gram_scale(gram))).rounded()
        residual = apply(basic.q, apply_transposed(basic.w, gradient.rounded()))
        rest = namespace(chi2).where(chi2 > dot(residual, residual), chi2 - dot(residual, residual), 0.0)
        is_inaccurate = loses_accuracy(inverse, from_gram=True) | _hides_rank(inverse, self.gram, self.rcond)
        return Rows(root, apply(root, point) + residual, facts, floor, rest, is_inaccurate)


def solve_quickly(tile: Tile) -> Tile:
    sums = _Accumulated.of(tile)
    cov, reliable = invert_normal(sums.gram.high)
    xp, (params, chi2, *_) = namespace(cov), sums.solve(cov, apply(cov, sums.moment.high), 1)
    status = first_status([(sums.invalid > 0, Status.INVALID_INPUT), (sums.n_obs == 0, Status.NO_DATA)], chi2)
    outputs = summarise(
        status, stored_fault(sums.invalid), params, chi2, sums.n_obs, xp.full_like(status, cov.shape[0], dtype=xp.int32)
    )
    outputs |= factored(cov) | {"scatter": scatter_of(chi2, outputs["dof"], sums.absolute)}
    is_inaccurate = ~(reliable & xp.isfinite(chi2)) | (sums.rcond > LEAST_QUICK_SINE)
    pending = xp.astype(is_inaccurate & (status == 0), xp.int8)
    return outputs | {"weight_sum": sums.weight_sum, "pending": pending}


@dataclass(frozen=True)
class Solving:
    """The kernel for any rank and any constraints."""

    as_complex: bool
    by_root: bool

    def __call__(self, tile: Tile) -> Tile:
        sums = _Accumulated.of(tile)
        n, rcond = sums.gram.high.shape[0], sums.rcond
        constraints = real_constraints(sums.C, sums.d, [self.as_complex] * (n // (1 + self.as_complex)))
        matrix, targets = (None, None) if constraints is None else constraints[:2]
        if self.by_root:
            inverse = pseudo_inverse(sums.root, rcond, matrix, lengths=lengths_under(norms(sums.root), matrix))
            solution = solve_orthogonally(inverse, sums.root, sums.root_rhs, targets)
            chi2 = solution.chi2 * solution.unit * solution.unit + sums.root_squares
            solution = solution._replace(chi2=chi2, unit=1.0)
            is_inaccurate = loses_accuracy(inverse, from_gram=False)
        else:
            inverse = inverse_of_gram(sums.gram.high, rcond, matrix)
            solution = sums.solve(covariance(inverse), lifted(inverse, targets, rcond), 4)
            is_inaccurate = loses_accuracy(inverse, from_gram=True) | _hides_rank(inverse, sums.gram, rcond)
        weights = Weights(None, sums.n_obs, stored_fault(sums.invalid))
        weights = weights.with_faults([(invalid_constraints(sums.C, sums.d), Fault.CONSTRAINTS)])
        facts = Facts(sums.n_obs, weights.fault, sums.absolute)
        length = namespace(rcond).sqrt(sums.squares.high)
        failures = []
        if constraints is not None:
            root = sums.root if self.by_root else square_root(sums.gram.high, rcond_of_gram(sums.gram.high, rcond))
            failures = unmet(inverse, constraints, solution, root, facts, length, rcond)
        outputs = report(inverse, solution, facts, is_inaccurate, failures)
        outputs["weight_sum"] = spread(sums.weight_sum, outputs["chi2"].shape[0])
        outputs["pending"] = namespace(rcond).zeros_like(outputs["status"])
        return outputs


@dataclass(frozen=True)
class SolvingWithin:
    """The same within bounds and inequalities. A root of the normal matrix stands for the rows."""

    as_complex: bool
    by_root: bool

    def __call__(self, tile: Tile) -> Tile:
        sums = _Accumulated.of(tile)
        gram, rcond = sums.gram.high, sums.rcond
        region = Region.of(tile, sums.C, [self.as_complex] * (gram.shape[0] // (1 + self.as_complex)))
        weights = Weights(None, sums.n_obs, stored_fault(sums.invalid)).with_faults(region.faults)
        facts = Facts(sums.n_obs, weights.fault, sums.absolute)
        if self.by_root:
            outputs = solve_within(Rows(sums.root, sums.root_rhs, facts, rcond, sums.root_squares), region, tile)
        else:
            # The second search starts from the first one's end, where the doubled sums give the gradient and χ².
            is_known = FOUND + "params" in tile
            first = (
                {"params": tile[FOUND + "params"]} if is_known else solve_within(sums.as_rows(None, facts), region, {})
            )
            point = finite_or_zero(first["params"])
            outputs = solve_within(sums.as_rows(point, facts), region, tile | {"start": point})
        return outputs | {"weight_sum": spread(sums.weight_sum, outputs["chi2"].shape[0])}


def _hides_rank(inverse: PseudoInverse, gram: Doubled, rcond: Array) -> Array:
    """Whether the sums, in doubled precision, see a direction that their rounded form took for null."""
    xp, scale = namespace(inverse.w), gram_scale(gram.high)[:, None, :]
    vectors = inverse.null_space
    images = sliced_product(inner, slices(gram.high / scale), slices(vectors * scale)).rounded()
    images = images + times(gram.low, vectors)
    # Rounding has turned the vectors a little toward directions that are determined. That share is taken out.
    turned = times(transpose(inverse.w), images)
    squares = dot(vectors, images) - 1.1 * dot(turned, turned)
    allowed = 4 * rcond * norms(vectors * scale)
    return xp.any(squares > allowed * allowed, axis=0) | ~xp.all(xp.isfinite(diagonal(gram.high)), axis=0)
