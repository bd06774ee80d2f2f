"""Each loss as a weighted least-squares problem about the current values."""

from collections.abc import Callable
from typing import NamedTuple

from .._backend import Array, Namespace, namespace
from .._linalg.stacks import dot, epsilon, limits
from .problem import Problem


class Terms(NamedTuple):
    residual: Array  # weighted, so that with the weighted Jacobian it gives the gradient
    root: Array | None  # what the rows of the Jacobian are multiplied by
    costs: Array | None  # of each observation; None where it is the squared residual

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
LOSSES = ("linear", *ROBUST, "poisson")


def terms(loss: str, values: Array, problem: Problem, curvature_floor: Array | float | None = None) -> Terms:
    """`curvature_floor` is the least curvature that a robust loss is credited with, as a fraction of its slope.

    At 1, the default, a step is that of reweighted least squares, which is safe and slow. Near 0 it is Newton's.
    """
    root = problem.root
    if loss == "poisson":
        return _poisson(values, problem.y, root)
    residual = problem.y - values if root is None else (problem.y - values) * root
    if loss == "linear":
        return Terms(residual, root, None)
    xp, scale, floor = namespace(residual), problem.loss_scale, 1.0 if curvature_floor is None else curvature_floor
    cost, slope, curvature = ROBUST[loss](xp, (residual / scale) ** 2)
    weight = xp.sqrt(xp.maximum(curvature, floor * slope + float(limits(slope).tiny)))
    return Terms(residual * slope / weight, weight if root is None else weight * root, cost * (scale * scale))


def _poisson(values: Array, counts: Array, root: Array | None) -> Terms:
    """The deviance, with Fisher's weights. Below a floor it goes on as a parabola, so any value has a cost."""
    xp = namespace(values)
    seen = counts > 0
    # Under no count the parabola's bottom is at 0, and it changes the deviance by less than the floor.
    floor = xp.where(seen, xp.full_like(counts, float(limits(values).tiny) ** 0.25), epsilon(values) ** (2 / 3))
    mean = xp.where(values < floor, floor, values)
    ratio = mean / xp.where(seen, counts, 1.0)
    weight = 1 / xp.sqrt(mean)
    below = (values - mean) * weight
    costs = 2 * xp.where(seen, counts * (ratio - 1 - xp.log(ratio)), mean)
    costs = costs + below * (values + mean - 2 * counts) * weight
    if root is not None:
        weight, costs = weight * root, costs * (root * root)
    return Terms((counts - values) * weight, weight, costs)
