"""The stages of `lstsq`, each a function of one tile."""

from dataclasses import dataclass

from .._backend import Array, Kernel, Tile, backend_of, namespace
from .._inputs.constraints import invalid_constraints, real_constraints
from .._inputs.observations import Weighed
from .._linalg.normal import in_safe_range, invert_normal
from .._linalg.pseudo_inverse import PseudoInverse, by_qr, by_svd, pseudo_inverse
from .._linalg.stacks import apply, diagonal, dot, spread, times, transpose
from .._result.outputs import summarise, variance_factor, with_scaled_cov
from .._result.status import Status, first_status
from .rows import Rows, real_design, real_equations, real_rhs, weigh_rows
from .solution import (
    Facts,
    hides_rank,
    inverse_of_gram,
    loses_accuracy,
    report,
    solve_orthogonally,
    solve_seminormally,
    solve_with_refinement,
)

# Values of `pending`. A stage takes the problems at its level and above.
NEEDS_STABLE_METHOD, NEEDS_OWN_MASK, NEEDS_REFINEMENT = 1, 2, 3
_SOLVERS = {
    "cholesky": solve_seminormally,
    "qr": solve_orthogonally,
    "svd": solve_orthogonally,
    "refine": solve_with_refinement,
}


@dataclass(frozen=True)
class Form:
    """What all the stages of one call agree on."""

    as_complex: bool
    shared_design: bool  # then `cov` is kept apart from its scale, so that it can be stored once
    expand: Kernel | None = None

    def complete(self, tile: Tile) -> Tile:
        return tile if self.expand is None else tile | self.expand(tile)

    def constraints(self, tile: Tile) -> tuple[Array | None, Array | None]:
        return real_constraints(tile, [self.as_complex] * (tile["C"].shape[1] if "C" in tile else 0))

    def finish(self, outputs: Tile, tile: Tile, weighed: Weighed) -> Tile:
        if "sigma" in tile or "weights" in tile:
            outputs["weight_sum"] = spread(weighed.total(outputs["chi2"]), outputs["chi2"].shape[0])
        return outputs if self.shared_design else with_scaled_cov(outputs)


def _pending(cases: list[tuple[Array, int]], like: Array) -> Array:
    return first_status(cases, like)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Quick:
    """Normal equations and one step of refinement. It vouches only for well-conditioned problems."""

    form: Form
    looks_for_missing: bool  # a pass over the data that clean problems do not need

    def __call__(self, tile: Tile) -> Tile:
        tile = self.form.complete(tile)
        checked = ("A", "conjugate", "b") if self.looks_for_missing else ()
        design, rhs, weighed = real_equations(tile, self.form.as_complex, checked)
        backend, n = backend_of(rhs), design.shape[1]
        xp = backend.xp
        gram, moment = backend.normal_equations(design, rhs)
        cov, reliable = invert_normal(gram)
        params = apply(cov, moment)
        residual = rhs - apply(design, params)
        # Nearly orthogonal columns lose nothing in the normal equations, and are spared a pass over the design.
        is_orthogonal = xp.all(diagonal(cov) * diagonal(gram) < 2, axis=0)
        if not backend.compiles and backend.surely_all(is_orthogonal):
            chi2, correction = (
                backend.product(residual[None, ...], residual[:, None, :])[0, 0, :],
                xp.zeros_like(params),
            )
        else:
            chi2, gradient = backend.residual_sums(design, residual)
            correction = xp.where(is_orthogonal, 0.0, apply(cov, gradient))
            chi2 = xp.maximum(chi2 - dot(correction, gradient), xp.zeros_like(chi2))
        status = first_status([(weighed.invalid, Status.INVALID_INPUT), (weighed.n_obs == 0, Status.NO_DATA)], chi2)
        rank = xp.full_like(weighed.n_obs, n)
        outputs = summarise(status, params + correction, chi2, weighed.n_obs, rank)
        outputs["cov"] = cov
        outputs["cov_scale"] = variance_factor(outputs["chi2"], outputs["dof"], "sigma" in tile)
        energy = dot(params, moment)
        sound = reliable & (in_safe_range(energy + chi2) | xp.all(moment == 0, axis=0))
        unmasked = ~xp.all(xp.isfinite(moment), axis=0)
        outputs["pending"] = _pending(
            [(status != 0, 0), (unmasked, NEEDS_OWN_MASK), (~sound, NEEDS_STABLE_METHOD)], chi2
        )
        return self.form.finish(outputs, tile, weighed)


def _invert(method: str, design: Array, tile: Tile, form: Form) -> tuple[PseudoInverse, Array]:
    """The pseudo-inverse by this method, and whether the method cannot vouch for it."""
    rcond, (constraints, _) = tile["rcond"], form.constraints(tile)
    if method == "cholesky":
        gram = times(transpose(design), design)
        inverse = inverse_of_gram(gram, rcond, constraints)
        return inverse, loses_accuracy(inverse, from_gram=True) | hides_rank(inverse, design, rcond)
    inverse = pseudo_inverse(design, rcond, constraints, orthogonalise=by_svd if method == "svd" else by_qr)
    return inverse, loses_accuracy(inverse, from_gram=False)


def _solve(method: str, inverse: PseudoInverse, doubtful: Array, rows: Rows, tile: Tile, form: Form) -> Tile:
    constraints = form.constraints(tile)
    solution = _SOLVERS[method](inverse, rows.design, rows.rhs, constraints[1])
    facts = Facts(rows.weighed.n_obs, rows.weighed.invalid | invalid_constraints(tile), "sigma" in tile)
    outputs = report(inverse, solution, facts, doubtful, constraints, tile["rcond"])
    outputs["pending"] = namespace(doubtful).zeros_like(outputs["status"])
    return form.finish(outputs, tile, rows.weighed)


@dataclass(frozen=True)
class Complete:
    """Any rank, any constraints, and a mask for each problem."""

    form: Form
    method: str

    def __call__(self, tile: Tile) -> Tile:
        tile = self.form.complete(tile)
        rows = real_equations(tile, self.form.as_complex)
        return _solve(self.method, *_invert(self.method, rows.design, tile, self.form), rows, tile, self.form)


@dataclass(frozen=True)
class FactoriseShared:
    """Runs once, for a design that all the right-hand sides share."""

    form: Form
    method: str

    def __call__(self, tile: Tile) -> Tile:
        tile = self.form.complete(tile)
        weighed = weigh_rows(tile, ("A", "conjugate"))
        design = real_design(tile, weighed, self.form.as_complex)
        inverse, doubtful = _invert(self.method, design, tile, self.form)
        parts = weighed._asdict() | inverse._asdict() | {"design": design, "doubtful": doubtful}
        return {f"shared {key}": array for key, array in parts.items() if array is not None}


@dataclass(frozen=True)
class ApplyShared:
    """Solves right-hand sides with the shared factorisation. One with a gap of its own is left pending."""

    form: Form
    method: str
    refine_if_needed: bool = False

    def __call__(self, tile: Tile) -> Tile:
        tile = self.form.complete(tile) if "C" in tile else tile
        weighed = Weighed(*(tile.get(f"shared {key}") for key in Weighed._fields))
        inverse = PseudoInverse(*(tile.get(f"shared {key}") for key in PseudoInverse._fields))
        as_complex = self.form.as_complex
        rhs = real_rhs(tile, weighed, as_complex)
        rows = Rows(tile["shared design"], rhs, weighed.twice() if as_complex else weighed)
        outputs = _solve(self.method, inverse, tile["shared doubtful"], rows, tile, self.form)
        xp = namespace(rhs)
        # With no answer chi2 is NaN too, and gaps in b may be what makes an infinity in A harmless.
        cases = [(~xp.isfinite(outputs["chi2"]), NEEDS_OWN_MASK)]
        if self.refine_if_needed:
            cases.append((inverse.condition > 300, NEEDS_REFINEMENT))
        return outputs | {"pending": _pending(cases, outputs["chi2"])}
