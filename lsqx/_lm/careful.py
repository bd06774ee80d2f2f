"""The stage for hard problems: QR, geodesic acceleration, further attempts, and the rank."""

from dataclasses import dataclass

from .._backend import Array, Tile, namespace
from .._inputs.constraints import within
from .._inputs.observations import Weights
from .._linalg.stacks import finite_or_zero, norms, spread
from .._result.outputs import factored_from_root, summarise
from .._result.status import Fault, Status, first_status
from .attempts import Attempts, Course, Outcome, final_status
from .diagnosis import NEEDS_CARE, extras, is_solvable, scatter, starting_point
from .iteration.damping import Method
from .iteration.easing import first_easing
from .iteration.plateau import baseline_of
from .objective import Objective
from .problem import Inputs, Problem
from .scales import in_unit, unit_of_data
from .starts import nudged

_OUT_OF_SCALE = 100  # times the data, or one part in as many: a start's curve that says nothing of their size


@dataclass(frozen=True)
class Careful:
    objective: Objective
    method: Method

    def __call__(self, tile: Tile) -> Tile:
        objective, inputs = self.objective, Inputs.of(tile)
        xp, (problem, weights) = namespace(inputs.p0), objective.prepare(inputs)
        start, has_data = starting_point(objective, inputs, problem), is_solvable(weights, inputs)
        unit = unit_of_data(objective, start, problem)
        course = self._course(inputs, objective.with_y_squares(in_unit(problem, unit)), start, weights.n_obs)
        best, iterations = Attempts(objective, self.method).best(has_data, inputs.iterations, course)
        status = first_status([(weights.invalid, Status.INVALID_INPUT), (~has_data, Status.NO_DATA)], best.cost)
        status = xp.where(has_data, final_status(best, course.problem), status)
        outputs = self._report(best._replace(status=status), unit, inputs, weights)
        outputs |= extras(objective, inputs, weights, outputs["params"], iterations)
        return outputs if inputs.limit is None else outputs | _undone_if_cut(outputs["params"], iterations, inputs)

    def _course(self, inputs: Inputs, problem: Problem, start: Array, n_obs: Array) -> Course:
        origin = spread(within(problem.bounds, problem.p0), start.shape[-1])
        linear = self.objective.linearise(origin, problem, first_easing(self.objective.loss, origin[0, :]))
        first_norms = norms(finite_or_zero(linear.jacobian()))
        ours, theirs = (norms(a * problem.root) for a in (linear.values, problem.y))
        return Course(
            problem,
            baseline_of(self.objective, n_obs, problem),
            inputs.tol,
            inputs.max_iter,
            limit=inputs.max_iter if inputs.limit is None else namespace(start).minimum(inputs.limit, inputs.max_iter),
            start=start,
            second_start=nudged(self.objective, origin, first_norms, linear.cost(), problem),
            is_out_of_scale=~((ours < _OUT_OF_SCALE * theirs) & (theirs < _OUT_OF_SCALE * ours)) & (theirs > 0),
            first_norms=first_norms,
        )

    def _report(self, best: Outcome, unit: Array, inputs: Inputs, weights: Weights) -> Tile:
        """In the caller's units."""
        xp, chi2 = namespace(unit), best.chi2 * unit * unit
        fault = weights.with_faults([(best.status == int(Status.INVALID_INPUT), Fault.MODEL)]).fault
        outputs = summarise(best.status, fault, best.params, chi2, weights.n_obs, best.rank, best.constraint_rank)
        no_answer = xp.isnan(outputs["chi2"])
        level = scatter(self.objective, inputs, best.cost, outputs["dof"])
        outputs["scatter"] = level if inputs.weighting.is_absolute else level * unit
        outputs |= factored_from_root(best.root, 1 / unit)
        outputs |= {"null_space": xp.where(no_answer, 0.0, best.null_space), "pending": xp.zeros_like(best.status)}
        outputs["running_away"] = best.running_away & ~no_answer
        if best.multipliers is not None:
            outputs["multipliers"] = xp.where(no_answer, xp.nan, best.multipliers * unit * unit)
        return outputs


def _undone_if_cut(params: Array, iterations: Array, inputs: Inputs) -> Tile:
    """A fit that the stage's `limit` cut short goes on as it came, so that the limit changes no answer."""
    xp = namespace(params)
    is_cut = (iterations >= inputs.limit) & (inputs.limit < inputs.max_iter)
    return {
        "params": xp.where(is_cut, inputs.start, params),
        "iterations": xp.where(is_cut, inputs.iterations, iterations),
        "pending": xp.astype(is_cut, xp.int8) * NEEDS_CARE,
    }
