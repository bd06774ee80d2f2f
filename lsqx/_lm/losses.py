"""Each loss as a weighted least-squares problem about the current values."""

from collections.abc import Callable
from typing import NamedTuple

from .._backend import Array, Namespace, backend_of, namespace
from .._linalg.stacks import dot, epsilon, limits
from .problem import Problem

_FEW_COUNTS = 3  # expected in a bin, below which its information is more and more the observed one
_WALL_POWER = 2 / 3  # of the precision: the counts within which an empty bin's cost turns upward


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


def terms(loss: str, values: Array, problem: Problem, smoothing: Array | None = None) -> Terms:
    """With `smoothing`, in (0, 1], the loss is made easier to step on. Without it, the weights give the covariance.

    A robust loss is credited with a curvature of at least that share of its slope. At 1 a step is that of reweighted
    least squares, which is safe and slow, and near 0 it is Newton's. For Poisson's, it is the softness of the wall.
    """
    root = problem.root
    if loss == "poisson":
        return _poisson(values, problem.y, root, smoothing)
    if loss == "linear":
        return Terms(problem.y - values if root is None else (problem.y - values) * root, root, None)
    xp, (residual, cost, slope, curvature) = namespace(values), robust_parts(loss, values, problem)
    least = (0.0 if smoothing is None else smoothing) * slope + float(limits(values).tiny)
    weight = xp.sqrt(xp.maximum(curvature, least))
    return Terms(residual * slope / weight, weight if root is None else weight * root, cost)


def curvature(loss: str, values: Array, problem: Problem) -> Array:
    """The second derivative of half of each observation's cost by its value. `terms` keeps that above zero."""
    xp = namespace(values)
    if loss == "poisson":
        floor = _floor(values, problem.y)
        own = xp.where(values < floor, 1 / floor, problem.y / xp.maximum(values, floor) ** 2)
    else:
        own = robust_parts(loss, values, problem)[3] if loss in ROBUST else xp.ones_like(problem.y)
    return own if problem.root is None else own * problem.root * problem.root


def robust_parts(loss: str, values: Array, problem: Problem) -> tuple[Array, Array, Array, Array]:
    """For each observation: the weighted residual, its cost, ρ′, and the curvature."""
    xp, scale, bounds = namespace(values), problem.loss_scale, limits(values)
    most = scale * float(bounds.max * bounds.eps) ** 0.5  # a fill value's square must not overflow
    residual = xp.minimum(xp.maximum(terms("linear", values, problem).residual, -most), most)
    cost, slope, curvature = ROBUST[loss](xp, (residual / scale) ** 2)
    return residual, cost * (scale * scale), slope, curvature


def is_saturated(loss: str, values: Array, problem: Problem) -> Array | bool:
    """Whether every observation lies where a robust loss has no curvature left, so that none holds the curve."""
    if loss not in ROBUST:
        return False
    curves = robust_parts(loss, values, problem)[3] > 0
    return ~namespace(values).any(curves if problem.root is None else curves & (problem.root > 0), axis=0)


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


def chi2(loss: str, values: Array, problem: Problem, parts: Terms | None = None) -> Array:
    """What a `Fit` reports: the sum of squares, or the deviance without its wall. Any `parts` have no smoothing."""
    if loss != "poisson":
        return terms("linear", values, problem).cost()
    xp, parts = namespace(values), parts or terms(loss, values, problem)
    return xp.sum(xp.where(parts.walled, 0.0, parts.costs), axis=0)
