"""The stages of `lstsq`, each a function of one tile."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from .._backend import Array, Tile, as_tile, backend_of, named, namespace
from .._inputs.constraints import Constraints, invalid_constraints, real_constraints
from .._inputs.observations import Weights
from .._linalg.normal import in_safe_range, invert_normal
from .._linalg.pseudo_inverse import PseudoInverse, by_qr, by_svd, pseudo_inverse
from .._linalg.stacks import apply, dot, norms, spread, times, transpose
from .._linalg.units import lengths_under
from .._result.outputs import factored, scatter_of, summarise
from .._result.status import Fault, Status, first_status, has_no_answer, is_minimum
from .rows import LinearInputs, WeightedRows, real_design, real_equations, real_rhs, weigh_rows
from .solution import (
    Facts,
    Solution,
    hides_rank,
    inverse_by_cholesky,
    inverse_of_gram,
    loses_accuracy,
    report,
    solve_by_root,
    solve_orthogonally,
    solve_seminormally,
    solve_with_refinement,
    unmet,
)

# Values of `pending`. A stage takes the problems at its level and above.
NEEDS_FACE, NEEDS_STABLE_METHOD, NEEDS_RANK, NEEDS_OWN_MASK, NEEDS_REFINEMENT, NEEDS_SLOTS = 1, 2, 3, 4, 5, 6
NEEDS_FEW_COLUMNS, NEEDS_ROWS = 2, 3  # in their place, among the stages for bounds
_SOLVERS: dict[str, Callable[..., Solution]] = {
    "cholesky": solve_seminormally,
    "root": solve_by_root,
    "once": partial(solve_orthogonally, rounds=1),  # for what is refined later, if it needs that
    "qr": solve_orthogonally,
    "svd": solve_orthogonally,
    "refine": solve_with_refinement,
}

SHARED = "shared "  # before the keys of what `FactoriseShared` leaves for `ApplyShared`
SHARED_ALONG_ROWS = frozenset(SHARED + key for key in ("design", "q", "root"))
_NEEDS_REFINING = 300  # the condition number beyond which QR alone may leave fewer than 13 digits


@dataclass(frozen=True)
class Form:
    """What all the stages of one call agree on."""

    as_complex: bool
    shared_design: bool
    expand: Callable[[LinearInputs], LinearInputs] | None = (
        None  # makes A, so that no design is held for the whole batch
    )

    def inputs(self, tile: Tile) -> LinearInputs:
        return named(LinearInputs, tile) if self.expand is None else self.expand(named(LinearInputs, tile))

    def flags(self, design: Array) -> list[bool]:
        """For each unknown of this real design, whether it is complex."""
        return [self.as_complex] * (design.shape[1] // (1 + self.as_complex))

    def constraints(self, inputs: LinearInputs, design: Array) -> Constraints | None:
        return real_constraints(inputs.C, inputs.d, self.flags(design))

    def finish(self, outputs: Tile, inputs: LinearInputs, weights: Weights) -> Tile:
        if inputs.weighting.is_weighted:
            outputs["weight_sum"] = spread(weights.total(outputs["chi2"]), outputs["chi2"].shape[0])
        return outputs


@dataclass(frozen=True)
class FullRank:
    """Normal equations and one step of refinement. It hands on the problems that are not well conditioned."""

    form: Form
    looks_for_missing: bool  # a pass over the data that clean problems do not need

    def __call__(self, tile: Tile) -> Tile:
        inputs, looks = self.form.inputs(tile), self.looks_for_missing
        design, rhs, weights = real_equations(inputs, self.form.as_complex, looks, looks)
        backend, n = backend_of(rhs), design.shape[1]
        xp, (gram, moment) = backend.xp, backend.normal_equations(design, rhs)
        cov, reliable = invert_normal(gram)
        params = apply(cov, moment)
        chi2, gradient = backend.residual_sums(design, rhs - apply(design, params))
        correction = apply(cov, gradient)
        chi2 = xp.maximum(chi2 - dot(correction, gradient), xp.zeros_like(chi2))
        status = first_status([(weights.invalid, Status.INVALID_INPUT), (weights.n_obs == 0, Status.NO_DATA)], chi2)
        outputs = summarise(
            status, weights.fault, params + correction, chi2, weights.n_obs, xp.full_like(weights.n_obs, n)
        )
        outputs |= factored(cov) | {"scatter": scatter_of(chi2, outputs["dof"], inputs.weighting.is_absolute)}
        is_sound = reliable & (in_safe_range(dot(params, moment) + chi2) | xp.all(moment == 0, axis=0))
        unmasked = ~xp.all(xp.isfinite(moment), axis=0)
        may_be_excused = weights.invalid & (not looks)  # a wrong sigma does not count where the data are missing
        cases = [
            (may_be_excused, NEEDS_OWN_MASK),
            (status != 0, 0),
            (unmasked, NEEDS_OWN_MASK),
            (~is_sound, NEEDS_RANK),
        ]
        return self.form.finish(outputs | {"pending": first_status(cases, chi2)}, inputs, weights)


class _Inverted(NamedTuple):
    design: Array
    is_inaccurate: Array  # by this method


def _invert(method: str, design: Array, inputs: LinearInputs, form: Form) -> tuple[PseudoInverse, Array]:
    """The pseudo-inverse by this method, and whether it is too inaccurate."""
    rcond, constraints = inputs.rcond, form.constraints(inputs, design)
    normals = None if constraints is None else constraints.C
    if method == "cholesky":
        inverse = inverse_of_gram(times(transpose(design), design), rcond, normals)
        return inverse, loses_accuracy(inverse, from_gram=True) | hides_rank(inverse, design, rcond)
    orthogonalise, lengths = by_svd if method == "svd" else by_qr, lengths_under(norms(design), normals)
    inverse = pseudo_inverse(design, rcond, normals, orthogonalise=orthogonalise, lengths=lengths)
    return inverse, loses_accuracy(inverse, from_gram=False)


def _solve(
    method: str, inverse: PseudoInverse, is_inaccurate: Array, rows: WeightedRows, inputs: LinearInputs, form: Form
) -> Tile:
    constraints = form.constraints(inputs, rows.design)
    weights = rows.weights.with_faults([(invalid_constraints(inputs.C, inputs.d), Fault.CONSTRAINTS)])
    solution = _SOLVERS[method](inverse, rows.design, rows.rhs, None if constraints is None else constraints.d)
    facts = Facts(weights.n_obs, weights.fault, inputs.weighting.is_absolute)
    failures = constraints and unmet(inverse, constraints, solution, rows.design, facts, norms(rows.rhs), inputs.rcond)
    outputs = report(inverse, solution, facts, is_inaccurate, failures or [])
    outputs["pending"] = namespace(is_inaccurate).zeros_like(outputs["status"])
    return form.finish(outputs, inputs, rows.weights)


@dataclass(frozen=True)
class RankRevealing:
    """Normal equations for free directions and constraints. It hands on the problems whose rank they cannot tell."""

    form: Form

    def __call__(self, tile: Tile) -> Tile:
        inputs = self.form.inputs(tile)
        rows = real_equations(inputs, self.form.as_complex)
        constraints = self.form.constraints(inputs, rows.design)
        xp, gram = namespace(rows.rhs), times(transpose(rows.design), rows.design)
        inverse, is_sure = inverse_by_cholesky(gram, rows.design, inputs.rcond, constraints and constraints.C)
        outputs = _solve("root", inverse, xp.zeros_like(is_sure), rows, inputs, self.form)
        size = dot(rows.rhs, rows.rhs) + outputs["chi2"]
        is_sound = is_sure & (in_safe_range(size) | xp.all(rows.rhs == 0, axis=0)) & is_minimum(outputs["status"])
        cases = [(~is_sound & ~has_no_answer(outputs["status"]), NEEDS_STABLE_METHOD)]
        return outputs | {"pending": first_status(cases, outputs["chi2"])}


@dataclass(frozen=True)
class Complete:
    """Any rank, any constraints, and a mask for each problem."""

    form: Form
    method: str

    def __call__(self, tile: Tile) -> Tile:
        inputs = self.form.inputs(tile)
        rows = real_equations(inputs, self.form.as_complex)
        return _solve(self.method, *_invert(self.method, rows.design, inputs, self.form), rows, inputs, self.form)


@dataclass(frozen=True)
class FactoriseShared:
    """Runs once, for a design that all the right-hand sides share."""

    form: Form
    method: str

    def __call__(self, tile: Tile) -> Tile:
        inputs = self.form.inputs(tile)
        weights = weigh_rows(inputs, in_design=True, in_rhs=False)
        design = real_design(inputs, weights, self.form.as_complex)
        inverse, is_inaccurate = _invert(self.method, design, inputs, self.form)
        return as_tile(weights, SHARED) | as_tile(inverse, SHARED) | as_tile(_Inverted(design, is_inaccurate), SHARED)


@dataclass(frozen=True)
class ApplyShared:
    """Solves right-hand sides with the shared factorisation. One with a gap of its own is left pending."""

    form: Form
    method: str
    refine_if_needed: bool = False

    def __call__(self, tile: Tile) -> Tile:
        inputs, as_complex = named(LinearInputs, tile), self.form.as_complex
        inputs = inputs if inputs.C is None else self.form.inputs(tile)  # a basis may convert the constraints too
        weights, inverse = named(Weights, tile, SHARED), named(PseudoInverse, tile, SHARED)
        design, is_inaccurate = named(_Inverted, tile, SHARED)
        rows = WeightedRows(design, real_rhs(inputs, weights, as_complex), weights.twice() if as_complex else weights)
        outputs = _solve(
            "once" if self.refine_if_needed else self.method, inverse, is_inaccurate, rows, inputs, self.form
        )
        # With no answer chi2 is NaN too, and gaps in b may be what makes an infinity in A harmless.
        has_gaps = ~namespace(design).isfinite(outputs["chi2"])
        is_deficient = (inverse.rank < design.shape[1]) & ~weights.invalid  # gaps cannot mend that
        cases = [(has_gaps & is_deficient, NEEDS_RANK), (has_gaps, NEEDS_OWN_MASK)]
        if self.refine_if_needed:
            cases.append((inverse.condition > _NEEDS_REFINING, NEEDS_REFINEMENT))
        return outputs | {"pending": first_status(cases, outputs["chi2"])}
