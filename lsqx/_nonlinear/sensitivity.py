"""How a solution varies with the inputs, by the implicit function theorem, for backends that differentiate."""

from dataclasses import dataclass
from typing import Any

from .._backend import Array, Rule, Tile, backend_of, namespace
from .._linalg.cholesky import cholesky_upper, solve_lower, solve_upper
from .._linalg.pseudo_inverse import constraint_normals
from .._linalg.stacks import (
    apply,
    apply_transposed,
    as_number,
    diagonal,
    diagonal_matrix,
    epsilon,
    identity,
    nonzero_or_one,
    norms,
    outer,
    spread,
    times,
    transpose,
)
from .._result.outputs import with_scaled_cov
from .careful import examine, multipliers
from .objective import Objective, total_cost, within_bounds
from .verdict import noise_variance, on_bounds


def solution_rules(objective: Objective) -> tuple[Rule, ...]:
    """Three rules, so that a derivative pays only for the outputs that it uses."""
    return (
        Rule(("params",), _Params(objective)),
        Rule(("chi2", "weight_sum"), _Misfit(objective), needs=("params",)),
        Rule(("cov", "multipliers"), _Errors(objective), needs=("params",)),
    )


@dataclass(frozen=True)
class _Params:
    """One Newton step, with the full Hessian, from the solution at `anchor` toward the one at `tile`."""

    objective: Objective

    def __call__(self, solved: Tile, anchor: Tile, tile: Tile) -> Tile:
        objective, params = self.objective, solved["params"]
        backend: Any = backend_of(params)
        xp, before, after = backend.xp, objective.prepare(anchor)[0], objective.prepare(tile)[0]

        def half_cost(data: Tile) -> Any:
            return lambda point: total_cost(objective.terms(point, data)) / 2

        held, shift = self._held(params, before, after)
        hessian = backend.hessian(half_cost(before), params)
        scale = xp.sqrt(nonzero_or_one(xp.abs(backend.stop_gradient(diagonal(hessian)))))
        force = -backend.gradient(half_cost(after), params)
        normals = None
        if "C" in tile:
            rcond = xp.full_like(scale[0], 100 * epsilon(scale))
            normals, lift, _ = constraint_normals(xp.where(held, 0.0, before["C"]) / scale, rcond)
            lift = lift / scale[:, None, :]
            balanced = xp.where(held, 0.0, -backend.gradient(half_cost(before), params))
            force = force - apply_transposed(after["C"], apply_transposed(lift, balanced))
            shift = shift + apply(lift, after["d"] - apply(after["C"], params + shift))
        if "C" in tile or objective.pinned(before) is not None:
            force = force - apply(xp.where(held[:, None, :], 0.0, hessian), shift)
        free = ~held[:, None, :] & ~held[None, ...]
        matrix = xp.where(free, hessian, 0.0) / outer(scale, scale) + diagonal_matrix(as_number(held, params))
        if "null_space" in solved:
            # Any curvature will do along what the data leave free, since no force acts there.
            vectors = backend.stop_gradient(xp.where(held[:, None, :], 0.0, solved["null_space"])) * scale[:, None, :]
            vectors = vectors / nonzero_or_one(norms(vectors))
            matrix = matrix + times(vectors, transpose(vectors))
        return {"params": shift + _solve_along(matrix, xp.where(held, 0.0, force) / scale, normals) / scale}

    def _held(self, params: Array, before: Tile, after: Tile) -> tuple[Array, Array]:
        """The unknowns that are fixed or on a bound, and how far they move with what holds them."""
        xp, fixed = namespace(params), self.objective.pinned({"p0": params})
        held, target = xp.zeros_like(params, dtype=xp.bool), params
        if "lower" in before:
            held = on_bounds(params, before)
            target = xp.where(params <= before["lower"], after["lower"], xp.where(held, after["upper"], params))
        if fixed is not None:
            inside = within_bounds(before["p0"], before) == before["p0"]
            held, target = held | fixed, xp.where(fixed & inside, after["p0"], target)
        return held, target - params


def _solve_along(matrix: Array, force: Array, normals: Array | None) -> Array:
    """matrix⁻¹ force, within the directions that are orthogonal to `normals`."""
    xp, n = namespace(matrix), matrix.shape[0]
    if normals is not None:
        across = times(normals, transpose(normals))
        along = identity(n, matrix) - across
        matrix, force = times(along, times(matrix, along)) + across, apply(along, force)
    # A Hessian that is not positive definite gives no derivative, and must give no NaN either.
    definite = xp.all(diagonal(cholesky_upper(backend_of(matrix).stop_gradient(matrix))) > 0, axis=0)
    upper = cholesky_upper(xp.where(definite, matrix, identity(n, matrix)))
    return solve_upper(upper, solve_lower(upper, xp.where(definite, force, 0.0)[:, None, :]))[:, 0, :]


@dataclass(frozen=True)
class _Misfit:
    objective: Objective

    def __call__(self, solved: Tile, anchor: Tile, tile: Tile) -> Tile:
        data, weighed = self.objective.prepare(tile)
        chi2 = self.objective.chi2(self.objective.values(tile["params"], data), data)
        return {"chi2": chi2, "weight_sum": weighed.total(chi2)}


@dataclass(frozen=True)
class _Errors:
    objective: Objective

    def __call__(self, solved: Tile, anchor: Tile, tile: Tile) -> Tile:
        objective, params = self.objective, spread(tile["params"], solved["status"].shape[0])
        data = objective.prepare(tile)[0]
        local = objective.linearise(params, data, 0.0)
        # From the rows themselves, since a triangular factor has no derivative where the rank is deficient.
        examined = examine(objective, local.rows(), params, data)
        root, cost = examined.inverse.w, local.cost()
        variance = noise_variance(objective, tile, cost, solved["dof"])
        outputs = with_scaled_cov({"cov": times(root, transpose(root)), "cov_scale": variance, "chi2": cost})
        return outputs | {"multipliers": multipliers(objective, params, data, examined)}
