"""The stage for hard problems: a careful policy, a restart, and the rank.

By normal equations it settles absent components, free directions and noise. What those cannot tell goes on to QR.
"""

from dataclasses import dataclass, replace

from ..._backend import Array, Tile, namespace
from ..._inputs.constraints import within
from ..._inputs.observations import Weights
from ..._linalg.stacks import spread
from ..._result.outputs import factored_from_root, summarise
from ..._result.status import Fault, Status, first_status, has_no_answer, is_minimum
from ..diagnosis import NEEDS_QR, extras, is_solvable, starting_point
from ..iteration.controller import Controller
from ..iteration.damping import Method
from ..iteration.devices.projection import can_project, with_heights_solved
from ..iteration.devices.updates import rank_at
from ..iteration.policy import careful_policy
from ..iteration.smoothing import first_smoothing
from ..iteration.systems import Normal, Orthogonal
from ..objective import Objective
from ..problem import Inputs
from ..rank import rcond_for
from ..scatter import known_noise, scatter
from ..weak import rcond_at
from .attempts import Attempts, Origin
from .edges import as_start, root_with_edges
from .outcome import Outcome, Reference, has_absent_term, is_perfect
from .scales import in_unit, unit_of_data
from .starts import restart_from, sizes_at


@dataclass(frozen=True)
class Careful:
    objective: Objective
    method: Method
    by_qr: bool = True

    def __call__(self, tile: Tile) -> Tile:
        objective, inputs = self.objective, Inputs.of(tile)
        xp, (problem, weights) = namespace(inputs.p0), objective.prepare(inputs)
        start, has_data = starting_point(objective, inputs, problem), is_solvable(weights, inputs)
        first = spread(within(problem.bounds, problem.p0), start.shape[-1])
        curve = objective.curve.linearise(first, problem.model, problem.bounds)
        unit = unit_of_data(objective, spread(objective.real_rows(curve.values, problem), start.shape[-1]), problem)
        problem = objective.with_y_squares(in_unit(problem, unit))
        system = Orthogonal(rcond_for(objective, start)) if self.by_qr else Normal()
        known = known_noise(objective, inputs.weighting.is_absolute, unit, unit)

        linear = replace(objective, loss="linear").weighted(curve, first, problem)
        restart, sizes, first_norms = restart_from(objective, system, linear, first, problem)
        policy = careful_policy(objective, self.method, problem, is_last=self.by_qr)
        if can_project(objective, problem) and not policy.projects:  # a zero that has no effect cannot be scaled
            is_blind = xp.any(objective.linear_mask(first) & (first == 0) & (first_norms == 0), axis=0)
            restart = xp.where(is_blind, with_heights_solved(objective, restart, problem), restart)
        generic = system.evaluate(objective, restart, problem, first_smoothing(objective.loss, unit))
        if self.by_qr:
            problem = problem._replace(rcond=rcond_at(objective, restart, generic, problem))
        reference = Reference(rank_at(objective, system.at(problem.rcond), generic, problem)[0], sizes, known)
        limit = inputs.max_iter if inputs.limit is None else xp.minimum(inputs.limit, inputs.max_iter)
        usual = sizes_at(restart, first, generic.cost, problem)
        origin = Origin(problem, inputs.tol, limit, start, restart, first_norms, usual, reference)
        attempts = Attempts(Controller(objective, system, self.method, policy))
        best, iterations = attempts.best(has_data, inputs.iterations, origin)

        status = first_status([(weights.invalid, Status.INVALID_INPUT), (~has_data, Status.NO_DATA)], best.cost)
        sized = problem._replace(p0=xp.where(first == 0, as_start(restart), first))
        inverse = best.inverse._replace(root=root_with_edges(objective, best.inverse, best.params, known, sized))
        best = best._replace(status=xp.where(has_data, best.status, status), inverse=inverse)
        outputs = self._report(best, unit, known, inputs, weights)
        outputs |= extras(objective, inputs, weights, outputs["params"], iterations)
        return outputs if self.by_qr else outputs | self._handed_on(best, origin, has_data, iterations, inputs)

    def _report(self, best: Outcome, unit: Array, known: Array | None, inputs: Inputs, weights: Weights) -> Tile:
        """The outputs, in the caller's units."""
        xp, chi2, inverse = namespace(unit), best.chi2 * unit * unit, best.inverse
        fault = weights.with_faults([(best.status == int(Status.INVALID_INPUT), Fault.MODEL)]).fault
        outputs = summarise(best.status, fault, best.params, chi2, weights.n_obs, inverse.rank, inverse.constraint_rank)
        no_answer = xp.isnan(outputs["chi2"])
        outputs["scatter"] = scatter(best.pulls, xp.where(no_answer, xp.nan, best.cost), outputs["dof"], known) * unit
        outputs |= factored_from_root(inverse.root, 1 / unit)
        outputs |= {"null_space": xp.where(no_answer, 0.0, inverse.null_space), "pending": xp.zeros_like(best.status)}
        outputs["running_away"] = best.running_away & ~no_answer
        if inverse.multipliers is not None:
            outputs["multipliers"] = xp.where(no_answer, xp.nan, inverse.multipliers * unit * unit)
        return outputs

    def _handed_on(self, best: Outcome, origin: Origin, has_data: Array, iterations: Array, inputs: Inputs) -> Tile:
        """What normal equations leave to QR. A problem that they could not even start goes on as it came."""
        xp, inverse = namespace(iterations), best.inverse
        is_absent = has_absent_term(self.objective, best.params)
        is_explained = (
            (inverse.rank >= origin.reference.generic_rank) | is_absent | is_perfect(best.cost, origin.problem)
        )
        is_final = inverse.is_sure & ((is_minimum(best.status) & is_explained) | (iterations >= inputs.max_iter))
        is_open = has_data & (has_no_answer(best.status) | ~(is_final | best.fits_noise))
        params = xp.where(is_open & ~xp.isfinite(best.cost), inputs.start, best.params)
        return {"params": xp.where(has_data, params, xp.nan), "pending": xp.astype(is_open, xp.int8) * NEEDS_QR}
