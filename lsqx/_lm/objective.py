"""What is minimised: a curve against a tile's observations, under a loss, as real weighted rows."""

from dataclasses import dataclass
from functools import reduce
from itertools import zip_longest
from operator import and_
from typing import NamedTuple

from .._backend import Array, Tile, backend_of, namespace, replace
from .._inputs.constraints import Bounds, invalid_constraints, real_constraints
from .._inputs.correlation import whitened
from .._inputs.observations import Weighting, Weights, real_rows, weigh
from .._linalg.stacks import (
    as_number,
    dot,
    epsilon,
    finite_or_zero,
    spread,
    transpose,
)
from .._model.curve import Accuracy, Curve, Linearised, as_real_rows, without_gaps
from .._result.status import Fault
from .known.densities import Density
from .linearisation import Linearisation, Sparsity
from .losses import ROBUST, Loss, chi2, terms
from .problem import Inputs, Prior, Problem


class Departure(NamedTuple):
    """How far the model departs from its linearisation over some step."""

    size: Array
    share: Array  # of the predicted change


@dataclass(frozen=True)
class Objective:
    curve: Curve
    loss: Loss
    predictors: tuple[str, ...]
    as_complex: bool  # whether each observation is two real ones
    complex_params: tuple[bool, ...]
    free: tuple[bool, ...]  # for each real unknown, whether it may move
    all_finite: bool  # the data are taken to have no gaps; if it is not guarded, they may have
    guarded: bool = True  # against NaN from the model where it does not count; that costs passes over the data
    fills_gaps: bool = True  # in x, with a value of the same problem
    has_scipys_errors: bool = False  # under a robust loss, as `curve_fit` promises
    prior: Curve | None = None
    relations: Curve | None = None  # the functions of the unknowns that the constraints' last columns multiply

    def prepare(self, inputs: Inputs) -> tuple[Problem, Weights]:
        backend, model = backend_of(inputs.p0), dict(inputs.model)
        xp, y = backend.xp, backend.contiguous(inputs.y)
        observed, xs = (None, []) if self.all_finite else (y, [model[key] for key in self.predictors])
        weights = weigh(self._weighting(inputs), observed, xs, y.shape[0], inputs.p0)
        for key in () if self.all_finite or not self.fills_gaps else self.predictors:
            model[key] = without_gaps(backend.contiguous(model[key]))
        if self.as_complex:
            y, weights = real_rows(y), weights.twice()
        y, root = weights.whitened(weights.clean(y)), None if weights.root is None else backend.contiguous(weights.root)
        faults = [
            *self._faults_under_loss(y, root, model),
            (invalid_constraints(inputs.C, inputs.d, inputs.d_upper), Fault.CONSTRAINTS),
            (inputs.bounds is not None and ~xp.all(inputs.lower <= inputs.upper, axis=0), Fault.BOUNDS),
            (~xp.all(xp.isfinite(inputs.p0), axis=0), Fault.START),
        ]
        constraints = real_constraints(inputs.C, inputs.d, self.complex_params, inputs.d_upper)
        problem = Problem(y, root, inputs.loss_scale, inputs.p0, _bounds(inputs), constraints, model, weights.whitening)
        if isinstance(self.loss, Density):
            problem = problem._replace(usual_cost=as_number(weights.n_obs, inputs.p0))
        if self.prior is not None:
            mean, rows = inputs.prior_mean, inputs.prior_mean.shape[0]
            own = weigh(Weighting(inputs.prior_sd), mean, [], rows, inputs.p0)
            problem = problem._replace(prior=Prior(own.clean(mean), own.root))
            weights = weights._replace(n_obs=xp.where(weights.n_obs > 0, weights.n_obs + own.n_obs, weights.n_obs))
            faults.append((own.invalid, Fault.PRIOR))
        return problem, weights.with_faults(faults)

    def _weighting(self, inputs: Inputs) -> Weighting:
        """A gap in one of the loss's arrays is a gap in the data."""
        if not isinstance(self.loss, Density) or not self.loss.keys:
            return inputs.weighting
        masks = [self.loss.is_present(inputs.model[key]) for key in self.loss.keys]
        return inputs.weighting._replace(where=reduce(and_, masks if inputs.where is None else [*masks, inputs.where]))

    def _faults_under_loss(self, y: Array, root: Array | None, model: Tile) -> list[tuple[Array, Fault]]:
        xp, loss = namespace(y), self.loss
        if not isinstance(loss, Density):
            return [(xp.any(y < 0, axis=0), Fault.COUNT)] if loss == "poisson" else []
        found = loss.faults(y, *(model[key] for key in loss.keys))
        return [(xp.any(wrong if root is None else wrong & (root > 0), axis=0), fault) for wrong, fault in found]

    def of_prior(self, problem: Problem) -> tuple["Objective", Problem] | None:
        """The prior's rows, as a plain least-squares problem in the same unknowns."""
        if self.prior is None or problem.prior is None:
            return None
        own = Objective(self.prior, "linear", (), False, self.complex_params, self.free, True)
        mean, root = problem.prior
        return own, problem._replace(y=mean, root=root, whitening=None, prior=None, usual_cost=None)

    def reversible(self) -> "Objective":
        loss = self.loss.reversible() if isinstance(self.loss, Density) else self.loss
        prior, relations = (curve and curve.reversible() for curve in (self.prior, self.relations))
        return replace(self, curve=self.curve.reversible(), loss=loss, prior=prior, relations=relations)

    @property
    def has_kinks(self) -> bool:
        return any(getattr(part, "has_kinks", False) for part in (self.curve, self.prior, self.loss))

    def overlooks_gaps(self, inputs: Inputs) -> Array | bool:
        """Which problems have gaps that `prepare` has not masked. A sum is finite only if all its terms are."""
        if self.guarded or not self.all_finite:
            return False
        xp, arrays = namespace(inputs.y), (inputs.y, *(inputs.model[key] for key in self.predictors))
        if inputs.where is not None:  # what that masks in the data is no gap; the model may still mind one in x
            arrays = (xp.where(inputs.where, inputs.y, xp.zeros_like(inputs.y)), *arrays[1:])
        return ~xp.isfinite(sum(xp.sum(array, axis=0) for array in arrays))

    def with_y_squares(self, problem: Problem) -> Problem:
        squares = self._y_squares(problem)
        if (prior := self.of_prior(problem)) is not None:
            squares = squares + prior[0]._y_squares(prior[1])
        return problem._replace(y_squares=squares)

    def _y_squares(self, problem: Problem) -> Array:
        root = problem.root
        y = problem.y if root is None else problem.y * root
        if isinstance(self.loss, Density):  # the model's terms tell the rest
            return problem.usual_cost
        if self.loss == "poisson":  # a count is its own variance
            return namespace(y).sum(y if root is None else y * root, axis=0)
        if self.loss in ROBUST:  # an outlier of any size must not count for more than its pull
            y = namespace(y).minimum(namespace(y).abs(y), problem.loss_scale)
        return backend_of(y).gram([y])[0, 0, :]

    def misfit(self, cost: Array, problem: Problem) -> Array:
        """The part of the cost that pulls on the parameters, against which a tolerance is taken."""
        if self.loss not in ROBUST:
            return problem.size_of(cost)
        return namespace(cost).minimum(cost, int(problem.y.shape[0]) * problem.loss_scale * problem.loss_scale)

    def fixed(self, like: Array) -> Array | None:
        """The unknowns that the argument `fixed` names for all the problems."""
        backend = backend_of(like)
        return None if all(self.free) else ~backend.constant([[free] for free in self.free], like, backend.xp.bool)

    def held(self, problem: Problem) -> Array | None:
        """The unknowns that are fixed, or held by equal bounds."""
        fixed, bounds = self.fixed(problem.p0), problem.bounds
        if bounds is None:
            return fixed
        return bounds.lower == bounds.upper if fixed is None else fixed | (bounds.lower == bounds.upper)

    @property
    def has_hubers_errors(self) -> bool:
        return self.loss in ROBUST and not self.has_scipys_errors

    @property
    def linear(self) -> tuple[bool, ...]:
        """For each unknown, whether it is free and the model is known to be linear in it."""
        known = [curve.is_linear for curve in (self.curve, self.prior) if curve is not None]
        return tuple(map(all, zip_longest(self.free, *known, fillvalue=False)))

    def linear_mask(self, like: Array) -> Array:
        backend = backend_of(like)
        return backend.constant(self.linear, like, backend.xp.bool)[:, None]

    def rounding(self, like: Array) -> Accuracy:
        values, jacobian = self.curve.accuracy
        for own in (curve.accuracy for curve in (self.prior, self.relations) if curve is not None):
            values, jacobian = max(values, own.values), max(jacobian, own.jacobian)
        jacobian = max(jacobian, self.loss.accuracy) if isinstance(self.loss, Density) else jacobian
        return Accuracy(max(values, epsilon(like)), max(jacobian, epsilon(like)))

    def values(self, params: Array, problem: Problem) -> Array:
        return self.real_rows(self.curve.values(params, problem.model), problem)

    def cost(self, params: Array, problem: Problem, smoothing: Array | None = None) -> Array:
        own = terms(self.loss, spread(self.values(params, problem), params.shape[-1]), problem, smoothing).cost()
        return own if (prior := self.of_prior(problem)) is None else own + prior[0].cost(params, prior[1])

    def chi2(self, params: Array, problem: Problem, linear: Linearisation | None = None) -> Array:
        """What a `Fit` reports. Any `linear` is at `params`, and has no smoothing."""
        values = spread(self.values(params, problem), params.shape[-1]) if linear is None else linear.values
        own = chi2(self.loss, values, problem, linear and linear.terms)
        return own if (prior := self.of_prior(problem)) is None else own + prior[0].cost(params, prior[1])

    def linearise(self, params: Array, problem: Problem, smoothing: Array | None = None) -> Linearisation:
        return self.weighted(self.curve.linearise(params, problem.model, problem.bounds), params, problem, smoothing)

    def weighted(
        self, found: Linearised, params: Array, problem: Problem, smoothing: Array | None = None
    ) -> Linearisation:
        """The linear problem, from the curve's own values and slopes at `params`."""
        own, prior = self._weighted(found, params, problem, smoothing), self.of_prior(problem)
        return own if prior is None else own._replace(prior=prior[0].linearise(params, prior[1]))

    def _weighted(self, found: Linearised, params: Array, problem: Problem, smoothing: Array | None) -> Linearisation:
        xp, n = namespace(params), len(self.free)
        # Correlated noise mixes the rows, which then have no zeros.
        values, columns, factors, places = found if problem.whitening is None else found.dense(n)
        values = spread(self.real_rows(values, problem), params.shape[-1])
        parts = terms(self.loss, values, problem, smoothing)

        def as_rows(column: Array) -> Array:
            if self.guarded and not self.curve.has_users_jacobian:
                # For a slope such as that of sqrt at 0.
                column = self._whitened(finite_or_zero(self._real(column, problem)), problem)
            else:
                column = self.real_rows(column, problem)
            return column if parts.root is None else column * parts.root

        if places is not None:
            places = [xp.concat([place, place]) for place in places] if self.as_complex else places
            fixed = self.fixed(params)
            factors = None if fixed is None else as_number(~fixed, params)
            return Linearisation(values, parts, [as_rows(c) for c in columns], factors, Sparsity(places, n))
        if not isinstance(columns, list):
            return Linearisation(values, parts, as_rows(columns), factors)
        if self.guarded and factors is not None:
            factors = finite_or_zero(factors)
        blank = None if all(self.free) else xp.zeros_like(params[:1, :])
        return Linearisation(values, parts, [as_rows(c) if f else blank for c, f in zip(columns, self.free)], factors)

    def unexplained(self, linear: Linearisation, step: Array, to: Array, problem: Problem) -> tuple[Array, Array]:
        """For each row of the data, the change on the way `to` a point that `linear` misses; and what it predicts."""
        change, predicted = self.values(to, problem) - linear.values, linear.change(step)
        return (change if linear.terms.root is None else change * linear.terms.root) - predicted, predicted

    def departure(self, linear: Linearisation, params: Array, to: Array, problem: Problem) -> Departure:
        xp = namespace(params)
        size, predicted = (xp.sqrt(dot(rows, rows)) for rows in self.unexplained(linear, to - params, to, problem))
        return Departure(size, size / predicted)

    def _real(self, values: Array, problem: Problem) -> Array:
        return as_real_rows(values, problem.y.shape[0] // 2) if self.as_complex else values

    def real_rows(self, values: Array, problem: Problem) -> Array:
        """The curve's values as the data are held: real, whitened, and zero where they do not count."""
        values = self._real(values, problem)
        if self.guarded and problem.root is not None:
            values = namespace(values).where(problem.root > 0, values, 0.0)
        return self._whitened(values, problem)

    def _whitened(self, values: Array, problem: Problem) -> Array:
        """Takes the noise's correlation out of rows (m, B), or of columns (n, m, B)."""
        if values.ndim == 3 and problem.whitening is not None:
            return transpose(whitened(problem.whitening, transpose(values), 1 + self.as_complex))
        return whitened(problem.whitening, values, 1 + self.as_complex)


def _bounds(inputs: Inputs) -> Bounds | None:
    """An unknown that is fixed in some problems only is held there by equal bounds."""
    if inputs.fixed is None:
        return inputs.bounds
    xp, p0 = namespace(inputs.p0), inputs.p0
    lower, upper = inputs.bounds or (xp.full_like(p0, -xp.inf), xp.full_like(p0, xp.inf))
    value = xp.where(p0 < lower, lower, xp.where(p0 > upper, upper, p0))  # a clip would halve a derivative on a bound
    return Bounds(xp.where(inputs.fixed, value, lower), xp.where(inputs.fixed, value, upper))
