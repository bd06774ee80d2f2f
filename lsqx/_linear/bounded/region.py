"""What a linear solution must meet, and the rule that decides which errors it gets."""

from collections.abc import Container, Sequence
from typing import NamedTuple

from ..._backend import Array, Tile, namespace
from ..._inputs.arrays import is_complex
from ..._inputs.calls import LinearOptions
from ..._inputs.constraints import Bounds, Constraints, invalid_constraints, real_constraints
from ..._inputs.intake.per_parameter import check_bounds
from ..._inputs.relations import check_constraints
from ..._linalg.cholesky import invert_upper
from ..._linalg.stacks import epsilon, norms, transpose
from ..._result.status import Fault
from ..solution import MOST_LOSS

LIMITS = frozenset({"lower", "upper", "C", "d", "d_upper"})


def has_faces(keys: Container[str]) -> bool:
    return "lower" in keys or "d_upper" in keys


class Region(NamedTuple):
    bounds: Bounds | None
    constraints: Constraints | None
    faults: list[tuple[Array, Fault]]

    @staticmethod
    def of(tile: Tile, C: Array | None, complex_unknowns: list[bool]) -> "Region":
        """`C` is the tile's, for the unknowns as they are stored. Bounds that are invalid are opened."""
        d, top, bounds = tile.get("d"), tile.get("d_upper"), None
        faults = [(invalid_constraints(C, d, top), Fault.CONSTRAINTS)]
        if "lower" in tile:
            lower, upper, xp = tile["lower"], tile["upper"], namespace(tile["lower"])
            is_valid = (lower <= upper) & (lower < xp.inf) & (upper > -xp.inf)
            bounds = Bounds(xp.where(is_valid, lower, -xp.inf), xp.where(is_valid, upper, xp.inf))
            faults.append((~xp.all(is_valid, axis=0), Fault.BOUNDS))
        return Region(bounds, real_constraints(C, d, complex_unknowns, top), faults)


def forces_on(slope: Array, params: Array, bounds: Bounds) -> Array:
    """With which this slope of descent presses each unknown on its bound; −inf for one that is on none."""
    xp = namespace(slope)
    return xp.where(params <= bounds.lower, -slope, xp.where(params >= bounds.upper, slope, -xp.inf))


def inverse_if_determined(upper: Array, rcond: Array) -> tuple[Array, Array]:
    """R⁻¹, and whether it has the digits for a covariance. If so the errors are those of the free problem, as after a
    nonlinear fit. If not, they are those of the face."""
    xp, root = namespace(upper), invert_upper(upper)
    conditions = norms(transpose(root)) * norms(upper)
    return root, xp.all((conditions * rcond < 1) & (conditions * epsilon(upper) < MOST_LOSS), axis=0) & xp.all(
        xp.isfinite(root), axis=(0, 1)
    )


def check_limits(options: LinearOptions, names: Sequence[str], is_complex_valued: bool) -> dict[str, Array]:
    """The arguments `bounds` and `constraints`. Complex constraints make the unknowns complex too."""
    limits = check_constraints(options.constraints, len(names), is_complex_valued)
    as_complex = is_complex_valued or any(map(is_complex, limits.values()))
    return limits | check_bounds(options.bounds, tuple(names), (as_complex,) * len(names))
