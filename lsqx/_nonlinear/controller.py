"""The Levenberg–Marquardt iteration: evaluate the trial, judge it, propose the next, and test for the end.

Every quantity is compared with another of the same units, and each problem reads its own history alone.
"""

from dataclasses import dataclass
from typing import NamedTuple

from .._backend import Array, Tile, backend_of, namespace, tree_map
from .._linalg.stacks import dot, nonzero_or_one
from .losses import ROBUST
from .no_signal import Plateau, extended, is_hopeless
from .objective import Objective
from .step import accelerate, bounded_step, constraints_on_step, moved
from .systems import Orthogonal, Point, Request, System, no_point

_FIRST_DAMPING, _RESUMED_DAMPING = 1e-3, 1e-6
_LEAST_PATIENCE = 1e-9  # the fifth probe is the last
_MOST_GROWTH = 2.0**13  # twelve rejections in a row
# A problem that is still converging after this many steps is further off than its last step says. After very many,
# the cause is a large residual, whose curvature the linear problem lacks, and the step overstates the distance.
_SLOW = (10, 100)


class Trial(NamedTuple):
    """A proposed point, and what is known of it before it is evaluated."""

    params: Array
    gain: Array  # the predicted fall in cost; NaN for a trial that is to be rejected
    noise: Array  # the rounding of the cost
    pivot: Array
    probe: Array  # progress has ceased, so the next step is to be undamped


class State(NamedTuple):
    active: Array
    converged: Array
    stalled: Array
    iterations: Array
    # The best point so far.
    params: Array
    point: Point
    # The damping policy's memory.
    damping: Array
    growth: Array
    scale: Array  # the columns' greatest lengths, brought near their present ones for an undamped step
    peak: Array  # their greatest lengths since the start
    caution: Array | None  # for robust losses
    # The stopping test's memory.
    steady: Array  # a nearly undamped step has left the columns as they were
    patience: Array  # the share of the goal that a damped step must still gain; each probe lowers it
    plateau: Plateau | None  # where there is a baseline to compare with
    trial: Trial

    @property
    def self_guarded(self) -> tuple[str, ...]:
        return "params", "point", "peak"


@dataclass(frozen=True)
class Controller:
    """`data` is the objective's, with `energy`, `tol`, the `limit` on iterations, and whether a run is `resumed`.

    Where `data["relative"]` holds, the damping is on relative changes of the parameters. A `first_scale` stands
    for the history that an earlier stage had. With a `no_signal.baseline`, a run that leads nowhere is given up.
    """

    objective: Objective
    system: System
    gauss_newton: bool

    def run(self, start: Array, spent: Array, active: Array, data: Tile) -> State:
        """The start is the first trial, so that the model stands once in a compiled loop."""
        backend = backend_of(start)
        xp = backend.xp
        zeros = xp.zeros_like(start[0, :])
        no, point = zeros > 0, no_point(start)
        damping = xp.where(data["resumed"], _RESUMED_DAMPING, zeros + _FIRST_DAMPING)
        state = State(
            active=active | no,
            converged=no,
            stalled=no,
            iterations=spent - xp.astype(active | no, xp.int32),
            params=start,
            point=point,
            damping=zeros if self.gauss_newton else damping,
            growth=zeros + 2,
            scale=point.lengths + data.get("first_scale", 0.0),
            peak=point.lengths,
            caution=zeros + 1 if self.objective.loss in ROBUST else None,
            steady=no,
            patience=zeros + 1,
            plateau=Plateau(start, point.cost, zeros) if "cost_of_mean" in data else None,
            trial=Trial(start, zeros, zeros, zeros + 1, no),
        )
        return backend.iterate(self.step, state, data)

    def step(self, state: State, data: Tile) -> State:
        point = self.system.evaluate(self.objective, state.trial.params, data, state.caution)
        judged, last_gain = self._judge(state, point)
        proposed = self._propose(judged, last_gain, data)
        return proposed if state.plateau is None else self._give_up_if_futile(state, proposed, state.plateau, data)

    def _give_up_if_futile(self, before: State, state: State, plateau: Plateau, data: Tile) -> State:
        xp, plateau = namespace(state.params), extended(plateau, state.params, state.point.cost, data)
        hopeless = ~state.converged & is_hopeless(self.objective, plateau, state.params, state.trial.pivot, data)
        return state._replace(
            active=state.active & ~hopeless,
            stalled=state.stalled | hopeless,
            patience=xp.where(_is_running_away(before, state, data), 0.01 * state.patience, state.patience),
            plateau=plateau,
        )

    def _judge(self, state: State, point: Point) -> tuple[State, Array]:
        """Accept or reject the trial. Also gives its gain, if that tells the rate of convergence, or else 0."""
        xp, old, trial = namespace(point.cost), state.point, state.trial
        is_start = old.cost == xp.inf
        finite = xp.isfinite(point.cost + xp.sum(point.lengths, axis=0))
        # A column that was only rounding noise lets its parameter leap, and so lose all its digits.
        leap = xp.abs(trial.params - state.params) * point.lengths
        wild = (point.lengths > 1e3 * state.scale) & (leap > 1e3 * xp.sqrt(old.cost)) & (point.cost < 10 * old.cost)
        drop = old.cost - point.cost
        accepted = finite & (drop >= 1e-4 * trial.gain - trial.noise) & ~xp.any(wild, axis=0)
        accepted = backend_of(drop).worked_out_once(accepted & state.active)
        quality = xp.where(trial.gain > trial.noise, drop / trial.gain, 1.0)

        least = self.system.least_damping(drop)
        undamped = (state.damping <= 0.1 * trial.pivot) | (state.damping <= least)
        similar = xp.all(xp.abs(point.lengths - old.lengths) <= 0.1 * old.lengths, axis=0)
        damping = next_damping(state.damping, state.growth, accepted, quality, trial.pivot, self._fastest_fall)
        damping = xp.where(is_start, state.damping, xp.where(trial.probe | (damping < least), least, damping))
        best = tree_map(lambda new, kept: xp.where(accepted, new, kept), point, old)
        longest = xp.maximum(state.scale, xp.where(wild, point.lengths, best.lengths))
        caution = state.caution
        if caution is not None:
            bolder = xp.where(accepted & (quality > 1.1) & ~is_start & (caution > 1e-6), 0.3 * caution, caution)
            caution = xp.where(accepted & (quality > 0.5), bolder, xp.where(caution < 0.3, 3 * caution, 1.0))
        updated = state._replace(
            iterations=state.iterations + 1,
            params=xp.where(accepted, trial.params, state.params),
            point=best,
            damping=damping,
            growth=xp.where(accepted, 2.0, 2 * state.growth),
            scale=xp.where(damping <= least, xp.minimum(longest, 8 * best.lengths), longest),
            peak=xp.maximum(state.peak, best.lengths),
            caution=caution,
            steady=similar & (undamped | state.steady) & ~is_start,
        )
        return updated, xp.where(accepted & undamped, trial.gain, 0.0)

    @property
    def _fastest_fall(self) -> float:
        """Hard problems do better when the damping falls gently."""
        return 1 / 3 if isinstance(self.system, Orthogonal) and not self.gauss_newton else 0.1

    def _propose(self, state: State, last_gain: Array, data: Tile) -> State:
        xp, params, point = namespace(state.params), state.params, state.point
        least = self.system.least_damping(params)
        damping = xp.full_like(state.damping, least) if self.gauss_newton else state.damping
        held, constraints = self.objective.pinned(data), constraints_on_step(params, data)
        scale = state.scale
        if "relative" in data:
            scale = xp.where(data["relative"] & (state.damping > least), _relative_scale(state, data), scale)
        request = Request(point.matrix, nonzero_or_one(scale), damping, held, None, constraints)
        step, pivot, held, optimal = bounded_step(self.system, request, params, data)
        floor, noise = self._rounding(state, pivot, data)
        if self.gauss_newton:
            step = step / xp.where(state.damping > 0.1, 1 + state.damping, 1.0)
        gain = backend_of(step).worked_out_once(xp.abs(self.system.gain(point.matrix, step)))
        along_step = gain / dot(request.scale * step, request.scale * step)
        pivot = xp.full_like(pivot, 2.0) if self.gauss_newton else xp.where(along_step < pivot, along_step, pivot)
        usable = xp.isfinite(gain)
        step = xp.where(usable, step, 0.0)

        trusted = ((state.damping <= 1e-3 * pivot) | (state.damping <= least)) & state.steady & optimal
        is_slow = (state.iterations > _SLOW[0]) & (state.iterations <= _SLOW[1])
        goal = data["tol"] * point.cost * xp.where(is_slow, 1e-3, xp.ones_like(gain))
        small = is_negligible(gain, last_gain, goal, floor, noise, point.cost)
        converged = (small & trusted) | ((point.cost <= 100 * floor) & (gain <= floor) & (point.cost < xp.inf))
        probe = ~trusted & (gain <= xp.maximum(goal * state.patience, noise))
        probe = probe & ~state.trial.probe
        patience = xp.where(probe, 0.01 * state.patience, state.patience)
        stalled = ~converged & ((patience < _LEAST_PATIENCE) | (state.growth > _MOST_GROWTH) | (point.cost == xp.inf))

        if isinstance(self.system, Orthogonal) and not self.gauss_newton:
            request = request._replace(held=held)
            bent, too_bent = accelerate(self.system, self.objective, request, point, params, step, data, state.caution)
            # The bend of a short step is lost in rounding.
            measurable = (gain > 1e8 * floor) & ~converged & usable
            step, usable = xp.where(measurable, bent, step), usable & ~(measurable & too_bent)
        gain = xp.where(usable, gain, xp.nan)
        return state._replace(
            active=~converged & ~stalled & (state.iterations < data["limit"]),
            converged=converged,
            stalled=stalled,
            patience=patience,
            trial=Trial(moved(params, step, data), gain, noise, pivot, probe),
        )

    def _rounding(self, state: State, pivot: Array, data: Tile) -> tuple[Array, Array]:
        """The gain that rounding alone would predict, and the rounding of the cost."""
        xp, cost = namespace(pivot), state.point.cost
        eps, jacobian_eps = self.objective.rounding(cost)
        # The start's share gives a scale where the data and the answer are both zero.
        effects = (xp.abs(state.params) + eps * xp.abs(data["p0"])) * state.point.lengths
        size = data["energy"] + dot(effects, effects)
        blur = jacobian_eps**2 / (pivot + 1e4 * jacobian_eps**2)
        floor = eps * eps * size + blur * cost
        return floor, 4 * eps * (xp.sqrt(cost) * xp.sqrt(size) + cost) + floor


def _is_running_away(before: State, state: State, data: Tile) -> Array:
    """Whether the steps are struggling along a narrow, curved valley, in which terms that cancel keep growing.

    An exponential that is fitted to a straight line does so for ever.
    """
    xp = namespace(state.params)
    size = xp.abs(state.params)
    cancels = size * state.point.lengths > 100 * xp.sqrt(data["energy"] + state.point.cost)
    grows = (size > 30 * xp.abs(data["p0"])) & (xp.abs(state.trial.params) > size)
    return (
        (state.damping > 0.6 * before.damping)
        & (state.damping < 1e-7)
        & (state.damping > 0.1 * state.trial.pivot)
        & xp.any(cancels & grows, axis=0)
    )


def _relative_scale(state: State, data: Tile) -> Array:
    """Marquardt's scale lets a parameter with little effect run off to where it has none. This one does not."""
    xp, lengths = namespace(state.params), state.point.lengths
    sizes = xp.maximum(xp.abs(state.params), 1e-2 * xp.abs(data["p0"]))
    return xp.where(sizes > 0, xp.max(lengths * sizes, axis=0) / nonzero_or_one(sizes), lengths)


def next_damping(damping: Array, growth: Array, accepted: Array, quality: Array, pivot: Array, fall: float) -> Array:
    """Nielsen's policy. After a rejection the damping starts from the level at which it begins to matter."""
    xp = namespace(damping)
    excess = 2 * quality - 1
    factor = 1 - excess * excess * excess
    lowered = damping * xp.where(factor > fall, xp.where(factor < 2, factor, 2.0), fall)
    return xp.where(accepted, lowered, xp.where(0.25 * pivot > damping, 0.25 * pivot, damping) * growth)


def is_negligible(gain: Array, last_gain: Array, goal: Array, floor: Array, noise: Array, cost: Array) -> Array:
    """Whether what will remain after this step is within the goal, or the limit of the precision is reached."""
    xp = namespace(gain)
    # The last step is taken without a look at the model, and leaves a gain that is smaller by the same rate.
    # It must be short in itself too, since the covariance is that of the point before it.
    rate_allows = (10 * gain / last_gain * gain <= goal) & (gain <= xp.minimum(1e3 * goal, 1e-5 * cost))
    stagnant = (gain <= noise) & (gain >= 0.98 * last_gain) & (last_gain > 0)
    return (gain <= xp.maximum(goal, floor)) | rate_allows | stagnant


def last_point(state: State) -> tuple[Array, Array]:
    """The parameters and their cost, with the last, negligible step applied where there was one."""
    xp, trial, cost = namespace(state.params), state.trial, state.point.cost
    applied = state.converged & (trial.gain >= 0)
    lowered = xp.where(applied, xp.where(trial.gain < cost, cost - trial.gain, 0.0), cost)
    return xp.where(applied, trial.params, state.params), lowered
