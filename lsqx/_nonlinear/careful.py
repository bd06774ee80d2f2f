"""The stage for hard problems: QR, geodesic acceleration, further attempts, and a verdict on the rank."""

from dataclasses import dataclass
from typing import NamedTuple

from .._backend import Array, Tile, backend_of, namespace, tree_map
from .._linalg.pseudo_inverse import PseudoInverse, pseudo_inverse
from .._linalg.qr import triangular_factor
from .._linalg.stacks import (
    apply_transposed,
    count,
    epsilon,
    finite_or_zero,
    norms,
    power_of_two,
    spread,
    times,
    transpose,
)
from .._result.outputs import summarise, with_scaled_cov
from .._result.status import Status, first_status
from .controller import Controller, State, last_point
from .no_signal import baseline, is_noise
from .objective import Local, Objective, total_cost, within_bounds
from .starts import made_feasible, nudged, with_linear_unknowns_solved
from .systems import RCOND_POWER, Orthogonal
from .verdict import NEEDS_CARE, extras, faded, is_solvable, may_be_saddle, noise_variance, starting_point

_ATTEMPTS = 3


class Examined(NamedTuple):
    design: Array
    residual: Array
    lengths: Array
    inverse: PseudoInverse


class _Best(NamedTuple):
    params: Array
    status: Array
    cost: Array
    chi2: Array
    rank: Array
    constraint_rank: Array
    root: Array  # times its transpose, the inverse normal matrix
    null_space: Array
    multipliers: Array | None


class _Attempts(NamedTuple):
    active: Array
    number: Array
    iterations: Array
    best: _Best


def rcond_for(objective: Objective, like: Array) -> float:
    return float(objective.rounding(like)[1] ** RCOND_POWER)


def examine(objective: Objective, rows: Array, params: Array, data: Tile, peak: Array | None = None) -> Examined:
    """The last, undamped linearisation. `rows` is [J | r], or its triangular factor."""
    xp, design = namespace(params), rows[:, :-1, :]
    lengths = norms(design)
    if peak is not None:
        design = xp.where(faded(lengths, peak, params, data), 0.0, design)
    rcond = xp.full_like(params[0, :1], rcond_for(objective, params))
    pinned = objective.pinned(data)
    held = None if pinned is None else spread(pinned, params.shape[-1])
    return Examined(design, rows[:, -1, :], lengths, pseudo_inverse(design, rcond, data.get("C"), held))


def multipliers(objective: Objective, params: Array, data: Tile, examined: Examined) -> Array | None:
    """Bounds that are met take their share of the gradient, so only the other unknowns tell the multipliers."""
    if "C" not in data:
        return None
    xp, held = namespace(params), objective.pinned(data)
    lift = examined.inverse.lift
    if "lower" in data:
        held = held | (params <= data["lower"]) | (params >= data["upper"])
        lift = pseudo_inverse(examined.design, xp.full_like(params[0, :1], 100 * epsilon(params)), data["C"], held).lift
    return apply_transposed(lift, apply_transposed(examined.design, examined.residual))


@dataclass(frozen=True)
class Careful:
    objective: Objective
    gauss_newton: bool

    def __call__(self, tile: Tile) -> Tile:
        objective, backend = self.objective, backend_of(tile["p0"])
        xp = backend.xp
        data, weighed = objective.prepare(tile)
        start = starting_point(objective, tile, data)
        data, unit = self._in_own_units(data, start)
        last_step = xp.minimum(tile["limit"], tile["max_iter"]) if "limit" in tile else tile["max_iter"]
        data |= {"energy": objective.energy(data), "start": start, "last_step": last_step}
        data |= self._second_start(start, data) | baseline(objective, weighed.n_obs, data)
        blank = self._blank(start, data)
        zeros = xp.zeros_like(blank.rank)
        has_data = is_solvable(weighed, tile, start)
        _, _, iterations, best = backend.iterate(
            self._attempt, _Attempts(has_data, zeros, zeros + tile["spent"], blank), data, brief=True
        )
        status = first_status([(weighed.invalid, Status.INVALID_INPUT), (~has_data, Status.NO_DATA)], best.cost)
        status = xp.where(has_data, best.status, status)
        outputs = summarise(
            status, best.params, best.chi2 * unit * unit, weighed.n_obs, best.rank, best.constraint_rank
        )
        no_answer = xp.isnan(outputs["chi2"])
        variance = noise_variance(objective, tile, xp.where(no_answer, xp.nan, best.cost), outputs["dof"])
        # Known errors are in the caller's units; estimated ones are in ours already.
        root = best.root / unit if "sigma" in tile else best.root
        outputs = with_scaled_cov(outputs | {"cov": times(root, transpose(root)), "cov_scale": variance})
        outputs |= {"null_space": xp.where(no_answer, 0.0, best.null_space), "pending": xp.zeros_like(status)}
        if best.multipliers is not None:
            outputs["multipliers"] = xp.where(no_answer, xp.nan, best.multipliers * unit * unit)
        outputs |= extras(objective, tile, weighed, outputs["params"], iterations)
        return _with_unfinished_undone(outputs, tile) if "limit" in tile else outputs

    def _in_own_units(self, data: Tile, start: Array) -> tuple[Tile, Array]:
        """Weights under which the cost neither overflows nor underflows."""
        xp = namespace(start)
        if self.objective.loss == "poisson":
            return data, xp.ones_like(start[0, :1])
        root = data.get("root", xp.ones_like(data["y"][:, :1]))
        size = norms(data["y"] * root)
        misfit = norms(finite_or_zero(self.objective.values(within_bounds(start, data), data)) * root)
        unit = power_of_two(xp.where(size > 0, size, misfit))
        return data | {"root": root / unit, "loss_scale": data["loss_scale"] / unit}, unit

    def _blank(self, start: Array, data: Tile) -> _Best:
        backend, (n, batch) = backend_of(start), start.shape
        xp, square = backend.xp, backend.full((n, n, batch), 0.0, start)
        status = backend.full((batch,), int(Status.INVALID_INPUT), start, xp.int8)
        cost, none = backend.full((batch,), xp.inf, start), backend.full((batch,), 0, start, xp.int32)
        forces = backend.full((data["C"].shape[0], batch), 0.0, start) if "C" in data else None
        return _Best(start, status, cost, cost, none, none, square, square, forces)

    def _attempt(self, state: _Attempts, data: Tile) -> _Attempts:
        objective, xp, number = self.objective, namespace(state.number), state.number
        start, first_lengths = self._start(state, data), data["first_lengths"]
        start, feasible = made_feasible(start, objective.pinned(data), data)
        run = self._run(
            state._replace(active=state.active & feasible),
            start,
            data | {"first_scale": xp.where(number == 0, first_lengths, 0.0)},
        )
        # At a large residual even the last, small step may overshoot.
        params = last_point(run)[0]
        is_no_worse = total_cost(objective.terms(params, data)) <= run.point.cost + run.trial.noise
        params = xp.where(is_no_worse, params, run.params)

        local = objective.linearise(params, data, 0.0)
        examined = examine(
            objective, triangular_factor(local.rows())[:-1, ...], params, data, xp.maximum(run.peak, first_lengths)
        )
        found = self._outcome(run, state.active & feasible, params, local, examined, data)
        better = (number == 0) | _is_better(found, state.best, data["energy"])
        best = tree_map(lambda new, old: xp.where(better, new, old), found, state.best)

        stalled = found.status == int(Status.STALLED)
        deficient = (best.status == int(Status.RANK_DEFICIENT)) & ~_is_exact(found.cost, data)
        saddle = may_be_saddle(objective, examined.lengths, params, found.cost, data) & (best.status == 0)
        lost_a_column = xp.any((norms(examined.design) == 0) & (first_lengths > 0), axis=0)
        failed = (best.status == int(Status.STALLED)) | (best.status == int(Status.MAX_ITER))
        failed = failed | (deficient & (lost_a_column | stalled))
        # Two attempts that run off to the same cost will not be bettered by a third.
        same_cost = xp.abs(found.cost - state.best.cost) < 1e-3 * found.cost + 1e-6 * data["energy"]
        repeated = stalled & (found.status == state.best.status) & same_cost
        # Nor will two that find nothing in the data.
        repeated = repeated | ((number > 0) & is_noise(objective, best.cost, data))
        retry = (failed & ~repeated & (number < _ATTEMPTS - 1)) | ((deficient | saddle) & (number == 0))
        return _Attempts(retry & (run.iterations < data["last_step"]), number + 1, run.iterations, best)

    def _second_start(self, start: Array, data: Tile) -> Tile:
        """A point near the caller's start, and the columns' lengths at that start."""
        origin = spread(within_bounds(data["p0"], data), start.shape[-1])
        local = self.objective.linearise(origin, data, 1.0)
        lengths = norms(finite_or_zero(local.design()))
        return {"nudged": nudged(self.objective, origin, lengths, local.cost(), data), "first_lengths": lengths}

    def _start(self, state: _Attempts, data: Tile) -> Array:
        """The first attempt goes on from the earlier stage, and the others begin again near the caller's start. The
        last goes on from the best point instead, if that was still improving."""
        xp, is_last = namespace(state.number), state.number == _ATTEMPTS - 1
        goes_on = is_last & (state.best.status == int(Status.MAX_ITER))
        again = with_linear_unknowns_solved(self.objective, data["nudged"], state.active & is_last & ~goes_on, data)
        return xp.where(state.number == 0, data["start"], xp.where(goes_on, state.best.params, again))

    def _run(self, state: _Attempts, start: Array, data: Tile) -> State:
        xp, number = namespace(start), state.number
        # An attempt leaves some iterations for those after it.
        remaining = xp.astype(data["max_iter"] - state.iterations, start.dtype)
        share = xp.where((number < _ATTEMPTS - 1) & (remaining > 200), 0.5 * remaining, remaining)
        course = {
            "limit": xp.minimum(state.iterations + xp.astype(share, xp.int32), data["last_step"]),
            "resumed": (number == 0) & (state.iterations > 0),
            "relative": number == 1,
        }
        controller = Controller(self.objective, Orthogonal(rcond_for(self.objective, start)), self.gauss_newton)
        return controller.run(start, state.iterations, state.active, data | course)

    def _outcome(
        self, run: State, feasible: Array, params: Array, local: Local, examined: Examined, data: Tile
    ) -> _Best:
        objective, xp = self.objective, namespace(params)
        inverse, cost = examined.inverse, local.cost()
        deficient = inverse.rank < params.shape[0]
        flat = (count(norms(examined.design) > 0) == 0) & deficient & ~_is_exact(cost, data)
        cases = [
            (~feasible, Status.INFEASIBLE),
            (run.point.cost == xp.inf, Status.INVALID_INPUT),
            (run.stalled | flat | ~xp.isfinite(cost), Status.STALLED),
            (~run.converged, Status.MAX_ITER),
            (deficient, Status.RANK_DEFICIENT),
            (~(inverse.condition * objective.rounding(cost)[1] < 1e-2), Status.ILL_CONDITIONED),
        ]
        return _Best(
            params=params,
            status=first_status(cases, cost),
            cost=cost,
            chi2=objective.chi2(local.values, data),
            rank=inverse.rank,
            constraint_rank=spread(inverse.constraint_rank, cost.shape[0]),
            root=inverse.w,
            null_space=inverse.null_space,
            multipliers=multipliers(objective, params, data, examined),
        )


def _with_unfinished_undone(outputs: Tile, tile: Tile) -> Tile:
    """A fit that the stage's `limit` cut short goes on as it came, so that the limit changes no answer."""
    xp = namespace(tile["start"])
    is_cut = (outputs["iterations"] >= tile["limit"]) & (tile["limit"] < tile["max_iter"])
    return outputs | {
        "params": xp.where(is_cut, tile["start"], outputs["params"]),
        "iterations": xp.where(is_cut, tile["spent"], outputs["iterations"]),
        "pending": xp.astype(is_cut, outputs["pending"].dtype) * NEEDS_CARE,
    }


def _is_exact(cost: Array, data: Tile) -> Array:
    return cost <= epsilon(cost) ** 1.5 * data["energy"]


def _is_better(new: _Best, old: _Best, energy: Array) -> Array:
    """A clearly lower cost, or the same cost with a better status."""
    margin = epsilon(energy) ** 0.5 * old.cost + epsilon(energy) ** 1.5 * energy
    usable = new.status <= int(Status.STALLED)
    return usable & ((new.cost < old.cost - margin) | ((new.cost <= old.cost + margin) & (new.status < old.status)))
