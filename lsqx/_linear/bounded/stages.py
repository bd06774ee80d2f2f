"""The stages for bounds and inequalities, and their derivatives."""

from dataclasses import dataclass

from ..._backend import Kernel, Tile, namespace
from ..._driver import Rule
from ..._inputs.constraints import within
from ..._linalg.stacks import apply
from ..._result.status import has_no_answer, is_minimum
from ..kernels import NEEDS_FACE, Form
from ..rows import real_equations
from ..solution import DIFFERENTIATED, Facts
from .general import FOUND, Rows, solve_within
from .region import LIMITS, Region


@dataclass(frozen=True)
class WithinLimits:
    """Any rank, any constraints, and a mask for each problem."""

    form: Form
    refines: bool = False

    def __call__(self, tile: Tile) -> Tile:
        inputs = self.form.inputs(tile)
        design, rhs, weights = real_equations(inputs, self.form.as_complex)
        region = Region.of(tile, inputs.C, self.form.flags(design))
        facts = Facts(weights.n_obs, weights.with_faults(region.faults).fault, inputs.weighting.is_absolute)
        outputs = solve_within(Rows(design, rhs, facts, inputs.rcond), region, tile, self.refines)
        return self.form.finish(outputs, inputs, weights)


@dataclass(frozen=True)
class Ignoring:
    """A kernel, without the limits."""

    kernel: Kernel

    def __call__(self, tile: Tile) -> Tile:
        return self.kernel({key: array for key, array in tile.items() if key not in LIMITS})


@dataclass(frozen=True)
class Deferring:
    """A stage that ignores the inequalities. It hands on what it ends with, unless that is a minimum inside them."""

    kernel: Kernel
    form: Form

    def __call__(self, tile: Tile) -> Tile:
        outputs = Ignoring(self.kernel)(tile)
        xp, params, status, pending = namespace(tile["d"]), outputs["params"], outputs["status"], outputs["pending"]
        bounds, limits, faults = Region.of(tile, self.form.inputs(tile).C, [])
        assert limits is not None
        values, is_blank = apply(limits.C, params), has_no_answer(status)
        is_answer = is_minimum(status) & xp.all(
            (values >= limits.d) & (values <= limits.top) & (limits.d < limits.top), axis=0
        )
        for is_wrong, _ in faults:
            is_answer = is_answer & ~is_wrong
        if bounds is not None:
            is_answer = is_answer & xp.all((within(bounds, params) == params) & (bounds.lower < bounds.upper), axis=0)
            outputs["at_bound"] = bounds.touches(params)
        pending = xp.where((pending == 0) & ~is_answer & ~is_blank, xp.full_like(pending, NEEDS_FACE), pending)
        return outputs | {"pending": pending, "multipliers": xp.where(is_blank, xp.nan, xp.zeros_like(values))}


@dataclass(frozen=True)
class _OnItsFace:
    """The face stays the same under a small change, so derivatives need no search."""

    kernel: Kernel

    def __call__(self, solved: Tile, anchor: Tile, tile: Tile) -> Tile:
        return self.kernel(
            tile | {FOUND + key: solved[key] for key in solved.keys() & {"params", "at_bound", "multipliers"}}
        )


def rules_on_face(kernel: Kernel) -> tuple[Rule, ...]:
    return tuple(Rule(keys, _OnItsFace(kernel)) for keys in DIFFERENTIATED)
