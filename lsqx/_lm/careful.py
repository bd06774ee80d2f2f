"""The stage for hard problems: QR, geodesic acceleration, further attempts, and the rank."""

from dataclasses import dataclass

from .._backend import Array, Tile, namespace
from .._inputs.constraints import within
from .._inputs.observations import Weights
from .._linalg.stacks import finite_or_zero, norms, power_of_two, spread, times, transpose
from .._result.outputs import summarise, with_scaled_cov
from .._result.status import Status, first_status
from .attempts import Attempts, Course, Outcome
from .diagnosis import NEEDS_CARE, extras, is_solvable, noise_variance, starting_point
from .iteration.damping import Method
from .iteration.no_signal import baseline_of
from .objective import Objective
from .problem import Inputs, Problem
from .starts import nudged


@dataclass(frozen=True)
class Careful:
    objective: Objective
    method: Method

    def __call__(self, tile: Tile) -> Tile:
        objective, inputs = self.objective, Inputs.of(tile)
        xp, (problem, weights) = namespace(inputs.p0), objective.prepare(inputs)
        start, has_data = starting_point(objective, inputs, problem), is_solvable(weights, inputs)
        problem, unit = self._in_own_units(problem, start)
        course = self._course(inputs, objective.with_y_squares(problem), start, weights.n_obs)
        best, iterations = Attempts(objective, self.method).best(has_data, inputs.iterations, course)
        status = first_status([(weights.invalid, Status.INVALID_INPUT), (~has_data, Status.NO_DATA)], best.cost)
        outputs = self._report(best._replace(status=xp.where(has_data, best.status, status)), unit, inputs, weights)
        outputs |= extras(objective, inputs, weights, outputs["params"], iterations)
        return outputs if inputs.limit is None else outputs | _undone_if_cut(outputs["params"], iterations, inputs)

    def _in_own_units(self, problem: Problem, start: Array) -> tuple[Problem, Array]:
        """Weights under which the cost neither overflows nor underflows."""
        xp = namespace(start)
        if self.objective.loss == "poisson":
            return problem, xp.ones_like(start[0, :1])
        root = xp.ones_like(problem.y[:, :1]) if problem.root is None else problem.root
        size = norms(problem.y * root)
        misfit = norms(finite_or_zero(self.objective.values(within(problem.bounds, start), problem)) * root)
        unit = power_of_two(xp.where(size > 0, size, misfit))
        return problem._replace(root=root / unit, loss_scale=problem.loss_scale / unit), unit

    def _course(self, inputs: Inputs, problem: Problem, start: Array, n_obs: Array) -> Course:
        origin = spread(within(problem.bounds, problem.p0), start.shape[-1])
        linear = self.objective.linearise(origin, problem)
        first_norms = norms(finite_or_zero(linear.jacobian()))
        return Course(
            problem,
            baseline_of(self.objective, n_obs, problem),
            inputs.tol,
            inputs.max_iter,
            limit=inputs.max_iter if inputs.limit is None else namespace(start).minimum(inputs.limit, inputs.max_iter),
            start=start,
            second_start=nudged(self.objective, origin, first_norms, linear.cost(), problem),
            first_norms=first_norms,
        )

    def _report(self, best: Outcome, unit: Array, inputs: Inputs, weights: Weights) -> Tile:
        """In the caller's units."""
        xp, chi2 = namespace(unit), best.chi2 * unit * unit
        outputs = summarise(best.status, best.params, chi2, weights.n_obs, best.rank, best.constraint_rank)
        no_answer = xp.isnan(outputs["chi2"])
        variance = noise_variance(self.objective, inputs, xp.where(no_answer, xp.nan, best.cost), outputs["dof"])
        # Known errors are in the caller's units; estimated ones are in ours already.
        root = best.root if inputs.sigma is None else best.root / unit
        outputs = with_scaled_cov(outputs | {"cov": times(root, transpose(root)), "cov_scale": variance})
        outputs |= {"null_space": xp.where(no_answer, 0.0, best.null_space), "pending": xp.zeros_like(best.status)}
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
