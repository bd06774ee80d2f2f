"""The stage for hard problems: a careful policy, a restart, and the rank.

By normal equations it settles absent components, free directions and noise. What those cannot tell goes on to QR.
"""

from dataclasses import dataclass

from ..._backend import Array, Tile, namespace
from ..._inputs.constraints import within
from ..._inputs.observations import Weights
from ..._linalg.stacks import finite_or_zero, spread
from ..._result.outputs import factored_from_root, summarise
from ..._result.status import Fault, Status, first_status, has_no_answer, is_minimum
from ..diagnosis import NEEDS_QR, extras, is_solvable, starting_point
from ..iteration.controller import Controller
from ..iteration.damping import Method
from ..iteration.devices.learning import rank_at
from ..iteration.easing import first_easing
from ..iteration.policy import careful_policy
from ..iteration.systems import Normal, Orthogonal, System
from ..objective import Objective
from ..problem import Inputs, Problem
from ..rank import rcond_for
from ..scatter import known_noise, scatter
from .attempts import Attempts, Course
from .outcome import Background, Outcome, has_absent_term, is_perfect
from .scales import in_unit, unit_of_data
from .starts import at_the_datas_height, nudged


@dataclass(frozen=True)
class Careful:
    objective: Objective
    method: Method
    by_qr: bool = True

    def __call__(self, tile: Tile) -> Tile:
        objective, inputs = self.objective, Inputs.of(tile)
        xp, (problem, weights) = namespace(inputs.p0), objective.prepare(inputs)
        start, has_data = starting_point(objective, inputs, problem), is_solvable(weights, inputs)
        origin = spread(within(problem.bounds, problem.p0), start.shape[-1])
        unit = unit_of_data(objective, objective.values(origin, problem), problem)
        problem = objective.with_y_squares(in_unit(problem, unit))
        system = Orthogonal(rcond_for(objective, start)) if self.by_qr else Normal()
        policy = careful_policy(objective, self.method, problem, is_last=self.by_qr)
        known = known_noise(objective, inputs.weighting.is_absolute, unit, unit)
        course = self._course(system, inputs, problem, start, origin, known)
        attempts = Attempts(Controller(objective, system, self.method, policy))
        best, iterations = attempts.best(has_data, inputs.iterations, course)
        status = first_status([(weights.invalid, Status.INVALID_INPUT), (~has_data, Status.NO_DATA)], best.cost)
        outputs = self._report(
            best._replace(status=xp.where(has_data, best.status, status)), unit, known, inputs, weights
        )
        outputs |= extras(objective, inputs, weights, outputs["params"], iterations)
        return outputs if self.by_qr else outputs | self._handed_on(best, course, has_data, iterations, inputs)

    def _course(
        self, system: System, inputs: Inputs, problem: Problem, start: Array, origin: Array, known: Array | None
    ) -> Course:
        objective, xp, easing = self.objective, namespace(start), first_easing(self.objective.loss, origin[0, :])
        scaled, first = at_the_datas_height(objective, system, origin, problem)
        first_norms = finite_or_zero(first.norms)
        near = system.evaluate(objective, scaled, problem, easing)
        restart = nudged(objective, scaled, finite_or_zero(near.norms), near.cost, problem)
        generic = system.evaluate(objective, restart, problem, easing)
        natural = xp.where(generic.norms > 0, xp.sqrt(generic.cost) / generic.norms, 0.0)
        sizes = xp.maximum(xp.abs(restart), finite_or_zero(natural))
        return Course(
            problem,
            inputs.tol,
            limit=inputs.max_iter if inputs.limit is None else xp.minimum(inputs.limit, inputs.max_iter),
            start=start,
            restart=restart,
            first_norms=first_norms,
            background=Background(rank_at(objective, system, generic, problem)[0], sizes, known),
        )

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

    def _handed_on(self, best: Outcome, course: Course, has_data: Array, iterations: Array, inputs: Inputs) -> Tile:
        """What normal equations leave to QR. A problem that they could not even start goes on as it came."""
        xp, inverse = namespace(iterations), best.inverse
        is_absent = has_absent_term(self.objective, best.params)
        is_explained = (
            (inverse.rank >= course.background.generic_rank) | is_absent | is_perfect(best.cost, course.problem)
        )
        is_final = inverse.is_sure & ((is_minimum(best.status) & is_explained) | (iterations >= inputs.max_iter))
        is_open = has_data & (has_no_answer(best.status) | ~(is_final | best.fits_noise))
        params = xp.where(is_open & ~xp.isfinite(best.cost), inputs.start, best.params)
        return {"params": xp.where(has_data, params, xp.nan), "pending": xp.astype(is_open, xp.int8) * NEEDS_QR}
