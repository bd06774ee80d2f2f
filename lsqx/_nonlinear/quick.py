"""The stage that settles ordinary problems, by normal equations. It hands on whatever it cannot vouch for."""

from dataclasses import dataclass

from .._backend import Array, Tile, namespace
from .._linalg.normal import in_safe_range, invert_normal
from .._linalg.stacks import as_number, count, diagonal, diagonal_matrix, dot, outer
from .._result.outputs import summarise, with_scaled_cov
from .._result.status import Status, first_status, has_no_answer
from .controller import Controller, State, last_point
from .losses import ROBUST
from .objective import Objective
from .systems import Normal
from .verdict import (
    NEEDS_CARE,
    NEEDS_MORE_STEPS,
    extras,
    faded,
    is_solvable,
    may_be_saddle,
    noise_variance,
    starting_point,
)


@dataclass(frozen=True)
class Quick:
    objective: Objective
    gauss_newton: bool

    def __call__(self, tile: Tile) -> Tile:
        objective, xp = self.objective, namespace(tile["p0"])
        data, weighed = objective.prepare(tile)
        data |= {"energy": objective.energy(data), "limit": xp.minimum(tile["limit"], tile["max_iter"])}
        start = starting_point(objective, tile, data)
        # A problem with gaps that nothing masks goes to the next round as it came.
        postponed = objective.overlooks_gaps(tile) | xp.zeros_like(weighed.invalid)
        has_data = is_solvable(weighed, tile, start) & ~postponed
        controller = Controller(objective, Normal(), self.gauss_newton)
        state = controller.run(start, tile["spent"], has_data, data | {"resumed": tile["spent"] > 0})
        params, cost = last_point(state)
        gram, chi2 = state.point.matrix[:, :-1, :], cost
        if objective.loss in ROBUST:
            gram = Normal().evaluate(objective, params, data, xp.zeros_like(cost)).matrix[:, :-1, :]
            chi2 = objective.chi2(objective.values(params, data), data)
        pinned = objective.pinned(data)
        cov, reliable = _invert(gram, pinned, objective.rounding(cost)[1])

        status = first_status(
            [
                (postponed, Status.MAX_ITER),
                (weighed.invalid, Status.INVALID_INPUT),
                (~has_data, Status.NO_DATA),
                (~state.converged, Status.MAX_ITER),
            ],
            cost,
        )
        rank = xp.full_like(state.iterations, params.shape[0])
        outputs = summarise(status, params, chi2, weighed.n_obs, rank, 0 if pinned is None else count(pinned))
        variance = noise_variance(objective, tile, xp.where(has_data, cost, xp.nan), outputs["dof"])
        outputs = with_scaled_cov(outputs | {"cov": cov, "cov_scale": variance})
        sound = reliable & self._is_sound(state, params, cov, data)
        outputs["pending"] = self._pending(state, has_no_answer(status), sound, data)
        return outputs | extras(objective, tile, weighed, outputs["params"], state.iterations)

    def _is_sound(self, state: State, params: Array, cov: Array, data: Tile) -> Array:
        xp, point = namespace(params), state.point
        # A pivot can hide a weaker direction, along which the damping would have held the step back.
        undamped = self.gauss_newton | (state.damping * dot(diagonal(cov), state.scale * state.scale) <= 0.3)
        suspect = xp.any(faded(point.lengths, state.peak, params, data), axis=0)
        suspect = suspect | may_be_saddle(self.objective, point.lengths, params, point.cost, data)
        in_range = in_safe_range(data["energy"] + point.cost + xp.max(state.peak * params, axis=0) ** 2)
        return in_range & (~state.converged | (undamped & ~suspect))

    def _pending(self, state: State, no_answer: Array, sound: Array, data: Tile) -> Array:
        xp = namespace(sound)
        unfinished = ~state.converged & ~state.stalled
        exhausted = unfinished & (state.iterations >= data["max_iter"])
        # Without guards, NaN where it does not count spoils the start.
        retry = False if self.objective.guarded else state.point.cost == xp.inf
        # The next round would not know how long the columns once were.
        shrunk = xp.any(faded(state.point.lengths, state.peak, state.params, data, margin=1e3), axis=0)
        cases = [
            (no_answer | (sound & (state.converged | exhausted)), 0),
            ((unfinished & ~exhausted & ~shrunk) | retry, NEEDS_MORE_STEPS),
            (~no_answer, NEEDS_CARE),
        ]
        return first_status(cases, sound)  # type: ignore[arg-type]


def _invert(gram: Array, pinned: Array | None, jacobian_eps: float) -> tuple[Array, Array]:
    """The inverse over the unknowns that may move, and whether it is reliable."""
    inflation = 1e7 if jacobian_eps < 1e-8 else 1e3
    if pinned is None:
        return invert_normal(gram, inflation)
    free = as_number(~pinned, gram)
    cov, reliable = invert_normal(gram * outer(free, free) + diagonal_matrix(1 - free), inflation)
    return cov * outer(free, free), reliable
