"""The full Hessian of half the cost at a solution, which is most of the work of a derivative through a fit."""

from collections.abc import Callable
from dataclasses import dataclass

from .._backend import Array, Tile, backend_of, namespace
from .._linalg.stacks import dot, epsilon, finite_or_zero, spread
from .._model.curve import Bends
from . import losses
from .objective import Objective
from .problem import Inputs, Problem


def half_cost(objective: Objective, problem: Problem) -> Callable[[Array], Array]:
    return lambda point: objective.cost(point, problem) / 2


@dataclass(frozen=True)
class Hessian:
    """From a record's second derivatives or, without those, by the backend's own differentiation."""

    objective: Objective
    bends: Bends | None = None

    def __call__(self, tile: Tile) -> Tile:
        inputs = Inputs.of(tile)
        params, problem = spread(tile["params"], inputs.problems), self.objective.prepare(inputs)[0]
        if self.bends is None:
            return {"hessian": backend_of(params).hessian(half_cost(self.objective, problem), params)}
        return {"hessian": _from_bends(self.objective, self.bends, params, problem)}


def _from_bends(objective: Objective, bends: Bends, params: Array, problem: Problem) -> Array:
    xp, n = namespace(params), params.shape[0]
    curve, slopes, second = bends(params, problem.model)
    values = objective.real_rows(curve, problem)
    parts, curvature = losses.terms(objective.loss, values, problem), losses.curvature(objective.loss, values, problem)
    pull = parts.residual if parts.root is None else parts.residual * parts.root

    def rows(field: Array) -> Array:
        return objective.real_rows(finite_or_zero(field), problem)

    def is_level(field: Array) -> Array:
        sizes = xp.abs(finite_or_zero(field) + xp.zeros_like(spread(curve, params.shape[-1])))
        return sizes <= epsilon(params) * xp.max(sizes, axis=0)

    def bend(i: int, j: int) -> Array:
        """One that overflows is zero only where the model has levelled off. Elsewhere it spoils the Hessian."""
        field = xp.where(is_level(slopes[i]) | is_level(slopes[j]), finite_or_zero(second[i, j]), second[i, j])
        return objective.real_rows(field, problem)

    def entry(i: int, j: int) -> Array:
        total = dot(curvature * rows(slopes[i]), rows(slopes[j]))
        return total - dot(pull, bend(i, j)) if (i, j) in second else total

    return xp.stack([xp.stack([entry(min(i, j), max(i, j)) for j in range(n)]) for i in range(n)])


def is_finite(solved: Tile) -> Array:
    xp = namespace(solved["hessian"])
    return xp.all(xp.isfinite(solved["hessian"]), axis=(0, 1))
