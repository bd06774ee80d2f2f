"""One problem's part in a joint fit: with the shared unknowns held it is solved, and its own are then eliminated.

With J = [own | shared], the own unknowns follow a change in the shared ones by −K, where K = own⁺ · shared. What is
left of the shared columns is P = shared − own · K. Summed over the problems, PᵀP and Pᵀr are the shared system.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._backend import Array, Kernel, Tile, as_tile, backend_of, namespace, tree_map
from ..._driver import Rule
from ..._inputs.constraints import Bounds, within
from ..._linalg.cholesky import cholesky_upper, solve_lower, solve_upper
from ..._linalg.pseudo_inverse import basic_inverse
from ..._linalg.semidefinite import least_ridge
from ..._linalg.stacks import (
    as_number,
    diagonal,
    dot,
    epsilon,
    finite_or_zero,
    join,
    nonzero_or_one,
    norms,
    outer,
    spread,
    times,
    transpose,
)
from ..._model.curve import Curve, Linearised, stacked_columns
from ..._result.status import Fault, Status, has_no_answer, is_minimum
from .. import losses
from ..careful.edges import as_start, just_inside
from ..careful.nudges import nudge_from, nudged, turned_inward
from ..iteration.dropped import lacks_slopes
from ..linearisation import Linearisation
from ..objective import Objective
from ..problem import Inputs, Problem
from ..rank import rcond_of
from ..scatter import for_errors, known_noise

SUM = "sum of "  # before the keys of the outputs that are added up over the problems
_OPEN = {"lower": -np.inf, "upper": np.inf}
_WALL = 1e-6  # counts: as hard a wall for Poisson's loss as normal equations bear

Blocks = list[tuple[list[Array], Array]]  # the columns and the residuals, of the data and of any prior


class Sums(NamedTuple):
    """If the tile has a `basis`, the first two are of P times that."""

    matrix: Array  # PᵀP
    descent: Array  # Pᵀr
    squares: Array  # of the shared columns, as they were
    inside_squares: Array  # of those that the sums were made with: for errors, a lost one is taken from just inside
    blur: Array  # what rounding may have added to the diagonal of PᵀP
    cost: Array
    y_squares: Array
    own_terms: Array  # the squared size of the eliminated unknowns' terms
    dof: Array
    pulls: Array  # the fields of a `Pulls`, where the errors are Huber's


def with_common(is_shared: tuple[bool, ...], common: Array, params: Array) -> Array:
    backend = backend_of(params)
    return backend.xp.where(backend.constant([[flag] for flag in is_shared], params, backend.xp.bool), common, params)


@dataclass(frozen=True)
class OnCommon(Curve):
    """It reads the shared unknowns from the tile, so that a compiled kernel works out what they decide only once."""

    curve: Curve
    is_shared: tuple[bool, ...]

    def __post_init__(self) -> None:
        vars(self).update(self.curve.facts)

    def unguarded(self) -> Curve:
        return replace(self, curve=self.curve.unguarded())

    def cheaper(self) -> Curve:
        return replace(self, curve=self.curve.cheaper())

    def values(self, params: Array, tile: Tile) -> Array:
        return self.curve.values(with_common(self.is_shared, tile["common"], params), tile)

    def linearise(self, params: Array, tile: Tile, bounds: Bounds | None) -> Linearised:
        return self.curve.linearise(with_common(self.is_shared, tile["common"], params), tile, bounds)


def _columns(jacobian: Array) -> list[Array]:
    return [jacobian[:, i, :] for i in range(jacobian.shape[1])]


def blocks_of(linear: Linearisation) -> Blocks:
    return [(_columns(part.jacobian()), part.terms.residual) for part in linear.parts]


def gram_of(blocks: Blocks, basis: Array | None = None) -> Array:
    """Of [J · basis | r]."""
    if basis is not None:
        blocks = [(_columns(times(stacked_columns(columns, rest), basis)), rest) for columns, rest in blocks]
    first, *others = (backend_of(residual).gram([*columns, residual]) for columns, residual in blocks)
    return sum(others, first)


def _is_on_kink(gram: Array, cost: Array, problem: Problem) -> Array:
    """The unknowns that still have a slope at a minimum. A kink holds them, as a bound does."""
    n, eps = gram.shape[0], epsilon(cost)
    return gram[:, n, :] ** 2 > diagonal(gram[:, :n, :]) * eps**0.5 * (cost + eps * problem.y_squares)


def _beside_own_cusps(objective: Objective, params: Array, is_lost: Array, problem: Problem) -> Array:
    xp, start = namespace(params), within(problem.bounds, problem.p0)
    guess = xp.ones_like(params)
    guess = guess if problem.bounds is None else turned_inward(guess, params, problem.bounds)
    sized = nudged(objective, nudge_from(params, is_lost & (start == 0), guess), problem)
    return just_inside(params, is_lost, xp.where(start == 0, as_start(sized), start), problem.bounds)[0]


def _with_edges(
    objective: Objective, linear: Linearisation, params: Array, inside: Array, known: Array | None, problem: Problem
) -> Linearisation:
    """A column that is lost on a cusp is taken from just inside, or the others' errors would be those with it fixed."""
    found = finite_or_zero(for_errors(objective, inside, problem, known)[0].jacobian())
    columns = _columns(namespace(params).where(inside != params, found, linear.jacobian()))
    return linear._replace(columns=columns, factors=None, sparsity=None)


@dataclass(frozen=True)
class Elimination:
    objective: Objective  # in which the shared unknowns are free
    is_shared: tuple[bool, ...]
    for_errors: bool  # and not for a step: no bound holds an unknown, and the loss is not eased
    by_qr: bool = False  # as the problem itself was solved

    def holding(self, tile: Tile) -> Tile:
        """The problem whose shared unknowns start at their present values, and have no bounds."""
        xp, p0 = namespace(tile["p0"]), with_common(self.is_shared, tile["common"], tile["p0"])
        # A NaN stays, and makes that problem invalid.
        opened = {key: xp.where(xp.isnan(tile[key]), tile[key], side) for key, side in _OPEN.items() if key in tile}
        return tile | {"p0": p0} | {key: with_common(self.is_shared, value, tile[key]) for key, value in opened.items()}

    def __call__(self, tile: Tile, params: Array, solved: Tile) -> Tile:
        counts, dof = ~has_no_answer(solved["status"]), solved["dof"]
        objective, backend, n = self.objective, backend_of(params), params.shape[0]
        xp, places = backend.xp, np.flatnonzero(self.is_shared)
        problem = objective.with_y_squares(objective.prepare(Inputs.of(tile))[0])
        params = with_common(self.is_shared, tile["common"], xp.where(counts, params, problem.p0))
        known, pulls = known_noise(objective, Inputs.of(tile).weighting.is_absolute, params[0, :]), None
        if self.for_errors:
            linear, pulls = for_errors(objective, params, problem, known)
        else:
            linear = objective.linearise(params, problem, self._smoothing(tile))
        blocks = blocks_of(linear)
        gram = xp.where(counts, gram_of(blocks)[:n, ...], 0.0)
        held = backend.constant([[flag] for flag in self.is_shared], params, xp.bool)
        if (fixed := objective.held(problem)) is not None:
            held = held | fixed
        if problem.bounds is not None and not self.for_errors:
            held = held | problem.bounds.touches(params)
        squares = diagonal(gram)
        if self.for_errors and objective.linear != objective.free:
            is_lost = counts & (squares == 0)
            inside = _beside_own_cusps(objective, *tree_map(backend.stop_gradient, (params, is_lost & ~held, problem)))
            inside = xp.where(is_lost, with_common(self.is_shared, tile["other common"], inside), params)
            if backend.compiles or not backend.surely_all(inside == params):
                linear = _with_edges(objective, linear, params, inside, known, problem)
                blocks = blocks_of(linear)
                gram = xp.where(counts, gram_of(blocks)[:n, ...], 0.0)
        if objective.curve.has_kinks and not (self.for_errors or losses.is_likelihood(objective.loss)):
            held = held | (is_minimum(solved["status"]) & _is_on_kink(gram, linear.cost(), problem))
        free = as_number(~held, gram)
        if self.by_qr:
            jacobian, rcond = (
                xp.where(counts, linear.rows()[:, :n, :], 0.0),
                rcond_of(objective, params, solved["rank"]),
            )
            coupling, blur = self._coupling_by_qr(jacobian, places, free, rcond)
        else:
            coupling, blur = self._coupling(gram[:, :n, :], backend.take(gram, places, 1), free)

        def left(columns: list[Array]) -> list[Array]:
            own = [i for i in range(n) if not self.is_shared[i]]
            return [columns[g] - sum(columns[i] * coupling[i, j, :] for i in own) for j, g in enumerate(places)]

        reduced, k = (
            gram_of([(left(columns), residual) for columns, residual in blocks], tile.get("basis")),
            len(places),
        )
        sums = Sums(
            matrix=reduced[:k, :k, :],
            descent=reduced[:k, k, :],
            squares=backend.take(squares, places, 0),
            inside_squares=backend.take(diagonal(gram), places, 0),
            blur=blur,
            cost=objective.chi2(params, problem) if objective.loss == "poisson" else linear.cost(),
            y_squares=problem.y_squares,
            own_terms=dot(diagonal(gram) * free * params, params),
            dof=xp.astype(dof, params.dtype),
            pulls=xp.zeros_like(blur[:1, :]) if pulls is None else xp.stack(xp.broadcast_arrays(*pulls)),
        )
        counts = counts & xp.isfinite(sums.cost)
        kept = Sums(*(xp.where(counts, finite_or_zero(spread(part, counts.shape[0])), 0.0) for part in sums))
        return as_tile(kept, SUM) | {"coupling": xp.where(counts, finite_or_zero(coupling), 0.0)}

    def _coupling(self, gram: Array, rhs: Array, free: Array) -> tuple[Array, Array]:
        """K over the free unknowns, with zero for the rest, and the squares that the ridge leaves in P."""
        xp, n, squares = namespace(gram), gram.shape[0], diagonal(gram) * free
        ridge = xp.where(squares > 0, least_ridge(gram) * nonzero_or_one(squares), 1.0)
        upper = cholesky_upper(join([gram * outer(free, free), rhs * free[:, None, :]], 1), ridge)
        coupling = solve_upper(upper[:, :n, :], upper[:, n:, :])
        if not self.for_errors:
            return coupling, xp.zeros_like(coupling[0, ...])
        left = solve_lower(upper[:, :n, :], ridge[:, None, :] * coupling)
        return coupling, xp.sum(left * left, axis=0)

    def _coupling_by_qr(self, jacobian: Array, places: np.ndarray, free: Array, rcond: Array) -> tuple[Array, Array]:
        """Normal equations would leave a weak direction of the own unknowns in P, and the shared errors too small."""
        backend, own = backend_of(jacobian), jacobian * free
        inverse = basic_inverse(own, rcond)
        coupling = times(inverse.w, times(transpose(inverse.q), backend.take(jacobian, places, 1)))
        left = self.objective.rounding(free).jacobian * norms(own)[:, None, :] * coupling
        return coupling, backend.xp.sum(left * left, axis=0)

    def _smoothing(self, tile: Tile) -> Array | None:
        return None if self.for_errors else smoothing_in(self.objective.loss, tile["smoothing"])


def smoothing_in(loss: losses.Loss, smoothing: Array) -> Array | None:
    """For one problem, from that of the iteration on the sums."""
    if loss == "poisson":
        return namespace(smoothing).full_like(smoothing, max(_WALL, losses.hardest_wall(smoothing)))
    return None if loss == "linear" else smoothing


@dataclass(frozen=True)
class Eliminating:
    """A stage of the solver, which also gives each problem's part of the shared system."""

    kernel: Kernel
    elimination: Elimination
    is_last: bool  # of the stages: only that one can tell that the model is not finite

    def __call__(self, tile: Tile) -> Tile:
        given, tile = tile, self.elimination.holding(tile)
        outputs = self.kernel(tile)
        xp, objective = namespace(tile["p0"]), self.elimination.objective
        parts = self.elimination(tile, outputs["params"], outputs)
        if self.elimination.for_errors:
            # Squares that overflow are left out of the sums, so the others' solution is not this problem's.
            status, problem = outputs["status"], objective.with_y_squares(objective.prepare(Inputs.of(tile))[0])
            is_spoilt = is_minimum(status) & ~xp.isfinite(outputs["chi2"])
            is_spoilt = is_spoilt | lacks_slopes(objective, outputs["params"], is_minimum(status), problem)
            status = xp.where(is_spoilt, xp.full_like(status, int(Status.ILL_CONDITIONED)), status)
            return outputs | parts | {"status": status}
        if self.is_last:
            # A step must not gain by losing a problem that was there at the start.
            problem = objective.prepare(Inputs.of(given))[0]
            first = with_common(self.elimination.is_shared, given["other common"], problem.p0)
            is_lost = (outputs["fault"] == int(Fault.MODEL)) & xp.isfinite(
                objective.cost(spread(first, outputs["dof"].shape[0]), problem)
            )
            parts[f"{SUM}cost"] = xp.where(is_lost, xp.inf, parts[f"{SUM}cost"])
        del parts["coupling"]
        return parts | {key: outputs[key] for key in ("params", "status", "iterations", "pending", "dof", "rank")}


@dataclass(frozen=True)
class _Held:
    """One of the solver's rules for derivatives, with the shared unknowns as fixed ones."""

    rule: Rule
    elimination: Elimination

    def __call__(self, solved: Tile, anchor: Tile, tile: Tile) -> Tile:
        return self.rule.local(solved, *map(self.elimination.holding, (anchor, tile)))


@dataclass(frozen=True)
class _Parts:
    elimination: Elimination

    def __call__(self, solved: Tile, anchor: Tile, tile: Tile) -> Tile:
        params = spread(tile["params"], solved["status"].shape[0])
        return self.elimination(self.elimination.holding(tile), params, solved)


def rules_with(elimination: Elimination, rules: tuple[Rule, ...]) -> tuple[Rule, ...]:
    keys = ("coupling", *(SUM + field for field in Sums._fields))
    own = rules if elimination.for_errors else rules[:1]
    objective = elimination.objective.reversible()
    parts = Rule(keys, _Parts(replace(elimination, objective=objective)), ("params",))
    return *(replace(rule, local=_Held(rule, elimination)) for rule in own), parts
