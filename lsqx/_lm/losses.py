"""Each loss as a weighted least-squares problem about the current values."""

from collections.abc import Callable
from typing import NamedTuple

from .._backend import Array, Namespace, backend_of, namespace
from .._linalg.stacks import dot, epsilon, limits, nonzero_or_one
from .known.densities import Density, Slopes
from .problem import Problem

_FEW_COUNTS = 3  # expected in a bin, below which its information is more and more the observed one
# Of a likelihood. With less, a step might take for free a direction that the errors take for determined.
_LEAST_SMOOTHING = 0.03
_WALL_POWER = 2 / 3  # of the precision: the counts within which an empty bin's cost turns upward


Loss = str | Density


class Terms(NamedTuple):
    residual: Array  # weighted, so that with the weighted Jacobian it gives the gradient
    root: Array | None  # what the rows of the Jacobian are multiplied by
    costs: Array | None  # of each observation; None where it is the squared residual
    walled: Array | None = None  # the empty bins whose expected counts are held up at zero

    def is_walled(self) -> Array | None:
        return None if self.walled is None else namespace(self.walled).any(self.walled, axis=0)

    def cost(self) -> Array:
        return (
            dot(self.residual, self.residual) if self.costs is None else namespace(self.costs).sum(self.costs, axis=0)
        )


def _soft_l1(xp: Namespace, z: Array) -> tuple[Array, Array, Array]:
    root = xp.sqrt(1 + z)
    return 2 * z / (1 + root), 1 / root, 1 / (root * (1 + z))


def _huber(xp: Namespace, z: Array) -> tuple[Array, Array, Array]:
    root = xp.sqrt(xp.where(z > 1, z, 1.0))
    return xp.where(z > 1, 2 * root - 1, z), 1 / root, xp.astype(z <= 1, z.dtype)


def _cauchy(xp: Namespace, z: Array) -> tuple[Array, Array, Array]:
    slope = 1 / (1 + z)
    return xp.log1p(z), slope, slope * (2 * slope - 1)


def _arctan(xp: Namespace, z: Array) -> tuple[Array, Array, Array]:
    slope = 1 / (1 + z * z)
    return xp.atan(z), slope, slope * (4 * slope - 3)


# For z, a squared residual: ρ(z), ρ′(z), and the curvature ρ′ + 2zρ″.
ROBUST: dict[str, Callable[[Namespace, Array], tuple[Array, Array, Array]]] = {
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": _cauchy,
    "arctan": _arctan,
}
LEVELLING = ("cauchy", "arctan")  # they are not convex, so their costs have shoulders
LOSSES = ("linear", *ROBUST, "poisson")


def is_likelihood(loss: Loss) -> bool:
    """Then it tells the noise, and its cost has no unit."""
    return loss == "poisson" or isinstance(loss, Density)


def terms(loss: Loss, values: Array, problem: Problem, smoothing: Array | None = None) -> Terms:
    """With `smoothing`, in (0, 1], the loss is made easier to step on. Without it, the weights give the covariance.

    A robust loss is credited with a curvature of at least that share of its slope. At 1 a step is that of reweighted
    least squares, which is safe and slow, and near 0 it is Newton's. For Poisson's, it is the softness of the wall.
    """
    root = problem.root
    if isinstance(loss, Density):
        return _of_density(loss, values, problem, smoothing)
    if loss == "poisson":
        return _poisson(values, problem.y, root, smoothing)
    if loss == "linear":
        return Terms(problem.y - values if root is None else (problem.y - values) * root, root, None)
    xp, (residual, cost, slope, curvature) = namespace(values), robust_parts(loss, values, problem)
    least = (0.0 if smoothing is None else smoothing) * slope + float(limits(values).tiny)
    weight = xp.sqrt(xp.maximum(curvature, least))
    return Terms(residual * slope / weight, weight if root is None else weight * root, cost)


def curvature(loss: Loss, values: Array, problem: Problem) -> Array:
    """The second derivative of half of each observation's cost by its value. `terms` keeps that above zero."""
    xp = namespace(values)
    if isinstance(loss, Density):
        own = _slopes(loss, values, problem)[0].curvature
    elif loss == "poisson":
        floor = _floor(values, problem.y)
        own = xp.where(values < floor, 1 / floor, problem.y / xp.maximum(values, floor) ** 2)
    else:
        own = robust_parts(loss, values, problem)[3] if loss in ROBUST else xp.ones_like(problem.y)
    return own if problem.root is None else own * problem.root * problem.root


def robust_parts(loss: Loss, values: Array, problem: Problem) -> tuple[Array, Array, Array, Array]:
    """For each observation: the weighted residual, its cost, ρ′, and the curvature."""
    assert isinstance(loss, str)
    xp, scale, bounds = namespace(values), problem.loss_scale, limits(values)
    most = scale * float(bounds.max * bounds.eps) ** 0.5  # a fill value's square must not overflow
    residual = xp.minimum(xp.maximum(terms("linear", values, problem).residual, -most), most)
    cost, slope, curvature = ROBUST[loss](xp, (residual / scale) ** 2)
    return residual, cost * (scale * scale), slope, curvature


def is_saturated(loss: Loss, values: Array, problem: Problem) -> Array | bool:
    """Whether every observation lies where a robust loss has no curvature left, so that none holds the curve."""
    if loss not in ROBUST:
        return False
    curves = robust_parts(loss, values, problem)[3] > 0
    return ~namespace(values).any(curves if problem.root is None else curves & (problem.root > 0), axis=0)


def _slopes(loss: Density, values: Array, problem: Problem) -> tuple[Slopes, list[Array]]:
    """With zero for what is missing; and the model's values and the loss's arrays, as they were used."""
    xp, given = namespace(values), [problem.y, values, *(problem.model[key] for key in loss.keys)]
    if problem.root is None:
        return loss.slopes(problem.model, *given), given[1:]
    if loss.is_reversible:  # a NaN that is masked would still flow back
        given = [xp.where(problem.root > 0, array, 1.0) for array in given]
    return Slopes(*(xp.where(problem.root > 0, part, 0.0) for part in loss.slopes(problem.model, *given))), given[1:]


def _of_density(loss: Density, values: Array, problem: Problem, smoothing: Array | None) -> Terms:
    """An observation's weight is its information. If that is not known, the curvature and the squared score both
    have it as their average, and the second is never negative."""
    xp, root, ((cost, score, curvature), given) = namespace(values), problem.root, _slopes(loss, values, problem)
    information, squares = loss.information(*given), score * score
    if information is None and smoothing is not None:
        # Where the cost bends down, the parabola that has its slope here and its minimum at y is a safe one.
        miss = problem.y - values
        safe = xp.where(score * miss > 0, score / xp.where(miss == 0, 1.0, miss), squares)
        information = xp.where(curvature > 0, curvature, (smoothing + _LEAST_SMOOTHING) * safe)
    elif information is None:
        # The least share of the squared scores that leaves no weight negative; or all, if nothing curves.
        needed = xp.max(xp.where(curvature < 0, -curvature / nonzero_or_one(squares - curvature), 0.0), axis=0)
        information = curvature + xp.where(xp.any(curvature > 0, axis=0), needed, 1.0) * (squares - curvature)
    # Fisher's information vanishes only with the score.
    least = (0.0 if loss.is_named else epsilon(values) * squares / (1 + xp.abs(cost))) + float(limits(values).tiny)
    weight = xp.sqrt(xp.where(information > least, information, least))
    if root is None:
        return Terms(score / weight, weight, cost + xp.zeros_like(problem.y))
    return Terms(score / weight * root, xp.where(root > 0, weight * root, 0.0), cost * (root * root))


def hardest_wall(like: Array) -> float:
    return float(epsilon(like) ** _WALL_POWER)


def _poisson(values: Array, counts: Array, root: Array | None, softness: Array | None) -> Terms:
    """The deviance. Near zero it goes on as a parabola, so any value has a cost.

    In an empty bin that parabola is a wall, on which the minimum often rests.
    """
    backend, seen, hardest = backend_of(values), counts > 0, hardest_wall(values)
    xp = backend.xp
    # Half the passes over the data serve values near zero. On a GPU, asking whether there are any costs more.
    if not backend.is_gpu and backend.surely_all(values > (hardest if softness is None else hardest + softness)):
        parts = _deviance(values, values, counts, softness)._replace(walled=xp.zeros_like(values[:1, :], dtype=xp.bool))
        mean = values
    else:
        floor = _floor(values, counts)
        mean = xp.maximum(values, floor)
        variance = mean if softness is None else xp.maximum(mean, xp.where(seen, 0.0, softness))
        at_floor, weight, costs, _ = _deviance(mean, variance, counts, softness)
        below = (values - mean) * weight
        residual = at_floor - below
        parts = Terms(residual, weight, costs - below * (at_floor + residual), ~seen & (values < floor))
    if softness is None:
        weight = xp.sqrt(_information(mean, counts))
        parts = parts._replace(residual=parts.residual * parts.root / weight, root=weight)
    if root is None:
        return parts
    return Terms(parts.residual * root, parts.root * root, parts.costs * (root * root), parts.walled & (root > 0))


def _floor(values: Array, counts: Array) -> Array:
    """The mean below which the deviance goes on as a parabola."""
    xp = namespace(values)
    return xp.where(counts > 0, xp.full_like(counts, float(limits(values).tiny) ** 0.25), hardest_wall(values))


def _deviance(mean: Array, variance: Array, counts: Array, softness: Array | None) -> Terms:
    """Poisson's deviance, for positive means. The `softness` in an empty bin keeps its cost above zero."""
    xp, seen = namespace(mean), counts > 0
    # Divisions take most of a kernel's time, so there are only these two.
    weight, ratio = 1 / xp.sqrt(variance), mean / xp.where(seen, counts, 1.0)
    halves = xp.where(seen, counts * (ratio - 1 - xp.log(ratio)), mean if softness is None else mean + softness / 2)
    return Terms((counts - variance) * weight, weight, 2 * halves)


def _information(mean: Array, counts: Array) -> Array:
    """Fisher's, 1 / mean, has no limit in an empty bin. The observed one has, and is the same on average."""
    share, fisher = namespace(mean).where(mean < _FEW_COUNTS, mean * (1 / _FEW_COUNTS), 1.0), 1 / mean
    return (share + (1 - share) * counts * fisher) * fisher


def chi2(loss: Loss, values: Array, problem: Problem, parts: Terms | None = None) -> Array:
    """What a `Fit` reports: the sum of squares, or a likelihood's cost with no wall. Any `parts` have no smoothing."""
    if not is_likelihood(loss):
        return terms("linear", values, problem).cost()
    xp, parts = namespace(values), parts or terms(loss, values, problem)
    return xp.sum(parts.costs if parts.walled is None else xp.where(parts.walled, 0.0, parts.costs), axis=0)
